"""The one loop that runs any method to a solution."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import huge, largest, select, when
from jaxcd._core.progress import Bar
from jaxcd._core.status import Status
from jaxcd._derivatives.implicit import Optimum
from jaxcd._kernels.sweep import Leap
from jaxcd._linalg.sparse_input import in_order_if_local
from jaxcd._methods.base import Method, Setting
from jaxcd._objectives.base import Point
from jaxcd._objectives.linear_model import RowModel
from jaxcd._solve.problem import Problem
from jaxcd._solve.start import RUNNING, begin, first_status, is_finite
from jaxcd._solve.stopping import is_confirmed, with_constraints
from jaxcd._solve.unbounded import has_no_minimum, is_ray, is_suspect
from jaxcd._solve.verdict import Evidence, Record, is_power_of_two, judge

_MOST_UNSHOWN = 16
"""The most steps between two moves of a progress bar."""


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
    suspected: Array  # whether there has been such a search
    record: Record
    stuck: Array
    turns: Array
    taken: Array  # how many of those steps were taken since the last verdict
    failure: Array  # of the last step, which left the point as it was
    status: Array


def run(problem: Problem, limits: Limits, key: Array | None) -> Outcome:
    """Step until the point is optimal, or it is clear that it will not become so."""
    problem = in_order_if_local(problem)
    method, form = problem.method, problem.objective._form()
    setting = problem.setting()
    point, status = begin(setting, problem.x)
    constants = method._constants(setting, point)

    def advance(state: _State) -> _State:
        goal = jnp.where(limits.tol < 0, state.record.allowed.tight, limits.tol)
        leap = _leap(setting, method, limits, state)
        move, taken = method._steps(setting, constants, state.point, state.memory, goal, leap)
        count, good = state.turns + taken, is_finite(move.point)
        due = is_power_of_two(count) | (largest(move.point.x) > 2 * largest(state.anchor.x))
        endless = (move.point.value == -jnp.inf) & jnp.all(jnp.isfinite(move.point.x))
        suspect = jnp.bool_(False)
        if not setting.bounded:
            suspect = due & is_suspect(setting, state.anchor, move.point)
            endless |= (move.point.value < state.anchor.value) & (
                largest(move.point.x) > huge(goal)
            )
            if form is None:
                way = move.point.x - state.anchor.x
                endless |= when(
                    suspect, lambda _: is_ray(setting, state.anchor, way), jnp.bool_(False)
                )
            else:
                endless |= has_no_minimum(form, setting.domain, point.x, suspect & ~state.suspected)
        return state._replace(
            point=select(good & ~endless, move.point, state.point),
            memory=move.memory,
            anchor=select(due, move.point, state.anchor),
            stuck=method._is_stuck(state.point, move),
            suspected=state.suspected | suspect,
            turns=count,
            taken=taken,
            failure=first_status((endless, Status.UNBOUNDED), (~good, Status.NONFINITE)),
        )

    def iterate(state: _State) -> _State:
        now = Evidence(point, state.point, state.turns, state.taken, state.stuck)
        verdict, record = judge(setting, method, limits.tol, limits.max_steps, now, state.record)
        verdict = jnp.where(state.failure == RUNNING, verdict, state.failure)
        if limits.bar is not None:
            limits.bar.show(state.turns, record.balance.residual, jnp.bool_(False))
        return when(verdict == RUNNING, advance, state._replace(record=record, status=verdict))

    state = _State(
        point=point,
        memory=method._start(setting, point, key),
        anchor=point,
        record=Record.empty(point.x, setting.domain.lo),
        suspected=jnp.bool_(False),
        stuck=jnp.bool_(False),
        turns=jnp.int32(0),
        taken=jnp.int32(1),
        failure=jnp.int32(RUNNING),
        status=status,
    )
    end = lax.while_loop(lambda state: state.status == RUNNING, iterate, state)
    found, ending = end.record.balance, end.status
    if isinstance(setting.model, RowModel):
        doubted = (ending == Status.CONVERGED.value) & (limits.tol < 0)
        doubted &= ~(method._takes_newton_steps & (end.turns > 0))
        confirmed = when(doubted, lambda _: is_confirmed(setting, end.point), jnp.bool_(True))
        ending = jnp.where(confirmed, ending, Status.STALLED.value)
    if limits.bar is not None:
        limits.bar.show(end.turns, found.residual, jnp.bool_(True))
    row = jnp.where(status == RUNNING, found.row, jnp.nan)
    optimum = Optimum(end.point.x, setting.total(end.point), found.bound, row)
    return Outcome(optimum, found.residual, ending, end.turns)


def _leap(setting: Setting, method: Method, limits: Limits, state: _State) -> Leap:
    """How far a method may go on by itself: until the test might pass, or a check is due.

    Leaps double while each makes progress. After one that makes none, they shrink to single steps
    well before the run's patience ends.
    """
    domain, record, turns = setting.domain, state.record, state.turns
    calm = (method._patience(setting, turns)[0] // 2 - record.idle) // 4
    most = jnp.where(record.idle == 0, 2 * state.taken, calm)
    to_power_of_two = (jnp.int32(2**31 - 1) >> (lax.clz(turns) - 1)) - turns + 1
    most = jnp.minimum(most, jnp.minimum(to_power_of_two, limits.max_steps - turns))
    most = jnp.clip(most, 1, None if limits.bar is None else _MOST_UNSHOWN)
    # The margins cover a tolerance that is out of date, and the rounding of a kept gradient.
    goal = domain.block_max(with_constraints(domain, record.allowed, record.balance.row).tight)
    residual = jnp.where(limits.tol < 0, 4 * goal, 1.05 * limits.tol)
    return Leap(most, residual, 2 * largest(state.anchor.x))
