"""The derivative of the minimiser of `f - smoothing * sum(log(slack))` over the equations.

Let `v = (x, C x)`. Each inequality and each kink is a side: a gap `g = +-(v - limit)` and a force
`F` between 0 and a cap, which is infinite for a hard limit, the price for a priced row, and twice
the weight for `L1`. With `mu` the smoothing, the minimiser has

    g = excess - slack,    slack F = mu,    excess (cap - F) = mu

on each side, beside the usual balance of forces. Slacks and forces are both unknowns, so that a
slack far below the rounding of `x` stays accurate. Eliminating a side from the linearised equations
leaves it as a spring of stiffness `1 / (slack / F + excess / (cap - F))`, and what remains is one
solve on a face. The same solve gives Newton's steps to that minimiser, and then its derivative.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import per_device
from jaxcd._core.numerics import divide, eps, finite_part, largest, select
from jaxcd._derivatives.implicit import Optimum, tangents
from jaxcd._derivatives.rules import along, gate, with_rule
from jaxcd._derivatives.sensitivity import Gradient, Sensitivity
from jaxcd._kernels import FaceSystem
from jaxcd._linalg.matrix import apply
from jaxcd._sets.domain import Domain

_MOST_STEPS = 80


class _Sides(NamedTuple):
    """Arrays with a row for each kind of side (lower, upper, kink) and a column for each of `v`."""

    sign: Array
    limit: Array
    cap: Array
    present: Array
    capped: Array
    equation: Array  # one for each of v
    target: Array  # of each equation
    lean: Array  # the force of a kink starts at minus its weight
    faint: Any  # the cap of a side that is absent because that is 0, for its derivative

    @classmethod
    def of(cls, domain: Domain) -> "_Sides":
        low, high = jnp.append(domain.lower, domain.lo), jnp.append(domain.upper, domain.hi)
        zero, n = jnp.zeros_like(low), domain.size
        price = zero + jnp.inf
        price = price if domain.price is None else price.at[n:].set(domain.price)
        limits, caps, lean = [low, high], [zero + jnp.inf, price], zero
        if domain.weight is not None:
            lean = zero.at[:n].set(domain.weight)
            limits, caps = [*limits, zero.at[:n].set(domain.kink)], [*caps, 2 * lean]
        limit, cap = jnp.stack(limits), jnp.stack(caps)
        sign = jnp.array([-1, 1, 1][: len(limit)], low.dtype)[:, None]
        ones = jnp.ones_like(domain.lower)
        movable = domain.absolute().rows(jnp.where(domain.lower < domain.upper, ones, 0)) > 0
        open_ = (low < high) & jnp.append(ones > 0, movable)
        limited = open_[None] & jnp.isfinite(limit)
        present = limited & (cap > 0)
        capped = present & (cap < jnp.inf)
        kept = jnp.where(limited, limit, 0), jnp.where(capped, cap, 2)
        faint = jnp.where(limited & ~present, cap, 0) if domain.has_kinks else None
        return cls(sign, *kept, present, capped, low == high, finite_part(low), lean, faint)


class _Centre(NamedTuple):
    """The unknowns. The last four have one for each side, and are 1 where it has no such thing."""

    x: Array
    slopes: Array  # of the rows of a sum of losses
    equation: Array  # the multiplier of each row that is one
    slack: Array
    force: Array
    excess: Array
    spare: Array  # cap - force


class _Misses(NamedTuple):
    """By how much each equation fails."""

    balance: Gradient
    equation: Array
    gap: Array
    slack: Array
    excess: Array
    cap: Array


def smoothed_tangents(
    sensitivity: Sensitivity, primals: Any, moves: Any, optimum: Optimum, ok: Array, smoothing: Any
) -> Optimum:
    """`tangents`, but those of the smoothed minimiser if `smoothing` is above 0.

    The value keeps its exact derivative, which needs no smoothing.
    """
    exact = tangents(sensitivity, primals, moves, optimum, ok)
    if smoothing is None:
        return exact
    ok &= smoothing > 0
    frozen = lax.stop_gradient((optimum, jnp.where(ok, smoothing, 1), ok))

    def follow(problem: Any) -> Optimum:
        data, domain = problem = gate(problem, ok)
        centre, _ = _located(sensitivity)(problem, *frozen)
        n, sides = domain.size, _Sides.of(domain)
        forces = _forces(sides, domain, centre, frozen[1])
        balance = sensitivity.gradient(data, centre.x, centre.slopes) + domain.normals(forces[n:])
        bound = jnp.where(sides.equation[:n], -balance, forces[:n])
        return Optimum(centre.x, frozen[0].value, bound, forces[n:])

    return select(ok, along(follow, primals, moves)[1], exact)._replace(value=exact.value)


def _located(sensitivity: Sensitivity) -> Callable[..., tuple[_Centre, Array]]:
    """The search for the centre, with its derivative."""

    def rule(primals: tuple[Any, ...], moves: tuple[Any, ...]) -> Any:
        problem, _, mu, _ = primals
        centre, found = located(*primals)
        _, misses = along(
            lambda problem: _misses(sensitivity, problem, mu, centre), problem, moves[0]
        )
        move = _correction(sensitivity, problem, centre, misses, found)
        return (centre, found), (move, jnp.zeros(found.shape, jax.dtypes.float0))

    located = with_rule(per_device(partial(_search, sensitivity)), rule)
    return located


def _search(
    sensitivity: Sensitivity, problem: Any, optimum: Optimum, mu: Array, ok: Array
) -> tuple[_Centre, Array]:
    """Newton's method from the exact minimiser. A step keeps every slack and force positive."""

    def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
        centre, before, turns, _ = state
        misses = _misses(sensitivity, problem, mu, centre)
        move = _correction(sensitivity, problem, centre, misses, jnp.bool_(True))
        shares = jnp.stack([d / v for d, v in zip(move[3:], centre[3:], strict=True)])
        length = 1 / jnp.maximum(1, -jnp.min(shares) / 0.99)
        fall = jnp.abs(jnp.sum(move.x * misses.balance.forces))
        if sensitivity.rows:
            fall += jnp.abs(jnp.sum(apply(problem[0].A, move.x) * misses.balance.slopes))
        change = jnp.maximum(largest(shares), jnp.sqrt(fall / mu))
        # Near the end, a change that no longer shrinks is rounding.
        going = (change > eps(mu) ** 0.45) & ((change > 0.02) | (change < before / 2))
        centre = jax.tree.map(lambda v, d: v + length * d, centre, move)
        return centre, change, turns + 1, going & (turns < _MOST_STEPS)

    first = _start(sensitivity, problem, optimum, mu)
    state = first, jnp.full_like(mu, jnp.inf), jnp.int32(0), ok
    centre, change, _, _ = lax.while_loop(lambda state: state[3], improve, state)
    return select(change <= 0.02, centre, first), change <= 0.02


