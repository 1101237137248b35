"""The face of a set at a point: the null space of the constraints that are active there.

Its dimension is data, so it is held as a mask of free entries and, for each block, a padded
orthonormal basis of the active rows. Dependent rows are met in the least-squares sense.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, largest, matmul
from jaxcd._core.tree import pytree
from jaxcd._linalg.blockwise import combine, join, multiply
from jaxcd._linalg.factors import svd
from jaxcd._sets.domain import Active, Domain, Span


@pytree
class Face:
    """A face in the variables `u = x / scale`.

    `normals[g]`, of shape `(n, r, m)`, has orthonormal or zero rows that span the active rows of
    each block of group `g` on its free entries. `normals[g] = weights[g] @ (C * scale)` there.
    """

    domain: Domain
    free: Array
    rows: Array
    normals: tuple[Array, ...]
    weights: tuple[Array, ...]

    @classmethod
    def of(cls, domain: Domain, active: Active, scale: Array | None = None) -> "Face":
        domain = domain.densified()
        free, rows = ~(active.lower | active.upper), active.lo | active.hi
        columns = jnp.where(free, jnp.ones_like(domain.lower) if scale is None else scale, 0)
        pairs = [_orthonormalise(span, columns, rows) for span in domain.spans()]
        normals, weights = zip(*pairs, strict=True)
        return cls(domain, free, rows, normals, weights)

    def dimension(self) -> Array:
        ranks = [jnp.any(normals != 0, axis=2) for normals in self.normals]
        return jnp.sum(self.free, dtype=jnp.int32) - jnp.sum(join(ranks), dtype=jnp.int32)

    def tangent(self, v: Array) -> Array:
        """The orthogonal projection of `v` on the face.

        One pass leaves a rounding of the normal part of `v`, which no move on the face can answer.
        A second pass removes that.
        """
        v = jnp.where(self.free, v, 0)
        for _ in range(2 * self.domain.has_rows):
            v -= join([combine(U, multiply(U, span.entries(v))) for span, U, _ in self._parts()])
        return v

    def movable(self) -> Array:
        """The free entries of the blocks that have room to move."""

        def with_room(span: Span, U: Array) -> Array:
            free, rank = span.entries(self.free), jnp.sum(jnp.any(U != 0, axis=2), axis=1)
            return free & (jnp.sum(free, axis=1) > rank)[:, None] if span.group.k else free

        return join([with_room(span, U) for span, U, _ in self._parts()])

    def projector(self, entries: Array) -> Array:
        """The rows and columns of the matrix of `tangent` with these distinct numbers."""
        matrix = jnp.diag(self.free[entries].astype(self.domain.lower.dtype))
        for span, U, _ in self._parts():
            n, m, k = span.group[:3]
            if k:
                block, place = jnp.divmod(entries - span.first_entry, m)
                inside = (block >= 0) & (block < n)
                V = jnp.where(inside[:, None], U[jnp.clip(block, 0, n - 1), :, place], 0)
                matrix -= jnp.where(block[:, None] == block[None, :], matmul(V, V.T), 0)
        return matrix

    def lift(self, values: Array) -> Array:
        """The shortest move of the free entries that changes the active rows by `values`."""
        values = jnp.where(self.rows, values, 0)
        return join([combine(U, multiply(W, span.rows(values))) for span, U, W in self._parts()])

    def coefficients(self, v: Array) -> Array:
        """The weights of the active rows whose sum is nearest to `v` on the free entries."""
        v = jnp.where(self.free, v, 0)
        return join([combine(W, multiply(U, span.entries(v))) for span, U, W in self._parts()])

    def _parts(self) -> list[tuple[Span, Array, Array]]:
        return list(zip(self.domain.spans(), self.normals, self.weights, strict=True))


def _orthonormalise(span: Span, columns: Array, active: Array) -> tuple[Array, Array]:
    n, m, k = span.group[:3]
    if k == 0:
        return jnp.zeros((n, 0, m), columns.dtype), jnp.zeros((n, 0, 0), columns.dtype)
    rows = span.matrix * span.entries(columns)[:, None, :]
    rows = jnp.where(span.rows(active)[:, :, None], rows, 0)
    peak = largest(rows, axis=2, keepdims=True)
    inverse = divide(1, peak * jnp.linalg.norm(divide(rows, peak), axis=2, keepdims=True))
    if k == 1:
        return rows * inverse, inverse
    unit = rows * inverse
    left, values, right = jax.vmap(svd)(jnp.where(jnp.isfinite(unit), unit, 0))
    kept = (values > 8 * max(k, m) ** 0.5 * eps(rows) * values[:, :1])[:, :, None]
    weights = divide(jnp.swapaxes(left * inverse, 1, 2), jnp.where(kept, values[:, :, None], 0))
    return jnp.where(kept & (span.entries(columns) != 0)[:, None, :], right, 0), weights
