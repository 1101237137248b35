"""The status of a run: optimal, without hope, or worth another step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import eps, finite_part, largest, when
from jaxcd._core.status import Status
from jaxcd._kernels.optimality import excess
from jaxcd._methods.base import Method, Setting
from jaxcd._objectives.base import Point
from jaxcd._objectives.linear_model import RowModel
from jaxcd._solve.start import first_status
from jaxcd._solve.stopping import (
    Balance,
    Peak,
    Tolerance,
    balance,
    tolerance,
    vanished,
    with_constraints,
)
from jaxcd._solve.unbounded import has_drifted_off


class Record(NamedTuple):
    """What the run has achieved: the best by three measures, and the steps since any improved."""

    allowed: Tolerance
    measured_at: Array
    peak: Peak
    balance: Balance
    value: Array
    gradient: Array
    excess: Array
    idle: Array
    first_left: Array
    first_goal: Array
    least_goal: Array

    @classmethod
    def empty(cls, x: Array, row: Array) -> "Record":
        worst, zero = jnp.full((), jnp.inf, x.dtype), jnp.zeros_like(x)
        unknown = Balance(zero + jnp.nan, jnp.zeros_like(row), zero + worst, worst)
        bests = worst, worst, worst, jnp.int32(0)
        return cls(
            Tolerance(zero, zero),
            zero + worst,
            Peak(zero, zero),
            unknown,
            *bests,
            zero,
            zero,
            zero + worst,
        )


class Evidence(NamedTuple):
    """The state of a run."""

    start: Point
    point: Point
    turns: Array
    taken: Array  # since the last verdict
    stuck: Array


def judge(
    setting: Setting, method: Method, tol: Array, max_steps: Array, now: Evidence, best: Record
) -> tuple[Array, Record]:
    """The status of the current point, and the new record. A negative `tol` is the default."""
    domain, point, default, unit = setting.domain, now.point, tol < 0, eps(tol)
    # The tolerance costs a gradient or two, so it is only renewed now and then, and before use.
    last = with_constraints(domain, best.allowed, best.balance.row)
    sizes = jnp.where(now.turns == 0, jnp.abs(point.grad), last.tight + unit * best.peak.goal)
    found = balance(domain, point, sizes, default)
    gradient = jnp.where(default, largest(found.left), found.residual)
    close = jnp.all(jnp.abs(found.left) <= last.loose + unit * best.peak.goal)
    close |= gradient <= unit**0.6 * largest(best.first_left)
    # Measured nearby, it is good enough to say that the test would fail.
    nearby = jnp.all(64 * jnp.abs(point.x - best.measured_at) <= jnp.abs(point.x))
    close &= ~nearby | jnp.all(jnp.abs(found.left) <= 4 * last.tight + unit * best.peak.goal)
    due = is_power_of_two(now.turns) & ((now.turns % 8 == 0) | (not setting.bounded))
    renew = default & (due | close | now.stuck | (best.idle > 0))
    own, measured_at = when(
        renew & ~(nearby & setting.model.is_quadratic),
        lambda _: (tolerance(setting, point, now.start.x), point.x),
        (best.allowed, best.measured_at),
    )
    tight, loose = with_constraints(domain, own, found.row)
    peak = Peak(jnp.maximum(best.peak.x, jnp.abs(point.x)), jnp.maximum(best.peak.goal, tight))
    excused = vanished(domain, point.x, own.tight, tight, peak) & (
        unit * jnp.abs(found.left) <= tight
    )
    left = jnp.where(excused, 0, found.left)
    ratio = jnp.where(default, excess(left, tight), jnp.inf)

    value = setting.total(point)
    fell = value < best.value - 8 * unit * jnp.abs(value)
    better = gradient < method._progress * best.gradient
    better |= ratio < method._progress * best.excess
    record = Record(
        allowed=own,
        measured_at=measured_at,
        peak=peak,
        balance=found,
        value=jnp.where(fell, value, best.value),
        gradient=jnp.where(better, jnp.fmin(gradient, best.gradient), best.gradient),
        excess=jnp.where(better, jnp.fmin(ratio, best.excess), best.excess),
        idle=jnp.where(fell | better, 0, best.idle + now.taken),
        first_left=jnp.where(now.turns == 0, found.left, best.first_left),
        first_goal=jnp.where(now.turns == 0, own.tight, best.first_goal),
        least_goal=jnp.minimum(own.tight, best.least_goal),
    )
    near, final = method._patience(setting, now.turns)
    ended, nearly = now.stuck | (record.idle >= near), renew & (excess(left, loose) <= 1)
    met = (renew & (ratio <= 1)) | (ended & nearly)
    adrift = when(met | nearly, lambda _: _is_adrift(setting, now, record), jnp.bool_(False))
    # While `x` still grows, and rounding could hide a slope worth the whole value, wait and see.
    growing = largest(point.x) > 1.1 * largest(best.measured_at)
    met &= ~(growing & (value < 0) & (jnp.sum(own.tight * jnp.abs(point.x)) > -value / 8))
    if method._takes_newton_steps and isinstance(setting.model, RowModel):
        # A rough step from far away may have served heavy rows alone. The next one is exact.
        met &= (now.turns == 0) | (unit**0.5 * best.balance.residual <= largest(tight))
    endless = jnp.bool_(False)
    if not (setting.bounded or setting.model.is_quadratic):
        suspect = adrift & (value < -100 * jnp.abs(setting.total(now.start)))
        endless = when(suspect, lambda _: has_drifted_off(setting, now.start, point), endless)
    met = jnp.where(default, met & ~adrift, gradient <= tol)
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


def _is_adrift(setting: Setting, now: Evidence, record: Record) -> Array:
    """Whether the gradient is within rounding only because `x` has grown, not because it fell.

    Forces are weighed by how far their entries have come, which leaves no units. They are compared
    with the `gain` that the slope at the start promised over that way.
    """
    start, point, left = now.start, now.point, record.balance.left
    way = point.x - start.x
    kinks = setting.domain.penalty(point.x) - setting.domain.penalty(start.x)

    def worth(force: Array) -> Array:
        return jnp.sum(jnp.abs(force * way))

    gain, goal = jnp.abs(jnp.sum(start.grad * way) + kinks), worth(record.allowed.tight)
    if not (setting.model.is_quadratic or setting.bounded):
        # A steep start overstates it. This is what it would be for the quadratic model at the end.
        bend = finite_part(setting.model.hessian(setting.nudged(point))(way))
        gain = jnp.minimum(gain, jnp.abs(jnp.sum((point.grad - left - bend) * way) + kinks))
    large = worth(left) > max(eps(way) ** 0.25, 1e-3) * worth(record.first_left)
    large &= goal > 100 * worth(record.first_goal)
    # Far out, the computed gradient may be small by chance. The goal says what it could hide.
    sloped, grown = jnp.abs(jnp.sum(left * way)) > 0.02 * gain, goal > 4 * worth(record.least_goal)
    # A steep start has large terms of its own, which hide that growth.
    steep = worth(record.first_left) > 100 * goal
    return large | (sloped & (grown | steep)) | ((goal > gain) & grown)
