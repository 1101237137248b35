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

from jaxcd._numerics import divide, eps
from jaxcd._qp import QPResult
from jaxcd._sets.box import box_step, clip

_SNAP = 8
_REPEATS = 24


class _Search(NamedTuple):
    t: Array
    least: Array
    most: Array
    done: Array
    rounds: Array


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
    inverse = 1 / metric

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        g, t, d, count, _ = state
        change = _multiplier(inverse, g, low, high, a, s, d)
        g = g + change * a
        d = clip(-g * inverse, low, high)
        error = jnp.abs(jnp.sum(a * d) - s)
        settled = ~(error > _SNAP * eps(g) / 2 * jnp.sum(jnp.abs(a * d))) | (change == 0)
        return g, t + change, d, count + 1, settled

    def going(state: tuple[Array, ...]) -> Array:
        return ~state[4] & (state[3] <= _REPEATS)

    start: tuple[Array, ...] = (g, jnp.zeros_like(s), guess, jnp.int32(0), jnp.bool_(False))
    g, t, *_ = lax.while_loop(going, refine, start)
    return g, t


def _multiplier(
    inverse: Array, g: Array, low: Array, high: Array, a: Array, s: Array, guess: Array
) -> Array:
    def moved(t: Array) -> Array:
        return -(g + t * a) * inverse

    def search(state: _Search) -> _Search:
        first, least, most = state.rounds == 0, state.least, state.most
        # An entry is held if it is on the same bound for every t in the bracket.
        below = jnp.where(first, guess, moved(jnp.where(a > 0, least, most))) <= low
        above = jnp.where(first, guess, moved(jnp.where(a > 0, most, least))) >= high
        held = below | above | (low == high)
        slope = jnp.sum(jnp.where(held, 0, a * a * inverse))
        level = jnp.sum(a * jnp.where(held, jnp.where(below, low, high), -g * inverse)) - s
        t = clip(divide(level, slope, state.t), least, most)
        free = moved(t)
        d = clip(free, low, high)
        excess = jnp.sum(a * d) - s
        size = jnp.sum(jnp.abs(a * d) + jnp.where(d == free, jnp.abs(a * g * inverse), 0))
        done = (t <= least) | (t >= most) | ~(jnp.abs(excess) > 2 * eps(g) * size)
        return _Search(
            t=t,
            least=jnp.where(excess > 0, t, state.least),
            most=jnp.where(excess < 0, t, state.most),
            done=done,
            rounds=state.rounds + 1,
        )

    def going(state: _Search) -> Array:
        return ~state.done & (state.rounds < len(g) + 2)

    zero = jnp.zeros_like(s)
    start = _Search(zero, zero - jnp.inf, zero + jnp.inf, jnp.bool_(False), jnp.int32(0))
    return lax.while_loop(going, search, start).t
