"""Whether `x` is close to a minimiser with strict complementarity.

A small gradient does not say so on an ill-conditioned problem. So a Newton step on the face
predicts the minimiser, and its distance, slacks and multipliers are judged, with each entry in the
units that give it curvature 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import eps, finite_part, largest
from jaxcd._kernels.optimality import constraint_terms
from jaxcd._methods.base import Setting
from jaxcd._rates.local.margin import margin
from jaxcd._rates.local.site import Site, evaluate_inside
from jaxcd._sets.domain import Active

NEAR = 2.0**-8
"""How far `x` may be from the minimiser, relative to its own size."""


class Curvature(NamedTuple):
    """The Hessian on the face, in the variables `x / scale`."""

    solve: Callable[[Array, Array], Array]  # (b, the rounding of b) -> a least-squares solution
    least: Array  # the least eigenvalue that is not zero
    null: Array  # some vector of the null space, or 0
    convex: Array
    singular: Array
    clear: Array  # no eigenvalue is so near the noise that it may or may not be a zero


class Verdict(NamedTuple):
    optimal: Array
    strict: Array
    singular: Array
    clear: Array
    wanders: Array  # the null space leads to other faces
    grad: Array  # at the predicted minimiser
    close: Active  # the constraints that it may lie on, besides the active ones
    errors: tuple[Array, Array]  # of the multipliers of the bounds and of the rows


def judge(setting: Setting, site: Site, curvature: Curvature) -> Verdict:
    """Judge frozen data."""
    model, domain, face, scale = setting.model, site.domain, site.face, site.scale
    point, unit, hessian = site.point, jnp.sqrt(site.diagonal), model.hessian(site.point)
    fixed, spread = model.gradient_terms(point, jnp.abs(point.x))
    terms = finite_part(fixed + spread)
    if setting.domain.has_kinks:
        terms += constraint_terms(setting.domain, site.piece.slopes(setting.domain)[1])
    rounding = eps(unit) * largest(jnp.where(face.free, scale * terms, 0))

    x = jnp.clip(site.x, setting.domain.lower, setting.domain.upper)
    slope = face.tangent(scale * (site.grad + hessian(site.y - x)))
    newton = scale * curvature.solve(-slope, 8 * rounding)
    best = site.y + newton
    g = site.grad + hessian(best - x)
    # What the step leaves of the gradient lies along the null space, where nothing stops it.
    left = largest(face.tangent(scale * g))
    settled = left <= 64 * rounding + NEAR * largest(slope)
    doubt = jnp.zeros_like(left)
    if not model.is_quadratic:
        there = evaluate_inside(setting, best)
        move = scale * face.tangent((best - x) / scale)
        before, after = (
            jnp.sum(jnp.where(face.free, move * product(move), 0))
            for product in (hessian, model.hessian(there))
        )
        small = largest(move / scale) <= 64 * rounding
        settled |= left <= NEAR**2 * largest(jnp.where(face.free, scale * spread, 0))
        settled &= small | (jnp.abs(after - before) <= 8 * NEAR * jnp.abs(before))
        g = there.grad + site.slope
        doubt = 4 * largest(face.tangent(scale * g))

    # An error in the gradient moves the minimiser by up to 1 / least times as much, and the
    # multipliers by the square root of that.
    least = jnp.clip(curvature.least, eps(unit), 1)
    blur = (4 * rounding + left) / least + doubt / jnp.sqrt(least) + 32 * rounding
    blur = scale * jnp.minimum(blur, 32 * rounding + NEAR * largest(best / scale))
    blur = jnp.where(face.free, blur, 0)
    close = _close_to(site, best, blur)
    noise = (4 * rounding + left + doubt) / jnp.sqrt(least)
    noise += 32 * eps(unit) * domain.block_max(terms / unit)
    noise = jnp.maximum(noise, eps(unit) ** 2 * largest(g / unit))
    noise = jnp.where(noise > 0, noise, 1)
    lengths = domain.absolute().rows(1 / unit)
    per_row = domain.absolute().rows(noise / unit) / jnp.where(lengths > 0, lengths, 1) ** 2
    errors = noise * unit, per_row
    strict = (margin(site, g, *errors).value > 1) & ~jnp.any(jnp.concatenate(close))

    # The step that found the face may itself have gone all the way from a distant `x`.
    stepped = largest(face.tangent((site.y - x) / scale))
    near = _is_near(site, best, g, (largest(slope) <= 8 * rounding) & (stepped <= 64 * rounding))
    return Verdict(
        optimal=site.sound & curvature.convex & settled & near,
        strict=site.sound & strict & jnp.all(jnp.isfinite(best + blur)),
        singular=curvature.singular,
        clear=curvature.clear,
        wanders=curvature.singular & _meets_a_limit(site, curvature.null),
        grad=g,
        close=close,
        errors=errors,
    )


def _close_to(site: Site, best: Array, blur: Array) -> Active:
    """The constraints that are not active, and yet do not stay clear of the minimiser."""
    domain, on = site.domain, site.active
    value, reach = domain.rows(best), domain.absolute().rows(blur)
    free, slack = ~(on.lower | on.upper), ~(on.lo | on.hi)
    return Active(
        free & (best - domain.lower <= blur),
        free & (domain.upper - best <= blur),
        slack & (value - domain.lo <= reach),
        slack & (domain.hi - value <= reach),
    )


def _meets_a_limit(site: Site, null: Array) -> Array:
    """Whether the line along `null` runs into some constraint."""
    domain, move = site.domain, site.scale * null
    noise = eps(null) ** 0.5 * largest(null) * site.scale
    entries = (jnp.abs(move) > noise) & (jnp.isfinite(domain.lower) | jnp.isfinite(domain.upper))
    rows = jnp.abs(domain.rows(move)) > domain.absolute().rows(noise)
    return jnp.any(entries) | jnp.any(rows & (jnp.isfinite(domain.lo) | jnp.isfinite(domain.hi)))


def _is_near(site: Site, best: Array, g: Array, is_rounded: Array) -> Array:
    """Whether the moves along the face and on to it are both short."""
    domain, face, scale, x = site.domain, site.face, site.scale, site.x
    along = scale * face.tangent((best - x) / scale)
    across = best - x - along
    along = jnp.where(is_rounded, 0, along)

    def size(v: Array) -> Array:
        return largest(v / scale)

    # A minimiser at the origin has no size to compare with. On to the face the gradient gives one.
    # Along it the problem looks the same in all units, and the only test left is an absolute one.
    free = jnp.where(face.free, x, 0)
    at_origin = size(jnp.where(face.free, best, 0)) <= size(free) / 8
    near = (size(along) <= NEAR * size(free)) | (at_origin & (largest(along) <= eps(x) ** 0.4))
    pull = jnp.where(size(best) <= size(x) / 8, largest(scale * g), 0)
    near &= size(across) <= NEAR * jnp.maximum(size(x), pull) + 8 * eps(x) * size(along)
    width = domain.upper - domain.lower
    allowed = NEAR * width + 64 * eps(x) * jnp.abs(x)
    return near & jnp.all((width == 0) | (jnp.abs(along + across) <= allowed))
