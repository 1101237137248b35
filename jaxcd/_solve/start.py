"""The first iterate."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import finite_part, largest, select
from jaxcd._core.status import Status
from jaxcd._derivatives.step import differentiable_nearest
from jaxcd._kernels.step import nearest
from jaxcd._methods.base import Setting
from jaxcd._objectives.base import Point
from jaxcd._sets.domain import Domain

RUNNING = -1
"""The status of a run that has not ended."""


def is_finite(point: Point) -> Array:
    return jnp.isfinite(point.value) & jnp.all(jnp.isfinite(point.grad) & jnp.isfinite(point.x))


def first_status(*cases: tuple[Array, Status]) -> Array:
    """The status of the first case that holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code.value), status)
    return status


def begin(setting: Setting, x0: Array) -> tuple[Point, Array]:
    """Project the start and evaluate it. The status is `RUNNING` unless the problem is unsound.

    An objective such as `x log x` is not finite on the boundary, where projections land. The
    start is then moved inside.
    """
    domain = setting.domain.hard()
    sound = setting.domain.is_well_formed() & jnp.all(jnp.isfinite(x0))

    def attempt(x: Array) -> tuple[Point, Array]:
        step = (
            differentiable_nearest(domain, x, None)
            if setting.differentiable
            else nearest(domain, x)
        )
        empty = domain.has_crossed_limits() | ~step.feasible
        point = setting.evaluate(jnp.where(sound & step.solved & ~empty, step.y, x))
        return point, first_status(
            (~sound, Status.NONFINITE),
            (empty, Status.INFEASIBLE),
            (~step.solved, Status.STALLED),
            (~is_finite(point), Status.NONFINITE),
        )

    if setting.model.is_quadratic:
        return attempt(x0)

    def retry(state: tuple[Any, ...], _: Any = None) -> tuple[tuple[Any, ...], None]:
        x, kept, status, count = state
        point, outcome = attempt(x)
        wanted = (count == 0) | ((status == Status.NONFINITE.value) & (outcome == RUNNING))
        kept, status = select(wanted, (point, outcome), (kept, status))
        return (_inward(domain, point.x), kept, status, count + 1), None

    def going(state: tuple[Any, ...]) -> Array:
        return (state[3] < 2) & (state[2] == Status.NONFINITE.value)

    state = (x0, setting.model.blank(x0), jnp.int32(Status.NONFINITE.value), jnp.int32(0))
    if not setting.differentiable:
        return lax.while_loop(going, lambda state: retry(state)[0], state)[1:3]
    # Derivatives flow through one attempt, from whichever start served.
    first, status = lax.stop_gradient(attempt(x0))
    inside = lax.stop_gradient(_inward(domain, first.x))
    return attempt(jnp.where(sound & (status == Status.NONFINITE.value), inside, x0))


def _inward(domain: Domain, x: Array) -> Array:
    size = jnp.where(largest(x) > 0, largest(x), 1)
    size = jnp.where(domain.block_max(x) > 0, domain.block_max(x), size)
    push = jnp.minimum(
        size / (4 * max(group.m for group in domain.groups)), (domain.upper - domain.lower) / 4
    )
    on = domain.active(x)
    x = x + jnp.where(on.lower, push, jnp.where(on.upper, -push, 0))
    if not domain.is_polyhedral:
        return x
    normals = domain.absolute().rows(jnp.ones_like(x))
    side = (on.lo & ~on.hi).astype(x.dtype) - (on.hi & ~on.lo).astype(x.dtype)
    return x + jnp.min(size) / 100 * domain.normals(finite_part(side / normals))
