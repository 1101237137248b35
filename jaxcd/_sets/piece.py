"""One linear piece of a domain's kinks.

On one side of each kink the penalty is linear, and the kink is a bound or a row like any other. So
near a point, a problem with kinks is a plain one: the objective plus `value`, over `domain`. Faces,
derivatives and rates are all taken there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import finite_part
from jaxcd._core.tree import replace
from jaxcd._sets.domain import Domain


class Piece(NamedTuple):
    """Which entries are above their kink, and which priced rows above their limit."""

    entries: Array | None
    rows: Array | None
    idle: Array | None = None  # the entries on a kink of weight 0, which are on neither side

    @classmethod
    def at(cls, domain: Domain, x: Array, bound: Array, row: Array) -> "Piece":
        """The piece that holds `x`. On a kink, it is the side that the multiplier is nearer to."""
        entries = rows = idle = None
        if domain.weight is not None:
            leaning = (x <= domain.lower) | ((bound >= 0) & (x < domain.upper))
            entries = jnp.where(x == domain.kink, leaning, x > domain.kink)
            idle = (
                (x == domain.kink) & (domain.weight == 0) & (domain.lower < x) & (x < domain.upper)
            )
        if domain.price is not None:
            leaning = domain.active(x).hi | ((row > 0) & (row < domain.price))
            above = jnp.where(leaning, row > domain.price / 2, domain.rows(x) > domain.hi)
            rows = above & (domain.price < jnp.inf)
        return cls(entries, rows, idle)

    def domain(self, whole: Domain) -> Domain:
        """The part of the set that is on this piece. It has no kinks."""
        if not whole.has_kinks:
            return whole
        lower, upper, lo, hi = whole.lower, whole.upper, whole.lo, whole.hi
        if self.entries is not None:
            bent, kink = whole.weight > 0, whole.kink
            lower = jnp.where(bent & self.entries & (kink > lower), kink, lower)
            upper = jnp.where(bent & ~self.entries & (kink < upper), kink, upper)
        if self.rows is not None:
            lo = jnp.where(self.rows & (whole.price > 0), hi, lo)
            hi = jnp.where(self.rows | (whole.price == 0), jnp.inf, hi)
        return replace(whole.hard(), lower=lower, upper=upper, lo=lo, hi=hi)

    def slopes(self, whole: Domain) -> tuple[Array, Array]:
        """The parts of the multipliers `bound` and `row` that the penalty's slope makes up."""
        bound, row = jnp.zeros_like(whole.lower), jnp.zeros_like(whole.lo)
        if self.entries is not None and self.idle is not None:
            bound = jnp.where(self.idle, 0, jnp.where(self.entries, whole.weight, -whole.weight))
        if self.rows is not None:
            row = jnp.where(self.rows, finite_part(whole.price), 0)
        return bound, row

    def gradient(self, whole: Domain) -> Array:
        """The gradient of `value`."""
        bound, row = self.slopes(whole)
        return bound if self.rows is None else bound + whole.normals(row)

    def value(self, whole: Domain, x: Array) -> Array:
        """The penalty, as the linear function that it is on this piece."""
        (bound, row), total = self.slopes(whole), jnp.zeros((), x.dtype)
        if self.entries is not None:
            total += jnp.sum(bound * (x - whole.kink))
        if self.rows is not None:
            total += jnp.sum(row * (whole.rows(x) - finite_part(whole.hi)))
        return total
