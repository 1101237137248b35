"""Symmetric matrices whose first rows and columns are in use, and the rest padding."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, finite_part, largest, matmul
from jaxcd._linalg.factors import eigh
from jaxcd._rates.local.slopes import with_slope

Function = Callable[[Array], Array]

NULL = 8
"""An eigenvalue within this many roundings of the largest counts as zero."""


class Spectrum(NamedTuple):
    """Frozen eigenvalues in ascending order with their vectors. Only the `kept` ones count."""

    matrix: Array
    values: Array
    vectors: Array
    kept: Array

    @classmethod
    def of(cls, matrix: Array, dimension: Array | int, skip: Array | int = 0) -> "Spectrum":
        """Decompose the leading part, and leave out its `skip` least eigenvalues."""
        places = jnp.arange(len(matrix), dtype=jnp.int32)
        live = places < dimension
        frozen = jnp.where(live[:, None] & live[None, :], lax.stop_gradient(matrix), 0)
        sound = jnp.all(jnp.isfinite(frozen))
        frozen = finite_part(frozen)
        # The padding gets an eigenvalue above all the others, so that it is sorted last.
        above = 2 * largest(jnp.sum(jnp.abs(frozen), axis=1))
        padding = jnp.where(live, 0, jnp.where(above > 0, above, 1))
        values, vectors = eigh(frozen + jnp.diag(padding))
        values = jnp.where(live, jnp.where(sound, values, jnp.nan), 0)
        return cls(matrix, values, vectors, live & (places >= skip))

    def maximum(self, function: Function = lambda values: values) -> Array:
        """The largest `function` of an eigenvalue, 0 if there is none. Ties share the slope."""
        heights = jnp.where(self.kept, function(self.values), -jnp.inf)
        top = jnp.where(jnp.any(self.kept), jnp.max(heights), 0)
        tied = heights >= top - 64 * eps(top) * jnp.maximum(jnp.abs(top), largest(self.values))
        quotients = jnp.sum(self.vectors * matmul(self.matrix, self.vectors), axis=0)
        total = jnp.sum(jnp.where(tied, function(quotients), 0))
        return with_slope(top, divide(total, jnp.sum(tied.astype(top.dtype))))

    def minimum(self) -> Array:
        return -self.maximum(jnp.negative)

    def vector(self, function: Function = lambda values: values) -> Array:
        """The eigenvector at which `function` is largest, 0 if there is none."""
        best = jnp.argmax(jnp.where(self.kept, function(self.values), -jnp.inf))
        return jnp.where(self.kept[best], self.vectors[:, best], 0)

    def roots(self) -> tuple[Array, Array]:
        """`R` with `R'R` the matrix on the kept eigenvectors, and its pseudoinverse."""
        sizes = jnp.sqrt(jnp.where(self.kept, jnp.maximum(self.values, 0), 0))[None, :]
        return (self.vectors * sizes).T, divide(self.vectors, sizes)

    def noise(self) -> Array:
        """What rounding leaves of a zero eigenvalue, for a matrix with a diagonal near 1."""
        return NULL * eps(self.values) * jnp.maximum(largest(self.values), 1)

    def nullity(self) -> Array:
        return jnp.sum(self.kept & (jnp.abs(self.values) <= self.noise()), dtype=jnp.int32)


def distance_from_one(values: Array) -> Array:
    return jnp.abs(1 - values)


def is_accurate(rate: Array, error: Array | float) -> Array:
    """Whether this error leaves the rate right to several digits, and `1 - rate` to 1%."""
    limit = eps(rate) ** (1 / 3) * jnp.maximum(rate, 1)
    return error <= jnp.minimum(limit, jnp.abs(1 - rate) / 100)
