"""Each method's figures from dense matrices.

`A` is the reduced Hessian in coordinates where the reduced scaling is the identity.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest, matmul
from jaxcd._methods.base import Setting
from jaxcd._methods.rules import Armijo
from jaxcd._rates.dense import draws
from jaxcd._rates.dense.radius import Dominant, tilted
from jaxcd._rates.dense.reduced import Basis, Frame, Submatrix, earlier, sweep_matrix
from jaxcd._rates.dense.spectrum import Spectrum, distance_from_one, is_accurate
from jaxcd._rates.dense.squaring import sweep_eigenvalue
from jaxcd._rates.local.scheme import Scheme, descent, shrinkage, undrawn
from jaxcd._rates.local.site import Site, face_of
from jaxcd._rates.local.slopes import root, with_slope
from jaxcd._rates.local.verdict import Curvature
from jaxcd._rates.results import Figures, RandomRate
from jaxcd._sets.domain import Active


class Reduction(NamedTuple):
    """A Hessian and a method on a face."""

    scheme: Scheme
    frame: Frame
    H: Array
    hessian: Array
    A: Array
    nullity: Array
    whole: Spectrum  # of `A`, across its null space

    @classmethod
    def of(cls, scheme: Scheme, basis: Basis, H: Array, nullity: Array) -> "Reduction":
        frame, hessian = Frame.of(basis, scheme), basis.reduce(H)
        A = frame.whiten(hessian)
        return cls(scheme, frame, H, hessian, A, nullity, Spectrum.of(A, basis.dimension, nullity))

    @property
    def basis(self) -> Basis:
        return self.frame.basis

    def block_descent(self) -> tuple[Array, Array]:
        blocks = Spectrum.of(self.basis.within_blocks(self.A), self.basis.dimension)
        return descent(self.scheme.rule, blocks.maximum())

    def mean_draw(self) -> tuple[Array, Spectrum]:
        """The probability of each coordinate's block, and the spectrum of `p A`."""
        basis, probabilities = self.basis, self.scheme.probabilities
        assert probabilities is not None
        chances = jnp.where(basis.live, probabilities[basis.block], 0)
        scaled = root(chances)[:, None] * self.A * root(chances)[None, :]
        return chances, Spectrum.of(scaled, basis.dimension, self.nullity)

    def with_null_space(self, transverse: Array) -> Array:
        return jnp.where(self.nullity > 0, jnp.maximum(transverse, 1), transverse)


def analyse(setting: Setting, site: Site, scheme: Scheme, H: Array) -> tuple[Figures, Curvature]:
    """The figures of the method, and the curvature by which to judge the point."""
    basis = Basis.of(setting.domain, site.face, site.scale, scheme)
    own = Spectrum.of(basis.reduce(H), basis.dimension)
    reduction = Reduction.of(scheme, basis, H, own.nullity())
    if scheme.kind == "random":
        figures = _random(reduction, setting, site, H)
    else:
        figures = {"joint": _joint, "cyclic": _cyclic, "greedy": _greedy}[scheme.kind](reduction)

    curvature = curvature_of(site, basis, own)
    # An eigenvalue just above the noise may be a zero, and one just below it may not be.
    trusted = figures.trusted & (curvature.least > 4 * own.noise())
    return figures._replace(trusted=trusted, mode=reduction.frame.expand(figures.mode)), curvature


def curvature_of(site: Site, basis: Basis, own: Spectrum) -> Curvature:
    """The curvature from the spectrum of the reduced Hessian."""
    kept = own.kept & (own.values > own.noise())
    vectors = matmul(lax.stop_gradient(basis.matrix) / site.scale[:, None], own.vectors)

    def solve(b: Array, rounding: Array) -> Array:
        return matmul(vectors, divide(matmul(b, vectors), jnp.where(kept, own.values, 0)))

    least = jnp.min(jnp.where(kept, own.values, jnp.inf))
    return Curvature(solve, least, own.values[0] >= -own.noise(), own.nullity() > 0)


def sweep_radius(
    A: Array, parts: tuple[Submatrix, Submatrix], block: Array
) -> tuple[Array, Dominant, Array]:
    """The radius of the sweep with its slope, its eigenpair, and whether `A` is singular."""
    found, singular = sweep_eigenvalue(*lax.stop_gradient(parts), block)
    value, left, right, tilt, _ = found
    size = jnp.abs(value)
    turned = divide(left * jnp.conj(value), size.astype(value.dtype) * jnp.sum(left * right))
    weights = jnp.real(turned[:, None] * right[None, :])
    quotient = jnp.sum(weights * sweep_matrix(tilted(A, tilt), block))
    return with_slope(size, quotient), found, singular


def _joint(reduction: Reduction) -> Figures:
    whole = reduction.whole
    rate = whole.maximum(distance_from_one)
    accepted, gain = descent(reduction.scheme.rule, whole.maximum())
    short = shrinkage(gain, whole.minimum(), jnp.sum(whole.kept))
    return Figures(
        iterate=reduction.with_null_space(rate),
        transverse=rate,
        objective=rate**2,
        one_step=rate**2,
        bound=jnp.where(accepted, rate**2, short),
        unit_steps=accepted,
        trusted=is_accurate(rate, 2 * eps(rate) * largest(whole.values)),
        is_bound=jnp.bool_(False),
        mode=whole.vector(distance_from_one),
    )


