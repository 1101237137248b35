"""The proximal method of multipliers, with Newton's method on the pieces.

A round starts from a point `x` and multipliers `y`. It minimises the objective, plus the softened
limits around `y`, plus `damping |d|^2 / 2`, over the move `d`. That function is strictly convex and
piecewise quadratic, so each Newton step is a solve on a face, and any number of limits can come and
go in one. Between rounds the errors are measured afresh from the data: once the face is right, the
rounds are iterative refinement. Dependent rows and singular Hessians need no care. If there is no
minimiser, the moves of `y` or of `x` tend to a certificate.

From a good guess the first round is bold: firm limits, hardly any damping and, on boxes and
sections, no line search. If that does not settle soon, it starts again with soft limits and much
damping, which harden and fade round by round.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import anywhere, divide, eps, largest, matmul, select, when
from jaxcd._core.status import Status
from jaxcd._kernels.portable import newton
from jaxcd._kernels.portable.certificates import (
    Problem,
    hides_a_slope,
    proves_empty,
    proves_endless,
)
from jaxcd._kernels.portable.limits import Corners, Softened, best_length, is_held
from jaxcd._kernels.portable.refinement import (
    Pace,
    allowance,
    beyond_rounding,
    carried_misfit,
    flushed,
    is_rounding,
    usual_softness,
)

_GOING = -1
_BOLD_STEPS = 12
_FIRM = 1e-3
_GENTLE = 1e-2
_MOST_ROUNDS = 50


class Outcome(NamedTuple):
    x: Array
    y: Array
    status: Array
    iterations: Array


class _Round(NamedTuple):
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


class _Search(NamedTuple):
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


State = tuple[_Round, _Search]


def descend(
    problem: Problem, x: Array, y: Array, piece: Array, bold: Array, goal: Array, wanted: Array
) -> Outcome:
    """Solve from a guess, if that is `wanted`. An error below `goal` in an entry also passes."""
    limits, zero, count = problem.limits, jnp.zeros_like(x), jnp.int32(0)
    usual = usual_softness(x)
    firm = _FIRM if problem.model.domain.is_polyhedral else usual
    pace = select(bold, Pace.starting(x, firm, usual), Pace.starting(x, _GENTLE, _GENTLE))
    ones, no = jnp.ones_like(y), jnp.bool_(False)
    status = jnp.where(wanted, jnp.int32(_GOING), Status.STALLED.value)
    first = _Round(x, y, jnp.full_like(problem.b, jnp.nan), ones, no, no, no, count, count, status)
    search = _Search(zero, zero, limits.corners, piece, pace, bold, count, count, no, ~no)

    def iterate(state: State) -> State:
        due = (state[0].status == _GOING) & state[1].ended
        fixed, search = when(due, lambda state: _next_round(problem, goal, *state), state)
        going = fixed.status == _GOING
        return fixed, when(going, lambda search: _step(problem, fixed, search, going), search)

    last, search = lax.while_loop(
        lambda state: anywhere(state[0].status == _GOING), iterate, (first, search)
    )
    return Outcome(last.x, last.y, last.status, search.total)


def _step(problem: Problem, fixed: _Round, search: _Search, going: Array) -> _Search:
    """One Newton step. The first of a round stays on the last round's face, and is taken whole."""
    model, pace, piece, n = problem.model, search.pace, search.piece, len(fixed.x)
    soft = Softened(problem.limits, fixed.y, search.room, pace.softness * fixed.shares)
    damping = newton.least_damping(model, pace.damping)
    stiffness = jnp.where(is_held(piece), 1 / soft.softness, 0)
    closing = fixed.wary & (search.steps == 0)
    force = jnp.where(closing, 0, search.force + damping * search.d)
    load = -(force + model.normals(soft.change(piece)))
    step = newton.solve(model, damping + stiffness[:n], stiffness[n:], load, going)
    convex = jnp.all(jnp.isfinite(step))
    step = jnp.where(convex, step, 0)
    w, searched = model.values(step), going & (search.steps > 0)
    if not model.domain.is_polyhedral:
        searched &= ~search.bold
    length = best_length(soft, piece, w, matmul(load, step), searched)

    soft = soft.moved(length * w)
    found = jnp.where(convex, soft.piece(), piece)
    change = soft.change(found)
    noise = 8 * eps(w) * (largest(change) + largest(step) / soft.softness)
    exact = jnp.all(jnp.abs(change - soft.change(piece)) <= noise + eps(w) * jnp.abs(fixed.y))
    steps = search.steps + convex.astype(jnp.int32)
    ended = convex & (
        (exact & (length == 1) & ~closing & (search.polished | ~fixed.careful))
        | (steps >= 30 + len(w))
    )
    ended |= (search.bold & (steps >= _BOLD_STEPS)) | (search.total >= _most_steps(problem))
    more = 10 * jnp.maximum(pace.damping, 8 * eps(w))
    return _Search(
        d=search.d + length * step,
        force=search.force + length * model.product(step),
        room=soft.room,
        piece=found,
        pace=pace._replace(damping=jnp.where(convex, pace.damping, more)),
        bold=search.bold & ~(exact & convex & (length == 1)),
        steps=steps,
        total=search.total + 1,
        polished=exact & (length == 1) & ~closing,
        ended=ended,
    )


