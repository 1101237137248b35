"""When a point is optimal.

The default test is free of units. It projects the negative gradient on the cone of feasible
directions, and compares each entry with the rounding of the sum that produced it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, finite_part, largest, select, when
from jaxcd._kernels.portable.step import Step, step_within
from jaxcd._methods.base import Setting
from jaxcd._objectives.base import Point
from jaxcd._sets.domain import Domain

_ROUNDINGS = 8


class Tolerance(NamedTuple):
    """For each entry of the gradient: the goal, and what passes once progress has ended."""

    tight: Array
    loose: Array


def tolerance(setting: Setting, point: Point) -> Tolerance:
    """What rounding allows at this point."""
    unit, model = eps(point.x), setting.model
    weights = jnp.abs(point.x) + _floor(setting, point.x)
    size = largest(weights)
    weights = divide(weights, size, 1)
    fixed, spread = _gradient_terms(setting, setting.nudged(point), weights)
    terms = finite_part(fixed + size * spread)
    loose = unit ** (2 / 3) * terms
    if not model.is_quadratic:
        # A function hides its own cancellation. Its value and its start give hints of that.
        curvature = finite_part(spread / weights)
        hidden = jnp.sqrt(jnp.abs(point.value)) * jnp.sqrt(curvature) + spread * setting.scale
        loose += _ROUNDINGS * unit * finite_part(hidden)
        if unit < 1e-10:  # single precision has no digit to spare
            terms = jnp.clip(finite_part(hidden), terms, 16 * terms)
    return Tolerance(_ROUNDINGS * unit * terms, loose)


def still_holds(setting: Setting, old: Array, x: Array) -> Array:
    """Whether the tolerance measured at `old` is certainly within a few percent of that at `x`."""
    if not setting.model.is_quadratic:
        return jnp.bool_(False)
    return jnp.all(64 * jnp.abs(x - old) <= jnp.abs(x) + _floor(setting, x))


def unit_step(setting: Setting, point: Point, on_cone: Array | bool) -> Step:
    """The step `project(x - grad) - x`, or the projection of `-grad` on the feasible directions.

    The first gives the residual. The second gives the default test and the multipliers.
    """
    domain, x = setting.domain, point.x
    cone = domain.cone(domain.active(x, eps(x) * _floor(setting, x)))
    room = select(jnp.asarray(on_cone), cone, domain.around(x))
    return step_within(room, point.grad, jnp.ones_like(x))


def excess(domain: Domain, step: Step, allowed: Array) -> Array:
    """The largest ratio of the projected gradient to what is allowed."""
    if domain.has_rows:
        # Rows spread the rounding of the entries that they tie, and add their own.
        tied = _ROUNDINGS * eps(allowed) * domain.absolute().normals(jnp.abs(step.row))
        allowed = jnp.maximum(
            allowed, domain.block_max(jnp.where(step.bound == 0, allowed + tied, 0))
        )
    return largest(jnp.where(step.d == 0, 0, step.d / allowed))


def _gradient_terms(setting: Setting, point: Point, weights: Array) -> tuple[Array, Array]:
    """From the rough model, unless the data is beyond the range of its precision."""

    def exact(_: object = None) -> tuple[Array, Array]:
        return setting.model.gradient_terms(point, weights)

    if setting.rough is None:
        return exact()
    fixed, spread = setting.rough.gradient_terms(point, weights)
    in_range = jnp.all(jnp.isfinite(fixed + spread) & (spread > 1e-30))
    return when(~in_range, exact, (fixed, spread))


def _floor(setting: Setting, x: Array) -> Array:
    """The size below which an entry counts as zero: far below the others, or below the start."""
    return eps(x) ** 0.5 * largest(x) + eps(x) * setting.scale