def _cyclic(reduction: Reduction) -> Figures:
    A, basis, whole = reduction.A, reduction.basis, reduction.whole
    parts = reduction.frame.deferred(reduction.H, reduction.hessian, A)
    rate, (_, _, right, tilt, error), singular = sweep_radius(A, parts, basis.block)

    S = sweep_matrix(A, basis.block)
    one_step = draws.worst_ratio(matmul(S.T, matmul(A, S)), A, whole)
    accepted, gain = reduction.block_descent()
    # Whatever the step sizes, the gradient at the start is within 1 + |L| of those that are met.
    L = jnp.where(earlier(basis.block), A, 0)
    coupling = root(Spectrum.of(matmul(L, L.T), basis.dimension).maximum())
    short = shrinkage(gain, whole.minimum() / (1 + coupling) ** 2, jnp.sum(whole.kept))

    height = jnp.log(jnp.abs(right)) + tilt
    phase = divide(right, jnp.abs(right).astype(right.dtype))
    mode = jnp.real(phase * jnp.conj(phase[jnp.argmax(height)])) * jnp.exp(height - jnp.max(height))
    return Figures(
        iterate=jnp.where(singular, jnp.maximum(rate, 1), rate),
        transverse=rate,
        objective=rate**2,
        one_step=one_step,
        bound=jnp.where(accepted, one_step, short),
        unit_steps=accepted,
        trusted=is_accurate(rate, error) & (singular == (reduction.nullity > 0)),
        is_bound=jnp.bool_(False),
        mode=jnp.where(jnp.any(right != 0), mode, whole.vector(jnp.negative)),
    )


def _greedy(reduction: Reduction) -> Figures:
    """The best block promises at least the mean of those that can move."""
    whole, moving = reduction.whole, reduction.basis.moving_blocks()
    accepted, gain = reduction.block_descent()
    share = divide(whole.minimum(), moving.astype(gain.dtype))
    bound = shrinkage(gain, share, jnp.sum(whole.kept), reduction.scheme.blocks.num_blocks)
    rate = root(bound)
    return Figures(
        iterate=reduction.with_null_space(rate),
        transverse=rate,
        objective=bound,
        one_step=bound,
        bound=bound,
        unit_steps=accepted,
        trusted=is_accurate(rate, 2 * eps(rate) * largest(whole.values)),
        is_bound=jnp.bool_(True),
        mode=whole.vector(jnp.negative),
    )


def _random(reduction: Reduction, setting: Setting, site: Site, H: Array) -> Figures:
    A, basis, scheme = reduction.A, reduction.basis, reduction.scheme
    count = scheme.blocks.num_blocks
    chances, mean = reduction.mean_draw()
    draw = mean.maximum(distance_from_one)
    objective, accurate = draws.expected_objective(A, basis, chances, mean)
    one_step = draws.worst_draw(A, basis, chances, reduction.whole)
    psi = jnp.maximum(one_step, draws.worst_distance(A, basis, chances))
    accepted, gain = reduction.block_descent()
    short = shrinkage(gain, mean.minimum(), jnp.sum(mean.kept), count)
    extras = RandomRate(psi**count, undrawn(scheme, site), *_global(setting, site, scheme, H))
    return Figures(
        iterate=reduction.with_null_space(draw**count),
        transverse=draw**count,
        objective=objective**count,
        one_step=one_step**count,
        bound=jnp.where(accepted, one_step**count, short),
        unit_steps=accepted,
        trusted=accurate & is_accurate(draw, eps(draw)),
        is_bound=jnp.bool_(False),
        mode=jnp.sqrt(lax.stop_gradient(chances)) * mean.vector(distance_from_one),
        random=extras,
    )


def _global(setting: Setting, site: Site, scheme: Scheme, H: Array) -> tuple[Array, Array, Array]:
    """The two global bounds with `H` as the bound on curvature, and whether they hold."""
    assert scheme.probabilities is not None
    domain, count = site.face.domain, scheme.blocks.num_blocks
    pinned, equations = domain.lower == domain.upper, domain.lo == domain.hi
    hull = face_of(domain, Active(pinned, pinned, equations, equations), site.scale)
    basis = Basis.of(setting.domain, hull, site.scale, scheme)
    reduction = Reduction.of(scheme, basis, H, jnp.int32(0))
    floor = count * jnp.min(scheme.probabilities)
    u = count * reduction.mean_draw()[1].minimum()
    slack = 64 * eps(u)
    holds = (largest(reduction.whole.values) <= 1 + slack) & (u >= -slack)
    if isinstance(scheme.rule, Armijo):
        holds &= scheme.rule.sigma <= 0.5
    u = jnp.maximum(u, 0)
    linear = (1 - 2 * floor / count * u / (u + floor)) ** count
    return linear, floor, holds & scheme.definite & setting.model.is_quadratic
