"""Recognising a ray along which the objective falls without end."""

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, huge, largest, when
from jaxcd._derivatives.linear import solve_form
from jaxcd._kernels import FaceSystem
from jaxcd._kernels.step import step_within
from jaxcd._linalg.krylov import conjugate_gradient
from jaxcd._methods.base import Setting
from jaxcd._objectives.base import Point
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain


def is_unbounded(setting: Setting, start: Point, old: Point, new: Point, due: Array) -> Array:
    """Whether the move from `old` to `new` shows such a ray. Only looks if `due`."""
    d, falling = new.x - old.x, setting.total(new) < setting.total(old)
    kinks = setting.domain.recession_cone().penalty(d)
    slope = jnp.sum(old.grad * d) + kinks
    # Far along a ray, rounding can give the slope either sign.
    straight = jnp.abs(jnp.sum(new.grad * d) + kinks) > -slope / 2
    suspect = due & falling & (slope < 0) & straight & recedes(setting.domain, d, 0.25)
    # A quadratic has the same slope along its ray everywhere, and the start has the least rounding.
    base = start if setting.model.is_quadratic else old
    far = falling & (largest(new.x) > huge(d))
    return far | when(suspect, lambda _: _is_ray(setting, base, d), jnp.bool_(False))


def recedes(domain: Domain, d: Array, share: float) -> Array:
    """Whether the set has no end along `d`, but for this share of it."""
    cone, slack = domain.hard().recession_cone(), share * largest(d)
    value, size = cone.rows(d), cone.absolute().rows(jnp.ones_like(d))
    inside = jnp.all(jnp.maximum(cone.lower - d, d - cone.upper) <= slack)
    return inside & jnp.all(jnp.maximum(cone.lo - value, value - cone.hi) <= slack * size)


def is_flat(setting: Setting, point: Point, d: Array) -> Array:
    """Whether the curvature along `d` is lost in the rounding of its terms."""
    model, inside = setting.model, setting.nudged(point)
    terms = jnp.sum(model.gradient_terms(inside, jnp.abs(d))[1] * jnp.abs(d))
    return jnp.sum(d * model.hessian(inside)(d)) <= 16 * eps(d) * terms


def _is_ray(setting: Setting, point: Point, d: Array) -> Array:
    """Clean `d` of what has curvature or leaves the set, and test what is left."""
    model, domain, unit = setting.model, setting.domain, eps(d)
    product = model.hessian(setting.nudged(point))
    cone, near = domain.hard().recession_cone(), unit**0.3
    d = step_within(cone, -d / largest(d), jnp.ones_like(d)).d
    value, slack = cone.rows(d), near * cone.absolute().rows(jnp.ones_like(d))
    on_bounds = d <= cone.lower + near, d >= cone.upper - near
    on_rows = (value <= cone.lo + slack) | (value >= cone.hi - slack)
    system = FaceSystem(
        Form(jnp.ones_like(d)), cone, ~(on_bounds[0] | on_bounds[1]), on_rows, d, 0 * value
    )

    def tangent(v: Array) -> Array:
        return solve_form(system._replace(force=v))[0]

    def bend(v: Array) -> Array:
        return tangent(product(v))

    d = tangent(d)
    spread = model.gradient_terms(setting.nudged(point), jnp.abs(d))[1]
    curved = bend(d)
    share = divide(jnp.sum(d * curved), jnp.sum(spread * jnp.abs(d)))
    slight = jnp.sum(spread * jnp.abs(d)) < 1e-3 * jnp.sum(jnp.where(d != 0, spread, 0))
    curved = jnp.where((share > unit) & ((share < 1e-3) | slight), curved, 0)
    d = tangent(d - conjugate_gradient(bend, curved, 30))
    d = jnp.where(jnp.abs(d) > unit**0.75, d, 0)
    fixed, spread = model.gradient_terms(setting.nudged(point), jnp.abs(d))
    kinks = domain.recession_cone().penalty(d)
    slope, noise = jnp.sum(point.grad * d) + kinks, 4 * unit * jnp.sum(spread * jnp.abs(d))
    rounding = jnp.sum(fixed * jnp.abs(d) + spread * jnp.abs(point.x)) + kinks
    falls = cone.contains(d, unit**-0.35) & (largest(d) > 0.1) & (-slope > 256 * unit * rounding)
    # Curvature within rounding may be real. Even then the fall must dwarf the objective's value,
    # which it cannot for a sum of squares.
    falls &= (jnp.sum(d * product(d)) <= noise) & (slope**2 > 100 * noise * jnp.abs(point.value))
    if model.is_quadratic:
        return falls
    # Other functions may bend further on: look as far as rounding allows.
    reach = jnp.minimum(divide(-slope / 100, noise, jnp.inf), huge(d) ** 0.9)
    x = point.x + jnp.where(falls, reach, 0) * d
    far = setting.evaluate(jnp.clip(x, domain.lower, domain.upper))
    return falls & ((jnp.sum(far.grad * d) + kinks <= slope / 2) | (far.value == -jnp.inf))
