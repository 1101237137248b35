"""The face that an approximate solution points to.

A kink is one more kind of face. On the piece of the penalty that holds the solution, the problem is
a plain one with a linear term added. From here on, rates see only that problem.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import eps, finite_part, largest
from jaxcd._kernels.step import Step, scaled_step
from jaxcd._methods.base import Setting
from jaxcd._methods.scalings import curvature_floor
from jaxcd._objectives.base import Point
from jaxcd._rates.local.slopes import with_slope
from jaxcd._rates.local.sparse_face import SparseFace, is_too_large_to_densify
from jaxcd._sets.domain import ON_FACE, Active, Domain
from jaxcd._sets.face import Face
from jaxcd._sets.piece import Piece

_FAINT = 2.0**-16
"""A slack or multiplier above this share of the size of `x` is never taken for noise."""


class Site(NamedTuple):
    """A point and its face. Only `point` carries derivatives."""

    point: Point  # where curvature is taken
    x: Array  # as it was given
    y: Array  # a point on the face, close to `x`
    diagonal: Array  # positive, like the Hessian's: it sets the units of each entry
    piece: Piece
    domain: Domain  # the part of the set on that piece
    slope: Array  # the gradient of the penalty there
    active: Active
    faint: Array  # how many active constraints have almost no multiplier
    scale: Array
    face: Any  # a `Face` or a `SparseFace`, in the variables `x / scale`
    sound: Array  # the data are finite and the set is not empty

    @property
    def grad(self) -> Array:
        """The gradient with the penalty's."""
        return self.point.grad + self.slope

    def holding(self, active: Active) -> "Site":
        """The same point on the face of other constraints."""
        scale, face = _scaled_face(self.domain, active, self.diagonal)
        return self._replace(active=active, scale=scale, face=face)


def evaluate_inside(setting: Setting, x: Array) -> Point:
    """Evaluate within the bounds, since another solver may end just outside them."""
    lower, upper = setting.domain.lower, setting.domain.upper
    inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
    return setting.nudged(setting.evaluate(inside))


def locate(whole: Domain, x: Array, point: Point, diagonal: Array) -> Site:
    """Find the face by one step scaled by the Hessian's diagonal.

    The step lands on a constraint whose multiplier outweighs its slack, in any units.
    """
    whole, x, g, diagonal = lax.stop_gradient((whole, x, point.grad, diagonal))
    diagonal = curvature_floor(jnp.abs(finite_part(diagonal)), g, x, 1.0)
    step = scaled_step(whole, x, g, diagonal)
    piece = Piece.at(whole, step.y, step.bound, step.row)
    domain, slopes = piece.domain(whole), piece.slopes(whole)
    step = step._replace(bound=step.bound - slopes[0], row=step.row - slopes[1])
    on, faint = _landing(domain, x, step, lax.rsqrt(diagonal))
    y = jnp.where(on.lower, domain.lower, jnp.where(on.upper, domain.upper, step.y))
    sound = step.solved & whole.is_well_formed() & ~whole.has_crossed_limits()
    sound &= jnp.all(jnp.isfinite(x) & jnp.isfinite(g)) & jnp.isfinite(point.value)
    scale, face = _scaled_face(domain, on, diagonal)
    slope = piece.gradient(whole)
    return Site(point, x, y, diagonal, piece, domain, slope, on, faint, scale, face, sound)


def _landing(domain: Domain, x: Array, step: Step, unit: Array) -> tuple[Active, Array]:
    """The constraints that the step ends on, and how many of them it barely presses against.

    One that has no multiplier is hit or missed by noise. So a slack counts as none if it is no more
    than what the entries that are free still move.
    """
    y = step.y
    free = (domain.lower < jnp.minimum(x, y)) & (jnp.maximum(x, y) < domain.upper)
    size, move = (largest(jnp.where(free, v / unit, 0)) for v in (y, step.d))
    noise = jnp.minimum(8 * move, min(eps(x) ** 0.5, _FAINT) * size) + 8 * eps(x) * size
    reach = jnp.minimum(noise * unit, _FAINT * largest(y))
    if domain.has_rows:
        reach += ON_FACE * eps(x) * jnp.abs(x)
    on = domain.active(y, reach)
    faint = (on.lower != on.upper) & (jnp.abs(step.bound) * unit <= _FAINT * size)
    if not domain.has_rows:
        return on, jnp.sum(faint, dtype=jnp.int32)
    value, room = domain.rows(y), domain.absolute().rows(reach)
    room = jnp.minimum(room, (domain.hi - domain.lo) / 4)
    on = on._replace(
        lo=on.lo | ((step.row < 0) & jnp.isfinite(domain.lo)) | (value - domain.lo <= room),
        hi=on.hi | ((step.row > 0) & jnp.isfinite(domain.hi)) | (domain.hi - value <= room),
    )
    rows = (on.lo != on.hi) & (jnp.abs(step.row) * domain.absolute().rows(unit) <= _FAINT * size)
    return on, jnp.sum(faint, dtype=jnp.int32) + jnp.sum(rows, dtype=jnp.int32)


def _scaled_face(domain: Domain, active: Active, diagonal: Array) -> tuple[Array, Any]:
    scale, free = lax.rsqrt(diagonal), ~(active.lower | active.upper)
    if any(group.k > 1 for group in domain.groups):
        # The rank of several rows is judged after scaling, so the range there is limited.
        floor = eps(scale) ** 0.25 * domain.block_max(jnp.where(free, finite_part(scale), 0))
        several = domain.each(lambda span: jnp.full(span.group[:2], span.group.k > 1))
        scale = jnp.where(several & free, jnp.maximum(scale, floor), scale)
    return scale, face_of(domain, active, scale)


def face_of(domain: Domain, active: Active, scale: Array) -> Any:
    """The face of frozen data, in the variables `x / scale`."""
    return (SparseFace if is_too_large_to_densify(domain) else Face).of(domain, active, scale)


def follow_rows(domain: Domain, face: Any, scale: Array, v: Array) -> Array:
    """A frozen vector on the face, with the derivative that keeps it there as the rows change."""
    if not domain.has_rows:
        return v
    return with_slope(v, -scale * face.lift(domain.rows(v)))
