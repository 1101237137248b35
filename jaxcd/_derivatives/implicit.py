"""The derivative of a minimiser, by the implicit function theorem on its face.

With `g` the gradient, the conditions that stay true under a small change of the data are

    g(x) + C' row + bound = 0,    C x = limit on active rows,    x = limit on fixed entries.

Differentiating them gives one symmetric linear system in the free entries of `dx` and the active
entries of `drow`. Kinks are first replaced by the linear piece that the minimiser lies on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, finite_part
from jaxcd._derivatives.rules import along, gate, is_moving, nan_if_failed, with_rule
from jaxcd._derivatives.sensitivity import Gradient, Sensitivity, force_terms
from jaxcd._kernels import FaceSystem
from jaxcd._sets.domain import Domain
from jaxcd._sets.piece import Piece


class Optimum(NamedTuple):
    """A minimiser with its value and signed multipliers, or their tangents."""

    x: Array
    value: Array
    bound: Array
    row: Array


def tangents(
    sensitivity: Sensitivity,
    primals: tuple[Any, Domain],
    moves: tuple[Any, Domain],
    optimum: Optimum,
    ok: Array,
) -> Optimum:
    """How a minimiser follows `moves` of the function's data and of the domain.

    `moves` may hold symbolic zeros. Where `ok` is false the result is NaN, but a zero cotangent
    still gives zero.
    """
    return _responses(sensitivity, primals, moves, optimum, ok)[0]


def _responses(
    sensitivity: Sensitivity, primals: Any, moves: Any, optimum: Optimum, ok: Array
) -> tuple[Optimum, Array]:
    """`tangents`, and those of the slopes of the objective's rows."""
    anchor, given = jnp.sum(optimum.x), jax.tree.leaves(moves)
    primals, optimum = gate((primals, optimum), ok)
    x, _, bound, row = optimum
    data, whole = primals
    piece = Piece.at(*lax.stop_gradient((whole, x, bound, row)))
    domain = piece.domain(whole)
    if whole.has_kinks:
        entry_slope, row_slope = piece.slopes(whole)
        bound, row = bound - entry_slope, row - row_slope
        pushes = jnp.abs(row) > 8 * eps(x) * row_slope
    else:
        pushes = row != 0
    on = lax.stop_gradient(domain).active(lax.stop_gradient(x))
    # A row that pushes is active, even if a loose tolerance has left x a little way off it.
    on = on._replace(lo=on.lo | (pushes & (row < 0)), hi=on.hi | (pushes & (row > 0)))
    free = ~(on.lower | on.upper)
    nudged = lax.stop_gradient(domain.nudged_inside(x, masked=True)) if sensitivity.nudge else 0

    system = FaceSystem(None, domain, free, on.lo | on.hi, x, row)
    slopes = rough = sensitivity.slopes(data, x + nudged)
    weights = data._hessian(x + nudged).weights if sensitivity.rows else None
    squares = sensitivity.rows and weights is None
    if sensitivity.rows:
        state = lax.stop_gradient((data, system, piece.gradient(whole), rough, bound, ok))
        slopes, *better = _balanced(sensitivity, *state)
        slopes = _following(sensitivity)(primals, optimum, ok, slopes)
        row, bound = (
            new + (old - lax.stop_gradient(old))
            for new, old in zip(better, (row, bound), strict=True)
        )

    def conditions(problem: tuple[Any, Domain]) -> tuple[Any, ...]:
        data, whole = problem
        domain, at = piece.domain(whole), x + nudged
        # The rows of least squares add to the value below, through their balanced slopes.
        value = data._penalty(at) if squares else sensitivity.function(data, at)
        grad = sensitivity.gradient(data, at, slopes)
        if whole.has_kinks:
            value, grad = value + piece.value(whole, x), grad + piece.gradient(whole)
        limit = _limit(on.lower, on.upper, bound, domain.lower, domain.upper)
        error = domain.rows(x) - _limit(on.lo, on.hi, row, domain.lo, domain.hi)
        gradient = Gradient(grad + domain.normals(row), sensitivity.slopes(data, at))
        return value, gradient, limit, error, piece.slopes(whole)

    moves = jax.tree.map(lambda move: jnp.where(ok, move, 0) if is_moving(move) else move, moves)
    dvalue, dgrad, dlimit, derror, dkinks = along(conditions, primals, moves)[1]
    if squares:
        dvalue += jnp.sum(slopes * dgrad.slopes)
    elif weights is not None:
        dvalue += jnp.sum((slopes - rough) * divide(dgrad.slopes, weights))
    limits = moves[1].lower, moves[1].upper, moves[1].kink
    held = dlimit if any(map(is_moving, jax.tree.leaves(limits))) else None
    change = sensitivity.solve(data, x, system, dgrad, derror, held, ok, 0)
    result = Optimum(
        x=change.x,
        # The envelope theorem needs no solve, so a singular Hessian cannot spoil it.
        value=dvalue + jnp.sum(row * derror) - jnp.sum(jnp.where(free, 0, bound) * dlimit),
        bound=jnp.where(free, 0, -(dgrad.forces + change.push)) + dkinks[0],
        row=change.row + dkinks[1],
    )
    totals = (jnp.real(jnp.sum(move)).astype(x.dtype) for move in given if is_moving(move))
    source = sum(totals, jnp.zeros((), x.dtype))
    marked = (jnp.where(ok, t, 0) + nan_if_failed(source, anchor, t.shape, ok) for t in result)
    return Optimum(*marked), change.slopes


def _following(sensitivity: Sensitivity) -> Callable[..., Array]:
    """The identity on the slopes at a minimiser, whose tangents come from the linear system.

    Taken from the tangent of `x`, that of a heavy row would be mostly rounding.
    """

    def rule(given: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Array, Array]:
        primals, optimum, ok, _ = given
        return follow(*given), _responses(sensitivity, primals, moves[0], optimum, ok)[1]

    follow = with_rule(lambda *given: given[-1], rule)
    return follow


def _balanced(
    sensitivity: Sensitivity,
    data: Any,
    system: FaceSystem,
    kinks: Array,
    slopes: Array,
    bound: Array,
    ok: Array,
) -> tuple[Array, Array, Array]:
    """The slopes of the rows and the multipliers, after a Newton step too short to change `x`.

    Computed from `x`, the slope of a heavy row is mostly rounding.
    """
    x, row, free = system.force, system.change, system.free
    force = sensitivity.gradient(data, x, slopes) + kinks + system.domain.normals(row)
    terms = force_terms(data, system, x, row, slopes) + jnp.abs(data.q) + jnp.abs(kinks)
    # A load of zero costs nothing.
    needed = jnp.any(free & (jnp.abs(force) > eps(x) ** 0.75 * terms))
    load = Gradient(jnp.where(needed, force, 0), 0 * slopes)
    step = sensitivity.solve(data, x, system, load, 0 * row, None, ok, 0, optional=True)
    return slopes + step.slopes, row + step.row, jnp.where(free, bound, -(force + step.push))


def _limit(on_low: Array, on_high: Array, multiplier: Array, low: Array, high: Array) -> Array:
    """The limit that holds. Of two equal ones, it is the one that pushes."""
    upper = on_high & (~on_low | (multiplier > 0))
    return jnp.where(upper, finite_part(high), jnp.where(on_low, finite_part(low), 0))
