"""A product of polyhedra on a flat vector."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import eps, largest, matmul
from jaxcd._core.tree import pytree, replace, static
from jaxcd._sets.base import Blocks

ON_FACE = 32
"""A point within this many roundings of a constraint lies on it."""


class Group(NamedTuple):
    """The shape of `n` consecutive like blocks, each of `m` entries and `k` rows."""

    n: int
    m: int
    k: int
    equations: int

    @property
    def is_polyhedral(self) -> bool:
        """Whether projecting needs the QP solver."""
        return self.k > 1 or self.k > self.equations


class Span(NamedTuple):
    """A group, its rows, and its place in vectors over all entries or over all rows."""

    group: Group
    matrix: Array
    first_entry: int
    first_row: int

    def entries(self, v: Array) -> Array:
        n, m, _, _ = self.group
        return v[self.first_entry : self.first_entry + n * m].reshape(n, m)

    def rows(self, v: Array) -> Array:
        n, _, k, _ = self.group
        if k == 0:  # an empty array on an explicit mesh cannot be reshaped
            return jnp.zeros((n, 0), v.dtype)
        return v[self.first_row : self.first_row + n * k].reshape(n, k)


class Active(NamedTuple):
    """Which constraints hold with equality. Both sides of an equation do."""

    lower: Array
    upper: Array
    lo: Array
    hi: Array


@pytree
class Domain:
    """`lower <= x <= upper` and `lo <= C x <= hi`, where `C` is block diagonal.

    One block, the directions that stay feasible, and a face are all domains too.
    """

    lower: Array
    upper: Array
    lo: Array
    hi: Array
    matrices: tuple[Array, ...]
    groups: tuple[Group, ...] = static()

    @classmethod
    def of(cls, parts: Sequence[Blocks]) -> "Domain":
        """The product of sets. Like neighbours share a group, and so their compiled code."""
        groups, matrices = [], []
        filled = (part for part in parts if part.lower.size)
        for (k, m, equations), run in itertools.groupby(
            filled, lambda part: (*part.rows.shape[1:], part.equations)
        ):
            like = list(run)
            groups.append(Group(sum(len(part.lower) for part in like), m, k, equations))
            if len(like) == 1 or k == 0:
                matrices.append(like[0].rows)
            else:
                full = [jnp.broadcast_to(part.rows, (len(part.lower), k, m)) for part in like]
                matrices.append(jnp.concatenate(full))
        lower, upper, lo, hi = (
            join([getattr(part, name) for part in parts]) for name in ("lower", "upper", "lo", "hi")
        )
        return cls(lower, upper, lo, hi, tuple(matrices), tuple(groups))

    @property
    def size(self) -> int:
        return sum(group.n * group.m for group in self.groups)

    @property
    def has_rows(self) -> bool:
        return any(group.k for group in self.groups)

    @property
    def is_polyhedral(self) -> bool:
        return any(group.is_polyhedral for group in self.groups)

    def spans(self) -> Iterator[Span]:
        entry = row = 0
        for group, matrix in zip(self.groups, self.matrices, strict=True):
            yield Span(group, matrix, entry, row)
            entry, row = entry + group.n * group.m, row + group.n * group.k

    def each(self, function: Callable[[Span], Array]) -> Array:
        """Join the results of `function` on each group into one flat vector."""
        return join([function(span) for span in self.spans()])

    def rows(self, x: Array) -> Array:
        """`C x`."""
        return self.each(lambda span: multiply(span.matrix, span.entries(x)))

    def normals(self, weights: Array) -> Array:
        """`C' weights`."""
        return self.each(lambda span: combine(span.matrix, span.rows(weights)))

    def absolute(self) -> "Domain":
        """The domain with `|C|` for `C`, to measure rounding."""
        return replace(self, matrices=tuple(map(jnp.abs, self.matrices)))

    def dense_rows(self) -> Array:
        """`C` as one matrix."""
        strips = []
        for span in self.spans():
            n, m, k, _ = span.group
            pattern = jnp.eye(n, dtype=span.matrix.dtype)[:, None, :, None]
            strip = (pattern * span.matrix[:, :, None, :]).reshape(n * k, n * m)
            margins = (span.first_entry, self.size - span.first_entry - n * m)
            strips.append(jnp.pad(strip, ((0, 0), margins)))
        return jnp.concatenate(strips)

    def block_max(self, v: Array) -> Array:
        """`|v|`, raised to its largest value in each block whose entries are tied by rows."""

        def level(span: Span) -> Array:
            part = jnp.abs(span.entries(v))
            top = largest(part, axis=1, keepdims=True) if span.group.k else part
            return jnp.broadcast_to(top, part.shape)

        return self.each(level)

    def rounding(self, x: Array) -> tuple[Array, Array]:
        """How closely `x` can be told from a bound, and `C x` from a limit.

        An entry that is tied to others by rows inherits some of their rounding.
        """
        entries = eps(x) * (jnp.abs(x) + self.block_max(x) / 64)
        return entries, self.absolute().rows(entries)

    def active(self, x: Array, reach: Array | float = 0.0) -> Active:
        """The constraints that `x` lies on to within rounding, or within `reach` for bounds."""
        entries, rows = self.rounding(x)
        near, slack, value = ON_FACE * entries + reach, ON_FACE * rows, self.rows(x)
        equation = self.lo == self.hi
        # In an interval narrower than the rounding, an entry on one bound is not on the other.
        near = jnp.minimum(near, (self.upper - self.lower) / 4)
        return Active(
            x - self.lower <= near,
            self.upper - x <= near,
            equation | (value - self.lo <= slack),
            equation | (self.hi - value <= slack),
        )

    def contains(self, x: Array, roundings: float = 4 * ON_FACE) -> Array:
        """Whether `x` is within its bounds, and within its rows up to rounding."""
        value, slack = self.rows(x), roundings * self.rounding(x)[1]
        inside = (self.lower <= x) & (x <= self.upper)
        return jnp.all(inside) & jnp.all((self.lo - value <= slack) & (value - self.hi <= slack))

    def cone(self, active: Active) -> "Domain":
        """The directions that keep the given constraints."""
        lower, upper, lo, hi = (
            jnp.where(on, 0, sign * jnp.full(on.shape, jnp.inf, self.lower.dtype))
            for on, sign in zip(active, (-1, 1, -1, 1), strict=True)
        )
        return replace(self, lower=lower, upper=upper, lo=lo, hi=hi)

    def recession_cone(self) -> "Domain":
        """The directions along which the set has no end."""
        return self.cone(Active(*map(jnp.isfinite, (self.lower, self.upper, self.lo, self.hi))))

    def around(self, x: Array) -> "Domain":
        """The displacements from a feasible `x`. Rows that it lies on pass through 0 exactly."""
        on, value = self.active(x), self.rows(x)
        lo, hi = jnp.where(on.lo, 0, self.lo - value), jnp.where(on.hi, 0, self.hi - value)
        return replace(self, lower=self.lower - x, upper=self.upper - x, lo=lo, hi=hi)

    def pinned(self, x: Array, entries: Array, rows: Array) -> "Domain":
        """The part of the set where the marked entries and rows keep their values at `x`."""
        value = self.rows(x)
        limit = jnp.where(jnp.abs(value - self.lo) < jnp.abs(value - self.hi), self.lo, self.hi)
        return replace(
            self,
            lower=jnp.where(entries, x, self.lower),
            upper=jnp.where(entries, x, self.upper),
            lo=jnp.where(rows, limit, self.lo),
            hi=jnp.where(rows, limit, self.hi),
        )

    def is_well_formed(self) -> Array:
        """False if a limit is NaN or a row is not finite."""
        limits = jnp.isnan(jnp.concatenate([self.lower, self.upper, self.lo, self.hi]))
        return ~jnp.any(limits) & jnp.all(self.each(lambda span: jnp.isfinite(span.matrix)))

    def has_crossed_limits(self) -> Array:
        """Whether some bound or row excludes every point by itself."""
        low, high = jnp.concatenate([self.lower, self.lo]), jnp.concatenate([self.upper, self.hi])
        return jnp.any((low > high) | (low == jnp.inf) | (high == -jnp.inf))

    def nudged_inside(self, x: Array, masked: bool = False) -> Array:
        """Move entries off their bounds by one rounding, to where curvature is finite.

        With `masked`, entries that are held at 0 move up too, though that leaves the set.
        """
        least, size = float(jnp.finfo(x.dtype).tiny) ** (1 / 3), eps(x) * largest(x)
        step = eps(x) * jnp.abs(x) + jnp.where(size > 0, jnp.minimum(size, least), least)
        inside = jnp.minimum(step, (self.upper - self.lower) / 2)
        step = jnp.where((self.lower == 0) & (self.upper == 0), step, inside) if masked else inside
        return jnp.where(x <= self.lower, step, jnp.where(x >= self.upper, -step, 0))


def multiply(matrices: Array, v: Array) -> Array:
    """Each block's rows times its entries. XLA sums many short rows fastest as a product."""
    terms = matrices * v[:, None, :]
    if terms.shape[2] <= 16 and terms.size >= 1024:
        return matmul(terms, jnp.ones(terms.shape[2], terms.dtype))
    return jnp.sum(terms, axis=2)


def combine(matrices: Array, weights: Array) -> Array:
    """The weighted sum of each block's rows. XLA would treat even a single row as a reduction."""
    terms = matrices * weights[:, :, None]
    return terms[:, 0] if terms.shape[1] == 1 else jnp.sum(terms, axis=1)


def join(parts: Sequence[Array]) -> Array:
    """Flatten and concatenate."""
    filled = [part.ravel() for part in parts if part.size] or [jnp.zeros(0, parts[0].dtype)]
    return filled[0] if len(filled) == 1 else jnp.concatenate(filled)
