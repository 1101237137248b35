"""Each method's figures from dense matrices.

`A` is the reduced Hessian in coordinates where the reduced scaling is the identity. The functions
that are compiled here see no more than a `Reduced`, so unlike problems share them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest, matmul
from jaxcd._rates.dense import draws
from jaxcd._rates.dense.basis import Columns
from jaxcd._rates.dense.pairwise import pairwise_figures
from jaxcd._rates.dense.radius import Dominant, tilted
from jaxcd._rates.dense.reduced import Reduced, earlier, sweep_matrix
from jaxcd._rates.dense.spectrum import Spectrum, distance_from_one, is_accurate
from jaxcd._rates.dense.squaring import sweep_eigenvalue
from jaxcd._rates.figures import Figures, Speed
from jaxcd._rates.local.scheme import descent, shrinkage, undrawn
from jaxcd._rates.local.slopes import root, with_slope
from jaxcd._rates.results import RandomRate
from jaxcd._rates.stage import stage


class Spectra(NamedTuple):
    """The eigenvalues that the figures are made of."""

    reduced: Reduced
    A: Array
    nullity: Array
    whole: Spectrum  # of `A`, across its null space

    @classmethod
    def of(cls, reduced: Reduced, nullity: Array) -> "Spectra":
        A = reduced.matrix()
        return cls(reduced, A, nullity, Spectrum.of(A, reduced.columns.dimension, nullity))

    @property
    def columns(self) -> Columns:
        return self.reduced.columns

    def block_top(self) -> Array:
        return Spectrum.of(self.columns.within_blocks(self.A), self.columns.dimension).maximum()

    def mean_draw(self) -> tuple[Array, Spectrum]:
        """The probability of each coordinate's block, and the spectrum of `p A`."""
        columns = self.columns
        chances = jnp.where(columns.live, self.reduced.probabilities[columns.block], 0)
        scaled = root(chances)[:, None] * self.A * root(chances)[None, :]
        return chances, Spectrum.of(scaled, columns.dimension, self.nullity)

    def with_null_space(self, transverse: Array) -> Array:
        return jnp.where(self.nullity > 0, jnp.maximum(transverse, 1), transverse)


class Sweep(NamedTuple):
    """The radius of a sweep with its slope, its eigenpair, and whether `A` is singular."""

    rate: Array
    found: Dominant
    singular: Array


def figures_of(reduced: Reduced, nullity: Array) -> Figures:
    """The mode is in the coordinates of the `Frame`."""
    if reduced.kind == "cyclic":
        return _cyclic(reduced, nullity, sweep_of(reduced))
    return _BY_KIND[reduced.kind](reduced, nullity)


def speed_of(reduced: Reduced, nullity: Array) -> Speed:
    if reduced.kind == "cyclic":
        return _cyclic_speed(reduced, nullity, sweep_of(reduced))
    return figures_of(reduced, nullity).speed


@stage
def sweep_of(reduced: Reduced) -> Sweep:
    found, singular = sweep_eigenvalue(lax.stop_gradient(reduced))
    value, left, right, tilt, _ = found
    size = jnp.abs(value)
    turned = divide(left * jnp.conj(value), size.astype(value.dtype) * jnp.sum(left * right))
    weights = jnp.real(turned[:, None] * right[None, :])
    S = sweep_matrix(tilted(reduced.matrix(), tilt), reduced.columns.block)
    return Sweep(with_slope(size, jnp.sum(weights * S)), found, singular)


@stage
def _cyclic_speed(reduced: Reduced, nullity: Array, sweep: Sweep) -> Speed:
    trusted = is_accurate(sweep.rate, sweep.found.error) & (sweep.singular == (nullity > 0))
    top = Spectra.of(reduced, nullity).block_top()
    return Speed(sweep.rate, trusted & reduced.definite, jnp.zeros_like(top), top)


