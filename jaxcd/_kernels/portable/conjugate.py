"""Projected conjugate gradients on a quadratic that is known by its products alone.

Each iteration takes the Jacobi step on the cone of feasible directions, which tells which
constraints to keep and which to release, and adds the last direction to it with the
Fletcher-Reeves weight. On a fixed face that is the preconditioned conjugate gradient method. On
boxes and sections the recurrence is not restarted when the face changes, so thousands of
constraints can come and go without losing its speed. A move stays on one side of each kink. If it
leaves the set it is projected back, and shortened until the objective falls; at worst it stops on
the first constraint in its way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, finite_part, largest, matmul
from jaxcd._core.tree import replace
from jaxcd._linalg.krylov import Operator
from jaxcd._sets.domain import Active, Domain

Step = Callable[[Domain, Array, Array], tuple[Array, Array]]
"""`step(domain, q, h)` minimises `q'd + d' diag(h) d / 2` plus the kinks, on a set that holds 0.

It returns `d`, which is NaN after a failure, and the multipliers of the rows.
"""


class Search(NamedTuple):
    """Where a search ended. It `finished` if it met its goal, or found a `flat` way downhill."""

    x: Array
    row: Array
    finished: Array
    flat: Array
    iterations: Array


class _State(NamedTuple):
    end: Search
    g: Array  # less the part that the equations are known to take
    paid: Array  # the multipliers of that part
    p: Array
    norm: Array  # of the last Jacobi step, squared; 0 restarts the recurrence
    first: Array  # that norm at the start
    going: Array


def conjugate_search(
    product: Operator,
    diagonal: Array,
    gradient: Array,
    domain: Domain,
    x: Array,
    step: Step,
    budget: Any,
    forcing: Any = 0.0,
    goal: Any = 0.0,
) -> Search:
    """Descend from a feasible `x`, where the objective has this `gradient`.

    `product` applies the Hessian, and `diagonal` is a positive estimate of its diagonal. The search
    ends after `budget` iterations, or when the projected gradient has fallen to `forcing` times its
    first size, or is within `goal` in every entry.
    """
    unit, equations = eps(x), domain.lo == domain.hi

    def iterate(state: _State) -> _State:
        x, g, count = state.end.x, state.g, state.end.iterations
        cone, slope, owed = _cone(domain, x)
        z, row = step(cone, g + slope, diagonal)
        # On this face the gradient acts as -diagonal z, which has no large normal part.
        downhill = diagonal * z
        norm = matmul(downhill, z)
        first = jnp.where(count == 0, norm, state.first)
        met = jnp.all(jnp.abs(downhill) <= goal + 2 * unit * diagonal * jnp.abs(x))
        met |= norm <= forcing**2 * first
        p = z + divide(norm, state.norm) * _along_face(cone, diagonal, state.p)
        descent, h = matmul(downhill, p), product(p)
        curvature, reference = matmul(p, h), matmul(diagonal * p, p)
        flat = curvature <= 16 * unit * reference
        length = descent / jnp.maximum(curvature, unit**0.7 * reference)
        sound = jnp.isfinite(length) | met
        length = jnp.where(met | ~sound | (descent <= 0), 0, length)
        face = _face(domain, x, z, row, owed)
        y, change, blocked = _advance(face, product, step, diagonal, x, downhill, p, h, length)
        flat &= sound & ~blocked & (length > 0)
        taken = jnp.where(equations, row, 0)
        restart = flat | (descent < 0.1 * norm) | (blocked & domain.is_polyhedral)
        return _State(
            end=Search(
                jnp.where(sound, y, x), state.paid + owed + row, met | flat, flat, count + 1
            ),
            g=g + change + (domain.normals(taken) if domain.has_rows else 0),
            paid=state.paid + taken,
            p=p,
            norm=jnp.where(restart, 0, norm),
            first=first,
            going=sound & ~met & ~flat & (count + 1 < budget),
        )

    zero, rows, no = jnp.zeros((), x.dtype), jnp.zeros_like(domain.lo), jnp.bool_(False)
    end = Search(x, rows, no, no, jnp.int32(0))
    start = _State(end, gradient, rows, jnp.zeros_like(x), zero, zero, jnp.asarray(budget > 0))
    return lax.while_loop(lambda state: state.going, iterate, start).end


def _cone(domain: Domain, x: Array) -> tuple[Domain, Array, Array]:
    """The directions from `x`, with the kinks at `x`; the slope of the others; the prices in it."""
    equations = domain.lo == domain.hi
    on_rows = domain.active(x)[2:] if domain.is_polyhedral else (equations, equations)
    cone = domain.cone(Active(x <= domain.lower, x >= domain.upper, *on_rows))
    slope, owed = jnp.zeros_like(x), jnp.zeros_like(domain.lo)
    if domain.weight is not None:
        slope = domain.weight * jnp.sign(x - domain.kink)
        cone = replace(cone, weight=domain.weight - jnp.abs(slope), kink=jnp.zeros_like(x))
    if domain.price is not None:
        owed = jnp.where(~on_rows[1] & (domain.rows(x) > domain.hi), finite_part(domain.price), 0)
        slope, cone = slope + domain.normals(owed), replace(cone, price=domain.price)
    return cone, slope, owed


def _face(domain: Domain, x: Array, z: Array, row: Array, owed: Array) -> Domain:
    """Where a move along `z` may go: on the constraints that hold it, and one side of each kink."""
    lower, upper, lo, hi = domain.lower, domain.upper, domain.lo, domain.hi
    if domain.weight is not None:
        side = jnp.where(domain.weight > 0, jnp.where(x == domain.kink, z, x - domain.kink), 0)
        lower = jnp.where(side > 0, jnp.maximum(lower, domain.kink), lower)
        upper = jnp.where(side < 0, jnp.minimum(upper, domain.kink), upper)
    held = row != 0
    if domain.price is not None:
        over = (owed > 0) | ((row >= domain.price) & (row > 0))
        lo, hi = jnp.where(over, hi, lo), jnp.where(over | (domain.price == 0), jnp.inf, hi)
        held &= ~over
    face = Domain(lower, upper, lo, hi, domain.matrices, domain.groups)
    stuck = (z == 0) & ((x <= lower) | (x >= upper))
    return face.pinned(x, stuck, held) if domain.has_rows else face


def _along_face(cone: Domain, diagonal: Array, p: Array) -> Array:
    """The part of `p` that keeps the constraints of `cone`. On polyhedra, all of it or none."""
    held = (cone.lower == 0) | (cone.upper == 0)
    if cone.weight is not None:
        held |= cone.weight > 0
    if cone.is_polyhedral:
        across = jnp.abs(cone.rows(p)) > eps(p) ** 0.7 * cone.absolute().rows(jnp.abs(p))
        leaves = jnp.any(held & (p != 0)) | jnp.any(across & ((cone.lo == 0) | (cone.hi == 0)))
        return jnp.where(leaves, 0, p)
    p = jnp.where(held, 0, p)
    if not cone.has_rows:
        return p
    weights = jnp.where(held, 0, 1 / diagonal)
    normal = weights * cone.normals(jnp.ones_like(cone.lo))
    return p - weights * cone.normals(divide(cone.rows(p), cone.rows(normal)))


def _advance(
    face: Domain,
    product: Operator,
    step: Step,
    diagonal: Array,
    x: Array,
    downhill: Array,
    p: Array,
    h: Array,
    length: Array,
) -> tuple[Array, Array, Array]:
    """Move along `p` within the face: the new point, the change of gradient, and if it was bent."""
    room = face.around(x)
    limit = _time_to_limit(p, room.lower, room.upper)
    if face.is_polyhedral:
        speed = room.rows(p)
        speed = jnp.where(jnp.where(speed > 0, room.hi, room.lo) == 0, 0, speed)
        limit = jnp.minimum(limit, _time_to_limit(speed, room.lo, room.hi))
    blocked, limit = length > limit, limit * (1 + 8 * eps(x))

    def shorten(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length, _, _, count, _ = state
        length = jnp.maximum(length, limit)
        d = finite_part(step(room, -length * diagonal * p, diagonal)[0])
        change = product(d)
        good = matmul(d, change / 2 - 0.9 * downhill) <= 0
        # Beyond the length at which the last entry met its limit, all lengths are alike.
        shorter = jnp.minimum(length, largest(divide(d, p))) / 4
        return shorter, d, change, count + 1, ~good & (length > limit) & (count < 100)

    start: tuple[Array, ...] = (length, length * p, length * h, jnp.int32(0), blocked)
    _, d, change, _, _ = lax.while_loop(lambda state: state[-1], shorten, start)
    y = jnp.where(d <= room.lower, face.lower, jnp.where(d >= room.upper, face.upper, x + d))
    return jnp.clip(y, face.lower, face.upper), change, blocked


def _time_to_limit(speed: Array, low: Array, high: Array) -> Array:
    """How long a value can move from 0 at this speed before it meets a limit."""
    time = divide(jnp.where(speed > 0, high, low), speed, jnp.inf)
    return jnp.maximum(jnp.min(time, initial=jnp.inf), 0)
