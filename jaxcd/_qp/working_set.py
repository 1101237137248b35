"""The dual active-set iteration of Goldfarb and Idnani, from any first working set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._qp.basis import Basis, exchange, express, factorise, from_slots
from jaxcd._qp.point import ACCEPTED, MAX_SHIFT, Point, refine
from jaxcd._qp.problem import Problem, normals

RUNNING, SOLVED, EMPTY, STALE = range(4)
MAX_FACTORISATIONS = 8


class State(NamedTuple):
    basis: Basis
    point: Point
    side: Array  # (m + k,) +1 at the upper limit, -1 at the lower, 0 off the working set
    queue: Array  # (m + k,) the sides of the rows that have yet to be put in the basis
    entering: Array  # (m + k,) the side of the one constraint whose multiplier is growing
    status: Array
    changes: Array


def _change(problem: Problem, tolerance: Array, state: State) -> State:
    """Add a constraint, drop one, reconcile dependent rows, or stop."""
    basis, point, side, queue, entering, _, changes = state
    m, size = problem.x.shape[0], side.shape[0]
    dtype = problem.x.dtype
    eps = jnp.finfo(dtype).eps
    index = jnp.arange(size, dtype=jnp.int32)
    equation = problem.limits[0] == problem.limits[1]

    loading = jnp.any(queue != 0)
    point = refine(problem, basis, side, point, tolerance, ~loading)
    multipliers = point.multipliers

    pull = jnp.where(equation, 0, -side * multipliers)
    wrong = pull > eps**2 * jnp.max(jnp.abs(multipliers))
    excess = jnp.maximum(point.gaps[0], -point.gaps[1])
    violated = (side == 0) & (excess > tolerance * point.rounding)
    rank = jnp.where(violated, 1, 0)
    rank = jnp.where(wrong, 2, rank)
    rank = jnp.where(entering != 0, 3, rank)
    rank = jnp.where(queue != 0, jnp.where(equation, 5, 4), rank)
    task = jnp.max(rank)
    score = jnp.where(loading, 1, jnp.where(wrong, pull, excess))
    chosen = lax.argmax(jnp.where(rank == task, score, -jnp.inf), 0, jnp.int32)
    this = index == chosen
    sides = jnp.where(point.gaps[1] < 0, 1, -1).astype(dtype)
    sign = jnp.where(queue != 0, queue, jnp.where(entering != 0, entering, sides))[chosen]
    gap = jnp.where(sign > 0, point.gaps[1], point.gaps[0])[chosen]
    accurate = point.error <= tolerance
    release = (task == 2) & accurate
    enter = ((task == 1) | (task == 3)) & accurate

    normal = normals(problem.C, this.astype(dtype))
    margin = jnp.where(loading, eps**-0.33, 16).astype(dtype)
    product, clear, spanned = express(basis, problem.C, normal, margin)
    free = basis.owner == size
    on_face = jnp.where(free, clear, 0)
    dependent = jnp.all(on_face == 0)
    weights = from_slots(basis, clear, size)

    full = jnp.maximum(-sign * gap, 0) / jnp.sum(on_face**2)
    falling = sign * side * jnp.where(equation, 0, weights)
    lengths = jnp.where(falling > 0, jnp.maximum(side * multipliers, 0) / falling, jnp.inf)
    partial = jnp.min(lengths)
    blocker = lax.argmax(jnp.where(lengths == partial, falling, -1), 0, jnp.int32)

    relation = weights - this.astype(dtype)
    reach = relation * point.play
    total = jnp.sum(jnp.abs(reach))
    conflict = -sign * (gap + jnp.sum(relation * point.shift))
    reconcile = enter & dependent & (conflict <= MAX_SHIFT / 2 * total) & (total > 0)
    share = reach / total
    move = jnp.where(reconcile, gap * share * (point.play / total) / jnp.sum(share**2), 0)

    add = ~dependent & (loading | (enter & (full <= partial)))
    blocked = enter & ~reconcile & ~add & (partial < jnp.inf)
    stuck = enter & ~reconcile & ~add & ~blocked
    drop = release | blocked
    leaving = jnp.where(release, chosen, blocker)
    slot = lax.argmax(
        jnp.where(drop, (basis.owner == leaving).astype(dtype), jnp.abs(on_face)), 0, jnp.int32
    )
    product = jnp.where(free & ~loading, clear, product)
    new_basis = exchange(basis, problem.metric, product, slot, chosen, add, drop, size)

    side = jnp.where(add & this, sign, jnp.where(drop & (index == leaving), 0, side))
    entering = jnp.where(blocked & this, sign, 0)
    moved = multipliers - jnp.where(blocked, sign * partial * relation, 0)
    moved = jnp.where((side != 0) | (entering != 0) | loading, moved, 0)
    force = point.force + jnp.where(blocked & dependent, 0, normals(problem.C, moved - multipliers))
    miss = jnp.where(add & this & ~loading, gap, point.miss + move)
    point = point._replace(multipliers=moved, shift=point.shift + move, force=force, miss=miss)

    status = jnp.where(task == 0, SOLVED, RUNNING)
    status = jnp.where(stuck, jnp.where(spanned & dependent, EMPTY, STALE), status)
    status = jnp.where(loading | accurate, status, STALE).astype(jnp.int32)
    return State(new_basis, point, side, jnp.where(this, 0, queue), entering, status, changes + 1)


def search(problem: Problem, side: Array, wanted: Array) -> State:
    """Solve the problem from the working set `side`, unless it is not `wanted`."""
    m, size = problem.x.shape[0], side.shape[0]
    dtype = problem.x.dtype
    is_bound = jnp.arange(size) < m
    zeros, none = jnp.zeros(m, dtype), jnp.zeros(size, dtype)
    origin = Point(
        problem.x, zeros, none, none, zeros, none, problem.room, none, none, jnp.zeros((), dtype)
    )

    def unfinished(carry: tuple[State, Array]) -> Array:
        state, count = carry
        return (
            wanted
            & ((state.status == STALE) | (state.status == RUNNING))
            & (count < MAX_FACTORISATIONS)
        )

    def attempt(carry: tuple[State, Array]) -> tuple[State, Array]:
        last, count = carry
        tolerance = ACCEPTED * (1 + count).astype(dtype)
        state = State(
            factorise(problem.metric, last.side[:m] != 0, size),
            origin,
            jnp.where(is_bound, last.side, 0),
            jnp.where(is_bound, 0, last.side),
            none,
            jnp.int32(RUNNING),
            last.changes,
        )
        state = lax.while_loop(
            lambda s: (s.status == RUNNING) & (s.changes < last.changes + 4 * size + 40),
            lambda s: _change(problem, tolerance, s),
            state,
        )
        return state, count + 1

    basis = Basis(jnp.zeros((m, m), dtype), jnp.zeros(m, jnp.int32))
    start = State(basis, origin, side, none, none, jnp.int32(STALE), jnp.int32(0))
    return lax.while_loop(unfinished, attempt, (start, jnp.int32(0)))[0]
