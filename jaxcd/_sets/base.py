"""The protocol of a set."""

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import broadcast
from jaxcd._linalg.matrix import cast_matrix
from jaxcd._linalg.sparse_input import Compressed


class Blocks(NamedTuple):
    """`n` like blocks `lower <= x <= upper`, `lo <= rows @ x <= hi` of `m` entries each.

    The `k` rows are inequalities followed by `equations` equations, for which `lo == hi`.
    """

    lower: Array  # (n, m)
    upper: Array  # (n, m)
    rows: Any  # (n, k, m), or (1, k, m) or a Compressed when all blocks share them
    lo: Array  # (n, k)
    hi: Array  # (n, k)
    equations: int
    weight: Any = None  # (n, m) of `abs(x)` in the objective
    price: Any = None  # (n, k) of exceeding `hi`


class Set(abc.ABC):
    """A stack of polyhedra. Projections, faces and derivatives all follow from `_blocks`."""

    @abc.abstractmethod
    def _blocks(self, shape: tuple[int, ...], dtype: Any) -> Blocks:
        """Describe the set for an array of this shape, or say which argument does not fit."""

    def _is_bounded(self) -> bool:
        """Whether data on the host shows the set to be bounded."""
        for limit in (getattr(self, "lower", None), getattr(self, "upper", None)):
            if not (
                isinstance(limit, np.ndarray)
                and (np.isfinite(limit).all() if limit.ndim else math.isfinite(limit))
            ):
                return False
        return True

    def _equation_shape(self, shape: tuple[int, ...], count: int) -> tuple[int, ...]:
        """The shape in which the multipliers of the equations are reported."""
        return (*shape[:-1], count)

    def _inequalities(self, signed: Array) -> Array:
        """The multipliers to report for the inequalities, from those of each block's rows."""
        return signed


def count_blocks(owner: Set, shape: tuple[int, ...]) -> tuple[int, int]:
    """The number and size of the blocks of a set that acts on the last axis."""
    if not shape or shape[-1] == 0:
        raise ValueError(
            f"`constraint`: a {type(owner).__name__} acts on the last axis of an array, but the "
            f"variable has shape {shape}."
        )
    return math.prod(shape[:-1]), shape[-1]


def per_block(value: Any, shape: tuple[int, ...], width: int, dtype: Any, name: str) -> Array:
    """Broadcast `value` to `width` numbers for each block of an array of this shape."""
    full = broadcast(value, (*shape[:-1], width), dtype, name)
    return full.reshape(math.prod(shape[:-1]), width)


def stack_rows(rows: Any, shape: tuple[int, ...], dtype: Any, name: str) -> Any:
    """Rows of shape `(..., k, m)` as `(n, k, m)`, or `(1, k, m)` if the blocks share them."""
    k, m = rows.shape[-2], shape[-1]
    if rows.shape[-1] != m:
        raise ValueError(
            f"`{name}` has {rows.shape[-1]} columns, but the last axis of the variable has "
            f"{m} entries."
        )
    if isinstance(rows, Compressed):
        return cast_matrix(rows, dtype)
    leading = shape[:-1] if np.ndim(rows) > 2 else ()
    full = broadcast(rows, (*leading, k, m), dtype, name)
    return jnp.reshape(full, (math.prod(leading), k, m))
