"""Any inequalities, equations and bounds."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_array, as_nonnegative, is_sparse
from jaxcd._core.numerics import DENSE_LIMIT, require_dense
from jaxcd._core.tree import assign, pytree
from jaxcd._linalg.blockwise import stacked
from jaxcd._linalg.sparse_input import Compressed, compress, from_dense, in_order, stack
from jaxcd._sets.base import Blocks, Set, count_blocks, per_block, stack_rows
from jaxcd._sets.box import read_bounds

ENTRY_LIMIT = 16 * DENSE_LIMIT**2
"""The most entries in the dense rows of one polyhedron."""

_ADVICE = (
    "Give the rows as a sparse matrix, split the variables into independent blocks along a leading "
    "axis, or use Box, Simplex or BoxSection. These have no limit."
)


@pytree
class Polyhedron(Set):
    """`A x <= b`, `A_eq x = b_eq` and `lower <= x <= upper` on the last axis.

    Each row of `x` is a block, and the data broadcasts over the leading axes. Rows may be zero,
    repeated or dependent. A SciPy sparse matrix or a BCOO stays sparse, at any size. Dense rows
    are for blocks of at most 2048 entries.

    A row of `A x <= b` with a finite `price` may be broken, and adds `price * max(A x - b, 0)` to
    the objective. `price` is a scalar, or has the shape of `b`.
    """

    A: Any
    b: Any
    A_eq: Any
    b_eq: Any
    lower: Any
    upper: Any
    price: Any = None

    def __init__(
        self,
        A: Any = None,
        b: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        price: Any = math.inf,
    ) -> None:
        assign(self, **_read(A, b, ""), **_read(A_eq, b_eq, "_eq"), **read_bounds(lower, upper))
        hard = price is None or (isinstance(price, float) and price == math.inf)
        assign(self, price=None if hard else as_nonnegative(price, "price", missing=math.inf))

    def _blocks(self, shape: tuple[int, ...], dtype: Any) -> Blocks:
        _, m = count_blocks(self, shape)
        A, b = _lay_out(self.A, self.b, "", shape, dtype)
        A_eq, b_eq = _lay_out(self.A_eq, self.b_eq, "_eq", shape, dtype)
        price = None
        if self.price is not None:
            price = per_block(self.price, shape, b.shape[1], dtype, "price")
            price = jnp.concatenate([price, jnp.full_like(b_eq, jnp.inf)], axis=1)
        return Blocks(
            lower=per_block(self.lower, shape, m, dtype, "lower"),
            upper=per_block(self.upper, shape, m, dtype, "upper"),
            rows=_joined(A, A_eq),
            lo=jnp.concatenate([self._floor(b), b_eq], axis=1),
            hi=jnp.concatenate([b, b_eq], axis=1),
            equations=b_eq.shape[1],
            price=price if b.shape[1] else None,
        )

    def _floor(self, b: Array) -> Array:
        """The lower limits of `A x`."""
        return jnp.full_like(b, -jnp.inf)


@pytree
class TwoSided(Polyhedron):
    """A polyhedron with `floor <= A x` too, so that a row with two limits is held once.

    Its multipliers are those of the rows `capped` at `b`, then of the rows `floored`.
    """

    floor: Any = None
    capped: Any = None
    floored: Any = None

    def __init__(self, A: Any, floor: np.ndarray, b: np.ndarray, *others: Any) -> None:
        Polyhedron.__init__(self, A, b, *others)
        capped, floored = np.flatnonzero(b != np.inf), np.flatnonzero(floor != -np.inf)
        assign(self, floor=floor, capped=capped.astype(np.int32), floored=floored.astype(np.int32))

    def _floor(self, b: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(self.floor, b.dtype), b.shape)

    def _inequalities(self, signed: Array) -> Array:
        parts = signed[:, self.capped], -signed[:, self.floored]
        return jnp.maximum(jnp.concatenate(parts, axis=1), 0)


def read_rows(A: Any, name: str) -> Any:
    """Constraint rows as an array with at least two axes, or as a `Compressed`."""
    if isinstance(A, Compressed):
        return in_order(A)
    if is_sparse(A):
        blocky = getattr(A, "n_dense", 0) or getattr(A, "n_batch", 0) > 1
        if A.ndim == 2 and 0 not in A.shape and not blocky:
            return in_order(compress(A, name, symmetrise=False))
        A = A.todense()
    A = as_array(A, name)
    if A.ndim == 0:
        raise ValueError(f"`{name}` must be a matrix with one row for each constraint.")
    return A[None] if A.ndim == 1 else A


def _joined(A: Any, A_eq: Any) -> Any:
    """The rows of both, sparse if either is and all blocks share them."""
    parts = [part for part in (A, A_eq) if part.shape[-2]]
    sparse = [isinstance(part, Compressed) for part in parts]
    if any(sparse) and all(on or len(part) == 1 for on, part in zip(sparse, parts, strict=True)):
        parts = [
            part if on else from_dense(part[0]) for on, part in zip(sparse, parts, strict=True)
        ]
        return parts[0] if len(parts) == 1 else stack(*parts)
    k, m = A.shape[-2] + A_eq.shape[-2], A.shape[-1]
    if k > 1 or A.shape[-2]:
        require_dense(m, "`constraint`: a Polyhedron with dense rows", _ADVICE)
        if k * m > ENTRY_LIMIT:
            raise ValueError(
                f"`constraint`: a Polyhedron has {k} dense rows of {m} entries, and the limit is "
                f"{ENTRY_LIMIT} entries. {_ADVICE}"
            )
    parts = [stacked(A), stacked(A_eq)]
    n = max(map(len, parts))
    return jnp.concatenate([jnp.broadcast_to(part, (n, *part.shape[1:])) for part in parts], axis=1)


def _read(A: Any, b: Any, suffix: str) -> dict[str, Any]:
    matrix, vector = "A" + suffix, "b" + suffix
    if (A is None) != (b is None):
        raise ValueError(f"`{matrix}` and `{vector}` must be given together.")
    if A is None:
        return {matrix: None, vector: None}
    missing = None if suffix else math.inf
    return {matrix: read_rows(A, matrix), vector: as_array(b, vector, missing)}


def _lay_out(A: Any, b: Any, suffix: str, shape: tuple[int, ...], dtype: Any) -> tuple[Any, Array]:
    if A is None or 0 in A.shape:
        if A is not None and np.ndim(b) > 0 and np.size(b) > 0 and np.prod(shape) > 0:
            raise ValueError(f"`b{suffix}` has shape {np.shape(b)}, but `A{suffix}` is empty.")
        A, b = np.zeros((0, shape[-1])), 0.0
    rows = stack_rows(A, shape, dtype, "A" + suffix)
    return rows, per_block(b, shape, rows.shape[-2], dtype, "b" + suffix)
