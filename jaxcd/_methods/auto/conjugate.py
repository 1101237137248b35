"""Projected conjugate gradients on a quadratic model.

Each iteration takes the Jacobi step on the cone of feasible directions, which tells which
constraints to keep and which to release, and adds the last direction to it with the
Fletcher-Reeves weight. On a fixed face that is the preconditioned conjugate gradient method. The
recurrence is not restarted when the face changes, so thousands of constraints can come and go
without losing its speed. A move that leaves the set is projected back, and shortened until the
model falls; at worst it stops on the first constraint in its way.

That costs a second product, and blocked moves come in runs. So after one, the next direction in a
box is projected before its product is taken, at the length that was best for the last.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest, matmul, select, when
from jaxcd._derivatives.linear import solve_form
from jaxcd._kernels import FaceSystem
from jaxcd._kernels.step import scaled_step, step_within
from jaxcd._objectives.base import Operator
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Active, Domain


class Search(NamedTuple):
    """Minimise `g'd + d'Hd / 2` over `room`, which holds 0."""

    room: Domain
    g: Array
    diagonal: Array  # positive, and near the diagonal of H
    goal: Array  # for each entry of the gradient on the face
    forcing: Array  # or stop when that gradient has shrunk by this factor


class _State(NamedTuple):
    d: Array
    g: Array
    p: Array
    stride: Array  # the best length of the last move if that was blocked, or 0
    norm: Array  # of the last Jacobi step, squared; 0 restarts the recurrence
    first: Array  # that norm at the start
    turns: Array
    going: Array
    finished: Array


def conjugate_search(task: Search, product: Operator, budget: Array | int) -> tuple[Array, Array]:
    """`d` after at most `budget` iterations, and whether the search got to its end."""
    room, metric = task.room, task.diagonal
    zero, unit = jnp.zeros_like(task.g), eps(task.g)

    def iterate(state: _State) -> _State:
        d, g = state.d, state.g
        equations = room.lo == room.hi
        on_rows = room.active(d)[2:] if room.is_polyhedral else (equations, equations)
        active = Active(d <= room.lower, d >= room.upper, *on_rows)
        jacobi = step_within(room.cone(active), g, metric)
        z = jacobi.d
        # On this face the gradient acts as -metric z, which has no large normal part.
        downhill = metric * z
        norm = matmul(downhill, z)
        first = jnp.where(state.turns == 0, norm, state.first)
        # The goal allows for the rounding of x, which is growing by d.
        met = jnp.all(jnp.abs(downhill) <= task.goal + 2 * unit * metric * jnp.abs(d))
        met |= norm <= task.forcing**2 * first
        p = z + divide(norm, state.norm) * _along_face(room, active, metric, state.p)
        way, target, aimed = _aim(room, d, p, downhill, state.stride)
        descent, h = matmul(downhill, way), product(way)
        curvature, reference = matmul(way, h), matmul(metric * way, way)
        flat = curvature <= 16 * unit * reference
        length = descent / jnp.maximum(curvature, unit**0.7 * reference)
        sound = jacobi.solved & jnp.isfinite(length)
        length = jnp.where(met | ~sound | (descent <= 0), 0, length)
        face = room.pinned(d, jacobi.bound != 0, jacobi.row != 0) if room.has_rows else room
        short = jnp.where(aimed & (length >= state.stride), 0, length)
        y, change, blocked = _advance(face, product, metric, d, downhill, way, h, short)
        y, change = select(short != length, (target, state.stride * h), (y, change))
        blocked |= aimed
        if room.has_rows:
            g = g + room.normals(jnp.where(equations, jacobi.row, 0))
        finished = met | (flat & ~blocked & (length > 0))
        return _State(
            d=jnp.where(sound, y, d),
            g=g + change,
            p=p,
            stride=jnp.where(blocked & ~flat, length, 0),
            norm=jnp.where(flat | (descent < 0.1 * norm), 0, norm),
            first=first,
            turns=state.turns + 1,
            going=sound & ~finished & (state.turns + 1 < budget),
            finished=sound & finished,
        )

    nothing = jnp.zeros((), zero.dtype)
    yes = jnp.bool_(True)
    start = _State(zero, task.g, zero, nothing, nothing, nothing, jnp.int32(0), yes, ~yes)
    end = lax.while_loop(lambda state: state.going, iterate, start)
    return end.d, end.finished


def _aim(
    room: Domain, d: Array, p: Array, downhill: Array, stride: Array
) -> tuple[Array, Array, Array]:
    """The direction to search, the point it reaches at `stride`, and whether a box has bent it."""
    if room.has_rows:
        return p, d, jnp.bool_(False)

    def bend(_: object) -> tuple[Array, Array, Array]:
        y = d + stride * p
        target = jnp.clip(y, room.lower, room.upper)
        way = jnp.where(target == y, p, (target - d) / stride)
        aimed = jnp.any(target != y) & (matmul(downhill, way) > 0)
        return jnp.where(aimed, way, p), target, aimed

    return when(stride > 0, bend, (p, d, jnp.bool_(False)))


def _along_face(room: Domain, active: Active, metric: Array, p: Array) -> Array:
    if not room.has_rows:
        return jnp.where(active.lower | active.upper, 0, p)
    if not room.is_polyhedral:
        weights = jnp.where(active.lower | active.upper, 0, 1 / metric)
        p, normal = jnp.where(weights == 0, 0, p), weights * room.normals(jnp.ones_like(room.lo))
        return p - weights * room.normals(divide(room.rows(p), room.rows(normal)))
    free, on_rows = ~(active.lower | active.upper), active.lo | active.hi
    return solve_form(
        FaceSystem(Form(metric), room, free, on_rows, metric * p, jnp.zeros_like(room.lo))
    )[0]


def _advance(
    face: Domain,
    product: Operator,
    metric: Array,
    d: Array,
    downhill: Array,
    p: Array,
    h: Array,
    length: Array,
) -> tuple[Array, Array, Array]:
    """Move along `p` within the face: the new `d`, the change of gradient, and if it was bent."""
    y = d + length * p
    blocked = jnp.any((y < face.lower) | (y > face.upper))
    to_rows = jnp.inf
    if face.is_polyhedral:
        on, speed = face.active(d), face.rows(p)
        speed = jnp.where(jnp.where(speed > 0, on.hi, on.lo), 0, speed)
        to_rows = _time_to_limit(face.rows(d), speed, face.lo, face.hi)  # type: ignore[assignment]
        blocked |= length > to_rows

    def shorten(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length, _, _, count, _ = state
        limit = _time_to_limit(d, p, face.lower, face.upper)
        limit = jnp.minimum(limit, to_rows) * (1 + 8 * eps(d))
        length = jnp.maximum(length, jnp.where(count > 0, limit, 0))
        step = scaled_step(face, d, -length * metric * p, metric)
        change = product(step.d)
        good = matmul(step.d, change / 2 - 0.9 * downhill) <= 0
        again = ~(good & step.solved) & (length > limit) & (count < 100)
        # Beyond the length at which the last entry met its limit, all lengths are alike.
        useful = largest(divide(step.d, p))
        y = jnp.where(step.solved, step.y, d)
        return jnp.minimum(length, useful) / 4, y, change, count + 1, again

    def bend(straight: tuple[Array, Array]) -> tuple[Array, Array]:
        start: tuple[Array, ...] = (length, *straight, jnp.int32(0), blocked)
        _, y, change, _, _ = lax.while_loop(lambda state: state[-1], shorten, start)
        return y, change

    return *when(blocked, bend, (y, length * h)), blocked


def _time_to_limit(value: Array, speed: Array, low: Array, high: Array) -> Array:
    """How long `value` can move at this speed before it meets a limit."""
    time = divide(jnp.where(speed > 0, high, low) - value, speed, jnp.inf)
    return jnp.maximum(jnp.min(time, initial=jnp.inf), 0)
