"""Each block once, in turn."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import is_traced
from jaxcd._core.tree import assign, pytree
from jaxcd._kernels.sweep import Turns
from jaxcd._methods.base import Setting
from jaxcd._methods.sweep import SweepMethod


@pytree
class Cyclic(SweepMethod):
    """Each block in turn takes a scaled step, with its own step size.

    `scaling` defaults to `Newton()` and `step` to `Armijo()`. `order` is a permutation of the
    block numbers.
    """

    order: Any

    def __init__(self, scaling: Any = None, step: Any = None, order: Any = None) -> None:
        SweepMethod.__init__(self, scaling, step)
        assign(self, order=None if order is None else _read_order(order))

    def _order(self, count: int) -> Array:
        """The block numbers in the order of their updates."""
        if self.order is None:
            return jnp.arange(count, dtype=jnp.int32)
        if jnp.shape(self.order) != (count,):
            raise ValueError(f"`order` has shape {jnp.shape(self.order)}, for {count} blocks.")
        return jnp.clip(jnp.asarray(self.order).astype(jnp.int32), 0, count - 1)

    def _turns(self, setting: Setting, key: Any) -> Turns:
        return Turns(self._order(setting.partition().num_blocks))


def _read_order(order: Any) -> Any:
    if is_traced(order):
        return jnp.asarray(order)
    order = np.asarray(order)
    if order.ndim == 0 or not np.all(np.sort(order) == np.arange(order.shape[-1])):
        raise ValueError("`order` must be a permutation of the block numbers 0, 1, ..., n - 1.")
    return order.astype(np.int32)
