"""Sparse input in any format, as compressed columns, or as entries left on their devices."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._core.batching import may_be_split, mesh_of, on_any_mesh
from jaxcd._core.inputs import as_array, is_traced
from jaxcd._core.tree import pytree, static

_MOST_BANDS = 32
_MOST = 2**31 - 1


@pytree
class Compressed:
    """The nonzeros, sorted by column and then row. Column `j` is `starts[j]:starts[j + 1]`.

    Where the pattern is known at trace time, `longest` is the length of the longest column, and
    `offsets` lists the diagonals of a square matrix that has only a few.

    Sorting would gather entries that are split over devices. Those stay as they came, duplicates
    included, and `starts` is `None`. They serve for products; `in_order` sorts them for the rest.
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
    if getattr(matrix, "n_dense", None) != 0 or matrix.n_sparse == 0:
        raise TypeError(f"`{name}` must be a BCOO with sparse rows, or a SciPy matrix.")
    values, indices = as_array(matrix.data, name), matrix.indices
    entries = _entries(values, indices, shape)
    if symmetrise:
        entries = _mirrored(entries)
    if isinstance(entries.rows, np.ndarray):
        return _sorted_now(entries)
    return entries if may_be_split(indices) and values.size > 0 else _sorted(entries)


def is_unsorted(node: Any) -> bool:
    return isinstance(node, Compressed) and node.starts is None


def in_order(tree: Any) -> Any:
    """Gather and sort the matrices in `tree` that were left on their devices."""
    return jax.tree.map(
        lambda node: _sorted(node) if is_unsorted(node) else node, tree, is_leaf=is_unsorted
    )


def in_order_if_local(tree: Any) -> Any:
    """`in_order`, unless that could move data between devices."""
    return in_order(tree) if mesh_of(jax.tree.leaves(tree)) is None else tree


def _entries(values: Any, indices: Any, shape: tuple[int, int]) -> Compressed:
    """The arrays of a BCOO, whose first axis may count the rows, as one list."""
    xp: Any = jnp if is_traced(indices) or may_be_split(indices) else np
    indices = xp.asarray(indices)
    if indices.dtype == np.int64:
        indices = xp.clip(indices, -_MOST, _MOST)
    rows, columns = indices[..., 0].astype(np.int32), indices[..., -1].astype(np.int32)
    if values.ndim == 2:
        rows = xp.zeros_like(columns) + xp.arange(shape[0], dtype=np.int32)[:, None]
        columns = columns + xp.zeros_like(rows)
    # BCOO pads with indices out of range. Those entries become zeros at (0, 0).
    real = (-shape[0] <= rows) & (rows < shape[0]) & (-shape[1] <= columns) & (columns < shape[1])
    rows, columns = xp.where(real, rows, 0) % shape[0], xp.where(real, columns, 0) % shape[1]
    values = jnp.where(real, values, 0)
    return Compressed(values.ravel(), rows.ravel(), columns.ravel(), None, shape, None, None)


def _mirrored(entries: Compressed) -> Compressed:
    """The symmetric part. Each entry is followed by its image, so both are on one device."""

    def paired(first: Any, second: Any) -> Any:
        return (np if isinstance(first, np.ndarray) else jnp).stack([first, second], 1).ravel()

    values, rows, columns = entries.values / 2, entries.rows, entries.columns
    parts = paired(values, values), paired(rows, columns), paired(columns, rows)
    return Compressed(*parts, None, entries.shape, None, None)


def _sorted_now(entries: Compressed) -> Compressed:
    """For a pattern that is known at trace time."""
    order, rows, columns, new, slots = _merged(np, entries)
    values = _summed(entries.values, order, slots, count=int(new.sum()))
    starts = np.searchsorted(columns[new], np.arange(entries.shape[1] + 1))
    return _analysed(values, rows[new], starts, entries.shape)


@jax.jit
@on_any_mesh
def _sorted(entries: Compressed) -> Compressed:
    """The count of distinct entries is unknown: those left over are zeros after the last column."""
    (order, rows, columns, _, slots), shape = _merged(jnp, entries), entries.shape
    values = _summed(entries.values, order, slots, count=len(slots))
    rows = jnp.zeros_like(rows).at[slots].set(rows)
    columns = jnp.full_like(columns, shape[1]).at[slots].set(columns)
    firsts = jnp.searchsorted(columns, jnp.arange(shape[1] + 1, dtype=jnp.int32))
    return Compressed(values, rows, jnp.minimum(columns, shape[1] - 1), firsts, shape, None, None)


def _merged(xp: Any, entries: Compressed) -> tuple[Any, ...]:
    """The order of the entries, their indices in it, which differ from the last, and their slots.

    One more entry is put at (0, 0), so that no array is empty.
    """
    rows, columns = xp.pad(entries.rows, (0, 1)), xp.pad(entries.columns, (0, 1))
    order = xp.lexsort((rows, columns))
    rows, columns = rows[order], columns[order]
    new = xp.append(True, (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1]))
    return order, rows, columns, new, xp.cumsum(new, dtype=np.int32) - 1


@partial(jax.jit, static_argnames="count")
@on_any_mesh
def _summed(values: Any, order: Any, slots: Any, *, count: int) -> Any:
    values = jnp.pad(values, (0, 1))[order]
    return jax.ops.segment_sum(values, slots, count, indices_are_sorted=True)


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