@stage
def _cyclic(reduced: Reduced, nullity: Array, sweep: Sweep) -> Figures:
    _, A, _, whole = Spectra.of(reduced, nullity)
    columns, speed = reduced.columns, _cyclic_speed(reduced, nullity, sweep)
    S = sweep_matrix(A, columns.block)
    one_step = draws.worst_ratio(matmul(S.T, matmul(A, S)), A, whole)
    accepted, gain = descent(reduced.rule, speed.top)
    # Whatever the step sizes, the gradient at the start is within 1 + |L| of those that are met.
    L = jnp.where(earlier(columns.block), A, 0)
    coupling = root(Spectrum.of(matmul(L, L.T), columns.dimension).maximum())
    short = shrinkage(gain, whole.minimum() / (1 + coupling) ** 2, jnp.sum(whole.kept))

    rate, right = sweep.rate, sweep.found.right
    height = jnp.log(jnp.abs(right)) + sweep.found.tilt
    phase = divide(right, jnp.abs(right).astype(right.dtype))
    mode = jnp.real(phase * jnp.conj(phase[jnp.argmax(height)])) * jnp.exp(height - jnp.max(height))
    return Figures(
        speed=speed,
        iterate=jnp.where(sweep.singular, jnp.maximum(rate, 1), rate),
        objective=rate**2,
        one_step=one_step,
        bound=jnp.where(accepted, one_step, short),
        unit_steps=accepted,
        is_bound=jnp.bool_(False),
        mode=jnp.where(jnp.any(right != 0), mode, whole.vector(jnp.negative)),
    )


@stage
def _joint(reduced: Reduced, nullity: Array) -> Figures:
    spectra = Spectra.of(reduced, nullity)
    whole = spectra.whole
    rate, bottom, top = whole.maximum(distance_from_one), whole.minimum(), whole.maximum()
    accepted, gain = descent(reduced.rule, top)
    trusted = is_accurate(rate, 2 * eps(rate) * largest(whole.values)) & reduced.definite
    return Figures(
        speed=Speed(rate, trusted, bottom, top),
        iterate=spectra.with_null_space(rate),
        objective=rate**2,
        one_step=rate**2,
        bound=jnp.where(accepted, rate**2, shrinkage(gain, bottom, jnp.sum(whole.kept))),
        unit_steps=accepted,
        is_bound=jnp.bool_(False),
        mode=whole.vector(distance_from_one),
    )


@stage
def _greedy(reduced: Reduced, nullity: Array) -> Figures:
    """The best block promises at least the mean of those that can move."""
    spectra = Spectra.of(reduced, nullity)
    whole, top = spectra.whole, spectra.block_top()
    accepted, gain = descent(reduced.rule, top)
    share = divide(whole.minimum(), reduced.columns.moving_blocks().astype(gain.dtype))
    bound = shrinkage(gain, share, jnp.sum(whole.kept), reduced.count)
    rate = root(bound)
    trusted = is_accurate(rate, 2 * eps(rate) * largest(whole.values)) & reduced.definite
    return Figures(
        speed=Speed(rate, trusted, jnp.zeros_like(top), top),
        iterate=spectra.with_null_space(rate),
        objective=bound,
        one_step=bound,
        bound=bound,
        unit_steps=accepted,
        is_bound=jnp.bool_(True),
        mode=whole.vector(jnp.negative),
    )


@stage
def _random(reduced: Reduced, nullity: Array) -> Figures:
    spectra = Spectra.of(reduced, nullity)
    A, columns, count, top = spectra.A, reduced.columns, reduced.count, spectra.block_top()
    chances, mean = spectra.mean_draw()
    draw = mean.maximum(distance_from_one)
    objective, accurate = draws.expected_objective(A, columns, chances, mean)
    one_step = draws.worst_draw(A, columns, chances, spectra.whole)
    psi = jnp.maximum(one_step, draws.worst_distance(A, columns, chances))
    accepted, gain = descent(reduced.rule, top)
    short = shrinkage(gain, mean.minimum(), jnp.sum(mean.kept), count)
    trusted = accurate & is_accurate(draw, eps(draw)) & reduced.definite
    waiting = undrawn(reduced.probabilities, reduced.resting)
    return Figures(
        speed=Speed(draw**count, trusted, jnp.zeros_like(top), top),
        iterate=spectra.with_null_space(draw**count),
        objective=objective**count,
        one_step=one_step**count,
        bound=jnp.where(accepted, one_step**count, short),
        unit_steps=accepted,
        is_bound=jnp.bool_(False),
        mode=jnp.sqrt(lax.stop_gradient(chances)) * mean.vector(distance_from_one),
        random=RandomRate.local(psi**count, waiting, reduced.probabilities),
    )


_BY_KIND: dict[str, Callable[[Reduced, Array], Figures]] = {
    "joint": _joint,
    "greedy": _greedy,
    "random": _random,
    "pairs": pairwise_figures,
}
