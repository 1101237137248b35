"""The block that promises most."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import finite_part
from jaxcd._core.tree import pytree
from jaxcd._methods.base import Move, Setting
from jaxcd._methods.scaled import ScaledMethod, family_attempts
from jaxcd._methods.sweep import Progress, Sweep
from jaxcd._objectives.base import Point


@pytree
class Greedy(ScaledMethod):
    """A step updates, `n` times, the block whose model `grad'd + d'T^-1 d / 2` falls furthest.

    `scaling` defaults to `Newton()` and `step` to `Armijo()`. Each choice looks at all `n` blocks.
    """

    def _step(
        self, setting: Setting, constants: Any, point: Point, memory: Any, goal: Array
    ) -> Move:
        sweep = Sweep(self, setting, constants, point)
        count = sweep.blocks.num_blocks

        def update(state: Progress, _: None) -> tuple[Progress, None]:
            g = finite_part(setting.model.gradient(state.x, state.cache))
            here = lax.stop_gradient(Point(state.x, point.value, g, state.cache))
            promise = jnp.zeros(count, g.dtype)
            metrics = self._metrics(setting, here, constants)
            for family, metric in zip(sweep.blocks.families, metrics, strict=True):
                norm, gap = family_attempts(setting, family, here.x, here.grad, metric)[2:]
                promise = promise.at[family.numbers].set(norm / 2 + gap)
            return sweep.update(state, jnp.argmax(promise).astype(jnp.int32)), None

        return sweep.finish(lax.scan(update, sweep.start, length=count)[0])