def _start(sensitivity: Sensitivity, problem: Any, optimum: Optimum, mu: Array) -> _Centre:
    """Give each side that is tight the slack that its force calls for, and each other its force."""
    data, domain = problem
    sides, n = _Sides.of(domain), domain.size
    signed = jnp.append(optimum.bound, optimum.row)
    pushing = (
        sides.sign * signed[None]
        - sides.lean[None] * jnp.array([[1], [1], [-1]], mu.dtype)[: len(sides.sign)]
    )
    pushing = jnp.clip(pushing, 0, jnp.where(sides.capped, sides.cap, jnp.inf))
    least = mu / (pushing + jnp.sqrt(mu))
    margins = jnp.minimum(least[:2, :n], ((domain.upper - domain.lower) / 2)[None])
    x = jnp.clip(optimum.x, domain.lower + margins[0], domain.upper - margins[1])
    gap = _gaps(sides, domain, x)
    slack = jnp.maximum(-gap, least.at[:2, :n].set(margins))
    force = jnp.maximum(pushing, mu / slack)
    excess = jnp.maximum(gap, mu / (sides.cap - pushing + jnp.sqrt(mu)))
    spare = jnp.maximum(sides.cap - pushing, mu / excess)
    slack, force = (jnp.where(sides.present, v, 1) for v in (slack, force))
    excess, spare = (jnp.where(sides.capped, v, 1) for v in (excess, spare))
    equation = jnp.where(sides.equation[n:], optimum.row, 0)
    return _Centre(x, sensitivity.slopes(data, x), equation, slack, force, excess, spare)


