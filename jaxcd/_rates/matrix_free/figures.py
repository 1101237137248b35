"""Each method's figures from products with the Hessian alone.

As with dense matrices, `A = F'HF` is the Hessian on the face where the scaling is the identity.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest, probes, select
from jaxcd._linalg.krylov import conjugate_gradient
from jaxcd._linalg.lowest import Lowest
from jaxcd._methods.base import Setting
from jaxcd._rates.local.scheme import Scheme, descent, shrinkage, undrawn
from jaxcd._rates.local.site import Site
from jaxcd._rates.local.slopes import root, with_slope
from jaxcd._rates.local.verdict import Curvature
from jaxcd._rates.matrix_free.products import End, Products, low_end, refine
from jaxcd._rates.matrix_free.sweep import cyclic_figures
from jaxcd._rates.results import Figures, RandomRate


def analyse(setting: Setting, site: Site, scheme: Scheme) -> tuple[Figures, Curvature]:
    """The figures of the method, and the curvature by which to judge the point."""
    products = Products(setting, site, scheme)
    weights = jnp.ones_like(site.x)
    if scheme.probabilities is not None:
        weights = scheme.probabilities[scheme.blocks.block_of_entry()]
    half = jnp.sqrt(lax.stop_gradient(weights))
    low = low_end(lambda z: half * products.A(half * z), products.whitening.restrict, site.x)
    if scheme.kind == "cyclic":
        figures = cyclic_figures(products, low)
    elif scheme.kind == "joint":
        figures = _joint(products, low)
    else:
        figures = _drawn(products, low, weights)

    empty = site.face.dimension() == 0
    singular = low.singular & ~empty
    rate = figures.transverse
    figures = figures._replace(iterate=jnp.where(singular, jnp.maximum(rate, 1), rate))
    names = ("iterate", "transverse", "objective", "one_step", "bound")
    zeroed: dict[str, Any] = {name: jnp.where(empty, 0, getattr(figures, name)) for name in names}
    figures = figures._replace(
        **zeroed,
        trusted=empty | (figures.trusted & low.is_clear()),
    )
    face, scale = site.face, site.scale

    def solve(b: Array, rounding: Array) -> Array:
        def reduced(u: Array) -> Array:
            return face.tangent(scale * products.hessian(scale * face.tangent(u)))

        size = largest(b)
        b = jnp.where(size > rounding, divide(b, size), 0)
        return size * conjugate_gradient(reduced, b, 20_000)

    least = jnp.where(empty, 1, divide(low.found.value, low.found.norm))
    return figures, Curvature(solve, least, empty | (low.found.value >= -low.noise), singular)


class _Extreme(NamedTuple):
    value: Array  # with its derivative
    move: Array
    residual: Array


def _extreme(products: Products, found: Lowest, value: Array, weights: Array) -> _Extreme:
    """An eigenvalue of the weighted `A`, with the slope of its Rayleigh quotient."""
    v = products.move(jnp.sqrt(lax.stop_gradient(weights)) * found.vector)
    quotient = divide(products.curvature(v, v), products.metric(v / weights, v))
    return _Extreme(with_slope(value, quotient), v, found.residual)


def _high_end(products: Products, weights: Array) -> _Extreme:
    """The rate is `value - 1`, so that it is the distance from 2 that must be accurate."""
    half, restrict = jnp.sqrt(lax.stop_gradient(weights)), products.whitening.restrict
    start = restrict(probes(1, len(half), half.dtype)[0])
    found = refine(lambda z: 2 * z - half * products.A(half * z), restrict, start)
    return _extreme(products, found, 2 - found.value, weights)


def _radius(low: _Extreme, high: _Extreme) -> tuple[Array, Array, Array]:
    """The largest `|1 - eigenvalue|`, its mode, and whether the residuals leave it within 1%."""
    ends = (1 - low.value, high.value - 1)
    rate = jnp.maximum(*ends)
    reach = jnp.maximum(ends[0] + low.residual, ends[1] + high.residual)
    trusted = reach - rate + eps(rate) / 2 <= jnp.abs(1 - rate) / 100
    return jnp.abs(rate), select(ends[0] >= ends[1] - high.residual, low.move, high.move), trusted


def _joint(products: Products, end: End) -> Figures:
    ones = jnp.ones_like(end.null)
    low, high = _extreme(products, end.found, end.found.value, ones), _high_end(products, ones)
    rate, mode, trusted = _radius(low, high)
    accepted, gain = descent(products.scheme.rule, high.value)
    bound = jnp.where(accepted, rate**2, shrinkage(gain, low.value, jnp.int32(1)))
    return Figures(rate, rate, rate**2, rate**2, bound, accepted, trusted, jnp.bool_(False), mode)


def _drawn(products: Products, end: End, weights: Array) -> Figures:
    """`Randomized` and `Greedy`. The exact rate of the objective would need a matrix."""
    scheme, site = products.scheme, products.site
    count, low = scheme.blocks.num_blocks, _extreme(products, end.found, end.found.value, weights)
    accepted, gain = descent(scheme.rule, products.block_top())
    trusted, mode, extras = low.residual <= low.value / 100, low.move, None
    if scheme.kind == "greedy":
        moving = jnp.zeros(count, bool).at[scheme.blocks.block_of_entry()].max(site.face.free)
        loss = gain * divide(low.value, jnp.sum(moving.astype(gain.dtype)))
    else:
        loss = gain * low.value
    bound = jnp.where(gain <= 0, jnp.inf, _power(loss, count))
    rate = root(bound)
    if scheme.kind == "random":
        # The eigenvalues are at most the largest of a block, which rarely leaves the top in doubt.
        rate = _power(low.value, count)
        trusted &= products.block_top() < 2 - low.value
        nan, floor = jnp.full_like(rate, jnp.nan), count * jnp.min(weights)
        extras = RandomRate(nan, undrawn(scheme, site), nan, floor, jnp.bool_(False))
    trusted &= eps(rate) / 2 <= jnp.abs(1 - rate) / 100
    return Figures(
        rate, rate, bound, bound, bound, accepted, trusted, jnp.bool_(True), mode, extras
    )


def _power(loss: Array, count: int) -> Array:
    """`(1 - loss) ** count`, without losing a small `loss`."""
    return jnp.where(loss >= 1, 0, jnp.exp(count * jnp.log1p(-jnp.where(loss >= 1, 0, loss))))
