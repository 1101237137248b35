"""The one loop that runs any method to a solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._implicit import Optimum
from jaxcd._methods.base import Method, Setting
from jaxcd._numerics import eps, largest, select, when
from jaxcd._objectives.base import Point
from jaxcd._problem import Problem
from jaxcd._progress import Bar
from jaxcd._sets.step import Step
from jaxcd._solve.results import Status
from jaxcd._solve.start import RUNNING, begin, first_status, is_finite
from jaxcd._solve.stopping import Tolerance, excess, tolerance, unit_step
from jaxcd._solve.unbounded import is_unbounded


class Limits(NamedTuple):
    """When to stop. A negative `tol` asks for the default test."""

    tol: Array
    max_steps: Array
    bar: Bar | None = None


class Outcome(NamedTuple):
    """A finished run, on the flat vector."""

    optimum: Optimum
    residual: Array
    status: Array
    num_steps: Array


class _Record(NamedTuple):
    """The best so far by three measures, and the steps since any of them improved."""

    value: Array
    gradient: Array
    excess: Array
    idle: Array
    first: Array  # the gradient at the start


class _State(NamedTuple):
    point: Point
    memory: Any
    anchor: Point  # where the last search for an unbounded ray ended
    allowed: Tolerance
    record: _Record
    stuck: Array
    count: Array
    failure: Array  # of the last step, which left the point as it was
    status: Array
    multipliers: tuple[Array, Array]
    residual: Array
    finished: Array


def run(problem: Problem, limits: Limits, key: Array | None) -> Outcome:
    """Step until the point is optimal, or it is clear that it will not become so."""
    setting, method = problem.setting(), problem.method
    point, status = begin(setting, problem.x)
    constants = method._constants(setting, point)

    def advance(state: _State) -> _State:
        goal = jnp.where(limits.tol < 0, state.allowed.tight, limits.tol)
        move = method._step(setting, constants, state.point, state.memory, goal)
        count, good = state.count + 1, is_finite(move.point)
        due = _is_power_of_two(count) | (largest(move.point.x) > 2 * largest(state.anchor.x))
        endless = (move.point.value == -jnp.inf) & jnp.all(jnp.isfinite(move.point.x))
        if not setting.bounded:
            endless |= is_unbounded(setting, state.anchor, move.point, due)
        return state._replace(
            point=select(good & ~endless, move.point, state.point),
            memory=move.memory,
            anchor=select(due, move.point, state.anchor),
            stuck=method._is_stuck(state.point, move),
            count=count,
            failure=first_status((endless, Status.UNBOUNDED), (~good, Status.NONFINITE)),
        )

    def iterate(state: _State) -> _State:
        # The test needs one of two projections. A last turn of the loop computes the other, which
        # saves compiling the projection twice.
        over = state.status != RUNNING
        on_cone = (limits.tol < 0) != over
        step = unit_step(setting, state.point, on_cone)
        judged = _judge(setting, method, limits, state, step)
        state = judged._replace(
            status=jnp.where(over, state.status, judged.status),
            multipliers=select(on_cone, (step.bound, step.row), state.multipliers),
            residual=jnp.where(
                on_cone, state.residual, jnp.where(step.solved, largest(step.d), jnp.nan)
            ),
            finished=over,
        )
        if limits.bar is not None:
            limits.bar.show(state.count, largest(step.d), jnp.bool_(False))
        return when(state.status == RUNNING, advance, state)

    worst, zero = jnp.full((), jnp.inf, point.x.dtype), jnp.zeros_like(point.x)
    state = _State(
        point=point,
        memory=method._start(setting, point, key),
        anchor=point,
        allowed=Tolerance(zero, zero),
        record=_Record(worst, worst, worst, jnp.int32(0), worst),
        stuck=jnp.bool_(False),
        count=jnp.int32(0),
        failure=jnp.int32(RUNNING),
        status=status,
        multipliers=(zero, jnp.zeros_like(setting.domain.lo)),
        residual=worst,
        finished=status != RUNNING,
    )
    state = lax.while_loop(lambda state: ~state.finished, iterate, state)
    if limits.bar is not None:
        limits.bar.show(state.count, state.residual, jnp.bool_(True))
    bound, row = (jnp.where(status == RUNNING, v, jnp.nan) for v in state.multipliers)
    optimum = Optimum(state.point.x, state.point.value, bound, row)
    return Outcome(optimum, state.residual, state.status, state.count)


def _judge(setting: Setting, method: Method, limits: Limits, state: _State, step: Step) -> _State:
    """Give the current point its status."""
    point, domain, default, best = state.point, setting.domain, limits.tol < 0, state.record
    gradient = largest(step.d)
    # The tolerance costs a gradient or two, so it is only renewed now and then, and before use.
    close = excess(domain, step, state.allowed.loose) <= 1
    close |= gradient <= eps(gradient) ** 0.6 * best.first
    due = _is_power_of_two(state.count) & (state.count % 8 == 0)
    renew = default & (state.status == RUNNING) & (due | close | state.stuck | (best.idle > 0))
    allowed = when(renew, lambda _: tolerance(setting, point), state.allowed)
    ratio = jnp.where(default, excess(domain, step, allowed.tight), jnp.inf)

    fell = point.value < best.value - 8 * eps(point.x) * jnp.abs(point.value)
    better = (gradient < method._progress * best.gradient) | (
        ratio < method._progress * best.excess
    )
    record = _Record(
        value=jnp.where(fell, point.value, best.value),
        gradient=jnp.where(better, jnp.fmin(gradient, best.gradient), best.gradient),
        excess=jnp.where(better, jnp.fmin(ratio, best.excess), best.excess),
        idle=jnp.where(fell | better, 0, best.idle + 1),
        first=jnp.where(state.count == 0, gradient, best.first),
    )
    near, final = method._patience(setting, state.count)
    ended = renew & (state.stuck | (record.idle >= near))
    met = (renew & (ratio <= 1)) | (ended & (excess(domain, step, allowed.loose) <= 1))
    met = jnp.where(default, met, gradient <= limits.tol) & step.solved & domain.contains(point.x)
    status = first_status(
        (met, Status.CONVERGED),
        (state.stuck | (record.idle >= final), Status.STALLED),
        (state.count >= limits.max_steps, Status.MAX_STEPS),
    )
    status = jnp.where(state.failure == RUNNING, status, state.failure)
    return state._replace(allowed=allowed, record=record, status=status)


def _is_power_of_two(count: Array) -> Array:
    """Also true of 0."""
    return (count & (count - 1)) == 0
