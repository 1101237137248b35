"""The columns of small blocks of a sparse matrix, gathered once on the rows that they touch.

Finding those rows takes a sort, and each product on them a scatter. Both cost more than the rest of
a small block's step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import entry
from jaxcd._linalg.sparse import Sparse
from jaxcd._objectives.base import Model
from jaxcd._objectives.linear_model import RowModel
from jaxcd._sets.partition import Family

_MOST_GROWTH = 24
"""How many numbers may be stored for each nonzero of the matrix."""


class Gathered(NamedTuple):
    """A block's columns, with the operations of `SparseColumns`. It also acts as its matrix."""

    values: Array  # (m, r)
    rows: Array  # (r,) padded with a row that is not `real`
    real: Array  # (r,)

    def of_block(self, place: Array) -> "Gathered":
        return Gathered(*(entry(table, place) for table in self))

    def columns(self, index: Array) -> "Gathered":
        return self

    def read(self, v: Array) -> Array:
        return v.at[self.rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def add(self, v: Array, change: Array) -> Array:
        return v.at[self.rows].add(change, mode="promise_in_bounds", wrap_negative_indices=False)

    def total(self, terms: Array) -> Array:
        return jnp.sum(jnp.where(self.real, terms, 0))

    def dot(self, d: Array) -> Array:
        return jnp.sum(self.values * d[:, None], axis=0)

    def tdot(self, u: Array) -> Array:
        return jnp.sum(jnp.where(self.values == 0, 0, self.values * u[None]), axis=1)

    def gram(self, weights: Array) -> Array:
        return jnp.sum(self.values[:, None] * self.values[None] * weights[None, None], axis=2)


def gather(model: Model, family: Family) -> Gathered | None:
    """The columns of each block of the family, stacked, if that is possible and small enough."""
    if not (isinstance(model, RowModel) and isinstance(model.A, Sparse)):
        return None
    matrix, (count, width) = model.A, family.entries.shape
    stored = count * width * min(width * matrix.width, matrix.shape[0])
    if width == 1 or stored > _MOST_GROWTH * len(matrix.data.values):
        return None

    def one(index: Array) -> Gathered:
        sparse = matrix.columns(index)
        zeros = jnp.zeros((width, len(sparse.rows)), sparse.values.dtype)
        values = zeros.at[jnp.arange(width)[:, None], sparse.slots].add(sparse.values)
        return Gathered(values, sparse.rows, sparse.real)

    return jax.vmap(one)(jnp.asarray(family.entries))