def _most_steps(problem: Problem) -> int:
    if problem.model.hessian is None:
        return 300
    return 150 + 3 * len(problem.limits.corners.low)


def _next_round(problem: Problem, goal: Array, last: _Round, search: _Search) -> State:
    """Take the move, measure what is left, and judge it."""
    model, limits, n = problem.model, problem.limits, len(last.x)
    moved = (search.total > 0) & ~search.bold
    soft = Softened(limits, last.y, search.room, search.pace.softness * last.shares)
    d = jnp.where(moved, search.d, 0)
    y = jnp.where(moved, flushed(soft.multipliers(search.piece), last.y, last.number), last.y)
    x = _snapped(limits.corners, search.piece, flushed(last.x + d, last.x, last.number))
    misfit = carried_misfit(model, x, problem.b, last.misfit, d, last.number)
    force, terms, own = model.force(x, problem.q, misfit, y[n:])

    # Bounds hold exactly, and rows to their rounding.
    room, sizes = limits.corners.minus(model.values(x)), model.value_terms(x)
    is_row = jnp.arange(len(y)) >= n
    reach, sizes = jnp.where(is_row, allowance(sizes, last.calm), 0), jnp.where(is_row, sizes, 0)
    near = jax.tree.map(lambda gap: jnp.where(jnp.abs(gap) <= reach, 0, gap), room)
    least, most = limits.slopes(near)
    inside = (near.low <= 0) & (near.high >= 0)
    held = jnp.all(inside & (~is_row | ((least <= y) & (y <= most))))
    bound = jnp.clip(-force, least[:n], most[:n])
    terms += jnp.abs(bound)
    stationary = jnp.all(jnp.abs(force + bound) <= jnp.maximum(allowance(terms, last.calm), goal))

    dy, on_corner = y - last.y, is_held(search.piece) & (room.of(search.piece) == 0)
    y = jnp.concatenate([jnp.where(on_corner[:n] | (held & stationary), bound, y[:n]), y[n:]])
    force += y[:n]
    pace = select(moved, search.pace.after(d, last.shares * dy), search.pace)
    soft_rows, slow = pace.lags(search.pace)
    soft_rows, slow = soft_rows & ~held, slow & ~stationary

    # A large move may have left an error that large terms hide. One more round would show it.
    passed = (
        moved
        & held
        & stationary
        & ((largest(d) <= largest(x) / 64) | (last.calm > 0) | (largest(x) == 0))
    )
    # Multipliers of dependent rows can be huge and cancel, and would excuse any error.
    bloated = passed & ~last.deflated & (largest(y[n:]) > 64 * own) & (own > 0)
    passed &= ~bloated
    spent = (last.number >= _MOST_ROUNDS) | (search.total >= _most_steps(problem))
    status = jnp.where(spent | ~jnp.all(jnp.isfinite(force)), Status.STALLED.value, last.status)
    status = jnp.where(passed, Status.CONVERGED.value, status)

    def disprove(verdict: tuple[Array, Array]) -> tuple[Array, Array]:
        endless, nearly = proves_endless(problem, d, last.number)
        endless &= pace.drag * largest(d) > eps(x) * matmul(terms, jnp.abs(d))
        status = jnp.where(endless, Status.UNBOUNDED.value, verdict[0])
        if len(y) > n:
            status = jnp.where(
                proves_empty(problem, x, dy[n:], last.number), Status.INFEASIBLE.value, status
            )
        return status, nearly

    lagging = moved & ~passed & (soft_rows | slow)
    status, nearly = when(lagging, disprove, (status, jnp.bool_(False)))
    hidden = passed & hides_a_slope(problem, x)
    status = jnp.where(hidden, Status.STALLED.value, status)

    y, force = select(bloated, (0 * y, force - model.normals(y)), (y, force))
    quiet = moved & is_rounding(force, terms) & (held | is_rounding(pace.breach[None], x))
    shares = jnp.where(quiet, jnp.clip(divide(sizes, largest(x)), eps(x) ** 0.25, 1), 1)
    wary, calm = (
        moved & (search.steps > jnp.where(last.number == 1, _BOLD_STEPS, 3)) & ~quiet,
        jnp.where(quiet, last.calm + 1, 0),
    )
    careful = (calm >= 2) | (lagging & (~wary | nearly))
    # Far along a ray, rounding would hide it. So a move that is nearly one gets time to settle.
    patient = nearly & (last.number % 6 != 0)
    this = _Round(
        x, y, misfit, shares, wary, careful, last.deflated | bloated, last.number + 1, calm, status
    )
    return this, _Search(
        d=jnp.zeros_like(d),
        force=jnp.where(last.calm > 0, beyond_rounding(force, terms), force),
        room=jax.tree.map(lambda gap: jnp.where(jnp.abs(gap) <= reach / 2, 0, gap), room),
        piece=search.piece,
        pace=select(patient, pace, _next_pace(problem, this, search, pace, soft_rows, slow)),
        bold=search.bold & (search.total == 0),
        steps=jnp.int32(0),
        total=search.total,
        polished=jnp.bool_(False),
        ended=jnp.bool_(False),
    )


