"""Blocks drawn at random."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.inputs import as_number
from jaxcd._core.tree import assign, pytree
from jaxcd._kernels.sweep import Turns
from jaxcd._methods.base import Setting
from jaxcd._methods.sweep import SweepMethod
from jaxcd._objectives.base import Point


@pytree
class Randomized(SweepMethod):
    """A step updates `n` blocks drawn independently, where `n` is the number of blocks.

    `scaling` defaults to `Newton()` and `step` to `Armijo()`. `probabilities` are positive, one
    for each block, and are divided by their sum; the default is uniform. Needs a `key`.
    """

    probabilities: Any
    _is_random = True

    def __init__(self, scaling: Any = None, step: Any = None, probabilities: Any = None) -> None:
        SweepMethod.__init__(self, scaling, step)
        if probabilities is not None:
            probabilities = as_number(probabilities, "probabilities", 0)
        assign(self, probabilities=probabilities)

    def _probabilities(self, count: int, dtype: Any) -> Array:
        if self.probabilities is None:
            return jnp.full(count, 1 / count, dtype)
        weights = jnp.asarray(self.probabilities, dtype)
        if weights.shape != (count,):
            raise ValueError(f"`probabilities` has shape {weights.shape}, for {count} blocks.")
        return weights / jnp.sum(weights)

    def _turns(self, setting: Setting, key: Any) -> Turns:
        count = setting.partition().num_blocks
        if self.probabilities is None:
            return Turns(jax.random.randint(key, (count,), 0, count, "i4"))
        weights = self._probabilities(count, setting.variables.dtype)
        drawn = jax.random.choice(key, count, (count,), p=weights).astype("i4")
        return Turns(jnp.clip(drawn, 0, count - 1))

    def _checked(self, setting: Setting, point: Point) -> Point:
        if self.probabilities is None:
            return point
        weights = self._probabilities(setting.partition().num_blocks, point.x.dtype)
        return point._replace(x=jnp.where(jnp.all(weights > 0), point.x, jnp.nan))

    def _patience(self, setting: Setting, count: Array) -> tuple[Array, Array]:
        blocks = setting.partition().num_blocks
        wait = 1 / (blocks * jnp.min(self._probabilities(blocks, setting.variables.dtype)))
        extra = jnp.minimum(20 * wait, 1e8).astype(jnp.int32)
        near, final = super()._patience(setting, count)
        return near + extra, final + extra
