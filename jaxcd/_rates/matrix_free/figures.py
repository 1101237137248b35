"""Each method's figures from products with the Hessian alone.

As with dense matrices, `A = F'HF` is the Hessian on the face where the scaling is the identity.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, largest, probes, select
from jaxcd._linalg.krylov import conjugate_gradient
from jaxcd._linalg.lowest import Lowest
from jaxcd._rates.figures import Figures, Speed
from jaxcd._rates.local.scheme import descent, resting, shrinkage, undrawn
from jaxcd._rates.local.slopes import root, with_slope
from jaxcd._rates.local.verdict import Curvature
from jaxcd._rates.matrix_free.products import End, Products
from jaxcd._rates.matrix_free.sweep import cyclic_figures
from jaxcd._rates.results import RandomRate


def figures_of(products: Products, low: End) -> Figures:
    """`low` is the low end of the spectrum of `A`, weighted by the probabilities of any draws."""
    scheme, empty = products.scheme, products.site.face.dimension() == 0
    by_kind = {"cyclic": cyclic_figures, "joint": _joint, "greedy": _drawn, "random": _drawn}
    figures = by_kind[scheme.kind](products, low)
    speed = figures.speed
    figures = figures._replace(
        iterate=jnp.where(low.singular, jnp.maximum(speed.rate, 1), speed.rate)
    )
    names = ("iterate", "objective", "one_step", "bound")
    zeroed: dict[str, Any] = {name: jnp.where(empty, 0, getattr(figures, name)) for name in names}
    trusted = (empty | (speed.trusted & low.is_clear())) & scheme.definite
    speed = speed._replace(rate=jnp.where(empty, 0, speed.rate), trusted=trusted)
    return figures._replace(speed=speed, **zeroed)


def curvature_of(products: Products, low: End) -> Curvature:
    """The curvature by which to judge the point."""
    face, scale = products.site.face, products.site.scale
    empty = face.dimension() == 0

    def reduced(u: Array) -> Array:
        return face.tangent(scale * products.hessian(scale * u))

    def solve(b: Array, rounding: Array) -> Array:
        size = largest(b)
        b = jnp.where(size > rounding, divide(b, size), 0)
        return size * face.tangent(conjugate_gradient(reduced, b, products.most_products))

    return Curvature(
        solve=solve,
        least=jnp.where(empty, 1, divide(low.found.value, low.found.norm)),
        null=products.whitening.expand(products.half * low.null) / scale,
        convex=empty | (low.found.value >= -low.noise),
        singular=low.singular & ~empty,
        clear=empty | low.is_clear(),
    )


class _Extreme(NamedTuple):
    value: Array  # with its derivative
    move: Array
    residual: Array


def _extreme(products: Products, found: Lowest, value: Array) -> _Extreme:
    """An eigenvalue of the weighted `A`, with the slope of its Rayleigh quotient."""
    v = products.move(products.half * found.vector)
    quotient = divide(products.curvature(v, v), products.metric(v / products.weights, v))
    return _Extreme(with_slope(value, quotient), v, found.residual)


def _high_end(products: Products) -> _Extreme:
    """The rate is `value - 1`, so that it is the distance from 2 that must be accurate."""
    start = products.whitening.restrict(probes(1, len(products.half), products.half.dtype)[0])
    found = products.refine(lambda z: 2 * z - products.A(z), start, products.most_products)
    return _extreme(products, found, 2 - found.value)


def _radius(low: _Extreme, high: _Extreme) -> tuple[Array, Array, Array]:
    """The largest `|1 - eigenvalue|`, its mode, and whether the residuals leave it within 1%."""
    ends = (1 - low.value, high.value - 1)
    rate = jnp.maximum(*ends)
    reach = jnp.maximum(ends[0] + low.residual, ends[1] + high.residual)
    trusted = reach - rate + eps(rate) / 2 <= jnp.abs(1 - rate) / 100
    return jnp.abs(rate), select(ends[0] >= ends[1] - high.residual, low.move, high.move), trusted


def _joint(products: Products, end: End) -> Figures:
    low, high = _extreme(products, end.found, end.found.value), _high_end(products)
    rate, mode, trusted = _radius(low, high)
    accepted, gain = descent(products.scheme.rule, high.value)
    bound = jnp.where(accepted, rate**2, shrinkage(gain, low.value, jnp.int32(1)))
    speed = Speed(rate, trusted, low.value, high.value)
    return Figures(speed, rate, rate**2, rate**2, bound, accepted, jnp.bool_(False), mode)


def _drawn(products: Products, end: End) -> Figures:
    """`Randomized` and `Greedy`. The exact rate of the objective would need a matrix."""
    scheme, site = products.scheme, products.site
    count, low = scheme.blocks.num_blocks, _extreme(products, end.found, end.found.value)
    top = products.block_top()
    accepted, gain = descent(scheme.rule, top)
    trusted, mode, extras = low.residual <= low.value / 100, low.move, None
    if scheme.kind == "greedy":
        moving = jnp.zeros(count, bool).at[scheme.blocks.block_of_entry()].max(site.face.free)
        loss = gain * divide(low.value, jnp.sum(moving.astype(gain.dtype)))
    else:
        loss = gain * low.value
    bound = jnp.where(gain <= 0, jnp.inf, _power(loss, count))
    rate = root(bound)
    if scheme.probabilities is not None:
        # The eigenvalues are at most the largest of a block, which rarely leaves the top in doubt.
        rate = _power(low.value, count)
        trusted &= top < 2 - low.value
        waiting = undrawn(scheme.probabilities, resting(scheme, site))
        extras = RandomRate.local(jnp.full_like(rate, jnp.nan), waiting, scheme.probabilities)
    trusted &= eps(rate) / 2 <= jnp.abs(1 - rate) / 100
    speed = Speed(rate, trusted, jnp.zeros_like(top), top)
    return Figures(speed, rate, bound, bound, bound, accepted, jnp.bool_(True), mode, extras)


def _power(loss: Array, count: int) -> Array:
    """`(1 - loss) ** count`, without losing a small `loss`."""
    return jnp.where(loss >= 1, 0, jnp.exp(count * jnp.log1p(-jnp.where(loss >= 1, 0, loss))))
