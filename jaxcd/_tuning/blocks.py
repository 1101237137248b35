"""Which blocks to merge, from the slowest mode."""

from typing import Any

import numpy as np

from jaxcd._core.tree import replace
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.gradient_projection import GradientProjection
from jaxcd._methods.greedy import Greedy
from jaxcd._methods.pairwise import Pairwise
from jaxcd._methods.randomized import Randomized
from jaxcd._methods.scalings import Newton
from jaxcd._sets.partition import Merging, Partition

_SHARE = 0.95
"""The merged block should hold this much of the mode."""

_WIDEST = 64
"""It stops growing at this many variables, because each of its steps factors a matrix."""


def can_merge(method: Any) -> bool:
    """Whether larger blocks give the method more curvature, and it has a rate to show for it."""
    is_newton = isinstance(getattr(method, "scaling", None), Newton)
    return is_newton and not isinstance(method, GradientProjection | Greedy | Pairwise)


def heaviest(blocks: Partition, shares: np.ndarray) -> list[int]:
    """The few blocks that hold most of the mode, given the share of each entry. Two, or none."""
    owner = blocks.block_of_entry()
    weights, widths = np.bincount(owner, shares), np.bincount(owner)
    order = np.argsort(-weights, kind="stable")
    needed = np.searchsorted(np.cumsum(weights[order]), _SHARE) + 1
    fitting = np.searchsorted(np.cumsum(widths[order]), _WIDEST, side="right")
    chosen = order[: max(2, min(needed, fitting))]
    if len(chosen) < 2 or weights[chosen[1]] == 0 or widths[chosen].sum() > 8 * _WIDEST:
        return []
    return sorted(chosen.tolist())


def merge(
    method: Any, merging: Merging, count: int, chosen: list[int]
) -> tuple[Any, tuple[tuple[int, ...], ...]]:
    """The method and the `blocks` after joining the `chosen` ones. The set has `count` blocks.

    The new block takes the first place of its members in an order, and the sum of their chances.
    """
    if isinstance(merging, int):
        starts = range(0, count, merging)
        merging = tuple(tuple(range(i, min(i + merging, count))) for i in starts)
    joined = set(chosen[1:])
    groups = [chosen if i == chosen[0] else [i] for i in range(len(merging)) if i not in joined]
    number = {old: new for new, group in enumerate(groups) for old in group}
    if isinstance(method, Cyclic) and method.order is not None:
        order = dict.fromkeys(number[old] for old in np.asarray(method.order).tolist())
        method = replace(method, order=np.array(list(order), np.int32))
    if isinstance(method, Randomized) and method.probabilities is not None:
        chances = np.asarray(method.probabilities)
        method = replace(method, probabilities=np.array([chances[g].sum() for g in groups]))
    return method, tuple(tuple(i for old in group for i in merging[old]) for group in groups)
