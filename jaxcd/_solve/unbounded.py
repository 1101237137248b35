"""Recognising a ray along which the objective falls without end. No test here has units."""

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, huge, largest, when
from jaxcd._core.status import Status
from jaxcd._derivatives.linear import solve_form
from jaxcd._kernels import FaceSystem, Task, minimise
from jaxcd._kernels.step import step_within
from jaxcd._linalg.krylov import Operator, conjugate_gradient
from jaxcd._methods.base import Setting
from jaxcd._objectives.base import Point
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain


def is_suspect(setting: Setting, old: Point, new: Point) -> Array:
    """Whether the move from `old` to `new` fell, kept its slope, and mostly heads for no bound."""
    domain, d = setting.domain, new.x - old.x
    falling, kinks = setting.total(new) < setting.total(old), domain.recession_cone().penalty(d)
    slope = jnp.sum(old.grad * d) + kinks
    # Far along a ray, rounding can give the slope either sign.
    straight = jnp.abs(jnp.sum(new.grad * d) + kinks) > -slope / 2
    return falling & (slope < 0) & straight & _recedes(domain, old.grad, d, 0.5)


def has_no_minimum(form: Form, domain: Domain, x: Array, asked: Array) -> Array:
    """A quadratic's question is settled, if `asked`, by solving it."""

    def solve(_: Array) -> Array:
        return minimise(Task(form, domain, x, -1, 100)).status == Status.UNBOUNDED.value

    return when(asked & jnp.any(form.q != 0) if form.squares else asked, solve, jnp.bool_(False))


def has_drifted_off(setting: Setting, start: Point, point: Point) -> Array:
    """Whether a run that rounding has ended came along a flat way on which the set has no end."""
    model, d, inside = setting.model, point.x - start.x, setting.nudged(point)
    terms = jnp.sum(model.gradient_terms(inside, jnp.abs(d))[1] * jnp.abs(d))
    flat = jnp.sum(d * model.hessian(inside)(d)) <= 16 * eps(d) * terms
    # Entries that did next to none of the work have only settled into place.
    work, cone = jnp.abs(start.grad * d), setting.domain.hard().recession_cone()
    settled = (work <= 1e-3 * jnp.sum(work)) & (jnp.abs(d) <= 1e-3 * largest(d))
    return flat & cone.contains(jnp.where(settled, 0, d), 1e-2 / eps(d))


def _recedes(domain: Domain, g: Array, d: Array, share: float) -> Array:
    """Whether the entries of `d` that head for a bound do at most this share of its work."""
    bounded = jnp.isfinite(jnp.where(d > 0, domain.upper, domain.lower))
    work = jnp.abs(g * d)
    return jnp.sum(jnp.where(bounded, work, 0)) <= share * jnp.sum(work)


def _cleaned(cone: Domain, product: Operator, d: Array) -> Array:
    """`d` without what leaves the set or has curvature, by the least relative change."""
    unit, size = eps(d), jnp.maximum(jnp.abs(d), eps(d) ** 1.5 * largest(d))
    d = step_within(cone, -d / size**2, size**-2).d
    value, slack = cone.rows(d), unit**0.3 * cone.absolute().rows(jnp.abs(d))
    tight = (value <= cone.lo + slack) | (value >= cone.hi - slack)
    face = FaceSystem(Form(size**-2), cone, d != 0, tight, d, jnp.zeros_like(value))

    def tangent(z: Array) -> Array:
        return solve_form(face._replace(force=z / size))[0] / size

    def bend(z: Array) -> Array:
        return tangent(size * product(size * z))

    z = tangent(d / size)
    z = tangent(z - conjugate_gradient(bend, bend(z), 30))
    return jnp.where((jnp.abs(z) > unit**0.5) & (largest(z) > 0.1), size * z, 0)


def is_ray(setting: Setting, point: Point, d: Array) -> Array:
    """Whether what is flat of `d` falls, at `point` and as far on as rounding lets one look."""
    model, domain, unit = setting.model, setting.domain, eps(d)
    product, cone = model.hessian(setting.nudged(point)), domain.hard().recession_cone()
    d = _cleaned(cone, product, d / largest(d))
    fixed, spread = model.gradient_terms(setting.nudged(point), jnp.abs(d))
    kinks = domain.recession_cone().penalty(d)
    slope, noise = jnp.sum(point.grad * d) + kinks, 4 * unit * jnp.sum(spread * jnp.abs(d))
    rounding = jnp.sum(fixed * jnp.abs(d) + spread * jnp.abs(point.x)) + kinks
    falls = cone.contains(d, unit**-0.35) & (-slope > 256 * unit * rounding)
    # Curvature within rounding may be real. Even then the fall must dwarf the objective's value,
    # which it cannot for a sum of squares.
    falls &= (jnp.sum(d * product(d)) <= noise) & (slope**2 > 100 * noise * jnp.abs(point.value))
    reach = jnp.minimum(divide(-slope / 100, noise, jnp.inf), huge(d) ** 0.9)
    x = point.x + jnp.where(falls, reach, 0) * d
    far = setting.evaluate(jnp.clip(x, domain.lower, domain.upper))
    return falls & ((jnp.sum(far.grad * d) + kinks <= slope / 2) | (far.value == -jnp.inf))
