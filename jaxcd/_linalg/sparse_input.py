"""Sparse input in any format, as compressed columns without duplicates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._core.batching import replicated
from jaxcd._core.inputs import as_array, is_traced
from jaxcd._core.tree import pytree, static

_MOST_BANDS = 32
_MOST = 2**31 - 1


@pytree
class Compressed:
    """The nonzeros, sorted by column and then row. Column `j` is `starts[j]:starts[j + 1]`.

    Where the pattern is known at trace time, `longest` is the length of the longest column, and
    `offsets` lists the diagonals of a square matrix that has only a few.
    """

    values: Any
    rows: Any
    columns: Any
    starts: Any
    shape: tuple[int, int] = static()
    longest: int | None = static()
    offsets: tuple[int, ...] | None = static()


def compress(matrix: Any, name: str, symmetrise: bool) -> Compressed:
    """Convert a SciPy or JAX sparse matrix, or its symmetric part."""
    if len(matrix.shape) != 2:
        raise ValueError(f"`{name}` must be a matrix, but has shape {matrix.shape}.")
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    if max(shape) >= _MOST:
        raise ValueError(f"`{name}` has shape {shape}, but each axis must be below {_MOST}.")
    if hasattr(matrix, "tocsc"):
        return _from_scipy(matrix, name, symmetrise)
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if getattr(matrix, "n_sparse", None) != 2:
        raise TypeError(f"`{name}` must be a BCOO without batch or dense axes, or a SciPy matrix.")
    values, indices = replicated((as_array(matrix.data, name), matrix.indices))
    known = not is_traced(indices)
    xp: Any = np if known else jnp
    indices = xp.asarray(indices)
    if indices.dtype == np.int64:
        indices = xp.clip(indices, -_MOST, _MOST)
    rows, columns = indices.astype(np.int32).T
    # BCOO pads with indices out of range. Those entries become zeros at (0, 0), as does one more,
    # so that no array is empty.
    inside = [(-size <= i) & (i < size) for i, size in zip((rows, columns), shape, strict=True)]
    real = xp.append(inside[0] & inside[1], False)
    rows, columns = (
        xp.where(real, xp.append(i, i.dtype.type(0)), 0) % size
        for i, size in zip((rows, columns), shape, strict=True)
    )
    values = jnp.where(real, jnp.pad(values, (0, 1)), 0)
    if symmetrise:
        rows, columns = xp.concatenate([rows, columns]), xp.concatenate([columns, rows])
        values = jnp.tile(values, 2) / 2
    order = xp.lexsort((rows, columns))
    rows, columns = rows[order], columns[order]
    new = xp.append(True, (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1]))
    slots = xp.cumsum(new, dtype=np.int32) - 1
    if known:
        values = jax.ops.segment_sum(values[order], slots, int(new.sum()), indices_are_sorted=True)
        rows, columns = rows[new], columns[new]
        starts = np.searchsorted(columns, np.arange(shape[1] + 1))
        return _analysed(values, rows, starts, shape)
    # The number of distinct entries is unknown: those left over are zeros after the last column.
    values = jax.ops.segment_sum(values[order], slots, len(slots), indices_are_sorted=True)
    rows = jnp.zeros_like(rows).at[slots].set(rows)
    columns = jnp.full_like(columns, shape[1]).at[slots].set(columns)
    firsts = jnp.searchsorted(columns, jnp.arange(shape[1] + 1, dtype=jnp.int32))
    return Compressed(values, rows, jnp.minimum(columns, shape[1] - 1), firsts, shape, None, None)


def from_dense(matrix: Any) -> Compressed:
    """An array, with every entry stored."""
    height, width = matrix.shape
    places = jnp.arange(matrix.size, dtype=jnp.int32)
    starts = height * jnp.arange(width + 1, dtype=jnp.int32)
    parts = matrix.T.ravel(), places % height, places // height, starts
    return Compressed(*parts, (height, width), height, None)


def stack(top: Compressed, bottom: Compressed) -> Compressed:
    """The rows of `top`, then those of `bottom`."""
    size, width = len(top.values) + len(bottom.values), top.shape[1]

    def places(own: Compressed, before: Any) -> Any:
        number = jnp.arange(len(own.values), dtype=jnp.int32)
        return jnp.where(number < own.starts[-1], number + before[own.columns], size)

    where = jnp.concatenate([places(top, bottom.starts), places(bottom, top.starts[1:])])

    def merged(first: Any, second: Any, spare: int) -> Any:
        both = jnp.concatenate([first, second])
        return jnp.full_like(both, spare).at[where].set(both, mode="drop")

    return Compressed(
        merged(top.values, bottom.values, 0),
        merged(top.rows, bottom.rows + top.shape[0], 0),
        merged(top.columns, bottom.columns, width - 1),
        top.starts + bottom.starts,
        (top.shape[0] + bottom.shape[0], width),
        None,
        None,
    )


def _from_scipy(matrix: Any, name: str, symmetrise: bool) -> Compressed:
    if matrix.dtype.kind == "c":
        raise TypeError(f"`{name}` must be real, not {matrix.dtype}.")
    _check_indices(matrix, name)
    matrix = matrix.astype(np.float32 if matrix.dtype == np.float32 and not symmetrise else float)
    matrix = matrix.tocsc()
    if symmetrise:
        matrix = ((matrix + matrix.T) / 2).tocsc()
    matrix.sum_duplicates()
    values, rows, starts = matrix.data, matrix.indices, matrix.indptr
    if matrix.nnz == 0:
        values, rows, starts = np.zeros(1), np.zeros(1), np.minimum(np.arange(len(starts)), 1)
    shape = (int(matrix.shape[0]), int(matrix.shape[1]))
    return _analysed(values, rows, starts, shape)


def _check_indices(matrix: Any, name: str) -> None:
    """SciPy takes the indices of a compressed matrix on trust, and would follow them anywhere."""
    if matrix.format not in ("csr", "csc"):
        return
    starts, size = matrix.indptr, matrix.shape[matrix.format == "csr"]
    used = matrix.indices[: starts[-1]]
    ordered = starts[0] == 0 and np.all(starts[1:] >= starts[:-1]) and len(used) == starts[-1]
    if not ordered or (len(used) and not 0 <= used.min() <= used.max() < size):
        raise ValueError(f"`{name}` has an index out of range.")


def _analysed(values: Any, rows: Any, starts: Any, shape: tuple[int, int]) -> Compressed:
    rows, starts = rows.astype(np.int32), starts.astype(np.int32)
    lengths = np.diff(starts)
    columns = np.repeat(np.arange(shape[1], dtype=np.int32), lengths)
    offsets = None
    if shape[0] == shape[1] > 4 * _MOST_BANDS:
        found = np.flatnonzero(np.bincount(columns - rows + shape[0])) - shape[0]
        if len(found) <= _MOST_BANDS and len(found) * shape[0] <= 2 * len(rows):
            offsets = tuple(int(offset) for offset in found)
    return Compressed(values, rows, columns, starts, shape, int(lengths.max()), offsets)
