"""The moves of `Pairwise` on a face.

A move is `e <- e - K H e`. For a pair `(i, j)`, `K` is zero but on those two entries, where it is
the inverse of the metric along the directions that keep the block's equation. A pair with a held
entry cannot move, unless the other entry has no part in the equation. Any other block has one `K`.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, matmul
from jaxcd._core.tree import pytree, replace, static
from jaxcd._methods.base import Setting
from jaxcd._methods.rules import scalar
from jaxcd._methods.scalings import Newton
from jaxcd._rates.dense.basis import Submatrix
from jaxcd._rates.dense.reduced import Frame
from jaxcd._rates.dense.spectrum import Spectrum
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.slopes import root


@pytree
class Pairs:
    """The moves on the entries of a `Basis`.

    The `K` of a pair is `[[own[i, j], cross[i, j]], [cross[i, j], own[j, i]]]`. On the diagonal,
    `own` and `chance` are those of all the pairs of `i` with a held entry.
    """

    own: Array
    cross: Array
    chance: Array  # that a move of the block is on this pair
    whole: Array  # the `K` of each block that is not paired
    dual: Array  # its transpose takes a move on the face to its coordinates
    block: Array  # of each entry, and -1 for the padding
    moves: Array  # how many the entry's block makes in a step
    top: Array  # the largest eigenvalue of any `K H`
    width: int = static()  # the most entries of one block
    sole_moves: int = static()  # the moves of a step if there is one block, and otherwise 0

    @classmethod
    def of(
        cls, method: Any, setting: Setting, scheme: Scheme, frame: Frame, H: Submatrix, scale: Array
    ) -> "Pairs":
        basis, counts, domain = frame.basis, method._moves(setting), setting.domain
        entries, moving, dtype = basis.entries, basis.moving, scale.dtype
        block = jnp.where(moving, jnp.asarray(scheme.blocks.block_of_entry())[entries], -1)
        moves = jnp.where(moving, jnp.asarray(counts)[block], 0)
        paired, eye = moves > 1, jnp.eye(len(entries), dtype=bool)
        together = (block[:, None] == block[None, :]) & paired[:, None]
        hessian = H._replace(weights=moving.astype(dtype)).leading()
        if isinstance(method.scaling, Newton):
            metric = hessian / scalar(method.scaling.relaxation, dtype, "relaxation")
        else:
            metric = scheme.metric_on(entries)
        a = domain.normals(jnp.ones_like(domain.lo))[entries]
        own, cross = (jnp.where(together, K, 0) for K in _inverses(a, metric))

        size, held = moves.astype(dtype), (moves - jnp.sum(together, 1, jnp.int32)).astype(dtype)
        chance = jnp.where(eye, held[:, None], 1) * divide(2, size * (size - 1))[:, None]
        E = jnp.diag(basis.vectors) if basis.vectors.ndim == 1 else basis.vectors
        plain = jnp.where(paired[:, None], 0, E)
        kept = jnp.any(plain != 0, axis=0)
        A = basis.columns.within_blocks(frame.whiten(basis.reduce(H)).leading())
        top = Spectrum.of(jnp.where(kept[:, None], A, 0), basis.columns.dimension).maximum()
        return cls(
            own=own,
            cross=cross,
            chance=jnp.where(together, chance, 0),
            whole=matmul(plain, matmul(frame.scaling(), plain.T)),
            dual=E / scale[entries, None] ** 2,
            block=block,
            moves=moves,
            top=jnp.maximum(top, jnp.max(jnp.where(chance > 0, _tops(own, cross, hessian), 0))),
            width=min(len(entries), max(f.entries.shape[1] for f in scheme.blocks.families)),
            sole_moves=int(counts[0]) if len(counts) == 1 else 0,
        )

    def times(self, multiple: Array) -> "Pairs":
        """With a multiple of the scaling."""
        names = "own", "cross", "whole", "top"
        return replace(self, **{name: multiple * getattr(self, name) for name in names})

    def part(self, index: Array, inside: Array) -> "Pairs":
        """The matrices on some of the entries."""
        both, names = inside[:, None] & inside[None, :], ("own", "cross", "chance", "whole")
        grid = index[:, None], index[None, :]
        return replace(self, **{n: jnp.where(both, getattr(self, n)[grid], 0) for n in names})

    def mean(self) -> Array:
        """The expectation of `K`."""
        diagonal = jnp.diag(jnp.sum(self.chance * self.own, axis=1))
        return self.whole + self.chance * self.cross + diagonal

    def spread(self, Y: Array) -> Array:
        """The expectation of `K Y K`, for a symmetric `Y`."""
        own, cross, other = self.own, self.cross, self.own.T
        first, second = jnp.diagonal(Y)[:, None], jnp.diagonal(Y)[None, :]
        on = own**2 * first + 2 * own * cross * Y + cross**2 * second
        off = cross * (own * first + other * second) + (own * other + cross**2) * Y
        diagonal = jnp.diag(jnp.sum(self.chance * on, axis=1))
        paired = jnp.where(jnp.eye(len(Y), dtype=bool), diagonal, self.chance * off)
        if self.sole_moves > 1:
            return paired
        return paired + matmul(self.whole, matmul(Y, self.whole))


def _inverses(a: Array, metric: Array) -> tuple[Array, Array]:
    """`own` and `cross` for every two entries, as if they were in one block with the row `a`."""
    first, second = jnp.diagonal(metric)[:, None], jnp.diagonal(metric)[None, :]
    size = jnp.maximum(jnp.abs(a)[:, None], jnp.abs(a)[None, :])
    u, v = divide(a[None, :], size), divide(-a[:, None], size)
    terms = u**2 * first + v**2 * second
    # A direction without curvature lies in the null space, where a move changes nothing of f.
    curvature = terms + 2 * u * v * metric
    along = divide(1, jnp.where(curvature > 16 * eps(a) * terms, curvature, 0))
    # Two entries outside the equation move in their plane, or if that is flat along one line.
    determinant = first * second - metric**2
    is_flat = determinant <= 16 * eps(a) * first * second
    plane = divide(1, jnp.where(is_flat, 4 * first * second, determinant))
    own = jnp.where(size > 0, u**2 * along, second * plane)
    cross = jnp.where(size > 0, u * v * along, jnp.where(is_flat, metric, -metric) * plane)
    eye, alone = jnp.eye(len(a), dtype=bool), jnp.where(size > 0, 0, divide(1, first))
    return jnp.where(eye, alone, own), jnp.where(eye, 0, cross)


def _tops(own: Array, cross: Array, H: Array) -> Array:
    """The larger eigenvalue of each pair's `K H`."""
    first, second = jnp.diagonal(H)[:, None], jnp.diagonal(H)[None, :]
    other = jnp.where(jnp.eye(len(H), dtype=bool), 0, own.T)
    half = (own * first + other * second) / 2 + cross * H
    return half + root(half**2 - (own * other - cross**2) * (first * second - H**2))
