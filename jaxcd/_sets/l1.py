"""A box whose entries pay for their size."""

import math
from typing import Any

from jaxcd._core.inputs import as_nonnegative, broadcast
from jaxcd._core.tree import assign, pytree
from jaxcd._sets.base import Blocks, Set
from jaxcd._sets.box import Box, read_bounds


@pytree
class L1(Set):
    """A box that adds `sum(weight * abs(x))` to the objective. Each entry is a block.

    `weight` is finite and nonnegative, and broadcasts against `x` as the bounds do. Entries of a
    solution that rest at 0 are exactly 0, and `project` is soft thresholding.

    >>> import jaxcd
    >>> print(jaxcd.project(jaxcd.L1(1), [3, 0.5, -2]))
    [ 2.  0. -1.]
    """

    weight: Any
    lower: Any
    upper: Any

    def __init__(self, weight: Any, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        assign(self, weight=as_nonnegative(weight, "weight"), **read_bounds(lower, upper))

    def _blocks(self, shape: tuple[int, ...], dtype: Any) -> Blocks:
        weight = broadcast(self.weight, shape, dtype, "weight").reshape(-1, 1)
        return Box(self.lower, self.upper)._blocks(shape, dtype)._replace(weight=weight)
