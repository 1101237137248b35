"""The dual active-set iteration of Goldfarb and Idnani, from any first working set.

The point is always the minimiser on the working set. Multipliers of the wrong sign are released
first, which makes any start dual feasible; then violated constraints enter until none is left.

At a degenerate vertex a constraint can be violated only by the rounding of those it depends on.
If another of them rounds more coarsely, that one leaves the working set and keeps its multiplier,
as it is still active. Otherwise the violation is excused until the next change. So bounds hold
exactly, and the error falls on the rows that are large enough to bear it.

A step far smaller than x resolves more finely than the rows at x are known, and may find them in
conflict. Those rows are widened for good, since a search on an empty set would go round in circles.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._kernels.portable.qp.basis import Basis, exchange, factorise, from_slots, load, split
from jaxcd._kernels.portable.qp.point import Point, origin, refine
from jaxcd._kernels.portable.qp.problem import Problem, best, normals

RUNNING, STALE, SOLVED, EMPTY = range(4)
# What a constraint needs, least urgent first. One that made another leave resumes entering.
NOTHING, ENTER, RELEASE, RESUME, LOAD, LOAD_EQUATION = range(6)

TOLERANCE = 8.0  # roundings; each new factorisation allows half as many more
MAX_FACTORISATIONS = 5
# With fewer rows or variables, loading rows one by one costs less than compiling a faster way.
MIN_BULK_SIZE = 300


class State(NamedTuple):
    basis: Basis
    point: Point
    side: Array  # (m + k,) +1 at the upper limit, -1 at the lower, 0 off the working set
    queued: Array  # (m + k,) the rows of the working set that are not yet in the basis
    excused: Array  # (m + k,) violated only by the rounding of the constraints it depends on
    entering: Array  # the constraint for which the last change made room, or -1
    status: Array
    changes: Array


def _equations(problem: Problem, point: Point) -> Array:
    return (problem.limits[0] == problem.limits[1]) & (point.widening == 0)


def _choose(problem: Problem, tolerance: Array, state: State, point: Point) -> tuple[Array, ...]:
    """The constraint to attend to, its need, its side, its violation and its multiplier."""
    side, multipliers = state.side, point.multipliers
    eps = jnp.finfo(side.dtype).eps
    equation = _equations(problem, point)
    below, above = point.gaps
    excess = jnp.maximum(below, -above)
    violated = (side == 0) & ~state.excused & (excess > tolerance * point.rounding)
    slack = jnp.where(multipliers > 0, above, -below) > 4 * tolerance * point.rounding
    wrong = jnp.where(side == 0, slack, side * multipliers < 0) & ~equation
    wrong &= jnp.abs(multipliers) > eps**2 * point.scale

    entering = jnp.arange(side.shape[0], dtype=jnp.int32) == state.entering
    need = jnp.where(wrong, RELEASE, jnp.where(violated, ENTER, NOTHING))
    need = jnp.where(entering & (violated | (multipliers != 0)), RESUME, need)
    need = jnp.where(state.queued, jnp.where(equation, LOAD_EQUATION, LOAD), need)
    # An inequality resumes on the side of its multiplier, wherever rounding has moved the point.
    upper = jnp.where(entering & ~equation & (multipliers != 0), multipliers > 0, above < 0)
    score = jnp.where(need == RELEASE, jnp.abs(multipliers), jnp.where(upper, -above, below))
    score = jnp.where(state.queued, 0, score)
    sign = jnp.where(upper, 1, -1).astype(side.dtype)
    return best((need.astype(side.dtype), score), sign, multipliers)


def _change(problem: Problem, tolerance: Array, state: State) -> State:
    """Add a constraint, drop one, excuse one, widen some, or stop."""
    basis, side = state.basis, state.side
    size, dtype = side.shape[0], side.dtype
    has_rows = problem.C.shape[0] > 0
    index = jnp.arange(size, dtype=jnp.int32)
    equation = _equations(problem, state.point)

    loading = jnp.any(state.queued) if has_rows else jnp.bool_(False)
    point = refine(problem, basis, side, state.point, tolerance, ~loading)
    accurate = point.error <= tolerance
    chosen, need, violation, sign, multiplier = _choose(problem, tolerance, state, point)
    this = index == chosen
    release = accurate & (need == RELEASE)
    enter = accurate & ((need == ENTER) | (need == RESUME))

    normal = normals(problem.C, this.astype(dtype))
    margin = jnp.where(loading, jnp.finfo(dtype).eps ** -0.33, 16).astype(dtype)
    parts = split(basis, problem.C, normal, margin)
    free = basis.owner == size
    on_face = jnp.where(free, parts.clear, 0)
    pivot_slot, pivot = best((jnp.abs(on_face),))
    dependent = pivot == 0 if has_rows else jnp.bool_(False)

    # As the multiplier of the chosen constraint grows by t, all of them change by -t relation.
    # It is satisfied at t = full, unless another multiplier reaches 0 first, at t = partial.
    relation = sign * (from_slots(basis, parts.clear, size) - this.astype(dtype))
    falling = jnp.where(equation, 0, side * relation)
    lengths = jnp.where(falling > 0, jnp.maximum(side * point.multipliers, 0) / falling, jnp.inf)
    blocker, partial, _ = best((-lengths, falling))
    partial = -partial
    full = violation / jnp.sum(on_face**2)
    unblocked = partial == jnp.inf

    # A dependent constraint inherits the rounding of those it depends on.
    reach = jnp.abs(relation) * point.rounding
    reach = jnp.where(this | (index >= free.shape[0]), reach, 0)  # a working bound is exact
    loosest, _ = best((jnp.where(this, 2 * reach, reach),))
    noise = enter & dependent & (violation <= tolerance * jnp.sum(reach))
    excuse = noise & (loosest == chosen)

    add = ~dependent & (loading | (enter & (full <= partial)))
    blocked = enter & ~noise & ~add & ~unblocked
    stuck = enter & ~noise & ~add & unblocked

    # With nothing to drop, the relation is Farkas's proof that the set is empty, unless the
    # conflict is within the rounding of the rows at y. Then they are widened to resolve it.
    play = jnp.abs(relation) * point.play
    conflict = violation / jnp.sum(play) + jnp.sum(play * point.widening) / jnp.sum(play)
    widen = stuck & dependent & (conflict <= tolerance)
    empty = dependent & ~jnp.any(parts.outside)
    widened = widen & (play > 0)
    widening = jnp.where(widened, jnp.maximum(point.widening, 1.5 * conflict), point.widening)
    side = jnp.where(widened & (side != 0), -jnp.sign(relation), side)

    leaving = jnp.where(release, chosen, jnp.where(noise, loosest, blocker))
    leaving = jnp.where(release | blocked | (noise & ~excuse), leaving, -1)
    slot, drop = best(((basis.owner == leaving).astype(dtype),))
    drop = drop > 0
    slot = jnp.where(add, pivot_slot, slot)

    product = jnp.where(free & ~loading, parts.clear, parts.product)
    vectors = exchange(basis, problem.metric, product, free, slot, add, drop)
    owner = jnp.where(basis.owner == leaving, size, basis.owner)
    owner = jnp.where(add & (index[: owner.shape[0]] == slot), chosen, owner)
    side = jnp.where(this & add & ~loading, sign, side)
    side = jnp.where((index == leaving) | (this & loading & ~add), 0, side)

    multipliers = point.multipliers - jnp.where(blocked, partial * relation, 0)
    multipliers = jnp.where((index == leaving) & ~noise, 0, multipliers)
    force = point.force + jnp.where(blocked & ~dependent, sign * partial * parts.rest, 0)
    force -= jnp.where(release, multiplier * normal, 0)

    status = jnp.where(need == NOTHING, SOLVED, RUNNING)
    status = jnp.where(stuck & ~widen, jnp.where(empty, EMPTY, STALE), status)
    return State(
        Basis(vectors, owner),
        point._replace(multipliers=multipliers, widening=widening, force=force),
        side,
        state.queued & ~this,
        excuse & (state.excused | this),
        jnp.where(drop & ~release, chosen, -1),
        jnp.where(accurate, status, STALE).astype(jnp.int32),
        state.changes + 1,
    )


class Outcome(NamedTuple):
    """Where the search ended, in balanced units."""

    y: Array
    d: Array
    multipliers: Array
    side: Array
    status: Array
    changes: Array
    factorisations: Array


def search(problem: Problem, side: Array, wanted: Array) -> Outcome:
    """Solve the problem from the working set `side`, unless it is not `wanted`.

    When refinement stalls or the changes run out, the working set reached is factorised afresh.
    """
    m, size = problem.x.shape[0], side.shape[0]
    eps = jnp.finfo(side.dtype).eps

    def unfinished(last: Outcome) -> Array:
        return wanted & (last.status < SOLVED) & (last.factorisations < MAX_FACTORISATIONS)

    def attempt(last: Outcome) -> Outcome:
        tolerance = TOLERANCE * (1 + last.factorisations.astype(side.dtype) / 2)
        active = last.side != 0
        basis = factorise(problem.metric, active[:m], size)
        queued = active & (jnp.arange(size) >= m)
        if min(problem.C.shape) >= MIN_BULK_SIZE:
            # Later attempts load every row with pivoting, which is slower and more accurate.
            first = last.factorisations == 0
            basis, left = load(basis, problem.C, queued & first)
            queued = jnp.where(first, left, queued)
        start = State(
            basis,
            origin(problem),
            last.side,
            queued,
            jnp.zeros(size, bool),
            jnp.int32(-1),
            jnp.int32(RUNNING),
            jnp.int32(0),
        )
        end = lax.while_loop(
            lambda state: (state.status == RUNNING) & (state.changes < 8 * size + 100),
            lambda state: _change(problem, tolerance, state),
            start,
        )
        y, d, multipliers = end.point[:3]
        multipliers = jnp.where(jnp.abs(multipliers) > eps**2 * end.point.scale, multipliers, 0)
        return Outcome(
            y,
            d,
            multipliers,
            end.side,
            end.status,
            last.changes + end.changes,
            last.factorisations + 1,
        )

    zero = jnp.int32(0)
    start = Outcome(*origin(problem)[:3], side, jnp.int32(STALE), zero, zero)
    return lax.while_loop(unfinished, attempt, start)
