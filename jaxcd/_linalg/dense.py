"""Dense matrices, with the same operations as sparse ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import matmul, take
from jaxcd._core.tree import pytree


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
    def stored(self) -> Array:
        return self.array

    def dot(self, x: Array) -> Array:
        return matmul(self.array, x)

    def tdot(self, y: Array) -> Array:
        return matmul(y, self.array)

    # Each term below starts with a product, or XLA would store |A| to share it among the sums.

    def abs_dot(self, x: Array) -> Array:
        """`|A| x`, for `x >= 0`."""
        return _total(jnp.abs(self.array * x[None, :]), axis=1)

    def abs_tdot(self, y: Array) -> Array:
        """`|A|' y`, for `y >= 0`."""
        return _total(jnp.abs(self.array * y[:, None]), axis=0)

    def square_tdot(self, y: Array) -> Array:
        """The diagonal of `A' diag(y) A`."""
        return _total(self.array * y[:, None] * self.array, axis=0)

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


def _total(terms: Array, axis: int) -> Array:
    """The selection changes nothing, but keeps XLA from a fusion that is many times slower."""
    total = jnp.sum(terms, axis=axis)
    return jnp.where(jnp.isnan(total), jnp.nan, total)
