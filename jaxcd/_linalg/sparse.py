"""Sparse matrices inside the solvers. Storage and work follow the nonzeros."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.numerics import take
from jaxcd._core.tree import pytree, replace, static
from jaxcd._linalg.sparse_input import Compressed, is_unsorted

_UNROLLED = 16
"""Columns up to this long are also kept side by side, as gathers are faster than scatters."""


class SparseColumns(NamedTuple):
    """A few columns on the rows that they touch: `values[j, i]` is in row `rows[slots[j, i]]`."""

    values: Array  # (m, width)
    slots: Array  # (m, width)
    rows: Array  # (r,) padded with a row that is not `real`
    real: Array  # (r,)

    def read(self, v: Array) -> Array:
        """The entries of a vector over all rows that these columns touch."""
        return take(v, self.rows)

    def add(self, v: Array, change: Array) -> Array:
        return v.at[self.rows].add(change, mode="promise_in_bounds", wrap_negative_indices=False)

    def total(self, terms: Array) -> Array:
        """The sum of one term for each touched row."""
        return jnp.sum(jnp.where(self.real, terms, 0))

    def dot(self, d: Array) -> Array:
        if len(d) == 1:
            return self.values[0] * d[0]
        return jnp.zeros(self.rows.shape, d.dtype).at[self.slots].add(self.values * d[:, None])

    def tdot(self, u: Array) -> Array:
        u = jnp.where(self.real, u, 0)
        return jnp.sum(self.values * (u[None] if len(self.values) == 1 else u[self.slots]), axis=1)

    def gram(self, weights: Array) -> Array:
        if len(self.values) == 1:
            return self.tdot(weights * self.values[0])[None]

        def row(column: tuple[Array, Array]) -> Array:
            return self.tdot(weights * jnp.zeros_like(weights).at[column[1]].add(column[0]))

        return lax.map(row, (self.values, self.slots), batch_size=min(len(self.values), 32))


@pytree
class Sparse:
    """Compressed columns, with a faster layout for products where the pattern allows one.

    A block step reads `width` entries of each of its columns. When a few columns are far longer
    than the rest there are several `variants`, so that the short ones stay cheap.
    """

    data: Compressed
    bands: tuple[Array, ...] | None
    padded: tuple[Array, Array] | None
    symmetric: bool = static()
    width: int = static()

    @classmethod
    def of(cls, data: Compressed, symmetric: bool) -> "Sparse":
        if is_unsorted(data):
            return cls.plain(data)
        n, width = data.shape[1], _widths(data)[-1]
        self = cls(data, None, None, symmetric, width)
        if data.offsets is not None:
            band = jnp.searchsorted(
                np.array(data.offsets, np.int32), data.columns - data.rows, method="compare_all"
            )
            bands = jnp.zeros((len(data.offsets), n), data.values.dtype)
            return replace(self, bands=tuple(bands.at[band, data.rows].add(data.values)))
        if width <= _UNROLLED and width * n <= 4 * len(data.values):
            values, rows, _ = self._window(jnp.arange(n, dtype=jnp.int32))
            return replace(self, padded=(values.T, rows.T))
        return self

    @classmethod
    def plain(cls, data: Compressed) -> "Sparse":
        """For a product or two, which do not repay a layout."""
        return cls(data, None, None, False, 0)

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    @property
    def stored(self) -> Compressed:
        return self.data

    @property
    def margin(self) -> int:
        """How many zeros `dot_padded` expects at each end of its vector."""
        return 0 if self.bands is None else max(map(abs, self.data.offsets or ()))

    def dot_padded(self, wide: Array) -> Array:
        if self.bands is None:
            return self.dot(wide)
        pairs = zip(self.bands, self.data.offsets or (), strict=True)
        return _total([band * wide[self.margin + offset :][: len(band)] for band, offset in pairs])

    def dot(self, x: Array) -> Array:
        data = self.data
        if self.bands is not None:
            return self.dot_padded(jnp.pad(x, self.margin))
        if self.symmetric:
            return self.tdot(x)
        return jax.ops.segment_sum(
            data.values * take(x, data.columns), data.rows, data.shape[0], mode="promise_in_bounds"
        )

    def tdot(self, y: Array) -> Array:
        if self.padded is not None:
            return _total([v * take(y, rows) for v, rows in zip(*self.padded, strict=True)])
        return self._column_sums(self.data.values * take(y, self.data.rows))

    def abs_dot(self, x: Array) -> Array:
        return self._mapped(jnp.abs).dot(x)

    def abs_tdot(self, y: Array) -> Array:
        return self._mapped(jnp.abs).tdot(y)

    def square_tdot(self, y: Array) -> Array:
        return self._mapped(jnp.square).tdot(y)

    def diagonal(self) -> Array:
        data = self.data
        return self._column_sums(jnp.where(data.rows == data.columns, data.values, 0))

    def square(self, index: Array) -> Array:
        """The submatrix with these rows and columns."""
        values, rows, _ = self._window(index)
        order = jnp.argsort(index)
        place = order[jnp.minimum(jnp.searchsorted(index[order], rows), len(index) - 1)]
        columns = jnp.arange(len(index))[:, None]
        zeros = jnp.zeros((len(index), len(index)), values.dtype)
        return zeros.at[columns, place].add(jnp.where(index[place] == rows, values, 0))

    def columns(self, index: Array) -> SparseColumns:
        values, rows, real = self._window(index)
        if len(index) == 1:
            return SparseColumns(values, jnp.arange(self.width)[None], rows[0], real[0])
        height = self.shape[0]
        if rows.size >= height:
            touched = jnp.zeros(height, bool).at[rows].max(real)
            return SparseColumns(values, rows, jnp.arange(height, dtype=jnp.int32), touched)
        distinct, slots = jnp.unique(
            jnp.where(real, rows, height), return_inverse=True, size=rows.size, fill_value=height
        )
        rows = jnp.minimum(distinct, height - 1)
        return SparseColumns(values, slots.reshape(values.shape), rows, distinct < height)

    def variants(self) -> list["Sparse"]:
        return [replace(self, width=width) for width in _widths(self.data)]

    def variant_of(self, index: Array) -> Array:
        """The first variant that is wide enough for these columns."""
        longest = jnp.max(take(self.data.starts, index + 1) - take(self.data.starts, index))
        return jnp.sum(longest > np.array(_widths(self.data), np.int32), dtype=jnp.int32)

    def _window(self, index: Array) -> tuple[Array, Array, Array]:
        data = self.data
        places = take(data.starts, index)[:, None] + jnp.arange(self.width, dtype=jnp.int32)[None]
        real = places < take(data.starts, index + 1)[:, None]
        places = jnp.minimum(places, len(data.values) - 1)
        return jnp.where(real, take(data.values, places), 0), take(data.rows, places), real

    def _column_sums(self, terms: Array) -> Array:
        ordered = not is_unsorted(self.data)
        return jax.ops.segment_sum(
            terms, self.data.columns, self.shape[1], ordered, mode="promise_in_bounds"
        )

    def _mapped(self, function: Callable[[Array], Array]) -> "Sparse":
        def change(leaf: Array) -> Array:
            return function(leaf) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

        return jax.tree.map(change, self)


def _total(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])


def _widths(data: Compressed) -> list[int]:
    """At most three widths, from a few times the mean length of a column to the longest."""
    longest = data.longest or min(data.shape[0], len(data.values))
    usual = 3 * len(data.values) // data.shape[1] + 8
    if longest <= 2 * usual:
        return [longest]
    if longest <= 32 * usual:
        return [usual, longest]
    return [usual, int((usual * longest) ** 0.5), longest]
