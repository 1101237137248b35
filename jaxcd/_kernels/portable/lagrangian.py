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

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import anywhere, eps, largest, matmul, select, when
from jaxcd._core.status import Status
from jaxcd._kernels.portable import newton
from jaxcd._kernels.portable.certificates import Problem
from jaxcd._kernels.portable.limits import Softened, best_length, is_held
from jaxcd._kernels.portable.refinement import Pace, usual_softness
from jaxcd._kernels.portable.rounds import (
    BOLD_STEPS,
    GENTLE,
    Round,
    Search,
    most_in_round,
    most_steps,
    next_round,
)

_GOING = -1

State = tuple[Round, Search]


class Outcome(NamedTuple):
    x: Array
    y: Array
    status: Array
    iterations: Array


def descend(
    problem: Problem, x: Array, y: Array, piece: Array, bold: Array, goal: Array, wanted: Array
) -> Outcome:
    """Solve from a guess, if that is `wanted`. An error below `goal` in an entry also passes."""
    limits, zero, count = problem.limits, jnp.zeros_like(x), jnp.int32(0)
    usual = usual_softness(x)
    if x.dtype == jnp.float64 and not problem.model.domain.has_rows:
        # Stiffness then only adds to the diagonal, and there are digits to spare.
        usual = eps(x) ** 0.75
    pace = select(bold, Pace.starting(x, usual, usual), Pace.starting(x, GENTLE, GENTLE))
    ones, no = jnp.ones_like(y), jnp.bool_(False)
    status = jnp.where(wanted, jnp.int32(_GOING), Status.STALLED.value)
    first = Round(x, y, jnp.full_like(problem.b, jnp.nan), ones, no, no, no, count, count, status)
    search = Search(zero, zero, limits.corners, piece, pace, bold, count, count, no, ~no)

    def iterate(state: State) -> State:
        due = (state[0].status == _GOING) & state[1].ended
        fixed, search = when(due, lambda state: next_round(problem, goal, *state), state)
        going = fixed.status == _GOING
        return fixed, when(going, lambda search: _step(problem, fixed, search, going), search)

    last, search = lax.while_loop(
        lambda state: anywhere(state[0].status == _GOING), iterate, (first, search)
    )
    return Outcome(last.x, last.y, last.status, search.total)


def _step(problem: Problem, fixed: Round, search: Search, going: Array) -> Search:
    """One Newton step. The first of a round stays on the last round's face, and is taken whole.

    After a hard round that could lead far away, so it only closes the gaps to that face.
    """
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
    polished = convex & exact & (length == 1) & ~closing
    ended = (polished & (search.polished | ~fixed.careful)) | (steps >= most_in_round(w))
    ended |= (search.bold & (steps >= BOLD_STEPS)) | (search.total >= most_steps(problem))
    more = 10 * jnp.maximum(pace.damping, 8 * eps(w))
    return Search(
        d=search.d + length * step,
        force=search.force + length * model.product(step),
        room=soft.room,
        piece=found,
        pace=pace._replace(damping=jnp.where(convex, pace.damping, more)),
        bold=search.bold & ~polished,
        steps=steps,
        total=search.total + 1,
        polished=polished,
        ended=ended,
    )
