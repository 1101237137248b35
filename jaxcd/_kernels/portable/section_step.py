"""The exact step in a diagonal metric on a box cut by one equation.

With a multiplier `t` for the equation `a'd = s`, the step is the box step `d(t)` for the gradient
`g + t a`, and `a'd(t)` falls as `t` grows. Guess which entries are free and solve for `t`. If the
sum is then too large, `t` must grow, so the entries that have already reached the bound they move
towards stay there for good; likewise if it is too small. Each round fixes an entry or finishes,
no sort is needed, and a good first guess finishes in one round.

When `|g|` dwarfs the step, `t` is too coarse a number to place it. The search is then repeated on
`g + t a`, which has the same answer and is small where it matters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import eps
from jaxcd._kernels.portable.qp import QPResult
from jaxcd._sets.box import box_step, clip

_SNAP = 8
_REPEATS = 24


class _Block(NamedTuple):
    """`low <= d <= high` and `a'd = s`, with the inverse of the metric."""

    inverse: Array
    low: Array
    high: Array
    a: Array
    s: Array


class _Bracket(NamedTuple):
    t: Array
    excess: Array  # of the sum at t
    least: Array
    most: Array
    rounds: Array
    going: Array


def section_step(
    metric: Array, g: Array, x: Array | None, lower: Array, upper: Array, a: Array, b: Array
) -> QPResult:
    """Minimise `g'd + d' diag(metric) d / 2` with `y = x + d` in the box and `a'y = b`.

    `x = None` stands for 0, and promises that 0 is in the set.
    """
    if x is None:
        zero = jnp.zeros_like(g)
        g, t = _balance(metric, g, lower, upper, a, jnp.zeros_like(b), zero)
        y, d, bound = box_step(metric, g, zero, lower, upper)
        return QPResult(y, d, bound, t[None], jnp.bool_(True), jnp.all(jnp.isfinite(y)))

    rounding = _SNAP * eps(x)
    on_plane = jnp.abs(b - jnp.sum(a * x)) <= rounding * jnp.sum(jnp.abs(a * x))
    # From outside the set, x + d would carry the rounding of x: measure from near 0 instead.
    inside = on_plane & jnp.all((lower <= x) & (x <= upper))
    base = jnp.where(inside, x, clip(jnp.zeros_like(x), lower, upper))
    g = g + metric * (base - x)
    low, high, s = lower - base, upper - base, jnp.where(inside, 0, b - jnp.sum(a * base))

    def reach(toward: Array, away: Array) -> Array:
        return a * jnp.where(a > 0, toward, jnp.where(a < 0, away, 0))

    least, most = reach(low, high), reach(high, low)
    spare = rounding * (jnp.abs(b) + jnp.sum(jnp.abs(a * base)))
    feasible = (jnp.sum(least - rounding * jnp.abs(least)) - spare <= s) & (
        s <= jnp.sum(most + rounding * jnp.abs(most)) + spare
    )
    s = clip(s, jnp.sum(least), jnp.sum(most))
    g, t = _balance(metric, g, low, high, a, s, clip(x - base, low, high))
    y, d, bound = box_step(metric, g, base, lower, upper)
    d = jnp.where(inside, d, y - x)
    return QPResult(y, d, bound, t[None], feasible, feasible & jnp.all(jnp.isfinite(y)))


def _balance(
    metric: Array, g: Array, low: Array, high: Array, a: Array, s: Array, guess: Array
) -> tuple[Array, Array]:
    """`g + t a` and `t`, where the box step for that gradient has `a'd = s`."""
    block = _Block(1 / metric, low, high, a, s)

    def shifted(g: Array, t: Array, change: Array, count: Array) -> tuple[Array, ...]:
        g = g + change * a
        d = clip(-g * block.inverse, low, high)
        excess = jnp.sum(a * d) - s
        again = jnp.abs(excess) > _SNAP * eps(g) / 2 * jnp.sum(jnp.abs(a * d))
        return g, t + change, excess, count + 1, again & ((change != 0) | (count == 0))

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        g, t, excess, count, _ = state
        return shifted(g, t, _search(block, g, excess), count)

    zero = jnp.zeros_like(s)
    start = shifted(g, zero, _solve(block, g, guess <= low, guess >= high, zero), jnp.int32(0))
    g, t, *_ = lax.while_loop(lambda state: state[4] & (state[3] <= _REPEATS), refine, start)
    return g, t


def _solve(block: _Block, g: Array, below: Array, above: Array, otherwise: Array) -> Array:
    """The multiplier if these entries are on their bounds and the others are free."""
    inverse, low, high, a, s = block
    held = below | above | (low == high)
    slope = jnp.sum(jnp.where(held, 0, a * a * inverse))
    level = jnp.sum(jnp.where(held, a * jnp.where(below, low, high), 0)) - s
    # Dividing first makes t exact where one entry of a simplex is free, the commonest case.
    t = level / slope - jnp.sum(jnp.where(held, 0, g * (a * inverse / slope)))
    return jnp.where(slope == 0, otherwise, t)


def _search(block: _Block, g: Array, excess: Array) -> Array:
    """The multiplier, given by how much the sum is too large at `t = 0`."""
    inverse, low, high, a, s = block

    def moved(t: Array) -> Array:
        return -(g + t * a) * inverse

    def narrow(state: _Bracket) -> _Bracket:
        least = jnp.where(state.excess > 0, state.t, state.least)
        most = jnp.where(state.excess < 0, state.t, state.most)
        # An entry is held if it is on the same bound for every t in the bracket.
        below = moved(jnp.where(a > 0, least, most)) <= low
        above = moved(jnp.where(a > 0, most, least)) >= high
        t = clip(_solve(block, g, below, above, state.t), least, most)
        d = clip(moved(t), low, high)
        excess = jnp.sum(a * d) - s
        size = jnp.sum(jnp.abs(a * d) + jnp.where(d == moved(t), jnp.abs(a * g * inverse), 0))
        going = (least < t) & (t < most) & (jnp.abs(excess) > 2 * eps(g) * size)
        return _Bracket(t, excess, least, most, state.rounds + 1, going & (state.rounds <= len(g)))

    zero = jnp.zeros_like(s)
    start = _Bracket(zero, excess, zero - jnp.inf, zero + jnp.inf, jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(lambda state: state.going, narrow, start).t
