"""A product of polyhedra on a flat vector, with the kinks that it adds to the objective."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import eps, finite_part, largest
from jaxcd._core.tree import pytree, replace, static
from jaxcd._linalg.blockwise import combine, join, multiply, stacked, values_of, with_values
from jaxcd._linalg.sparse_input import Compressed
from jaxcd._sets.base import Blocks

ON_FACE = 32
"""A point within this many roundings of a constraint lies on it."""


class Group(NamedTuple):
    """The shape of `n` consecutive like blocks, each of `m` entries and `k` rows."""

    n: int
    m: int
    k: int
    equations: int
    sparse: bool = False

    @property
    def is_polyhedral(self) -> bool:
        """Whether its blocks are more than boxes, or boxes cut by one dense equation."""
        return self.k > 1 or self.k > self.equations or self.sparse


class Span(NamedTuple):
    """A group, its rows, and its place in vectors over all entries or over all rows."""

    group: Group
    matrix: Any
    first_entry: int
    first_row: int

    def entries(self, v: Array) -> Array:
        n, m = self.group[:2]
        return v[self.first_entry : self.first_entry + n * m].reshape(n, m)

    def rows(self, v: Array) -> Array:
        n, k = self.group.n, self.group.k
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

    Each group's matrix is `(n, k, m)`, or `(1, k, m)` or a `Compressed` if its blocks share it.
    An entry costs `weight |x - kink|`. A row with a finite `price` may exceed `hi`, at that price a
    unit. These are `None` if no set has them.

    One block, the directions that stay feasible, and a face are all domains too.
    """

    lower: Array
    upper: Array
    lo: Array
    hi: Array
    matrices: tuple[Any, ...]
    groups: tuple[Group, ...] = static()
    weight: Any = None
    kink: Any = None
    price: Any = None

    @classmethod
    def of(cls, parts: Sequence[Blocks]) -> "Domain":
        """The product of sets. Like neighbours share a group, and so their compiled code."""

        def kind(numbered: tuple[int, Blocks]) -> tuple[int, ...]:
            number, part = numbered
            alone = number + 1 if isinstance(part.rows, Compressed) else 0
            return *part.rows.shape[-2:], part.equations, alone

        def gathered(name: str, like: str, missing: float) -> Array | None:
            given = [getattr(part, name) for part in parts]
            if all(array is None for array in given):
                return None
            fillers = (jnp.full_like(getattr(part, like), missing) for part in parts)
            return join([b if a is None else a for a, b in zip(given, fillers, strict=True)])

        groups, matrices = [], []
        filled = enumerate(part for part in parts if part.lower.size)
        for (k, m, equations, alone), run in itertools.groupby(filled, kind):
            like = [part for _, part in run]
            groups.append(Group(sum(len(part.lower) for part in like), m, k, equations, alone > 0))
            if len(like) == 1 or k == 0:
                matrices.append(like[0].rows)
            else:
                full = [jnp.broadcast_to(part.rows, (len(part.lower), k, m)) for part in like]
                matrices.append(jnp.concatenate(full))
        lower, upper, lo, hi = (
            join([getattr(part, name) for part in parts]) for name in ("lower", "upper", "lo", "hi")
        )
        weight, price = gathered("weight", "lower", 0), gathered("price", "lo", jnp.inf)
        kink = None if weight is None else jnp.zeros_like(weight)
        return cls(lower, upper, lo, hi, tuple(matrices), tuple(groups), weight, kink, price)

    @property
    def size(self) -> int:
        return sum(group.n * group.m for group in self.groups)

    @property
    def has_rows(self) -> bool:
        return any(group.k for group in self.groups)

    @property
    def has_kinks(self) -> bool:
        return self.weight is not None or self.price is not None

    @property
    def is_polyhedral(self) -> bool:
        return any(group.is_polyhedral for group in self.groups)

    @property
    def is_sparse(self) -> bool:
        return any(group.sparse for group in self.groups)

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

    def mapped(self, function: Callable[[Array], Array]) -> "Domain":
        """The domain with a function that keeps 0 applied to each entry of `C`."""
        matrices = (with_values(M, function(values_of(M))) for M in self.matrices)
        return replace(self, matrices=tuple(matrices))

    def absolute(self) -> "Domain":
        """The domain with `|C|` for `C`, to measure rounding."""
        return self.mapped(jnp.abs)

    def densified(self) -> "Domain":
        """The same domain without sparse groups."""
        groups = tuple(group._replace(sparse=False) for group in self.groups)
        return replace(self, matrices=tuple(map(stacked, self.matrices)), groups=groups)

    def dense_rows(self) -> Array:
        """`C` as one matrix."""
        strips = []
        for span in self.densified().spans():
            n, m, k = span.group[:3]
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

    def penalty(self, x: Array) -> Array:
        """What the kinks add to the objective."""
        total = jnp.zeros((), x.dtype)
        if self.weight is not None:
            total += jnp.sum(jnp.where(x == self.kink, 0, self.weight * jnp.abs(x - self.kink)))
        if self.price is not None:
            excess = self.rows(x) - finite_part(self.hi)
            over = (excess > 0) & jnp.isfinite(self.hi)
            total += jnp.sum(jnp.where(over, finite_part(self.price) * excess, 0))
        return total

    def hard(self) -> "Domain":
        """The feasible set alone: without weights, and without the rows that have a price."""
        hi = self.hi if self.price is None else jnp.where(self.price < jnp.inf, jnp.inf, self.hi)
        return replace(self, hi=hi, weight=None, kink=None, price=None)

    def rounding(self, x: Array) -> tuple[Array, Array]:
        """How closely `x` can be told from a bound, and `C x` from a limit."""
        entries = eps(x) * jnp.abs(x)
        return entries, self.absolute().rows(entries)

    def active(self, x: Array, reach: Array | float = 0.0) -> Active:
        """The constraints that `x` lies on to within rounding, or within `reach` for bounds."""
        entries, rows = self.rounding(x)
        near, slack, value = ON_FACE * entries + reach, ON_FACE * rows, self.rows(x)
        equation, on_hi = self.lo == self.hi, self.hi - value <= slack
        if self.price is not None:
            on_hi &= (self.price == jnp.inf) | (value - self.hi <= slack)
        # In an interval narrower than the rounding, an entry on one bound is not on the other.
        near = jnp.minimum(near, (self.upper - self.lower) / 4)
        return Active(
            x - self.lower <= near,
            self.upper - x <= near,
            equation | (value - self.lo <= slack),
            equation | on_hi,
        )

    def contains(self, x: Array, roundings: float = 4 * ON_FACE) -> Array:
        """Whether `x` is within its bounds, and within its hard rows up to rounding."""
        value, slack = self.rows(x), roundings * self.rounding(x)[1]
        inside = (self.lower <= x) & (x <= self.upper)
        held = (self.lo - value <= slack) & (value - self.hard().hi <= slack)
        # A row of zeros says nothing of x. Whether it empties the set is for a projection to say.
        idle = self.absolute().rows(jnp.ones_like(x)) == 0
        return jnp.all(inside) & jnp.all(held | idle)

    def cone(self, active: Active) -> "Domain":
        """The directions that keep the given constraints. It has no kinks."""
        lower, upper, lo, hi = (
            jnp.where(on, 0, sign * jnp.full(on.shape, jnp.inf, self.lower.dtype))
            for on, sign in zip(active, (-1, 1, -1, 1), strict=True)
        )
        return Domain(lower, upper, lo, hi, self.matrices, self.groups)

    def recession_cone(self) -> "Domain":
        """The directions along which the set has no end. `penalty` gives the kinks' final slope."""
        cone = self.cone(Active(*map(jnp.isfinite, (self.lower, self.upper, self.lo, self.hi))))
        kink = jax.tree.map(jnp.zeros_like, self.kink)
        return replace(cone, weight=self.weight, kink=kink, price=self.price)

    def around(self, x: Array) -> "Domain":
        """The displacements from a feasible `x`. Rows that it lies on pass through 0 exactly."""
        on, value = self.active(x), self.rows(x)
        lo, hi = jnp.where(on.lo, 0, self.lo - value), jnp.where(on.hi, 0, self.hi - value)
        kink = None if self.kink is None else self.kink - x
        return replace(self, lower=self.lower - x, upper=self.upper - x, lo=lo, hi=hi, kink=kink)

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
        """False if a limit is NaN, a row or weight not finite, or a weight or price negative."""
        limits = jnp.isnan(jnp.concatenate([self.lower, self.upper, self.lo, self.hi]))
        sound = [~limits, self.each(lambda span: jnp.isfinite(values_of(span.matrix)))]
        if self.weight is not None:
            sound.append((self.weight >= 0) & (self.weight < jnp.inf))
        if self.price is not None:
            sound.append(self.price >= 0)
        return jnp.all(join(sound))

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
