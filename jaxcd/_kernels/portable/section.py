"""A diagonal quadratic on a box cut by one equation.

With a multiplier `t` for the equation `a'x = s`, the answer is the box's `x(t)` for the linear term
`q + t a`, and `a'x(t)` falls as `t` grows. Guess which entries are free and solve for `t`. If the
sum is then too large, `t` must grow, so the entries that have already reached the bound they move
towards stay there for good; likewise if it is too small. Each round fixes an entry or finishes,
no sort is needed, and a good first guess finishes in one round.

When `|q|` dwarfs `x`, `t` is too coarse a number to place it. The search is then repeated on
`q + t a`, which has the same answer and is small where it matters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps
from jaxcd._sets.box import clip

_SNAP = 8
_REPEATS = 24


class Section(NamedTuple):
    """`low <= x <= high` and `a'x = s`, with the inverse of the curvature."""

    inverse: Array
    low: Array
    high: Array
    a: Array
    s: Array

    def reach(self) -> tuple[Array, Array]:
        """The least and the greatest term of `a'x` for each entry."""
        ends = (self.low, self.high), (self.high, self.low)
        a = self.a
        least, most = (a * jnp.where(a > 0, u, jnp.where(a < 0, v, 0)) for u, v in ends)
        return least, most

    def is_empty(self) -> Array:
        """Whether the equation misses the box by more than rounding."""
        (least, most), rounding = self.reach(), _SNAP * eps(self.s)
        below = self.s < jnp.sum(least - rounding * jnp.abs(least))
        return below | (self.s > jnp.sum(most + rounding * jnp.abs(most)))


class _Bracket(NamedTuple):
    t: Array
    excess: Array  # of the sum at t
    least: Array
    most: Array
    rounds: Array
    going: Array


def balance(section: Section, q: Array, guess: Array) -> tuple[Array, Array, Array]:
    """The minimiser, `q + t a` and `t`. `guess` is a point on a likely face."""
    least, most = section.reach()
    section = section._replace(s=clip(section.s, jnp.sum(least), jnp.sum(most)))
    inverse, low, high, a, s = section

    def shifted(q: Array, t: Array, change: Array, count: Array) -> tuple[Array, ...]:
        q = q + change * a
        terms = a * clip(-q * inverse, low, high)
        excess = jnp.sum(terms) - s
        again = jnp.abs(excess) > _SNAP * eps(q) / 2 * jnp.sum(jnp.abs(terms))
        return q, t + change, excess, count + 1, again & ((change != 0) | (count == 0))

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        q, t, excess, count, _ = state
        return shifted(q, t, _search(section, q, excess), count)

    zero = jnp.zeros_like(s)
    start = shifted(q, zero, _solve(section, q, guess <= low, guess >= high, zero), jnp.int32(0))
    q, t, *_ = lax.while_loop(lambda state: state[4] & (state[3] <= _REPEATS), refine, start)
    return clip(-q * inverse, low, high), q, t


def _solve(section: Section, q: Array, below: Array, above: Array, otherwise: Array) -> Array:
    """The multiplier if these entries are on their bounds and the others are free."""
    inverse, low, high, a, s = section
    held = below | above | (low == high)
    slope = jnp.sum(jnp.where(held, 0, a * a * inverse))
    level = jnp.sum(jnp.where(held, a * jnp.where(below, low, high), 0)) - s
    # Dividing first makes t exact where one entry of a simplex is free, the commonest case.
    t = level / slope - jnp.sum(jnp.where(held, 0, q * (a * inverse / slope)))
    return jnp.where(slope == 0, otherwise, t)


def _search(section: Section, q: Array, excess: Array) -> Array:
    """The multiplier, given by how much the sum is too large at `t = 0`."""
    inverse, low, high, a, s = section

    def moved(t: Array) -> Array:
        return -(q + t * a) * inverse

    def narrow(state: _Bracket) -> _Bracket:
        least = jnp.where(state.excess > 0, state.t, state.least)
        most = jnp.where(state.excess < 0, state.t, state.most)
        # An entry is held if it is on the same bound for every t in the bracket.
        below = moved(jnp.where(a > 0, least, most)) <= low
        above = moved(jnp.where(a > 0, most, least)) >= high
        t = clip(_solve(section, q, below, above, state.t), least, most)
        x = clip(moved(t), low, high)
        excess = jnp.sum(a * x) - s
        size = jnp.sum(jnp.abs(a * x) + jnp.where(x == moved(t), jnp.abs(a * q * inverse), 0))
        going = (least < t) & (t < most) & (jnp.abs(excess) > 2 * eps(q) * size)
        return _Bracket(t, excess, least, most, state.rounds + 1, going & (state.rounds <= len(q)))

    zero = jnp.zeros_like(s)
    start = _Bracket(zero, excess, zero - jnp.inf, zero + jnp.inf, jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(lambda state: state.going, narrow, start).t


def solve_on_plane(
    h: Array, a: Array, force: Array, change: Array, softness: Array
) -> tuple[Array, Array]:
    """Solve `h dx + t a = force` and `a'dx - softness t = change`.

    A second pass makes the small entries right too. With no solution, `dx` is not finite.
    """
    dx, t = _on_plane(h, a, force, change, softness)
    error, terms = force - t * a - h * dx, jnp.abs(force) + jnp.abs(t * a)
    error = jnp.where(jnp.abs(error) <= 4 * eps(a) * terms, 0, error)
    more, extra = _on_plane(h, a, error, change + softness * t - jnp.sum(a * dx), softness)
    return dx + more, t + extra


def _on_plane(
    h: Array, a: Array, force: Array, change: Array, softness: Array
) -> tuple[Array, Array]:
    """The main entry is the one that yields most, unless the softness yields more.

    It may have no curvature. The part of the force that is normal to the plane is read from it and
    removed first, so that none of that leaks into the others.
    """
    ease = jnp.where(a == 0, 0, a / h * a)
    main = (jnp.arange(len(a)) == jnp.argmax(jnp.abs(ease))) & (jnp.abs(ease) > softness)
    normal = jnp.sum(jnp.where(main, force / a, 0))
    rest = force - normal * a
    rest = jnp.where(main | (jnp.abs(rest) <= 4 * eps(a) * jnp.abs(force)), 0, rest)
    change += softness * normal
    t = divide(jnp.sum(divide(a * rest, h)) - change, jnp.sum(ease) + softness)
    rest -= t * a
    dx = jnp.where(main | (rest == 0), 0, rest / h)
    return jnp.where(main, (change + softness * t - jnp.sum(a * dx)) / a, dx), normal + t
