"""Minimise any form over any domain: balance the units, guess the face, and descend from there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import anywhere, divide, eps, finite_part, largest, select
from jaxcd._core.status import Status
from jaxcd._kernels.portable.certificates import Problem
from jaxcd._kernels.portable.guess import guess
from jaxcd._kernels.portable.lagrangian import descend
from jaxcd._kernels.portable.limits import Limits, Softened
from jaxcd._kernels.portable.model import balanced
from jaxcd._kernels.portable.units import power_of_two
from jaxcd._kernels.task import Task


class Found(NamedTuple):
    """A point, its multipliers, and how the search for them ended."""

    x: Array
    bound: Array
    row: Array
    status: Array
    iterations: Array


def minimise_general(task: Task, dense: bool, wanted: Array, row: Array | None = None) -> Found:
    """Solve a task that is `wanted`. `row` holds multipliers that are known to suit the start.

    The iterates are not feasible on the way. So if the search fails, or `max_steps` is 0, a second
    one projects the start on the set. That also proves a set with a ray to be nonempty. It is a
    second trip through a loop, so that the solver is compiled once. `x` is NaN if both fail.
    """
    zeros = jnp.zeros_like(task.start), jnp.zeros_like(task.domain.lo)
    none = Found(task.start, *zeros, jnp.int32(Status.STALLED), jnp.int32(0))

    def trip(state: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        old, wanted, count = state
        new = _search(task, dense, wanted, row, projecting=count > 0)
        solved = new.status == Status.CONVERGED.value
        empty = new.status == Status.INFEASIBLE.value
        new = new._replace(x=jnp.where(solved, new.x, jnp.nan))
        same = (old.status == Status.CONVERGED.value) & is_same(old.x, new.x)
        status = jnp.where(task.max_steps == 0, Status.MAX_STEPS.value, old.status)
        status = jnp.where(solved, status, new.status)
        projected = Found(new.x, none.bound, none.row, status, old.iterations)
        new = select(count > 0, select(same, old, projected), new)
        again = wanted & (count == 0) & ~empty & (~solved | (task.max_steps == 0))
        return select(wanted, new, old), again, count + 1

    return lax.while_loop(lambda state: anywhere(state[1]), trip, (none, wanted, jnp.int32(0)))[0]


def is_same(x: Array, other: Array) -> Array:
    """Whether two points differ by rounding alone, entry by entry."""
    return jnp.all(jnp.abs(x - other) <= 16 * eps(x) * jnp.abs(x))


def _search(task: Task, dense: bool, wanted: Array, row: Array | None, projecting: Array) -> Found:
    form, domain, start, n = task.form, task.domain, task.start, len(task.start)
    share = jnp.where(projecting, 0, jnp.ones((), start.dtype))
    model = balanced(form, domain, dense, jnp.full_like(start, 1 - share), share=share)
    q = model.column * jnp.where(projecting, -start, form.q)
    b = form.b if form.squares else model.weights
    unit = jnp.concatenate([1 / model.column, model.row])

    # Two more factors, for the size of the point and of the objective, bring both near 1.
    limits = Limits.of(domain, unit, share / unit)
    pull = largest(q - model.A.tdot(model.weights * b))
    low, high, _ = limits.corners
    away = jnp.maximum(largest(jnp.clip(0, low, high)), largest(start / model.column))
    linear = largest(model.diagonal) == 0
    size = jnp.where(
        linear, jnp.where(away > 0, away, _typical(low, high)), jnp.maximum(away, pull)
    )
    size = power_of_two(size)
    worth = 1 / jnp.where(linear, power_of_two(pull), size)
    limits = Limits.of(domain, unit / size, share * worth / unit)
    problem = Problem(model, limits, worth * q, b / size)

    x = start / model.column / size
    room = limits.corners.minus(model.values(x))
    y = jnp.clip(0, *limits.slopes(room))
    if row is not None:
        y = jnp.concatenate([y[:n], share * worth * row / model.row])
    piece = Softened(limits, y, room, 1).piece()
    bold = jnp.bool_(dense or row is not None)
    if dense and row is None:
        near, *face = guess(problem, x)
        bold = largest(near) < 1 / eps(x)
        y, piece = select(bold, face, [y, piece])
        # An entry in no row and without curvature has no unit, and its guess may be far out.
        tied = model.diagonal + model.C.abs_tdot(jnp.ones_like(domain.lo)) > 0
        x = jnp.where(bold & tied, near, x)
    goal = jnp.where(projecting, 0, task.tol * model.column * worth / 2)
    end = descend(problem, x, y, piece, bold, goal, wanted)
    y = end.y * unit / worth
    return Found(end.x * size * model.column, y[:n], y[n:], end.status, end.iterations)


def _typical(low: Array, high: Array) -> Array:
    """The geometric mean of the limits that are finite and not 0."""
    sizes = jnp.abs(finite_part(jnp.concatenate([low, high])))
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1))
    return jnp.exp(divide(jnp.sum(logs), jnp.sum(jnp.sign(sizes))))
