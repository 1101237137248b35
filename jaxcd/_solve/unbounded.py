"""Recognising a ray along which the objective falls without end."""

import jax.numpy as jnp
from jax import Array

from jaxcd._linear import conjugate_gradient
from jaxcd._methods.base import Setting
from jaxcd._numerics import divide, eps, huge, largest, when
from jaxcd._objectives.base import Point
from jaxcd._sets.domain import Active
from jaxcd._sets.face import Face


def is_unbounded(setting: Setting, old: Point, new: Point, due: Array) -> Array:
    """Whether the move from `old` to `new` shows such a ray. Only looks if `due`."""
    cone, d = setting.domain.recession_cone(), new.x - old.x
    unblocked = largest(jnp.clip(d, cone.lower, cone.upper)) > largest(d) / 2
    if setting.domain.has_rows:
        value, size = cone.rows(d), cone.absolute().rows(jnp.abs(d))
        unblocked &= jnp.all(
            jnp.maximum(cone.lo - value, value - cone.hi) <= size / 2 + largest(size) / 8
        )
    straight = jnp.sum(new.grad * d) < jnp.sum(old.grad * d) / 4
    straight |= largest(new.x) > largest(old.x) / eps(d) ** 0.5
    suspect = due & unblocked & straight & (jnp.sum(old.grad * d) < 0) & (new.value < old.value)
    far = (largest(new.x) > huge(d)) & (new.value < old.value)
    return far | when(suspect, lambda _: _is_ray(setting, old, d), jnp.bool_(False))


def _is_ray(setting: Setting, point: Point, d: Array) -> Array:
    """Clean `d` of what has curvature or leaves the set, and test what is left."""
    model, unit = setting.model, eps(d)
    product = model.hessian(setting.nudged(point))
    cone, d = setting.domain.recession_cone(), d / largest(d)
    near = unit ** (1 / 3)
    value, slack = cone.rows(d), near * cone.absolute().rows(jnp.ones_like(d))
    on = Active(
        d <= cone.lower + near,
        d >= cone.upper - near,
        value <= cone.lo + slack,
        value >= cone.hi - slack,
    )
    face = Face.of(cone, on)

    def bend(v: Array) -> Array:
        return face.tangent(product(face.tangent(v)))

    d = face.tangent(d - conjugate_gradient(bend, bend(d), 30))
    d = jnp.where(jnp.abs(d) > unit**0.75, d, 0)
    fixed, spread = model.gradient_terms(setting.nudged(point), jnp.abs(d))
    slope, noise = jnp.sum(point.grad * d), 4 * unit * jnp.sum(spread * jnp.abs(d))
    rounding = jnp.sum(fixed * jnp.abs(d) + spread * jnp.abs(point.x))
    falls = cone.contains(d, unit**-0.3) & (largest(d) > 0.1) & (-slope > 256 * unit * rounding)
    # Curvature within rounding may be real. Even then the fall must dwarf the objective's value,
    # which it cannot for a sum of squares.
    falls &= (jnp.sum(d * product(d)) <= noise) & (slope**2 > 100 * noise * jnp.abs(point.value))
    if model.is_quadratic:
        return falls
    # Other functions may bend further on: look as far as rounding allows.
    reach = jnp.minimum(divide(-slope / 100, noise, jnp.inf), huge(d) ** 0.9)
    x = jnp.clip(
        point.x + jnp.where(falls, reach, 0) * d, setting.domain.lower, setting.domain.upper
    )
    far = setting.evaluate(x)
    return falls & ((jnp.sum(far.grad * d) <= slope / 2) | (far.value == -jnp.inf))
