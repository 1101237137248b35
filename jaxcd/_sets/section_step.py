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
    held: Array  # (m,) entries whose value is known, or in the first round guessed
    d: Array  # (m,)
    t: Array
    least: Array
    most: Array
    first: Array
    done: Array


def section_step(
    metric: Array, g: Array, x: Array, lower: Array, upper: Array, a: Array, b: Array
) -> QPResult:
    """Minimise `g'd + d' diag(metric) d / 2` with `y = x + d` in the box and `a'y = b`."""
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

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        g, t, d, count, _ = state
        change = _multiplier(metric, g, low, high, a, s, d)
        g = g + change * a
        d = clip(-g / metric, low, high)
        error = jnp.abs(jnp.sum(a * d) - s)
        settled = ~(error > rounding / 2 * jnp.sum(jnp.abs(a * d))) | (change == 0)
        return g, t + change, d, count + 1, settled | (count >= _REPEATS)

    start: tuple[Array, ...] = (
        g,
        jnp.zeros_like(s),
        clip(x - base, low, high),
        jnp.int32(0),
        jnp.bool_(False),
    )
    g, t, _, _, _ = lax.while_loop(lambda state: ~state[-1], refine, start)
    y, d, bound = box_step(metric, g, base, lower, upper)
    d = jnp.where(inside, d, y - x)
    return QPResult(y, d, bound, t[None], feasible, feasible & jnp.all(jnp.isfinite(y)))


def _multiplier(
    metric: Array, g: Array, low: Array, high: Array, a: Array, s: Array, guess: Array
) -> Array:
    weight = a / metric

    def search(state: _Search) -> _Search:
        slope = jnp.sum(jnp.where(state.held, 0, a * weight))
        level = jnp.sum(jnp.where(state.held, a * state.d, -weight * g)) - s
        t = divide(level, slope, state.t)
        held = state.held & ~state.first
        moved = -(g + t * a) / metric
        d = jnp.where(held, state.d, clip(moved, low, high))
        excess = jnp.sum(a * d) - s
        stays = jnp.where((excess > 0) == (a > 0), moved <= low, moved >= high) & ~held & (a != 0)
        size = jnp.abs(a * d) + jnp.where(d == moved, jnp.abs(weight * g), 0)
        done = ~(jnp.abs(excess) > 2 * eps(g) * jnp.sum(size)) | ~(state.first | jnp.any(stays))
        return _Search(
            held=held | stays,
            d=d,
            t=t,
            least=jnp.where(~done & (excess > 0), jnp.maximum(state.least, t), state.least),
            most=jnp.where(~done & (excess < 0), jnp.minimum(state.most, t), state.most),
            first=jnp.zeros_like(done),
            done=done,
        )

    zero = jnp.zeros_like(s)
    held = (guess <= low) | (guess >= high)
    start = _Search(
        held, guess, zero, zero - jnp.inf, zero + jnp.inf, jnp.bool_(True), jnp.bool_(False)
    )
    end = lax.while_loop(lambda state: ~state.done, search, start)
    # Any t that fits the free entries and lies in the bracket fits the fixed ones too.
    return clip(end.t, end.least, end.most)
