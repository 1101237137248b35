"""Between two rounds of the method of multipliers: measure the errors, judge, and set the pace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, largest, matmul, select, when
from jaxcd._core.status import Status
from jaxcd._kernels.portable import certificates, refinement
from jaxcd._kernels.portable.certificates import Problem
from jaxcd._kernels.portable.limits import Corners, Softened, is_held
from jaxcd._kernels.portable.refinement import Pace, allowance, flushed, is_rounding

GENTLE = 1e-2
"""The softness and the damping of a start that is not bold."""

BOLD_STEPS = 12
_MOST_ROUNDS = 50


class Round(NamedTuple):
    """What stays the same during a round."""

    x: Array
    y: Array
    misfit: Array
    shares: Array  # of the softness, for each value
    wary: Array  # whether the last round took many steps
    careful: Array  # whether its last step must be refined by another
    deflated: Array  # whether the multipliers have been started again
    number: Array
    calm: Array  # how many rounds running have found little but rounding
    status: Array


class Search(NamedTuple):
    """What a Newton step changes."""

    d: Array
    force: Array  # the gradient at `x + d`, plus the normals times `y`
    room: Corners
    piece: Array
    pace: Pace
    bold: Array
    steps: Array  # in this round
    total: Array
    polished: Array  # whether the last step was exact
    ended: Array


class _Errors(NamedTuple):
    """How far a point and its multipliers are from optimal."""

    y: Array  # with the best multiplier for each entry that is on its corner
    force: Array
    terms: Array  # of the force
    own: Array  # those that come from the objective
    room: Corners  # 0 where it is rounding
    sizes: Array  # the terms of each row, and 0 for entries
    held: Array  # whether the limits hold, and allow the multipliers
    stationary: Array


def most_steps(problem: Problem) -> int:
    """The limit on Newton steps in all rounds together."""
    return 300 if problem.model.hessian is None else 150 + 3 * len(problem.limits.corners.low)


def most_in_round(y: Array) -> int:
    """The limit on Newton steps in one round, for these multipliers."""
    return 30 + len(y)


def next_round(problem: Problem, goal: Array, last: Round, search: Search) -> tuple[Round, Search]:
    """Take the move, unless it is from a bold round that failed, and prepare the next search."""
    model, n, number = problem.model, len(last.x), last.number
    moved = (search.total > 0) & ~search.bold
    soft = Softened(problem.limits, last.y, search.room, search.pace.softness * last.shares)
    d = jnp.where(moved, search.d, 0)
    y = jnp.where(moved, flushed(soft.multipliers(search.piece), last.y, number), last.y)
    x = _snapped(problem.limits.corners, search.piece, flushed(last.x + d, last.x, number), number)
    misfit = refinement.carried_misfit(model, x, problem.b, last.misfit, d, number)
    errors, dy = _measure(problem, x, y, misfit, search.piece, last.calm, goal), y - last.y
    pace = select(moved, search.pace.after(d, last.shares * dy), search.pace)
    soft_rows, slow = pace.lags(search.pace)
    soft_rows, slow = soft_rows & ~errors.held, slow & ~errors.stationary

    # A large move may have left an error that large terms hide. One more round would show it.
    trusted = (largest(d) <= largest(x) / 64) | (last.calm > 0) | (largest(x) == 0)
    passed = moved & errors.held & errors.stationary & trusted
    # Multipliers of dependent rows can be huge and cancel, and would excuse any error.
    bloated = largest(y[n:]) > 64 * largest(model.normals(errors.y))
    # With more limits held than entries, they are dependent for certain, and one entry can tell.
    crowded = jnp.sum(is_held(search.piece), dtype=jnp.int32) > n
    bloated |= crowded & jnp.any((errors.terms > 1024 * errors.own) & (errors.own > 0))
    bloated &= passed & ~last.deflated
    y, force = errors.y, errors.force
    y, force = select(bloated, (0 * y, force - model.normals(y)), (y, force))
    passed &= ~bloated
    spent = (number >= _MOST_ROUNDS) | (search.total >= most_steps(problem))
    status = jnp.where(spent | ~jnp.all(jnp.isfinite(force)), Status.STALLED.value, last.status)
    status = jnp.where(passed, Status.CONVERGED.value, status)
    hidden = passed & certificates.hides_a_slope(model, problem.q, x)
    status = jnp.where(hidden, Status.STALLED.value, status)

    def disprove(verdict: tuple[Array, Array]) -> tuple[Array, Array]:
        endless, nearly = certificates.proves_endless(problem, d, number)
        endless &= pace.drag * largest(d) > eps(x) * matmul(errors.terms, jnp.abs(d))
        status = jnp.where(endless, Status.UNBOUNDED.value, verdict[0])
        empty = len(y) > n and certificates.proves_empty(problem, x, dy[n:], number)
        return jnp.where(empty, Status.INFEASIBLE.value, status), nearly

    lagging = moved & ~passed & (soft_rows | slow)
    status, nearly = when(lagging, disprove, (status, jnp.bool_(False)))

    quiet = moved & is_rounding(force, errors.terms) & (errors.held | is_rounding(pace.breach, x))
    wary = moved & ~quiet & (search.steps > jnp.where(number == 1, BOLD_STEPS, 3))
    calm = jnp.where(quiet, last.calm + 1, 0)
    # What is left of a clash between dependent rows should fall on those with large terms.
    shares = jnp.where(quiet, jnp.clip(divide(errors.sizes, largest(x)), eps(x) ** 0.25, 1), 1)
    careful = (calm >= 2) | (lagging & (~wary | nearly))
    this = Round(
        x, y, misfit, shares, wary, careful, last.deflated | bloated, number + 1, calm, status
    )
    # Far along a ray, rounding would hide it. So a move that is nearly one gets time to settle.
    patient = nearly & (number % 6 != 0)
    noise = (last.calm > 0) & (jnp.abs(force) <= 2 * eps(x) * errors.terms)
    return this, Search(
        d=jnp.zeros_like(d),
        force=jnp.where(noise, 0, force),
        room=errors.room,
        piece=search.piece,
        pace=select(patient, pace, _next_pace(problem, this, search, pace, soft_rows, slow)),
        bold=search.bold & (search.total == 0),
        steps=jnp.int32(0),
        total=search.total,
        polished=jnp.bool_(False),
        ended=jnp.bool_(False),
    )


def _snapped(corners: Corners, piece: Array, x: Array, number: Array) -> Array:
    """`x`, put on its bounds and kinks where it is within rounding of them.

    At a tie, nothing holds an entry there. The first rounds try it there all the same.
    """
    n, unit = len(x), 8 * eps(x)
    held, target = is_held(piece)[:n], jnp.clip(x, corners.low[:n], corners.high[:n])
    near = jnp.where(number < 5, 8 * unit * largest(x), 0)
    for corner in jax.tree.leaves(corners):
        target = jnp.where(jnp.abs(x - corner[:n]) <= near, corner[:n], target)
    target = jnp.where(held, corners.of(piece)[:n], target)
    reach = jnp.maximum(near, unit * jnp.where(held, largest(x), jnp.abs(x)))
    return jnp.where(jnp.abs(x - target) <= reach, target, x)


def _measure(
    problem: Problem, x: Array, y: Array, misfit: Array, piece: Array, calm: Array, goal: Array
) -> _Errors:
    """The default test of optimality. Bounds must hold exactly, and rows to their rounding."""
    model, limits, n = problem.model, problem.limits, len(x)
    force, terms, own = model.force(x, problem.q, misfit, y[n:])
    room, is_row = limits.corners.minus(model.values(x)), jnp.arange(len(y)) >= n
    sizes = model.value_terms(x)
    reach, sizes = jnp.where(is_row, allowance(sizes, calm), 0), jnp.where(is_row, sizes, 0)

    def closed(reach: Array) -> Corners:
        return jax.tree.map(lambda gap: jnp.where(jnp.abs(gap) <= reach, 0, gap), room)

    near = closed(reach)
    least, most = limits.slopes(near)
    held = jnp.all((near.low <= 0) & (near.high >= 0) & (~is_row | ((least <= y) & (y <= most))))
    bound = jnp.clip(-force, least[:n], most[:n])
    terms += jnp.abs(bound)
    stationary = jnp.all(jnp.abs(force + bound) <= jnp.maximum(allowance(terms, calm), goal))
    on_corner = is_held(piece) & (room.of(piece) == 0)
    bound = jnp.where(on_corner[:n] | (held & stationary), bound, y[:n])
    y = jnp.concatenate([bound, y[n:]])
    return _Errors(y, force + bound, terms, own, closed(reach / 2), sizes, held, stationary)


def _next_pace(
    problem: Problem, this: Round, search: Search, pace: Pace, soft_rows: Array, slow: Array
) -> Pace:
    """Harden what lags: by more after an easy round, and only the worse part after a hard one."""
    x, moved = this.x, search.total > 0
    if problem.model.hessian is not None:  # only conjugate gradients mind hard limits
        easy, usual = moved & ~this.wary, refinement.usual_softness(x)
        soft_rows |= easy & (pace.softness > usual)
        slow |= easy & (pace.damping > usual)
    soft_rows &= (this.calm == 0) | (this.calm > 5)
    soft_rows &= ~this.wary | (pace.breach > pace.drag / 10)
    slow &= ~this.wary | (pace.drag > pace.breach / 10)
    factor = jnp.where(search.steps <= 2, eps(x) ** -0.2, jnp.asarray(10, x.dtype))
    pace = pace.tightened(soft_rows, slow, factor, x, this.y)
    # A round that ran out of steps was too hard.
    lost = search.bold | (search.steps >= most_in_round(this.y))
    return select(moved & lost, Pace.starting(x, GENTLE, GENTLE), pace)
