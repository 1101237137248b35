"""A basis of the face, on the few entries of `x` that can move.

The size of the face is data, so arrays are padded to a `Window`. The columns in use come first, in
the order of update, and each lies within one block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.numerics import finite_part, matmul, take
from jaxcd._core.tree import pytree, replace, static
from jaxcd._linalg.factors import eigh
from jaxcd._objectives.base import Model, Point, map_in_chunks
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.site import follow_rows
from jaxcd._sets.domain import Domain
from jaxcd._sets.face import Face


class Window(NamedTuple):
    """Room for this many entries that move, and for a face of this dimension."""

    entries: int
    columns: int


class Submatrix(NamedTuple):
    """Some rows and columns of a matrix, rescaled, to be formed at the size that is needed."""

    matrix: Array
    slots: Array | None = None  # by default the first ones
    weights: Array | None = None  # 0 for the padding, whatever the matrix holds there

    def leading(self, size: int | None = None) -> Array:
        if self.slots is None:
            part = self.matrix[:size, :size]
        else:
            part = take(take(self.matrix, self.slots[:size]).T, self.slots[:size])
        if self.weights is None:
            return part
        outer = self.weights[:size, None] * self.weights[None, :size]
        return jnp.where(outer == 0, 0, part) * outer


class Columns(NamedTuple):
    """The block of each column, and -1 for the padding."""

    block: Array

    @property
    def live(self) -> Array:
        return self.block >= 0

    @property
    def dimension(self) -> Array:
        return jnp.sum(self.live, dtype=jnp.int32)

    def moving_blocks(self) -> Array:
        """How many blocks have room to move."""
        return jnp.sum(self.live & (self.block != jnp.append(jnp.int32(-1), self.block[:-1])))

    def eye(self, like: Array) -> Array:
        """The identity on the face."""
        return jnp.diag(self.live.astype(like.dtype))

    def padding(self, like: Array) -> Array:
        """The identity on the padding."""
        return jnp.diag((~self.live).astype(like.dtype))

    def within_blocks(self, matrix: Array) -> Array:
        return jnp.where(self.block[:, None] == self.block[None, :], matrix, 0)


@pytree
class Basis:
    """A basis `E` of the face that is orthonormal in the variables `x / scale`."""

    entries: Array  # distinct places in `x`, the `moving` ones first
    moving: Array
    vectors: Array  # `E` on those entries; without rows it is diagonal, and held as a vector
    columns: Columns
    fits: Array  # false if the window is too small
    size: int = static()

    @classmethod
    def of(
        cls, domain: Domain, face: Face, scale: Array, scheme: Scheme, window: Window | None = None
    ) -> "Basis":
        """The default window is as large as `x`."""
        size, movable = len(scale), face.movable()
        window = window or Window(size, size)
        entries, count = _marked_first(movable, scheme, window.entries)
        moving = jnp.arange(window.entries, dtype=jnp.int32) < count
        block = jnp.where(moving, jnp.asarray(scheme.blocks.block_of_entry())[entries], -1)
        vectors, fits = jnp.where(moving, take(scale, entries), 0), count <= window.entries
        if not domain.has_rows:
            return cls(entries, moving, vectors, Columns(block), fits, size)
        unit, block = _split_range(face.projector(entries), block, window.columns)
        fits &= face.dimension() <= window.columns
        frozen = cls(entries, moving, vectors[:, None] * unit, Columns(block), fits, size)

        def follow(v: Array) -> Array:
            return take(follow_rows(domain, face, scale, frozen._spread(v)), entries)

        return replace(frozen, vectors=jax.vmap(follow, 1, 1)(frozen.vectors))

    def matrix(self) -> Array:
        """`E`, with a row for each entry of `x`."""
        return self._spread(jnp.diag(self.vectors) if self.vectors.ndim == 1 else self.vectors)

    def expand(self, z: Array) -> Array:
        """`E z`."""
        return self._spread(self.vectors * z if self.vectors.ndim == 1 else matmul(self.vectors, z))

    def gather(self, v: Array) -> Array:
        """`E'v`."""
        v = jnp.where(self.moving, take(v, self.entries), 0)
        return self.vectors * v if self.vectors.ndim == 1 else matmul(v, self.vectors)

    def cut(self, whole: Array) -> Submatrix:
        """The part of a matrix on these entries."""
        return Submatrix(whole, self.entries)

    def cut_hessian(self, model: Model, point: Point) -> Submatrix:
        """The Hessian on these entries, without forming the rest."""
        entries, x = self.entries, point.x
        if len(entries) == self.size:
            return self.cut(model.dense_hessian(point))
        if not model.is_sparse:
            part = model.restrict(x, point.cache, entries, jnp.ones_like(x[0])).hessian()
        else:  # its columns would all be padded to the length of the longest
            product, places = model.hessian(point), jnp.arange(self.size, dtype=jnp.int32)
            part = map_in_chunks(
                lambda i: take(product((places == i).astype(x.dtype)), entries),
                entries,
                int(np.clip(2**21 // self.size, 1, 64)),
            )
        return Submatrix((part + part.T) / 2)

    def reduce(self, part: Submatrix) -> Submatrix:
        """`E'ME`, from the part of `M` on these entries."""
        E = self.vectors
        if E.ndim == 1:
            return part._replace(weights=E)
        matrix = part._replace(weights=self.moving.astype(E.dtype)).leading()
        return Submatrix(matmul(E.T, matmul(matrix, E)))

    def _spread(self, part: Array) -> Array:
        whole = jnp.zeros((self.size, *part.shape[1:]), part.dtype)
        return whole.at[self.entries].set(part, unique_indices=True)


def _marked_first(marked: Array, scheme: Scheme, most: int) -> tuple[Array, Array]:
    """The first `most` entries, if the marked ones lead in the order of update. And their count."""
    turn, places = scheme.turn_of_entry(), jnp.arange(len(marked), dtype=jnp.int32)
    order = (np if isinstance(turn, np.ndarray) else jnp).argsort(turn, stable=True)
    order = jnp.asarray(order, jnp.int32)
    counted = marked[order]
    if len(marked) <= 64:  # a product with a triangle of ones is the faster running sum
        rank = matmul(jnp.tri(len(marked), dtype=jnp.float32), counted.astype(jnp.float32))
    else:
        rank = jnp.cumsum(counted, dtype=jnp.int32)
    rank = rank.astype(jnp.int32)
    targets = jnp.where(counted, rank - 1, rank[-1] + places - rank)
    entries = jnp.zeros(most, jnp.int32)
    return entries.at[targets].set(order, mode="drop", wrap_negative_indices=False), rank[-1]


def _split_range(projector: Array, block: Array, width: int) -> tuple[Array, Array]:
    """An orthonormal basis of the range of a block diagonal projector, and each column's block.

    The range of each block is given an eigenvalue of its own between 1 and 2, rising in the order
    of update, and all else the eigenvalue 3.
    """
    size, live = len(block), block >= 0
    same = (block[:, None] == block[None, :]) & live[:, None]
    level = 1 + jnp.argmax(same, axis=1).astype(projector.dtype) / size
    lowered = jnp.where(same, finite_part(projector), 0) * (3 - level)[:, None]
    values, vectors = eigh(3 * jnp.eye(size, dtype=projector.dtype) - lowered)
    values, vectors = values[:width], vectors[:, :width]
    owner = jnp.where(values < 2.5, block[jnp.argmax(jnp.abs(vectors), axis=0)], -1)
    return jnp.where((block[:, None] == owner[None, :]) & live[:, None], vectors, 0), owner
