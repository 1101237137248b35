"""Dense matrices on a face.

The basis is padded to a square: the columns in use come first, in the order of update, and each
lies within one block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from jaxcd._core.numerics import entry, finite_part, matmul, put, take
from jaxcd._linalg.blockwise import join
from jaxcd._linalg.factors import eigh, forward_solve, inverse_factor
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.site import follow_rows
from jaxcd._sets.domain import Domain, Span
from jaxcd._sets.face import Face

_SMALL = 64
"""Up to this size a loop over the rows solves a batch of triangles faster than LAPACK."""


class Submatrix(NamedTuple):
    """Some rows and columns of a matrix, rescaled, to be formed at the size that is needed."""

    matrix: Array
    slots: Array | None = None  # by default the matrix as it is
    weights: Array | None = None  # 0 for the padding

    def leading(self, size: int | None = None) -> Array:
        if self.slots is None or self.weights is None:
            return self.matrix[:size, :size]
        slots, weights = self.slots[:size], self.weights[:size]
        outer = weights[:, None] * weights[None, :]
        return jnp.where(outer == 0, 0, take(take(self.matrix, slots).T, slots)) * outer


class Basis(NamedTuple):
    """A basis of the face that is orthonormal in the variables `x / scale`."""

    matrix: Array
    free: Array
    block: Array  # the block of each column, -1 for the padding
    dimension: Array
    picks: tuple[Array, Array] | None  # without rows, each column's one entry and its value

    @classmethod
    def of(cls, domain: Domain, face: Face, scale: Array, scheme: Scheme) -> "Basis":
        used, places = face.free, jnp.arange(len(scale), dtype=jnp.int32)
        if domain.has_rows:
            pairs = zip(domain.spans(), face.normals, strict=True)
            squares, flags = zip(*(_null_space(span, U, used) for span, U in pairs), strict=True)
            used = join(flags)
        turn = scheme.turn_of_entry()
        order = (np if isinstance(turn, np.ndarray) else jnp).argsort(turn, stable=True)
        order = jnp.asarray(order, jnp.int32)
        # A product with a triangle of ones is a faster running sum than `cumsum` on short vectors.
        counted = used[order]
        rank = matmul(jnp.tri(len(used), dtype=scale.dtype), counted.astype(scale.dtype))
        rank = rank.astype(jnp.int32)
        dimension = rank[-1]
        live = places < dimension
        targets = jnp.where(counted, rank - 1, len(used))
        slots = (
            jnp.zeros_like(order).at[targets].set(order, mode="drop", wrap_negative_indices=False)
        )
        block = jnp.where(live, jnp.asarray(scheme.blocks.block_of_entry())[slots], -1)
        if not domain.has_rows:
            values = jnp.where(live, scale[slots], 0)
            matrix = jnp.where(places[:, None] == slots[None, :], values[None, :], 0)
            return cls(matrix, face.free, block, dimension, (slots, values))
        matrix = jnp.where(live[None, :], scale[:, None] * block_diag(*squares)[:, slots], 0)
        matrix = jax.vmap(lambda v: follow_rows(domain, face, scale, v), 1, 1)(matrix)
        return cls(matrix, face.free, block, dimension, None)

    @property
    def live(self) -> Array:
        return self.block >= 0

    def moving_blocks(self) -> Array:
        """How many blocks have room to move."""
        return jnp.sum(self.live & (self.block != jnp.append(jnp.int32(-1), self.block[:-1])))

    def eye(self) -> Array:
        """The identity on the face."""
        return jnp.diag(self.live.astype(self.matrix.dtype))

    def padding(self) -> Array:
        """The identity on the padding."""
        return jnp.diag((~self.live).astype(self.matrix.dtype))

    def within_blocks(self, matrix: Array) -> Array:
        return jnp.where(self.block[:, None] == self.block[None, :], matrix, 0)

    def reduce(self, matrix: Array) -> Array:
        """`E' matrix E`, whatever the matrix holds on fixed entries."""
        if self.picks is None:
            matrix = jnp.where(self.free[:, None] & self.free[None, :], matrix, 0)
            return matmul(self.matrix.T, matmul(matrix, self.matrix))
        return Submatrix(matrix, *self.picks).leading()


class Frame(NamedTuple):
    """Coordinates on the face, block by block, in which the scaling is the identity."""

    basis: Basis
    factor: Array  # the reduced scaling is `factor' factor`; a vector if it is diagonal

    @classmethod
    def of(cls, basis: Basis, scheme: Scheme) -> "Frame":
        if basis.picks is not None and scheme.is_diagonal:
            slots, values = basis.picks
            metric = jnp.where(basis.live, take(scheme.diagonal(), slots) * values**2, 1)
            return cls(basis, jnp.where(basis.live, lax.rsqrt(metric), 0))
        factor = inverse_factor(basis.reduce(scheme.dense()) + basis.padding())
        return cls(basis, factor - basis.padding())

    def whiten(self, reduced: Array) -> Array:
        """A reduced Hessian in these coordinates, where its eigenvalues are those of `TH`."""
        if self.factor.ndim == 1:
            return reduced * self.factor[:, None] * self.factor[None, :]
        whitened = matmul(self.factor, matmul(reduced, self.factor.T))
        return (whitened + whitened.T) / 2

    def deferred(self, H: Array, hessian: Array, A: Array) -> tuple[Submatrix, Submatrix]:
        """`A` and the reduced `hessian`, as parts of `H` where they are."""
        if self.basis.picks is None or self.factor.ndim == 2:
            return Submatrix(A), Submatrix(hessian)
        slots, values = self.basis.picks
        return Submatrix(H, slots, values * self.factor), Submatrix(H, slots, values)

    def scaling(self) -> Array:
        factor = self.factor
        return jnp.diag(factor**2) if factor.ndim == 1 else matmul(factor.T, factor)

    def expand(self, z: Array) -> Array:
        """The move in `x` with these coordinates."""
        factor = self.factor
        return matmul(self.basis.matrix, factor * z if factor.ndim == 1 else matmul(z, factor))


def earlier(block: Array) -> Array:
    """Where a column belongs to a block that is updated before the row's."""
    places = jnp.arange(len(block))
    return (block[:, None] != block[None, :]) & (places[:, None] > places[None, :])


