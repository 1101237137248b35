"""Sweep the blocks of a quadratic: passes in which one block after another takes a scaled step.

native/src/sweep/sweep.h mirrors the types here. The JAX back end is the sweep that serves every
other objective too, so the caller supplies it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxcd._core.tree import pytree, static
from jaxcd._kernels.native import requests
from jaxcd._kernels.native.library import Request
from jaxcd._kernels.operation import Operation
from jaxcd._linalg.dense import Dense
from jaxcd._objectives.base import Point
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain
from jaxcd._sets.partition import Partition


class Turns(NamedTuple):
    """The block that moves at each turn of a pass. `None` asks for the one that promises most.

    Where a block moves by pairs, `pairs` holds the places within it of the turn's two entries.
    """

    blocks: Any
    pairs: Any = None


class Leap(NamedTuple):
    """When to stop making passes: always after `most`, and perhaps before.

    The last pass is one after which no entry of `x - prox(x - grad)` exceeds its `residual`, or
    some entry of `x` exceeds `reach`. A pass that overflows, or that shows a fixed order to be
    stuck, is only ever the first.
    """

    most: Array
    residual: Array
    reach: Array


class Rule(NamedTuple):
    """`relaxation` is `None` for a fixed scaling, and the other two for unit steps."""

    relaxation: Any
    sigma: Any
    beta: Any


class Swept(NamedTuple):
    """The point, evaluated afresh, the smallest step size in the last pass, and the passes made."""

    point: Point
    size: Array
    passes: Array


@pytree
class Layout:
    """A partition as arrays and whole numbers. A table that only counts upwards is `None`."""

    tables: dict[str, Any]
    structure: tuple[int, ...] = static()

    @classmethod
    def of(cls, blocks: Partition, paired: tuple[bool, ...]) -> "Layout":
        tables: dict[str, Any] = {}
        if len(blocks.families) > 1:
            tables = {"family": blocks.family, "position": blocks.position}
        structure = [len(blocks.families)]
        for number, (family, by_pairs) in enumerate(zip(blocks.families, paired, strict=True)):
            structure += [len(family.numbers), by_pairs, len(family.parts)]
            structure += [n for part in family.parts for n in part]
            counting = np.array_equal(family.members.ravel(), np.arange(family.members.size))
            tables[f"members{number}"] = None if counting else family.members
        return cls(tables, tuple(structure))


class Sweep(NamedTuple):
    """Passes from a feasible `point`, whose cache is the gradient, or for squares `M x`.

    The matrix of `form` is laid out, and `diagonal` is that of its Hessian. Each family has the
    `curvatures` of its blocks: their metrics, or with a relaxation their safe Hessians, which pairs
    do without. `turns` has a leading axis of passes, unless all passes are alike. Without a `leap`
    there is one pass. `in_jax` is a pytree that makes the first pass when called.
    """

    form: Form
    domain: Domain
    layout: Layout
    diagonal: Array
    curvatures: list[Any]
    rule: Rule
    point: Point
    turns: Turns
    leap: Leap | None
    in_jax: Callable[[], Swept]


def sweep(task: Sweep) -> Swept:
    """Make the passes. They have no derivative."""
    *point, size, passes = _SWEEP(task)
    return Swept(Point(*point), size, passes)


def by_column(matrix: Array) -> tuple[Array, Array]:
    """The transpose of a dense matrix, and its columns' squared lengths, without derivatives."""
    transposed, squares = _TRANSPOSE(matrix)
    return transposed, squares


def _transposed(matrix: Array) -> dict[str, ShapeDtypeStruct]:
    shapes = {"by_column": matrix.shape[::-1], "squares": matrix.shape[1:]}
    return {name: ShapeDtypeStruct(shape, matrix.dtype) for name, shape in shapes.items()}


def _results(task: Sweep) -> dict[str, ShapeDtypeStruct]:
    arrays = task.point._asdict() | {"size": task.point.value, "passes": jnp.int32(0)}
    return {name: ShapeDtypeStruct(array.shape, array.dtype) for name, array in arrays.items()}


def _request(task: Sweep) -> Request:
    form, matrix, start = task.form, task.form.matrix, task.point
    own = {"start": start.x, "start.grad": start.grad, "start.cache": start.cache}
    own |= {"diagonal": task.diagonal, **task.rule._asdict(), **task.turns._asdict()}
    own |= {f"curvature{number}": array for number, array in enumerate(task.curvatures)}
    own |= task.layout.tables | ({} if task.leap is None else task.leap._asdict())
    if isinstance(matrix, Dense):
        own["matrix"] = matrix.by_column
    stored = Form(matrix.stored, form.q, form.b, None, form.ridge, form.squares)
    arrays, structure = requests.problem(stored, task.domain, **own)
    return Request(arrays, [*structure, *task.layout.structure])


_SWEEP = Operation("sweep", _results, _request, lambda task: jax.tree.leaves(task.in_jax()))
_TRANSPOSE = Operation(
    "transpose",
    _transposed,
    lambda matrix: Request({"matrix": matrix}, matrix.shape[-2:]),
    lambda matrix: (matrix.T, jnp.sum(matrix * matrix, axis=0)),
)