def _snapped(corners: Corners, piece: Array, x: Array) -> Array:
    """`x`, put on its bounds and kinks where it is within rounding of them."""
    n, unit = len(x), 8 * eps(x)
    held, inside = is_held(piece)[:n], jnp.clip(x, corners.low[:n], corners.high[:n])
    target = jnp.where(held, corners.of(piece)[:n], inside)
    reach = unit * jnp.where(held, largest(x), jnp.abs(x))
    return jnp.where(jnp.abs(x - target) <= reach, target, x)


def _next_pace(
    problem: Problem, this: _Round, search: _Search, pace: Pace, soft_rows: Array, slow: Array
) -> Pace:
    """Harden what lags, and by more after an easy round. A bold round that failed starts again."""
    x, moved = this.x, search.total > 0
    if problem.model.hessian is not None:  # only conjugate gradients mind hard limits
        easy = moved & ~this.wary
        soft_rows |= easy & (pace.softness > usual_softness(x))
        slow |= easy & (pace.damping > usual_softness(x))
    soft_rows &= (this.calm == 0) | (this.calm > 5)
    soft_rows &= ~this.wary | (pace.breach > pace.drag / 10)
    slow &= ~this.wary | (pace.drag > pace.breach / 10)
    factor = jnp.where(search.steps <= 2, eps(x) ** -0.2, jnp.asarray(10, x.dtype))
    pace = pace.tightened(soft_rows, slow, factor, x, this.y)
    return select(moved & search.bold, Pace.starting(x, _GENTLE, _GENTLE), pace)
