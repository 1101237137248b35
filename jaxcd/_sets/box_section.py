"""A box cut by one equation."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcd._core.inputs import as_array, broadcast
from jaxcd._core.tree import assign, pytree
from jaxcd._sets.base import Blocks, Set, count_blocks, per_block, stack_rows
from jaxcd._sets.box import read_bounds


@pytree
class BoxSection(Set):
    """`lower <= x <= upper` and `a'x = b` on the last axis. Each row is a block.

    `a`, `lower` and `upper` broadcast against `x`, and `b` over its leading axes.
    """

    a: Any
    b: Any
    lower: Any
    upper: Any

    def __init__(self, a: Any, b: Any, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        assign(self, a=as_array(a, "a"), b=as_array(b, "b"), **read_bounds(lower, upper))

    def _blocks(self, shape: tuple[int, ...], dtype: Any) -> Blocks:
        n, m = count_blocks(self, shape)
        a = broadcast(self.a, shape if np.ndim(self.a) > 1 else (m,), dtype, "a")
        b = broadcast(self.b, shape[:-1], dtype, "b").reshape(n, 1)
        lower = per_block(self.lower, shape, m, dtype, "lower")
        upper = per_block(self.upper, shape, m, dtype, "upper")
        return Blocks(lower, upper, stack_rows(jnp.expand_dims(a, -2), shape, dtype, "a"), b, b, 1)

    def _equation_shape(self, shape: tuple[int, ...], count: int) -> tuple[int, ...]:
        return shape[:-1]
