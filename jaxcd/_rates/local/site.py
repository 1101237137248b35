"""The face that an approximate solution points to."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import eps, finite_part, largest
from jaxcd._kernels.step import scaled_step
from jaxcd._linalg.factors import one_by_one
from jaxcd._methods.base import Setting
from jaxcd._methods.scalings import curvature_floor
from jaxcd._objectives.base import Point
from jaxcd._sets.domain import ON_FACE, Active, Domain
from jaxcd._sets.face import Face


class Site(NamedTuple):
    """A point and its face. Only `point` carries derivatives."""

    point: Point  # where curvature is taken
    x: Array  # as it was given
    y: Array  # a point on the face, close to `x`
    diagonal: Array  # positive, like the Hessian's: it sets the units of each entry
    active: Active
    scale: Array
    face: Face  # in the variables `x / scale`
    sound: Array  # the data are finite and the set is not empty


def evaluate_inside(setting: Setting, x: Array) -> Point:
    """Evaluate within the bounds, since another solver may end just outside them."""
    lower, upper = setting.domain.lower, setting.domain.upper
    inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return setting.nudged(setting.evaluate(inside))


def locate(domain: Domain, x: Array, point: Point, diagonal: Array) -> Site:
    """Find the face by one step scaled by the Hessian's diagonal.

    The step lands on a constraint whose multiplier outweighs its slack, in any units.
    """
    domain, x, g, diagonal = lax.stop_gradient((domain, x, point.grad, diagonal))
    diagonal = curvature_floor(jnp.abs(finite_part(diagonal)), g, x, 1.0)
    step = scaled_step(domain, x, g, diagonal)
    on = domain.active(step.y)
    if domain.has_rows:
        entries, rows = (ON_FACE * v for v in domain.rounding(jnp.abs(x) + jnp.abs(step.y)))
        on, value = domain.active(step.y, entries), domain.rows(step.y)
        on = on._replace(
            lo=on.lo | (step.row < 0) | (value - domain.lo <= rows),
            hi=on.hi | (step.row > 0) | (domain.hi - value <= rows),
        )
    free = ~(on.lower | on.upper)
    scale = (
        jnp.where(free, _column_scale(domain, diagonal, free), lax.rsqrt(diagonal))
        if domain.has_rows
        else lax.rsqrt(diagonal)
    )
    sound = step.solved & domain.is_well_formed() & ~domain.has_crossed_limits()
    sound &= jnp.all(jnp.isfinite(x) & jnp.isfinite(g)) & jnp.isfinite(point.value)
    return Site(point, x, step.y, diagonal, on, scale, face_of(domain, on, scale), sound)


def _column_scale(domain: Domain, diagonal: Array, free: Array) -> Array:
    diagonal = jnp.where(free & jnp.isfinite(diagonal), jnp.abs(diagonal), 0)
    top = largest(diagonal)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.where(top > 0, top, 1)))
    if not any(group.k > 1 for group in domain.groups):
        return scale
    # The rank of several rows is judged after scaling, so the range there is limited.
    floor = eps(scale) ** 0.25 * domain.block_max(jnp.where(free, scale, 0))
    several = domain.each(lambda span: jnp.full(span.group[:2], span.group.k > 1))
    return jnp.where(several, jnp.maximum(scale, floor), scale)


def face_of(domain: Domain, active: Active, scale: Array) -> Face:
    """`Face.of` for frozen data."""
    factorises = any(group.k > 1 for group in domain.groups)
    return (_factorised_face if factorises else Face.of)(domain, active, scale)


_factorised_face = one_by_one(Face.of)


def follow_rows(domain: Domain, face: Face, scale: Array, v: Array) -> Array:
    """A frozen vector on the face, with the derivative that keeps it there as the rows change."""
    if not domain.has_rows:
        return v
    drift = domain.rows(v)
    return v - scale * face.lift(drift - lax.stop_gradient(drift))
