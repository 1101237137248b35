"""Blocks, after `blocks=` has merged them, sorted into families that share compiled code."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_count
from jaxcd._core.numerics import take
from jaxcd._sets.domain import Domain, Group

Merging = int | tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Family:
    """Blocks of one shape. All the arrays are known at trace time."""

    parts: tuple[tuple[int, int], ...]  # (group, how many of its blocks), in the block's order
    numbers: np.ndarray  # (n,) the numbers of these blocks, ascending
    members: np.ndarray  # (n, total count) the place of each part's blocks in their group
    entries: np.ndarray  # (n, m) indices into x
    rows: np.ndarray  # (n, k) indices into the domain's rows

    def index(self, i: Array) -> Array:
        """The entries of `x` in the family's `i`-th block."""
        return _row(self.entries, i)

    def domain(self, whole: Domain, i: Array) -> Domain:
        """The set of the family's `i`-th block."""
        entries, rows, members = self.index(i), _row(self.rows, i), _row(self.members, i)
        groups, matrices, start = [], [], 0
        for group, count in self.parts:
            matrix = whole.matrices[group]
            groups.append(whole.groups[group]._replace(n=count))
            shared = whole.groups[group].sparse or len(matrix) == 1
            matrices.append(matrix if shared else matrix[members[start : start + count]])
            start += count
        per_entry = whole.lower, whole.upper, whole.weight, whole.kink
        lower, upper, weight, kink = jax.tree.map(lambda v: take(v, entries), per_entry)
        lo, hi, price = jax.tree.map(lambda v: take(v, rows), (whole.lo, whole.hi, whole.price))
        return Domain(lower, upper, lo, hi, tuple(matrices), tuple(groups), weight, kink, price)


class Partition(NamedTuple):
    """Block `b` is number `position[b]` of the family `families[family[b]]`."""

    families: tuple[Family, ...]
    family: np.ndarray
    position: np.ndarray

    @property
    def num_blocks(self) -> int:
        return len(self.family)

    def block_of_entry(self) -> np.ndarray:
        """The number of the block that each entry of `x` belongs to."""
        result = np.empty(sum(family.entries.size for family in self.families), np.int32)
        for family in self.families:
            result[family.entries] = family.numbers[:, None]
        return result


def read_merging(blocks: Any) -> Merging:
    """Check the `blocks` argument and make it hashable."""
    if blocks is None:
        return 1
    if not hasattr(blocks, "__iter__") or getattr(blocks, "ndim", None) == 0:
        return as_count(blocks, "blocks", least=1)
    named = list(blocks)
    if not all(hasattr(block, "__iter__") and np.ndim(block) == 1 for block in named):
        raise TypeError("`blocks` must be an int or a sequence of sequences of block numbers.")
    return tuple(tuple(as_count(i, "blocks") for i in np.asarray(b, object)) for b in named)


def check_merging(groups: Sequence[Group], merging: Merging) -> None:
    """Raise unless `merging` names every block once."""
    count = sum(group.n for group in groups)
    if isinstance(merging, tuple) and (
        not all(merging) or sorted(itertools.chain(*merging)) != list(range(count))
    ):
        raise ValueError(
            f"`blocks` must name each of the blocks 0 to {count - 1} exactly once, in sequences "
            "that are not empty."
        )


def partition(groups: Sequence[Group], merging: Merging) -> Partition:
    """Merge the blocks of a domain."""
    counts = [group.n for group in groups]
    group_of = np.repeat(np.arange(len(groups)), counts)
    starts = np.cumsum([(0, 0, 0)] + [(g.n, g.n * g.m, g.n * g.k) for g in groups], axis=0)
    families = []
    for numbers, base in _by_length(merging, len(group_of)):
        patterns = group_of[base]
        left = np.ones(len(base), bool)
        while left.any():
            pattern = patterns[np.argmax(left)]
            like = np.all(patterns == pattern, axis=1)
            left &= ~like
            families.append(_family(groups, starts, pattern, numbers[like], base[like]))
    families.sort(key=lambda family: family.numbers[0])
    total = sum(len(family.numbers) for family in families)
    family_of, position = np.empty(total, np.int32), np.empty(total, np.int32)
    for number, family in enumerate(families):
        family_of[family.numbers] = number
        position[family.numbers] = np.arange(len(family.numbers))
    return Partition(tuple(families), family_of, position)


def _by_length(merging: Merging, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each length, the numbers of the merged blocks and a table of what they join."""
    if isinstance(merging, int):
        full, rest = divmod(count, merging)
        tables = [(np.arange(full), np.arange(count - rest).reshape(full, merging))] if full else []
        return tables + ([(np.array([full]), np.arange(count - rest, count)[None])] if rest else [])
    lengths = np.array([len(block) for block in merging])
    groups = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
    return [(numbers, np.array([merging[i] for i in numbers])) for numbers in groups]


def _family(
    groups: Sequence[Group],
    starts: np.ndarray,
    pattern: np.ndarray,
    numbers: np.ndarray,
    base: np.ndarray,
) -> Family:
    members = base - starts[pattern, 0]
    parts = tuple((int(g), len(list(run))) for g, run in itertools.groupby(pattern))
    entries, rows, column = [], [], 0
    for g, count in parts:
        m, k = groups[g].m, groups[g].k
        own = members[:, column : column + count, None]
        entries.append((starts[g, 1] + own * m + np.arange(m)).reshape(len(base), count * m))
        rows.append((starts[g, 2] + own * k + np.arange(k)).reshape(len(base), count * k))
        column += count
    tables = (numbers, members, np.hstack(entries), np.hstack(rows))
    return Family(parts, *(table.astype(np.int32) for table in tables))


def _row(table: np.ndarray, i: Array) -> Array:
    """`table[i]`, by arithmetic where the table is a run of consecutive numbers."""
    first, width = int(table.flat[0]) if table.size else 0, table.shape[1]
    if np.array_equal(table.ravel(), first + np.arange(table.size)):
        return first + i.astype(jnp.int32) * width + jnp.arange(width, dtype=jnp.int32)
    return take(jnp.asarray(table), i)
