"""Nonnegative entries with a given sum."""

from typing import Any

import jax.numpy as jnp

from jaxcd._core.inputs import as_array, broadcast
from jaxcd._core.tree import assign, pytree
from jaxcd._sets.base import Blocks, Set, count_blocks, per_block


@pytree
class Simplex(Set):
    """`x >= 0` with the sum over the last axis equal to `total`. Each row is a block.

    `total` broadcasts over the leading axes. Entries with a false `mask` are 0, so that blocks of
    different sizes fit one array.
    """

    total: Any
    mask: Any

    def __init__(self, total: Any = 1.0, mask: Any = None) -> None:
        mask = None if mask is None else as_array(mask, "mask") != 0
        assign(self, total=as_array(total, "total"), mask=mask)

    def _blocks(self, shape: tuple[int, ...], dtype: Any) -> Blocks:
        n, m = count_blocks(self, shape)
        total = broadcast(self.total, shape[:-1], dtype, "total").reshape(n, 1)
        mask = per_block(True if self.mask is None else self.mask, shape, m, bool, "mask")
        lower = jnp.zeros((n, m), dtype)
        upper = jnp.where(mask, jnp.inf, lower)
        return Blocks(lower, upper, jnp.ones((1, 1, m), dtype), total, total, 1)

    def _is_bounded(self) -> bool:
        return True

    def _equation_shape(self, shape: tuple[int, ...], count: int) -> tuple[int, ...]:
        return shape[:-1]