def _gaps(sides: _Sides, domain: Domain, x: Array) -> Array:
    return sides.sign * (jnp.append(x, domain.rows(x))[None] - sides.limit)


def _forces(sides: _Sides, domain: Domain, centre: _Centre, mu: Array) -> Array:
    """The multiplier of each of `v`."""
    force = jnp.where(sides.present, centre.force, 0)
    if sides.faint is not None:  # the first terms of the force's series in its cap
        force += sides.faint / 2 + sides.faint**2 * _gaps(sides, domain, centre.x) / (8 * mu)
    total = jnp.sum(sides.sign * force, axis=0) - sides.lean
    return total.at[len(centre.x) :].add(centre.equation)


def _misses(sensitivity: Sensitivity, problem: Any, mu: Array, centre: _Centre) -> _Misses:
    (data, domain), x = problem, centre.x
    sides, n = _Sides.of(domain), len(x)
    forces = _forces(sides, domain, centre, mu)
    excess = jnp.where(sides.capped, centre.excess, 0)
    at = x + lax.stop_gradient(domain.nudged_inside(x, masked=True)) if sensitivity.nudge else x
    balance = sensitivity.gradient(data, at, centre.slopes) + forces[:n]
    balance = jnp.where(sides.equation[:n], 0, balance + domain.normals(forces[n:]))
    return _Misses(
        balance=Gradient(balance, sensitivity.slopes(data, at) - centre.slopes),
        equation=jnp.where(sides.equation, jnp.append(x, domain.rows(x)) - sides.target, 0),
        gap=jnp.where(sides.present, _gaps(sides, domain, x) - excess + centre.slack, 0),
        slack=jnp.where(sides.present, centre.slack * centre.force - mu, 0),
        excess=jnp.where(sides.capped, excess * centre.spare - mu, 0),
        cap=jnp.where(sides.capped, centre.force + centre.spare - sides.cap, 0),
    )


def _correction(
    sensitivity: Sensitivity, problem: Any, centre: _Centre, misses: _Misses, found: Array
) -> _Centre:
    """The change of the unknowns that cancels `misses` to first order. It is linear in them."""
    (data, domain), (x, _, _, slack, force, excess, spare) = problem, centre
    sides, n = _Sides.of(domain), len(x)
    give = slack / force + jnp.where(sides.capped, excess / spare, 0)
    stiffness = jnp.where(sides.present, 1 / give, 0)
    stretch = misses.gap - misses.slack / force + (misses.excess - excess * misses.cap) / spare
    spring, pull = jnp.sum(stiffness, axis=0), jnp.sum(sides.sign * stiffness * stretch, axis=0)
    softness = divide(1, spring[n:])
    free, active = ~sides.equation[:n], sides.equation[n:] | (spring[n:] > 0)
    system = FaceSystem(None, domain, free, active, x, softness, spring[:n], softness)
    change = misses.balance._replace(forces=misses.balance.forces + pull[:n])
    error, held = misses.equation[n:] + pull[n:] * softness, -misses.equation[:n]
    dx, drow, dslopes, _ = sensitivity.solve(data, x, system, change, error, held, found, jnp.nan)

    # A stiff row's change of force is known far better from the solve than from its stretch.
    dv = jnp.append(dx, drow * softness - pull[n:] * softness)
    dforce = stiffness * (sides.sign * dv[None] + stretch)
    alone = (jnp.sum(sides.present, axis=0) == 1) & (jnp.arange(len(dv)) >= n)
    known = sides.sign * jnp.append(0 * dx, drow)[None]
    dforce = jnp.where(alone[None] & sides.present, known, dforce)
    dspare = jnp.where(sides.capped, -misses.cap - dforce, 0)
    return _Centre(
        x=dx,
        slopes=dslopes,
        equation=jnp.where(sides.equation[n:], drow, 0),
        slack=-(misses.slack + slack * dforce) / force,
        force=dforce,
        excess=-(misses.excess + excess * dspare) / spare,
        spare=dspare,
    )
