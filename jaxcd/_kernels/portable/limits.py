"""Bounds, rows and kinks as one list of convex, piecewise linear costs.

Each applies to one value `z`, an entry or a row: `z` must lie in `[low, high]`, and its cost has
the slopes `left` and `right` on the two sides of `kink`. Its multiplier is a slope of that cost.

The method of multipliers softens each corner. A value that passes one by `gap` changes its
multiplier by `gap / softness`. So the change is a rising function of `z` in five linear pieces.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import eps, finite_part
from jaxcd._sets.domain import Domain

LOW, LEFT, KINK, RIGHT, HIGH = range(5)


class Corners(NamedTuple):
    """Where the slope of each cost jumps. `kink` is `None` if the domain has no kinks."""

    low: Array
    high: Array
    kink: Any

    def minus(self, z: Array) -> "Corners":
        return jax.tree.map(lambda corner: corner - z, self)

    def of(self, piece: Array) -> Array:
        """The corner that each piece is held at, or 0."""
        other = 0 if self.kink is None else jnp.where(piece == KINK, self.kink, 0)
        return jnp.where(piece == LOW, self.low, jnp.where(piece == HIGH, self.high, other))


class Limits(NamedTuple):
    corners: Corners
    left: Any
    right: Any

    @classmethod
    def of(cls, domain: Domain, unit: Array, worth: Array) -> "Limits":
        """The limits of `domain` on values times `unit`, with slopes times `worth`."""
        left: Any = 0
        right: Any = 0
        hi, kink = domain.hard().hi, None
        if domain.has_kinks:
            weight = at = jnp.zeros_like(domain.lower)
            price = jnp.zeros_like(hi)
            if domain.weight is not None:
                weight, at = domain.weight, domain.kink
            if domain.price is not None:
                price = jnp.where(domain.hi < jnp.inf, finite_part(domain.price), 0)
            kink = unit * jnp.concatenate([at, finite_part(domain.hi)])
            left = worth * jnp.concatenate([-weight, jnp.zeros_like(hi)])
            right = worth * jnp.concatenate([weight, price])
        low, high = jnp.concatenate([domain.lower, domain.lo]), jnp.concatenate([domain.upper, hi])
        return cls(Corners(unit * low, unit * high, kink), left, right)

    def slopes(self, room: Corners) -> tuple[Array, Array]:
        """The least and the greatest multiplier of values that have this room to each corner."""
        least = most = jnp.zeros_like(room.low)
        if room.kink is not None:
            least = jnp.where(room.kink < 0, self.right, self.left)
            most = jnp.where(room.kink > 0, self.left, self.right)
        return jnp.where(room.low >= 0, -jnp.inf, least), jnp.where(room.high <= 0, jnp.inf, most)


def is_held(piece: Array) -> Array:
    """Whether each value is held at a corner, where its multiplier is free to change."""
    return (piece != LEFT) & (piece != RIGHT)


class Softened(NamedTuple):
    """The limits around the multipliers `y`, for values that have `room` to each corner."""

    limits: Limits
    y: Array
    room: Corners
    softness: Any

    def moved(self, w: Array) -> "Softened":
        return self._replace(room=self.room.minus(w))

    def piece(self) -> Array:
        low, high, kink = jax.tree.map(lambda room: -room / self.softness, self.room)
        inner, piece = -self.y, jnp.full(self.y.shape, LEFT, jnp.int8)
        if kink is not None:
            left, right = self.limits.left - self.y, self.limits.right - self.y
            inner = jnp.clip(kink, left, right)
            beyond = jnp.where(kink > right, jnp.int8(RIGHT), jnp.int8(KINK))
            piece = jnp.where(
                (kink < left) | (self.limits.left == self.limits.right), piece, beyond
            )
        return jnp.where(low <= inner, LOW, jnp.where(high >= inner, HIGH, piece))

    def change(self, piece: Array) -> Array:
        """The change of each multiplier, were its value on this piece."""
        held = -self.room.of(piece) / self.softness
        return jnp.where(is_held(piece), held, self._slope(piece) - self.y)

    def multipliers(self, piece: Array) -> Array:
        y = self.y + self.change(piece)
        if self.room.kink is not None:
            y = jnp.where(piece == KINK, jnp.clip(y, self.limits.left, self.limits.right), y)
        return jnp.where(is_held(piece), y, self._slope(piece))

    def _slope(self, piece: Array) -> Any:
        if self.room.kink is None:
            return 0
        return jnp.where(piece == RIGHT, self.limits.right, self.limits.left)


def best_length(soft: Softened, piece: Array, w: Array, descent: Array, wanted: Array) -> Array:
    """How much of a Newton step to take, which moves the values by `w`. 1 unless it is `wanted`.

    Had no value changed its piece, the slope along the step would be `(t - 1) descent`. Those that
    do add to it. Newton's method, kept within a bracket, finds the root of that rising function.
    """

    def narrow(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, below, above, count, _ = state
        there = soft.moved(t * w)
        now = there.piece()
        slope = (t - 1) * descent + jnp.sum(w * (there.change(now) - there.change(piece)))
        turned = is_held(now).astype(w.dtype) - is_held(piece).astype(w.dtype)
        guess = t - slope / (descent + jnp.sum(turned * w * w / soft.softness))
        below, above = jnp.where(slope <= 0, t, below), jnp.where(slope <= 0, above, t)
        guess = jnp.where((below < guess) & (guess < above), guess, (below + above) / 2)
        found = (jnp.abs(slope) <= 0.01 * t * descent) | (guess == t)
        going = ~found & (above - below > 4 * eps(t) * above) & (count < 40)
        return jnp.where(going, guess, jnp.where(found, t, above)), below, above, count + 1, going

    one = jnp.ones_like(descent)
    start: tuple[Array, ...] = one, 0 * one, one, jnp.int32(0), wanted & (descent > 0)
    return lax.while_loop(lambda state: state[-1], narrow, start)[0]
