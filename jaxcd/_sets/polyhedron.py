"""Any inequalities, equations and bounds."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_array, is_sparse
from jaxcd._core.numerics import DENSE_LIMIT, require_dense
from jaxcd._core.tree import assign, pytree
from jaxcd._sets.base import Blocks, Set, count_blocks, per_block, stack_rows
from jaxcd._sets.box import read_bounds

ENTRY_LIMIT = 16 * DENSE_LIMIT**2
"""The most entries in the rows of one polyhedron."""

_ADVICE = (
    "Split the variables into independent blocks along a leading axis, use Box, Simplex or "
    "BoxSection, which have no limit, or solve the dual, whose constraints are bounds."
)


@pytree
class Polyhedron(Set):
    """`A x <= b`, `A_eq x = b_eq` and `lower <= x <= upper` on the last axis.

    Each row of `x` is a block, and the data broadcasts over the leading axes. Rows may be zero,
    repeated or dependent. They are held dense, for blocks of at most 2048 entries.
    """

    A: Any
    b: Any
    A_eq: Any
    b_eq: Any
    lower: Any
    upper: Any

    def __init__(
        self,
        A: Any = None,
        b: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = -math.inf,
        upper: Any = math.inf,
    ) -> None:
        assign(self, **_read(A, b, ""), **_read(A_eq, b_eq, "_eq"), **read_bounds(lower, upper))

    def _blocks(self, shape: tuple[int, ...], dtype: Any) -> Blocks:
        _, m = count_blocks(self, shape)
        A, b = _lay_out(self.A, self.b, "", shape, dtype)
        A_eq, b_eq = _lay_out(self.A_eq, self.b_eq, "_eq", shape, dtype)
        if A.shape[1] or A_eq.shape[1] > 1:
            _check_size(A.shape[1] + A_eq.shape[1], m)
        n = max(len(A), len(A_eq))
        rows = [jnp.broadcast_to(part, (n, *part.shape[1:])) for part in (A, A_eq)]
        return Blocks(
            lower=per_block(self.lower, shape, m, dtype, "lower"),
            upper=per_block(self.upper, shape, m, dtype, "upper"),
            rows=jnp.concatenate(rows, axis=1),
            lo=jnp.concatenate([jnp.full_like(b, -jnp.inf), b_eq], axis=1),
            hi=jnp.concatenate([b, b_eq], axis=1),
            equations=A_eq.shape[1],
        )


def dense_rows(A: Any, name: str) -> Any:
    """Constraint rows as a dense matrix, if that is within the limits."""
    if is_sparse(A):
        if A.ndim == 2 and A.shape[0] > 1:
            _check_size(*A.shape)
        A = A.todense()
    A = as_array(A, name)
    if A.ndim == 0:
        raise ValueError(f"`{name}` must be a matrix with one row for each constraint.")
    return A[None] if A.ndim == 1 else A


def _check_size(k: int, m: int) -> None:
    require_dense(m, "`constraint`: a Polyhedron", _ADVICE)
    if k * m > ENTRY_LIMIT:
        raise ValueError(
            f"`constraint`: a Polyhedron has {k} dense rows of {m} entries, and the limit is "
            f"{ENTRY_LIMIT} entries. {_ADVICE}"
        )


def _read(A: Any, b: Any, suffix: str) -> dict[str, Any]:
    matrix, vector = "A" + suffix, "b" + suffix
    if (A is None) != (b is None):
        raise ValueError(f"`{matrix}` and `{vector}` must be given together.")
    if A is None:
        return {matrix: None, vector: None}
    missing = None if suffix else math.inf
    return {matrix: dense_rows(A, matrix), vector: as_array(b, vector, missing)}


def _lay_out(
    A: Any, b: Any, suffix: str, shape: tuple[int, ...], dtype: Any
) -> tuple[Array, Array]:
    if A is None or np.size(A) == 0:
        if A is not None and np.ndim(b) > 0 and np.size(b) > 0 and np.prod(shape) > 0:
            raise ValueError(f"`b{suffix}` has shape {np.shape(b)}, but `A{suffix}` is empty.")
        A, b = np.zeros((0, shape[-1])), 0.0
    rows = stack_rows(A, shape, dtype, "A" + suffix)
    return rows, per_block(b, shape, rows.shape[1], dtype, "b" + suffix)
