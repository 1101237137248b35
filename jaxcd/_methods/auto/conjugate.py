"""Projected conjugate gradients on a quadratic model.

Each iteration takes the Jacobi step on the cone of feasible directions, which tells which
constraints to keep and which to release, and adds the last direction to it with the
Fletcher-Reeves weight. On a fixed face that is the preconditioned conjugate gradient method. The
recurrence is not restarted when the face changes, so thousands of constraints can come and go
without losing its speed. A move that leaves the set is projected back, and shortened until the
model falls; at worst it stops on the first constraint in its way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._numerics import divide, eps, largest
from jaxcd._objectives.base import Operator
from jaxcd._sets.domain import Active, Domain
from jaxcd._sets.step import scaled_step


class Task(NamedTuple):
    """Minimise `g'd + d'Hd / 2` with `x + d` in the domain."""

    domain: Domain
    x: Array
    g: Array
    diagonal: Array  # positive, and near the diagonal of H
    goal: Array  # for each entry of the gradient on the face
    forcing: Array | float  # or stop when that gradient has shrunk by this factor


class Proposal(NamedTuple):
    """A feasible point `y = x + d`. `finished` is false if the search ran out of means."""

    y: Array
    d: Array
    slope: Array  # g'd, free of the rounding in the part of g that is normal to the face
    finished: Array


class _State(NamedTuple):
    d: Array
    g: Array
    p: Array
    norm: Array  # of the last Jacobi step, squared; 0 restarts the recurrence
    first: Array  # that norm at the start
    count: Array
    going: Array
    finished: Array


def conjugate_search(task: Task, product: Operator, budget: Array | int) -> Proposal:
    """Search for at most `budget` iterations."""
    room, metric = task.domain.around(task.x), task.diagonal
    zero = jnp.zeros_like(task.x)
    tiny = 16 * eps(zero)

    def iterate(state: _State) -> _State:
        d, g = state.d, state.g
        active = _active(room, d)
        jacobi = scaled_step(room.cone(active), zero, g, metric)
        z = jacobi.d
        norm = jnp.sum(metric * z * z)
        first = jnp.where(state.count == 0, norm, state.first)
        # The goal allows for the rounding of x, which is growing by d.
        met = jnp.all(metric * jnp.abs(z) <= task.goal + eps(z) * metric * jnp.abs(d))
        met |= norm <= task.forcing**2 * first
        held, rows = jacobi.bound != 0, jacobi.row != 0
        face = room.pinned(d, held, rows)
        kept = Active(active.lower | held, active.upper | held, active.lo | rows, active.hi | rows)
        p = z + divide(norm, state.norm) * state.p
        p = scaled_step(room.cone(kept), zero, -metric * p, metric).d
        # On this face the gradient acts as -metric z, which has no large normal part.
        descent = jnp.sum(metric * z * p)
        p = jnp.where(descent > 0.1 * norm, p, z)
        descent = jnp.where(descent > 0.1 * norm, descent, norm)
        h = product(p)
        curvature, reference = jnp.sum(p * h), jnp.sum(metric * p * p)
        flat = curvature <= tiny * reference
        length = jnp.where(met, 0, descent / jnp.maximum(curvature, eps(z) ** 0.7 * reference))
        y, change, blocked = _advance(face, product, metric, d, z, p, h, length)
        if room.has_rows:
            g = g + room.normals(jnp.where(room.lo == room.hi, jacobi.row, 0))
        sound = jacobi.solved & jnp.isfinite(length)
        finished = met | (flat & ~blocked)
        return _State(
            d=jnp.where(sound, y, d),
            g=g + change,
            p=p,
            norm=jnp.where(flat, 0, norm),
            first=first,
            count=state.count + 1,
            going=sound & ~finished & (state.count + 1 < budget),
            finished=sound & finished,
        )

    nothing = jnp.zeros((), zero.dtype)
    start = _State(
        zero, task.g, zero, nothing, nothing, jnp.int32(0), jnp.bool_(True), jnp.bool_(False)
    )
    end = lax.while_loop(lambda state: state.going, iterate, start)
    return propose(task, end.d, end.finished)


def propose(task: Task, d: Array, finished: Array) -> Proposal:
    """Turn a displacement into a point that lies exactly on the bounds it reached."""
    domain, x, g = task.domain, task.x, task.g
    below, above = d <= domain.lower - x, d >= domain.upper - x
    y = jnp.clip(x + d, domain.lower, domain.upper)
    y = jnp.where(below, domain.lower, jnp.where(above, domain.upper, y))
    if domain.has_rows:
        # The rows only see the rounding of d, but their multipliers would magnify it.
        limits = domain.pinned(y, below | above, jnp.zeros(domain.lo.shape, bool))
        settled = scaled_step(limits, y, jnp.zeros_like(y), jnp.ones_like(y))
        y = jnp.where(settled.solved, settled.y, y)
    slope = jnp.sum(g * d)
    if domain.has_rows:
        slope -= 4 * eps(d) * jnp.sum(domain.block_max(g) * domain.block_max(d))
    return Proposal(y, d, slope, finished)


def _active(room: Domain, d: Array) -> Active:
    return room.active(d)._replace(lower=d <= room.lower, upper=d >= room.upper)


def _advance(
    face: Domain,
    product: Operator,
    metric: Array,
    d: Array,
    z: Array,
    p: Array,
    h: Array,
    length: Array,
) -> tuple[Array, Array, Array]:
    """Move along `p` within the face: the new `d`, the change of gradient, and if it was bent."""
    y = d + length * p
    blocked = jnp.any((y < face.lower) | (y > face.upper))
    if face.is_polyhedral:
        blocked |= length > _room(face.rows(d), face.rows(p), face.lo, face.hi, face.lo < face.hi)

    def shorten(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length, _, _, count, _ = state
        limit = _room(d, p, face.lower, face.upper, True)
        if face.is_polyhedral:
            on = face.active(d)
            rows = _room(face.rows(d), face.rows(p), face.lo, face.hi, ~(on.lo | on.hi))
            limit = jnp.minimum(limit, rows)
        limit *= 1 + 8 * eps(d)
        length = jnp.maximum(length, jnp.where(count > 0, limit, 0))
        step = scaled_step(face, d, -length * metric * p, metric)
        change = product(step.d)
        good = jnp.sum(step.d * change) / 2 <= 0.9 * jnp.sum(metric * z * step.d)
        again = ~good & (length > limit) & (count < 100)
        y = jnp.where(step.solved, step.y, d)
        # No entry need move much further than the projection took it.
        useful = largest(divide(step.d, p))
        return jnp.minimum(length, useful) / 4, y, change, count + 1, again

    start = (length, y, length * h, jnp.int32(0), blocked)
    _, y, change, _, _ = lax.while_loop(lambda state: state[-1], shorten, start)
    return y, change, blocked


def _room(value: Array, speed: Array, low: Array, high: Array, counts: Array | bool) -> Array:
    """How long `value` can move at this speed before it meets a limit."""
    time = divide(jnp.where(speed > 0, high, low) - value, speed, jnp.inf)
    return jnp.min(jnp.where(counts, jnp.maximum(time, 0), jnp.inf), initial=jnp.inf)