def sweep_matrix(A: Array, block: Array) -> Array:
    """`I - (I + L)^-1 A`, where `L` is the part of `A` below its diagonal blocks."""
    places = jnp.arange(len(A), dtype=jnp.int32)

    def split(rows: Array, i: Array, own: Array) -> tuple[Array, Array]:
        """Rows of `L` and of `I - A + L`."""
        before, unit = (block != own) & (places < i), (places == i) & (own >= 0)
        return jnp.where(before, rows, 0), jnp.where(before, 0, unit.astype(A.dtype) - rows)

    if len(A) > _SMALL:
        return forward_solve(*jax.vmap(split)(A, places, block))

    def substitute(S: Array, i: Array) -> tuple[Array, None]:
        lower, rest = split(entry(A, i), i, entry(block, i))
        return put(S, i, rest - matmul(lower, S)), None

    return lax.scan(substitute, jnp.zeros_like(A), places)[0]


def _null_space(span: Span, normals: Array, free: Array) -> tuple[Array, Array]:
    """A block diagonal, orthogonal matrix for one group, and which columns lie on the face."""
    n, m, k = span.group[:3]
    free = span.entries(free)
    if k == 0:
        return jnp.eye(n * m, dtype=normals.dtype), free
    projector = jax.vmap(jnp.diag)(free.astype(normals.dtype))
    projector -= matmul(jnp.swapaxes(normals, 1, 2), normals)
    values, vectors = jax.vmap(eigh)(finite_part(projector))
    vectors = jnp.where(free[:, :, None], vectors, 0)
    pattern = jnp.eye(n, dtype=vectors.dtype)[:, None, :, None]
    return (pattern * vectors[:, :, None, :]).reshape(n * m, n * m), values > 0.5
