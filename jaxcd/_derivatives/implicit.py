"""The derivative of a minimiser, by the implicit function theorem on its face.

With `g` the gradient, the conditions that stay true under a small change of the data are

    g(x) + C' row + bound = 0,    C x = limit on active rows,    x = limit on fixed entries.

Differentiating them gives one symmetric linear system in the free entries of `dx` and the active
entries of `drow`. It goes through `lax.custom_linear_solve`, so that JAX can transpose it and
differentiate it again, while the solver behind it is never differentiated.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcd._core.batching import mesh_context
from jaxcd._core.numerics import finite_part
from jaxcd._sets.domain import Active, Domain

T = TypeVar("T")
Pair = tuple[Array, Array]
FaceSolver = Callable[[Any, Domain, Array, Active, Pair], Pair]
"""`(data, domain, x, active, rhs)` to the solution of the system. NaN if there is none."""


class Optimum(NamedTuple):
    """A minimiser with its value and signed multipliers, or their tangents."""

    x: Array
    value: Array
    bound: Array
    row: Array


def tangents(
    function: Callable[[Any, Array], Array],
    solver: FaceSolver,
    primals: tuple[Any, Domain],
    moves: tuple[Any, Domain],
    optimum: Optimum,
    ok: Array,
    nudge: bool = False,
) -> Optimum:
    """How the minimiser of `function(data, x)` over `domain` follows `moves` of the two.

    `moves` may hold symbolic zeros. Where `ok` is false the result is NaN, but a zero cotangent
    still gives zero. With `nudge`, curvature is taken just inside the bounds.
    """
    anchor = jnp.sum(optimum.x)
    primals, optimum = _gated((primals, optimum), ok)
    tree: Any
    leaves, tree = jax.tree.flatten(primals)
    moving = {i: move for i, move in enumerate(tree.flatten_up_to(moves)) if _moves(move)}
    data, domain = primals
    x, _, bound, row = optimum
    frozen_data, frozen_domain, frozen_x = lax.stop_gradient((data, domain, x))
    near = frozen_domain.active(frozen_x)
    # A constraint that pushes is active, even if rounding has left x a little way off it.
    pushing = (bound < 0, bound > 0, row < 0, row > 0)
    active = Active(*map(jnp.logical_or, near, pushing))
    free, on_row = ~(active.lower | active.upper), active.lo | active.hi
    nudged = frozen_domain.nudged_inside(frozen_x, masked=True) if nudge else 0

    def conditions(changed: dict[int, Array]) -> tuple[Array, ...]:
        data, domain = tree.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)])
        value, grad = jax.value_and_grad(function, 1)(data, x + nudged)
        limit = _limit(active.lower, active.upper, bound, domain.lower, domain.upper)
        error = domain.rows(x) - _limit(active.lo, active.hi, row, domain.lo, domain.hi)
        return value, grad + domain.normals(row), limit, error

    gated = {i: jnp.where(ok, move, 0) for i, move in moving.items()}
    _, (dvalue, dgrad, dlimit, derror) = jax.jvp(
        conditions, ({i: leaves[i] for i in moving},), (gated,)
    )

    def response(dx: Array, drow: Array) -> Pair:
        bend = jax.jvp(lambda x: jax.grad(function, 1)(data, x), (x + nudged,), (dx,))[1]
        return bend + domain.normals(drow), domain.rows(dx)

    # One vector holds both unknowns: JAX cannot transpose a solve with a partly constant input.
    unknown, n = jnp.concatenate([free, on_row]), len(x)

    def system(v: Array) -> Array:
        kept = jnp.where(unknown, v, 0)
        return jnp.where(unknown, jnp.concatenate(response(kept[:n], kept[n:])), v)

    def solve(_: Any, rhs: Array) -> Array:
        rhs = jnp.where(ok, rhs, 0)
        parts = solver(frozen_data, frozen_domain, frozen_x + nudged, active, (rhs[:n], rhs[n:]))
        return jnp.concatenate(parts)

    if all(isinstance(m, SymbolicZero) for m in (moves[1].lower, moves[1].upper)):
        top, bottom = dgrad, derror
    else:
        top, bottom = response(dlimit, jnp.zeros_like(row))
        top, bottom = top + dgrad, bottom + derror
    rhs = jnp.where(unknown, -jnp.concatenate([top, bottom]), 0)
    change = lax.custom_linear_solve(system, rhs, solve, symmetric=True)
    dx, drow = jnp.where(free, change[:n], dlimit), jnp.where(on_row, change[n:], 0)
    result = Optimum(
        x=dx,
        # The envelope theorem needs no solve, so a singular Hessian cannot spoil it.
        value=dvalue + jnp.sum(row * derror) - jnp.sum(bound * dlimit),
        bound=jnp.where(free, 0, -(dgrad + response(dx, drow)[0])),
        row=drow,
    )
    totals = (jnp.real(jnp.sum(move)).astype(x.dtype) for move in moving.values())
    source = sum(totals, jnp.zeros((), x.dtype))
    return Optimum(*(jnp.where(ok, t, 0) + _poison(source, anchor, t.shape, ok) for t in result))


def with_rule(function: Callable[..., T], rule: Callable[..., Any]) -> Callable[..., T]:
    """`custom_jvp` with symbolic zeros, whose rule survives for higher derivatives.

    Reverse mode hoists constants out of a `scan`, and in doing so replaces a `custom_jvp` by its
    body. It leaves alone what is inside a checkpoint, so the body is a checkpoint, which
    recomputes nothing, around a second copy of the rule.
    """

    def placed(primals: Any, moves: Any) -> Any:
        with mesh_context(primals):
            return rule(primals, moves)

    def ruled(body: Callable[..., T]) -> Callable[..., T]:
        result = jax.custom_jvp(body)
        result.defjvp(placed, symbolic_zeros=True)
        return result

    policy = jax.checkpoint_policies.everything_saveable
    return ruled(jax.checkpoint(ruled(function), prevent_cse=False, policy=policy))


def no_tangent(value: Any) -> Any:
    """Zero tangents for outputs that have no derivative."""
    return jax.tree.map(lambda v: SymbolicZero(jax.typeof(v).to_tangent_aval()), value)


def _limit(on_low: Array, on_high: Array, multiplier: Array, low: Array, high: Array) -> Array:
    """The limit that holds. Of two equal ones, it is the one that pushes."""
    upper = on_high & (~on_low | (multiplier > 0))
    return jnp.where(upper, finite_part(high), jnp.where(on_low, finite_part(low), 0))


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _gate_jvp(primals: tuple[Any, Array], moves: tuple[Any, Any]) -> tuple[Any, Any]:
    gated = jax.tree.map(lambda m: jnp.where(primals[1], m, 0) if _moves(m) else m, moves[0])
    return _gated(*primals), gated


_gated = with_rule(lambda tree, ok: tree, _gate_jvp)
"""The identity, but higher derivatives pass only if `ok`, whatever NaN a failure makes."""


def _poison(source: Array, anchor: Array, shape: tuple[int, ...], ok: Array) -> Array:
    """A map that is 0 if `ok`. Otherwise it is NaN, and its transpose is NaN except at 0.

    Multiplying by NaN would also turn the zero cotangent of a masked result into NaN. The
    operator is never applied, only differentiated: it ties each NaN to `anchor`, a function of the
    minimiser, so that the derivative of that NaN is NaN too.
    """
    return lax.custom_linear_solve(
        lambda v: jnp.where(v == 0, v, v + anchor),
        jnp.broadcast_to(source, shape),
        solve=lambda _, v: jnp.where(ok, jnp.zeros_like(v), jnp.nan),
        transpose_solve=lambda _, v: jnp.where(ok | (v == 0), jnp.zeros_like(v), jnp.nan),
        symmetric=True,
    )
