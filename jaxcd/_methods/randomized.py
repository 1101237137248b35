"""Blocks drawn at random."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.inputs import as_number
from jaxcd._core.tree import assign, pytree
from jaxcd._methods.base import Move, Setting
from jaxcd._methods.scaled import ScaledMethod
from jaxcd._methods.sweep import Sweep
from jaxcd._objectives.base import Point


@pytree
class Randomized(ScaledMethod):
    """A step updates `n` blocks drawn independently, where `n` is the number of blocks.

    `scaling` defaults to `Newton()` and `step` to `Armijo()`. `probabilities` are positive, one
    for each block, and are divided by their sum; the default is uniform. Needs a `key`.
    """

    probabilities: Any
    _is_random = True

    def __init__(self, scaling: Any = None, step: Any = None, probabilities: Any = None) -> None:
        ScaledMethod.__init__(self, scaling, step)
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

    def _start(self, setting: Setting, point: Point, key: Array | None) -> Any:
        return key

    def _step(
        self, setting: Setting, constants: Any, point: Point, memory: Any, goal: Array
    ) -> Move:
        sweep = Sweep(self, setting, constants, point)
        count = sweep.blocks.num_blocks
        following, draw = jax.random.split(jax.random.wrap_key_data(memory))
        key = jax.random.key_data(following)
        if self.probabilities is None:
            return sweep.finish(
                sweep.in_order(jax.random.randint(draw, (count,), 0, count, "i4")), key
            )
        weights = self._probabilities(count, point.x.dtype)
        state = sweep.in_order(jax.random.choice(draw, count, (count,), p=weights).astype("i4"))
        return sweep.finish(
            state._replace(x=jnp.where(jnp.all(weights > 0), state.x, jnp.nan)), key
        )

    def _patience(self, setting: Setting, count: Array) -> tuple[Array, Array]:
        blocks = setting.partition().num_blocks
        wait = 1 / (blocks * jnp.min(self._probabilities(blocks, setting.variables.dtype)))
        extra = jnp.minimum(20 * wait, 1e8).astype(jnp.int32)
        near, final = super()._patience(setting, count)
        return near + extra, final + extra

    def _is_stuck(self, before: Point, move: Move) -> Array:
        return jnp.bool_(False)
