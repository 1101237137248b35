"""The rates of `Pairwise`: in the mean, and in the expected objective.

Take coordinates `z` across the null space in which the reduced Hessian is the identity, so that
`f - f*` is `|z|^2 / 2`. A move is then `G = I - B K D'`. The matrices `B` and `D` are equal, but
have unlike derivatives. The second moment `X` of `z` goes to the expectation of `G X G'`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, finite_part, largest, matmul
from jaxcd._linalg.arnoldi import arnoldi
from jaxcd._linalg.eigen import start_vector
from jaxcd._linalg.lowest import lowest
from jaxcd._rates.dense.draws import BUDGET, most_products
from jaxcd._rates.dense.pairs import Pairs
from jaxcd._rates.dense.reduced import Reduced
from jaxcd._rates.dense.spectrum import Spectrum, distance_from_one, is_accurate
from jaxcd._rates.figures import Figures, Speed
from jaxcd._rates.local.scheme import descent
from jaxcd._rates.local.slopes import with_slope
from jaxcd._rates.stage import SEARCH, stage


class _Rates(NamedTuple):
    mean: Array
    objective: Array
    one_step: Array
    trusted: Array
    mode: Array


@partial(stage, limit=SEARCH)
def pairwise_figures(reduced: Reduced, nullity: Array) -> Figures:
    """The mode is in the coordinates of the `Basis`."""
    pairs, hessian = reduced.pairs.times(reduced.multiple), reduced.hessian.leading()
    own = Spectrum.of(hessian, reduced.columns.dimension, nullity)
    # The coordinates in use are moved to the front.
    R, inverse = (jnp.roll(M, -nullity, axis) for axis, M in enumerate(own.roots()))
    B, D = matmul(R, pairs.dual.T), matmul(pairs.dual, matmul(hessian, inverse)).T
    rank = jnp.sum(own.kept, dtype=jnp.int32)
    found = (_one_block if pairs.sole_moves else _in_turn)(pairs, B, D, rank)
    unknown = jnp.where(reduced.definite & (pairs.top >= 0), jnp.zeros_like(pairs.top), jnp.nan)
    mean, objective, one_step = (jnp.where(rank == 0, 0, v) + unknown for v in found[:3])
    accepted, gain = descent(reduced.rule, pairs.top)
    trusted = (found.trusted | (rank == 0)) & reduced.definite
    return Figures(
        speed=Speed(mean, trusted, jnp.zeros_like(mean), pairs.top),
        iterate=jnp.where(nullity > 0, jnp.maximum(mean, 1), mean),
        objective=objective,
        one_step=one_step,
        bound=jnp.where(accepted, one_step, jnp.where(gain > 0, jnp.ones_like(gain), jnp.inf)),
        unit_steps=accepted,
        is_bound=jnp.bool_(False),
        mode=matmul(inverse, found.mode),
    )


def mean_step(pairs: Pairs, hessian: Array) -> Array:
    """The expected matrix of a step, in the coordinates of the `Basis`."""
    B, D = pairs.dual.T, matmul(hessian, pairs.dual.T)
    eye = jnp.diag(jnp.any(B != 0, axis=1).astype(B.dtype))
    if not pairs.sole_moves:
        return with_slope(_mean_in_turn(*lax.stop_gradient((pairs, B, D)), eye), hessian * jnp.nan)
    with jax.default_matmul_precision("highest"):
        return jnp.linalg.matrix_power(eye - _between(B, pairs.mean(), D), pairs.sole_moves)


def _one_block(pairs: Pairs, B: Array, D: Array, rank: Array) -> _Rates:
    """All moves are alike, so the map of `X` is symmetric. The identity minus it is

        X -> N X + X N' - B E[K D'X D K] B',    for N = B E[K] D'.

    In the eigenvectors of `N` the first two terms are a diagonal, which preconditions the search.
    """
    N = _between(B, pairs.mean(), D)
    mean = Spectrum.of(N, rank)
    V, kept = mean.vectors, mean.kept[:, None] & mean.kept[None, :]
    sums = jnp.where(kept, jnp.abs(mean.values[:, None] + mean.values[None, :]), 0)
    frozen, turned = lax.stop_gradient((pairs, matmul(V.T, B)))

    def loss(X: Array) -> Array:
        return sums * X - _between(turned, frozen.spread(_between(turned.T, X, turned.T)), turned)

    start = jnp.diag(divide(1, jnp.diagonal(sums)))
    start, limit = divide(start, jnp.max(start)), most_products(B.T)
    found = lowest(loss, start, eps(N) ** 0.6, limit, lambda r: divide(r + r.T, sums))
    X = _between(V, found.vector, V)
    change = _between(B, pairs.spread(_between(D.T, X, D.T)), B) - 2 * matmul(N, X)
    objective = with_slope(1 - found.value, jnp.sum(X * change))

    # The worst move is the top of E[G'G]. Its slope is not known, which must not pass for 0.
    gain = Spectrum.of(2 * N - _between(B, pairs.spread(matmul(B.T, B)), B), rank).minimum()
    draw, count = mean.maximum(distance_from_one), pairs.sole_moves
    trusted = is_accurate(1 - found.value, found.residual) & is_accurate(draw, eps(draw))
    one_step = with_slope((1 - gain) ** count, draw * jnp.nan)
    mode = mean.vector(distance_from_one)
    return _Rates(draw**count, objective**count, one_step, trusted, mode)


def _in_turn(pairs: Pairs, B: Array, D: Array, rank: Array) -> _Rates:
    """Blocks take turns, so neither map is symmetric. Its transpose is the reverse order's."""
    nothing = jnp.sum(D) * jnp.sum(pairs.mean()) * jnp.nan  # no slope is known, which is not 0
    pairs, B = lax.stop_gradient((pairs, finite_part(B)))
    size, live = len(B), jnp.arange(len(B), dtype=jnp.int32) < rank
    eye = jnp.diag(live.astype(B.dtype))
    S, start = _mean_in_turn(pairs, B, B, eye), jnp.where(live, start_vector(size, B.dtype), 0)
    mean, mode, error = _dominant(lambda z, back: matmul(jnp.where(back, S.T, S), z), start, 2000)

    def moment(X: Array, backward: Array) -> Array:
        return _moment_in_turn(pairs, B, X.reshape(size, size), backward).ravel()

    entries, width = len(pairs.block), pairs.width
    limit = max(int(BUDGET / (entries * (24 * size**2 + 16 * width**3))), 40)
    objective, _, its_error = _dominant(moment, eye.ravel(), limit)
    one_step = Spectrum.of(moment(eye, jnp.bool_(True)).reshape(size, size), rank).maximum()
    trusted = is_accurate(mean, error) & is_accurate(objective, its_error)
    mean, objective, one_step = (with_slope(v, nothing) for v in (mean, objective, one_step))
    return _Rates(mean, objective, one_step, trusted, mode)


