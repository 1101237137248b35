"""The status of a run: optimal, without hope, or worth another step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import eps, largest, when
from jaxcd._kernels.portable.step import Step
from jaxcd._methods.base import Method, Setting
from jaxcd._objectives.base import Point
from jaxcd._solve.results import Status
from jaxcd._solve.start import first_status
from jaxcd._solve.stopping import Tolerance, excess, still_holds, tolerance
from jaxcd._solve.unbounded import recedes


class Record(NamedTuple):
    """What the run has achieved: the best by three measures, and the steps since any improved."""

    allowed: Tolerance
    measured_at: Array
    value: Array
    gradient: Array
    excess: Array
    idle: Array
    first_gradient: Array
    first_tolerance: Array

    @classmethod
    def empty(cls, x: Array) -> "Record":
        worst, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x)
        return cls(
            Tolerance(zero, zero), zero + worst, worst, worst, worst, jnp.int32(0), worst, worst
        )


class Evidence(NamedTuple):
    """The state of a run. `step` is the projected gradient that the test calls for."""

    start: Point
    point: Point
    step: Step
    turns: Array
    stuck: Array
    live: Array  # false once the run has its status


def judge(
    setting: Setting, method: Method, tol: Array, max_steps: Array, now: Evidence, best: Record
) -> tuple[Array, Record]:
    """The status of the current point, and the new record. A negative `tol` is the default."""
    domain, point, step, default = setting.domain, now.point, now.step, tol < 0
    gradient = largest(step.d)
    # The tolerance costs a gradient or two, so it is only renewed now and then, and before use.
    close = excess(domain, step, best.allowed.loose) <= 1
    close |= gradient <= eps(gradient) ** 0.6 * best.first_gradient
    due = is_power_of_two(now.turns) & (now.turns % 8 == 0)
    renew = default & now.live & (due | close | now.stuck | (best.idle > 0))
    allowed, measured_at = when(
        renew & ~still_holds(setting, best.measured_at, point.x),
        lambda _: (tolerance(setting, point), point.x),
        (best.allowed, best.measured_at),
    )
    ratio = jnp.where(default, excess(domain, step, allowed.tight), jnp.inf)

    fell = point.value < best.value - 8 * eps(gradient) * jnp.abs(point.value)
    better = gradient < method._progress * best.gradient
    better |= ratio < method._progress * best.excess
    record = Record(
        allowed=allowed,
        measured_at=measured_at,
        value=jnp.where(fell, point.value, best.value),
        gradient=jnp.where(better, jnp.fmin(gradient, best.gradient), best.gradient),
        excess=jnp.where(better, jnp.fmin(ratio, best.excess), best.excess),
        idle=jnp.where(fell | better, 0, best.idle + 1),
        first_gradient=jnp.where(now.turns == 0, gradient, best.first_gradient),
        first_tolerance=jnp.where(now.turns == 0, largest(allowed.tight), best.first_tolerance),
    )
    near, final = method._patience(setting, now.turns)
    ended = renew & (now.stuck | (record.idle >= near))
    met = (renew & (ratio <= 1)) | (ended & (excess(domain, step, allowed.loose) <= 1))
    adrift = met & _is_adrift(now, record)
    endless = jnp.bool_(False)
    if not setting.bounded:
        endless = adrift & (point.value < -100 * jnp.abs(now.start.value))
        endless &= recedes(domain, point.x - now.start.x, 1e-3)
    met = jnp.where(default, met & ~adrift, gradient <= tol) & step.solved
    status = first_status(
        (met & domain.contains(point.x), Status.CONVERGED),
        (endless, Status.UNBOUNDED),
        (now.stuck | (record.idle >= final), Status.STALLED),
        (now.turns >= max_steps, Status.MAX_STEPS),
    )
    return status, record


def is_power_of_two(count: Array) -> Array:
    """Also true of 0."""
    return (count & (count - 1)) == 0


def _is_adrift(now: Evidence, record: Record) -> Array:
    """Whether the gradient is within rounding only because `x` has grown, not because it fell."""
    d, way = now.step.d, now.point.x - now.start.x
    grown = largest(record.allowed.tight) > 100 * record.first_tolerance
    large = largest(d) > max(eps(d) ** 0.25, 1e-3) * record.first_gradient
    sloped = jnp.abs(jnp.sum(d * way)) > 0.02 * jnp.abs(jnp.sum(now.start.grad * way))
    return grown & (large | sloped)
