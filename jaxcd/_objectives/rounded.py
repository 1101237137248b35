"""A large dense matrix in single precision, for work that needs only a few digits.

Products with such a matrix are limited by memory, so halving it at least doubles their speed.
Values and gradients never use it, so it cannot affect the accuracy of an answer.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, largest, matmul
from jaxcd._core.tree import pytree, replace
from jaxcd._linalg.dense import Dense
from jaxcd._objectives.base import Model
from jaxcd._objectives.function import Function
from jaxcd._objectives.linear_model import RowModel
from jaxcd._objectives.quadratic import QuadraticModel
from jaxcd._objectives.rounded_function import RoundedFunction, multiplied, operands

_LARGE = 2**19


@pytree
class Rounded(Dense):
    """Takes and returns vectors in double precision."""

    def dot(self, x: Array) -> Array:
        return _through_single(super().dot, x)

    def tdot(self, y: Array) -> Array:
        return _through_single(super().tdot, y)

    def diagonal(self) -> Array:
        return super().diagonal().astype(jnp.float64)

    def _sum(self, term: Callable[[Array, Array], Array], v: Array, axis: int) -> Array:
        return _through_single(lambda v: Dense._sum(self, term, v, axis), v)

    def gram(self) -> Array:
        """`A'A`, without computing its upper right quarter."""
        cut = self.shape[1] // 2
        left, right = self.array[:, :cut], self.array[:, cut:]
        corner = matmul(right.T, left)
        return jnp.block([[matmul(left.T, left), corner.T], [corner, matmul(right.T, right)]])


def rounded(model: Model) -> Model | None:
    """The model with its matrices rounded, if that is worth while."""
    if isinstance(model, Function):
        inputs = operands(model, None)
        places = [i for i in multiplied(model) if _is_large(inputs[i])]
        copies = {i: inputs[i].astype(jnp.float32) for i in places}
        return RoundedFunction(model.traced, model.args, copies) if copies else None
    name = "Q" if isinstance(model, QuadraticModel) else "A"
    matrix = getattr(model, name) if isinstance(model, RowModel | QuadraticModel) else None
    if not (isinstance(matrix, Dense) and _is_large(matrix.array)):
        return None
    single = (matrix.by_column.T if matrix.is_wide else matrix.array).astype(jnp.float32)
    return replace(model, **{name: Rounded(single, single.T)})


def _is_large(matrix: Any) -> bool:
    return isinstance(matrix, Array) and matrix.size >= _LARGE and matrix.dtype == jnp.float64


def _through_single(product: Callable[[Array], Array], v: Array) -> Array:
    size = largest(v)
    return size * product(divide(v, size).astype(jnp.float32)).astype(v.dtype)
