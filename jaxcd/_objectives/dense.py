"""Dense matrices, with the same operations as sparse ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._numerics import matmul
from jaxcd._sets.partition import take
from jaxcd._tree import pytree

_IN_CACHE = 2**14
"""Up to this many entries, forming `|A|` for a product is faster than a fused sum."""


class DenseColumns(NamedTuple):
    """A few columns, one in each row of `values`. They touch every row of the matrix."""

    values: Array

    def read(self, v: Array) -> Array:
        """The entries of a vector over all rows that these columns touch."""
        return v

    def add(self, v: Array, change: Array) -> Array:
        return v + change

    def total(self, terms: Array) -> Array:
        """The sum of one term for each touched row."""
        return jnp.sum(terms)

    def dot(self, d: Array) -> Array:
        return self.values[0] * d[0] if len(d) == 1 else matmul(d, self.values)

    def tdot(self, u: Array) -> Array:
        return matmul(self.values, u)

    def gram(self, weights: Array) -> Array:
        return matmul(self.values * weights[None], self.values.T)


@pytree
class Dense:
    """A matrix. `by_column` is its transpose, which only block steps keep in memory."""

    array: Array
    by_column: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape

    @property
    def is_wide(self) -> bool:
        """Whether it has so many columns that only `by_column` is worth keeping."""
        rows, columns = self.shape
        return rows <= 512 and columns >= max(8 * rows, 256)

    def dot(self, x: Array) -> Array:
        return matmul(x, self.by_column) if self.is_wide else matmul(self.array, x)

    def tdot(self, y: Array) -> Array:
        return matmul(self.by_column, y) if self.is_wide else matmul(y, self.array)

    def abs_dot(self, x: Array, power: int = 1) -> Array:
        if self.is_wide or self.array.size <= _IN_CACHE:
            return Dense.dot(self._absolute(power), x)
        return jnp.sum(jnp.abs(self.array) ** power * x[None, :], axis=1)

    def abs_tdot(self, y: Array, power: int = 1) -> Array:
        if self.is_wide:
            return Dense.tdot(self._absolute(power), y)
        return jnp.sum(jnp.abs(self.array) ** power * y[:, None], axis=0)

    def _absolute(self, power: int) -> "Dense":
        return Dense(jnp.abs(self.array) ** power, jnp.abs(self.by_column) ** power)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.array)

    def square(self, index: Array) -> Array:
        """The submatrix with these rows and columns."""
        return self.array.at[index[:, None], index[None, :]].get(mode="promise_in_bounds")

    def columns(self, index: Array) -> DenseColumns:
        return DenseColumns(take(self.by_column, index))

    def variants(self) -> list["Dense"]:
        return [self]

    def variant_of(self, index: Array) -> Array:
        return jnp.int32(0)