def _dominant(
    product: Callable[[Array, Array], Array], start: Array, limit: int
) -> tuple[Array, Array, Array]:
    """The radius of `product(., False)`, its vector, and its error. `True` is the transpose."""

    def search(backward: Array) -> tuple[Array, Array, Array]:
        value, vector, image = arnoldi(lambda z: product(z, backward), start, 1e-10, limit)
        flipped = jnp.where(value.imag < 0, jnp.conj(vector), vector)
        return jnp.abs(value), flipped, jnp.linalg.norm(image - value * vector) + eps(start)

    radii, (right, left), residuals = lax.map(search, jnp.array([False, True]))
    error = divide(largest(residuals), jnp.abs(jnp.sum(left * right)), jnp.inf)
    vanishes = largest(radii + residuals) <= eps(start) ** 0.75
    mode = jnp.real(right * jnp.conj(right[jnp.argmax(jnp.abs(right))]))
    return radii[0], mode, jnp.where(vanishes, 0, error + jnp.abs(radii[0] - radii[1]))


def _mean_in_turn(pairs: Pairs, B: Array, D: Array, start: Array) -> Array:
    def visit(own: Pairs, index: Array, moves: Array, S: Array) -> Array:
        left, right, K = B[:, index], D[:, index], own.mean()
        C = matmul(right.T, left)
        Q = lax.fori_loop(0 * moves, moves, lambda _, Q: Q + K - _between(K, C, Q.T), 0 * K)
        return S - matmul(matmul(left, Q), matmul(right.T, S))

    return _each_block(pairs, visit, start, jnp.bool_(False))


def _moment_in_turn(pairs: Pairs, B: Array, X: Array, backward: Array) -> Array:
    """The moves of a block multiply to `I - B Q B'`, with a random `Q` as small as the block.

    Each move adds `K (I - C Q)` to it, for `C = B'B`. So `E[Q]` and `Z = E[Q Y Q']`, for
    `Y = B'X B`, follow from small products, and they are all that the new `X` depends on.
    """

    def visit(own: Pairs, index: Array, moves: Array, X: Array) -> Array:
        part, K = B[:, index], own.mean()
        W, C = matmul(X, part), matmul(part.T, part)
        Y = matmul(part.T, W)

        def move(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            Q, Z = state
            QY = matmul(Q, Y)
            mixed = QY - matmul(Z, C)
            left, gained = Y - matmul(C, mixed) - matmul(QY.T, C), matmul(mixed, K)
            return Q + K - _between(K, C, Q.T), Z + gained + gained.T + own.spread(left)

        Q, Z = lax.fori_loop(0 * moves, moves, move, (0 * K, 0 * K))
        half = matmul(part, matmul(Z, part.T) / 2 - matmul(Q, W.T))
        return X + half + half.T

    return _each_block(pairs, visit, (X + X.T) / 2, backward)


def _each_block(pairs: Pairs, visit: Callable[..., Array], start: Array, backward: Array) -> Array:
    """Fold `visit(its matrices, its entries, its moves, state)` over the blocks that move."""
    block, size = pairs.block, len(pairs.block)
    is_first = (block >= 0) & (block != jnp.append(jnp.int32(-1), block[:-1]))
    firsts, count = jnp.flatnonzero(is_first, size=size), jnp.sum(is_first, dtype=jnp.int32)

    def turn(number: Array, state: Array) -> Array:
        first = firsts[jnp.where(backward, count - 1 - number, number)].astype(jnp.int32)
        places = first + jnp.arange(pairs.width, dtype=jnp.int32)
        index = jnp.minimum(places, size - 1)
        own = pairs.part(index, (places < size) & (block[index] == block[first]))
        return visit(own, index, pairs.moves[first], state)

    return lax.fori_loop(jnp.int32(0), count, turn, start)


def _between(left: Array, X: Array, right: Array) -> Array:
    """`left X right'`."""
    return matmul(left, matmul(X, right.T))
