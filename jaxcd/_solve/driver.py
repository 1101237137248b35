"""The one loop that runs any method to a solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import largest, select, when
from jaxcd._core.progress import Bar
from jaxcd._derivatives.implicit import Optimum
from jaxcd._objectives.base import Point
from jaxcd._solve.problem import Problem
from jaxcd._solve.results import Status
from jaxcd._solve.start import RUNNING, begin, first_status, is_finite
from jaxcd._solve.stopping import unit_step
from jaxcd._solve.unbounded import is_unbounded
from jaxcd._solve.verdict import Evidence, Record, is_power_of_two, judge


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


class _State(NamedTuple):
    point: Point
    memory: Any
    anchor: Point  # where the last search for an unbounded ray ended
    record: Record
    stuck: Array
    turns: Array
    failure: Array  # of the last step, which left the point as it was
    status: Array
    multipliers: tuple[Array, Array]
    residual: Array
    finished: Array


def run(problem: Problem, limits: Limits, key: Array | None) -> Outcome:
    """Step until the point is optimal, or it is clear that it will not become so."""
    method = problem.method
    setting = method._prepared(problem.setting())
    point, status = begin(setting, problem.x)
    constants = method._constants(setting, point)

    def advance(state: _State) -> _State:
        goal = jnp.where(limits.tol < 0, state.record.allowed.tight, limits.tol)
        move = method._step(setting, constants, state.point, state.memory, goal)
        count, good = state.turns + 1, is_finite(move.point)
        due = is_power_of_two(count) | (largest(move.point.x) > 2 * largest(state.anchor.x))
        endless = (move.point.value == -jnp.inf) & jnp.all(jnp.isfinite(move.point.x))
        if not setting.bounded:
            endless |= is_unbounded(setting, point, state.anchor, move.point, due)
        return state._replace(
            point=select(good & ~endless, move.point, state.point),
            memory=move.memory,
            anchor=select(due, move.point, state.anchor),
            stuck=method._is_stuck(state.point, move),
            turns=count,
            failure=first_status((endless, Status.UNBOUNDED), (~good, Status.NONFINITE)),
        )

    def iterate(state: _State) -> _State:
        # The test needs one of two projections. A last turn of the loop computes the other, which
        # saves compiling the projection twice.
        over = state.status != RUNNING
        on_cone = (limits.tol < 0) != over
        step = unit_step(setting, state.point, on_cone)
        now = Evidence(point, state.point, step, state.turns, state.stuck, ~over)
        verdict, record = judge(setting, method, limits.tol, limits.max_steps, now, state.record)
        verdict = jnp.where(state.failure == RUNNING, verdict, state.failure)
        state = state._replace(
            record=record,
            status=jnp.where(over, state.status, verdict),
            multipliers=select(on_cone, (step.bound, step.row), state.multipliers),
            residual=jnp.where(
                on_cone, state.residual, jnp.where(step.solved, largest(step.d), jnp.nan)
            ),
            finished=over,
        )
        if limits.bar is not None:
            limits.bar.show(state.turns, largest(step.d), jnp.bool_(False))
        return when(state.status == RUNNING, advance, state)

    worst, zero = jnp.full((), jnp.inf, point.x.dtype), jnp.zeros_like(point.x)
    state = _State(
        point=point,
        memory=method._start(setting, point, key),
        anchor=point,
        record=Record.empty(point.x),
        stuck=jnp.bool_(False),
        turns=jnp.int32(0),
        failure=jnp.int32(RUNNING),
        status=status,
        multipliers=(zero, jnp.zeros_like(setting.domain.lo)),
        residual=worst,
        finished=status != RUNNING,
    )
    state = lax.while_loop(lambda state: ~state.finished, iterate, state)
    if limits.bar is not None:
        limits.bar.show(state.turns, state.residual, jnp.bool_(True))
    bound, row = (jnp.where(status == RUNNING, v, jnp.nan) for v in state.multipliers)
    optimum = Optimum(state.point.x, state.point.value, bound, row)
    return Outcome(optimum, state.residual, state.status, state.turns)
