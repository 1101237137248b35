"""The figures of `Cyclic` without a dense matrix: by Young's relation, or else by Arnoldi."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest, matmul, probes, when
from jaxcd._linalg.arnoldi import arnoldi
from jaxcd._rates.figures import Figures, Speed
from jaxcd._rates.local.scheme import descent
from jaxcd._rates.local.slopes import with_slope
from jaxcd._rates.matrix_free import young
from jaxcd._rates.matrix_free.operators import Triangle, by_blocks, sparse_hessian
from jaxcd._rates.matrix_free.products import End, Products

ONE_STEP_LIMIT = 16_384
"""The most variables for `one_step`, whose search takes far more sweeps than the rate's."""


class _Pair(NamedTuple):
    """`(A + (value - 1) (I + L)) right = 0`, and the same for `left` with the transpose."""

    value: Array
    right: Array
    left: Array
    error: Array


def cyclic_figures(products: Products, low: End) -> Figures:
    top = products.block_top()
    accepted, gain = descent(products.scheme.rule, top)
    ordered, by_young, error, mode = _young(products, low, lax.stop_gradient(top))

    nothing = lax.complex(*jnp.zeros((2, len(mode)), mode.dtype))
    blank = _Pair(nothing[0], nothing, nothing, jnp.zeros_like(error))
    pair = when(~ordered, lambda _: _eigenpair(products, low), blank)
    rate = jnp.where(ordered, by_young, with_slope(jnp.abs(pair.value), _quotient(products, pair)))
    error = jnp.where(ordered, error, jnp.where(pair.error <= eps(rate) ** 0.25, pair.error, 1e9))
    turned = pair.right * jnp.conj(pair.right[jnp.argmax(jnp.abs(pair.right))])
    mode = jnp.where(ordered, mode, products.whitening.expand(turned.real))

    one_step = _one_step(products) if len(mode) <= ONE_STEP_LIMIT else jnp.full_like(rate, jnp.nan)
    bound = jnp.where(accepted & (gain > 0), jnp.fmin(one_step, 1), jnp.where(gain > 0, 1, jnp.inf))
    # These two have no slope here, which must not pass for a slope of zero.
    one_step, bound = (with_slope(v.astype(rate.dtype), rate * jnp.nan) for v in (one_step, bound))
    trusted = error + eps(rate) / 2 <= jnp.abs(1 - rate) / 100
    speed = Speed(rate, trusted, jnp.zeros_like(top), top)
    return Figures(speed, rate, rate**2, one_step, bound, accepted, jnp.bool_(False), mode)


def _young(products: Products, low: End, top: Array) -> tuple[Array, Array, Array, Array]:
    """Whether Young's relation holds, and the rate, its error and the mode if so."""
    data, scheme, found = sparse_hessian(products.model), products.scheme, low.found
    if data is None:
        return jnp.bool_(False), jnp.zeros_like(top), jnp.zeros_like(top), found.vector
    levels, ordered = young.find_levels(data, products.site.face.free, scheme)
    # The scaling must be one multiple of the inverse Hessian on the face of every block.
    whitening, probe = products.whitening, probes(1, len(levels), top.dtype)[0]
    blocks = lax.stop_gradient(products.hessian_blocks)
    bent = whitening.gather(by_blocks(scheme.blocks, blocks, whitening.expand(probe)))
    ordered &= largest(bent - top * whitening.restrict(probe)) <= eps(top) ** 0.75 * top

    one, v = jnp.ones_like(top), products.move(found.vector)
    rate = young.sweep_rate(one, top, found.value)
    own = jnp.sum(v * by_blocks(scheme.blocks, products.hessian_blocks, v))
    metric = jnp.where(top > 0, products.metric(v, v), 1)
    slope = young.sweep_rate(metric, own, products.curvature(v, v))
    error = jnp.abs(young.sweep_rate(one, top, found.value - found.residual) - rate)
    mode = young.sweep_mode(lax.stop_gradient(v), levels, rate, top, found.value)
    return ordered, with_slope(rate, slope), error, mode


def _eigenpair(products: Products, low: End) -> _Pair:
    """The left vector is the right one of the sweep in the opposite order."""
    whitening, null = products.whitening, low.null

    def search(start: Array, backward: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        triangle = Triangle(products.model, products.point, products.scheme, backward)

        def sweep(z: Array) -> Array:
            image = whitening.restrict(z - triangle.solve(whitening, products.A(z)))
            return image - jnp.sum(null * image) * null

        start -= jnp.sum(null * start) * null
        value, vector, image = arnoldi(sweep, start, 1e-9, products.most_sweeps, products.bar)
        residual = jnp.linalg.norm(image - value * vector) + eps(null) ** 0.85
        return vector.real + vector.imag + noise, (value, vector, residual)

    probe = whitening.restrict(probes(1, len(null), null.dtype, 1)[0])
    noise = divide(probe, 100 * jnp.linalg.norm(probe))
    start = low.found.vector + noise
    values, vectors, residuals = lax.scan(search, start, jnp.array([False, True]))[1]
    value, right = values[0], vectors[0]
    flipped = values[0].imag * values[1].imag < 0
    other, left = (jnp.where(flipped, jnp.conj(v), v) for v in (values[1], vectors[1]))
    dual = lax.complex(*lax.map(products.A, jnp.stack([left.real, left.imag])))
    condition = divide(jnp.linalg.norm(dual), jnp.abs(jnp.sum(dual * right)), jnp.inf)
    error = condition * largest(residuals) + jnp.abs(value - other)
    # A sweep that solves the problem outright leaves nothing to be ill-conditioned.
    vanishes = jnp.maximum(largest(values), largest(residuals)) <= eps(null) ** 0.75
    return _Pair(value, right, left, jnp.where(vanishes, 0, error))


def _quotient(products: Products, pair: _Pair) -> Array:
    """What has the slope of the rate: `value = 1 - u'Hv / u'(T^-1 + L)v` is stationary."""
    triangle = Triangle(products.setting.model, products.site.point, products.scheme)
    u, v = (jax.vmap(products.move)(jnp.stack([z.real, z.imag])) for z in (pair.left, pair.right))
    scheme, hessian = products.scheme, products.setting.model.hessian(products.site.point)

    def form(images: Array) -> Array:
        return jnp.sum(lax.complex(*u) * lax.complex(*images))

    split = lax.map(lambda v: by_blocks(scheme.blocks, scheme.metrics, v) + triangle.times(v), v)
    value = 1 - divide(form(jax.vmap(hessian)(v)), form(split))
    return divide(jnp.real(value * jnp.conj(pair.value)), jnp.abs(pair.value))


def _one_step(products: Products) -> Array:
    """A sweep lowers `z'Az` by `|(2 - D)^1/2 (I + L)^-1 A z|^2`. NaN if the search fails."""
    whitening, blocks = products.whitening, products.scheme.blocks
    forward, backward = (
        Triangle(products.model, products.point, products.scheme, side) for side in (False, True)
    )
    roots = [
        matmul(vectors * jnp.sqrt(2 - values)[:, None, :], vectors.mT)
        for values, vectors in products.block_spectra
    ]

    def gain(z: Array) -> Array:
        z = backward.solve(whitening, by_blocks(blocks, roots, z))
        return by_blocks(blocks, roots, forward.solve(whitening, products.A(z)))

    end = products.search(gain, products.most_sweeps // 2)
    sure = end.is_clear() & (end.found.residual <= end.found.value / 100)
    return jnp.where(sure, jnp.maximum(1 - end.found.value, 0), jnp.nan)
