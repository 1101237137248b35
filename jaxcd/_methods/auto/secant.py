"""Limited-memory BFGS on the free entries of a box.

A step costs one gradient, where a Newton step costs many products. So a large problem starts with
these, for as long as they converge quickly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, entry, eps, largest, matmul, put
from jaxcd._kernels.step import reached
from jaxcd._methods.auto.proposals import Proposal
from jaxcd._objectives.base import Point
from jaxcd._sets.domain import Domain

_PAIRS = 8
_GRACE = 6
_PACE = 0.65
"""After `_GRACE` steps, the gradient must have shrunk by this factor for each further step."""


class Secants(NamedTuple):
    """The last moves and what they did to the gradient, in a ring."""

    moves: Array
    changes: Array
    taken: Array
    allowed: Array  # the size of the gradient that keeps the pace
    going: Array

    @classmethod
    def empty(cls, x: Array) -> "Secants":
        none = jnp.zeros((_PAIRS, len(x)), x.dtype)
        return cls(none, none, jnp.int32(0), jnp.zeros((), x.dtype), jnp.bool_(True))

    def propose(self, box: Domain, point: Point) -> Proposal:
        """Nocedal's two loops, on the entries that the gradient does not hold on a bound."""
        x, g = point.x, _unheld(box, point)
        moves, changes = (jnp.where((g != 0)[None], v, 0) for v in (self.moves, self.changes))
        bends, squares = jnp.sum(moves * changes, axis=1), jnp.sum(changes * changes, axis=1)
        inverse = jnp.where(bends > 0, divide(1, bends), 0)

        def back(v: Array, i: Array) -> tuple[Array, Array]:
            share = entry(inverse, i) * matmul(entry(moves, i), v)
            return v - share * entry(changes, i), share

        def forth(v: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            i, share = step
            return v + (share - entry(inverse, i) * matmul(entry(changes, i), v)) * entry(
                moves, i
            ), None

        order = (self.taken + jnp.arange(_PAIRS, dtype=jnp.int32)) % _PAIRS
        v, shares = lax.scan(back, -g, order, reverse=True)
        # With no pair yet, try a move of the size of x, or of the set. The line search mends it.
        width = largest(jnp.where(jnp.isfinite(box.upper - box.lower), box.upper - box.lower, x))
        first = divide(jnp.where(width > 0, width, 1), 2 * largest(g))
        scale = jnp.where(bends[order[-1]] > 0, divide(bends, squares)[order[-1]], first)
        d = jnp.clip(lax.scan(forth, scale * v, (order, shares))[0], box.lower - x, box.upper - x)
        fall = matmul(g, d)
        return Proposal(jnp.where(fall < 0, reached(box, x, d), jnp.nan), d, fall, fall < 0)

    def after(self, box: Domain, old: Point, new: Point) -> "Secants":
        """Note a step. Newton's method takes over if the pace is lost, or rounding is near."""
        place, left = self.taken % _PAIRS, jnp.abs(_unheld(box, new))
        first = largest(_unheld(box, old))
        allowed = jnp.where(self.taken == 0, first / _PACE**_GRACE, self.allowed) * _PACE
        going = (largest(left) <= allowed) & (
            largest(new.x - old.x) > 16 * eps(left) * largest(new.x)
        )
        moves, changes = (
            put(self.moves, place, new.x - old.x),
            put(self.changes, place, new.grad - old.grad),
        )
        return Secants(moves, changes, self.taken + 1, allowed, self.going & going)


def _unheld(box: Domain, point: Point) -> Array:
    x, g = point.x, point.grad
    return jnp.where(((x <= box.lower) & (g > 0)) | ((x >= box.upper) & (g < 0)), 0, g)
