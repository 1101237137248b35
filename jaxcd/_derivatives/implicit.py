"""The derivative of a minimiser, by the implicit function theorem on its face.

With `g` the gradient, the conditions that stay true under a small change of the data are

    g(x) + C' row + bound = 0,    C x = limit on active rows,    x = limit on fixed entries.

Differentiating them gives one symmetric linear system in the free entries of `dx` and the active
entries of `drow`. It goes through `lax.custom_linear_solve`, so that JAX can transpose it and
differentiate it again, while the solver behind it is never differentiated. Kinks are first replaced
by the linear piece that the minimiser lies on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import eps, finite_part
from jaxcd._derivatives.linear import FaceSolver, Pair
from jaxcd._derivatives.rules import along, gate, is_moving, nan_if_failed
from jaxcd._kernels import FaceSystem
from jaxcd._sets.domain import Domain
from jaxcd._sets.piece import Piece


class Optimum(NamedTuple):
    """A minimiser with its value and signed multipliers, or their tangents."""

    x: Array
    value: Array
    bound: Array
    row: Array


class Sensitivity(NamedTuple):
    """What is minimised: `function(data, x)`. `nudge` takes curvature inside the bounds."""

    function: Callable[[Any, Array], Array]
    solver: FaceSolver
    nudge: bool = False

    def solve(
        self,
        data: Any,
        x: Array,
        system: FaceSystem,
        loads: Pair,
        held: Any,
        sound: Array,
        unsound: float,
    ) -> tuple[Array, Array, Array]:
        """`dx`, `drow` and `H dx + C'drow` of `system`, with `loads` for its force and change.

        Entries that are not free move by `held`, unless that is `None`. JAX can transpose and
        differentiate the result. Unless `sound`, a load gives the value `unsound`.
        """
        domain, n = system.domain, len(x)
        if self.nudge:
            x += lax.stop_gradient(domain.nudged_inside(x, masked=True))
        frozen = lax.stop_gradient((data, x, system))
        # One vector holds both unknowns: JAX cannot transpose a solve with a partly constant input.
        unknown = jnp.concatenate([system.free, system.active])

        def response(dx: Array, drow: Array) -> Pair:
            bend = jax.jvp(lambda x: jax.grad(self.function, 1)(data, x), (x,), (dx,))[1]
            return bend + domain.normals(drow), domain.rows(dx)

        def product(v: Array) -> Array:
            kept = jnp.where(unknown, v, 0)
            result = jnp.concatenate(response(kept[:n], kept[n:]))
            if system.shift is not None and system.softness is not None:
                result += jnp.concatenate([system.shift, -system.softness]) * kept
            return jnp.where(unknown, result, v)

        def solve(_: Any, rhs: Array) -> Array:
            load = jnp.where(unknown & sound, rhs, 0)
            parts = self.solver(*frozen[:2], frozen[2]._replace(force=load[:n], change=load[n:]))
            failure = jnp.where(jnp.any(rhs != 0), jnp.full_like(rhs, unsound), 0)
            return jnp.where(sound, jnp.where(unknown, jnp.concatenate(parts), rhs), failure)

        rhs = jnp.concatenate(loads)
        if held is not None:
            held = jnp.where(system.free, 0, held)
            rhs -= jnp.concatenate(response(held, jnp.zeros_like(loads[1])))
        change = lax.custom_linear_solve(product, jnp.where(unknown, rhs, 0), solve, symmetric=True)
        dx = jnp.where(system.free, change[:n], 0 if held is None else held)
        drow = jnp.where(system.active, change[n:], 0)
        return dx, drow, response(dx, drow)[0]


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
    anchor, given = jnp.sum(optimum.x), jax.tree.leaves(moves)
    primals, (x, _, bound, row) = gate((primals, optimum), ok)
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

    def conditions(problem: tuple[Any, Domain]) -> tuple[Any, ...]:
        data, whole = problem
        domain = piece.domain(whole)
        value, grad = jax.value_and_grad(sensitivity.function, 1)(data, x + nudged)
        if whole.has_kinks:
            value, grad = value + piece.value(whole, x), grad + piece.gradient(whole)
        limit = _limit(on.lower, on.upper, bound, domain.lower, domain.upper)
        error = domain.rows(x) - _limit(on.lo, on.hi, row, domain.lo, domain.hi)
        return value, grad + domain.normals(row), limit, error, piece.slopes(whole)

    moves = jax.tree.map(lambda move: jnp.where(ok, move, 0) if is_moving(move) else move, moves)
    dvalue, dgrad, dlimit, derror, dslopes = along(conditions, primals, moves)
    limits = moves[1].lower, moves[1].upper, moves[1].kink
    held = dlimit if any(map(is_moving, jax.tree.leaves(limits))) else None
    system = FaceSystem(None, domain, free, on.lo | on.hi, x, row)
    dx, drow, push = sensitivity.solve(data, x, system, (-dgrad, -derror), held, ok, 0)
    result = Optimum(
        x=dx,
        # The envelope theorem needs no solve, so a singular Hessian cannot spoil it.
        value=dvalue + jnp.sum(row * derror) - jnp.sum(jnp.where(free, 0, bound) * dlimit),
        bound=jnp.where(free, 0, -(dgrad + push)) + dslopes[0],
        row=drow + dslopes[1],
    )
    totals = (jnp.real(jnp.sum(move)).astype(x.dtype) for move in given if is_moving(move))
    source = sum(totals, jnp.zeros((), x.dtype))
    return Optimum(
        *(jnp.where(ok, t, 0) + nan_if_failed(source, anchor, t.shape, ok) for t in result)
    )


def _limit(on_low: Array, on_high: Array, multiplier: Array, low: Array, high: Array) -> Array:
    """The limit that holds. Of two equal ones, it is the one that pushes."""
    upper = on_high & (~on_low | (multiplier > 0))
    return jnp.where(upper, finite_part(high), jnp.where(on_low, finite_part(low), 0))
