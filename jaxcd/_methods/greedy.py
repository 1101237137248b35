"""The block that promises most."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from jaxcd._core.numerics import finite_part
from jaxcd._core.tree import pytree
from jaxcd._kernels.sweep import Turns
from jaxcd._methods.base import Setting
from jaxcd._methods.scaled import family_attempts
from jaxcd._methods.sweep import SweepMethod
from jaxcd._methods.updates import Progress, Updates
from jaxcd._objectives.base import Point


@pytree
class Greedy(SweepMethod):
    """A step updates, `n` times, the block whose model `grad'd + d'T^-1 d / 2` falls furthest.

    `scaling` defaults to `Newton()` and `step` to `Armijo()`. Each choice looks at all `n` blocks.
    """

    def _turns(self, setting: Setting, key: Any) -> Turns:
        return Turns(None)

    def _pass(self, updates: Updates, turns: Turns) -> Progress:
        setting, point, blocks = updates.setting, updates.point, updates.blocks
        constants = None if updates.curvatures[0] is None else updates.curvatures

        def update(state: Progress, _: None) -> tuple[Progress, None]:
            g = finite_part(setting.model.gradient(state.x, state.cache))
            here = lax.stop_gradient(Point(state.x, point.value, g, state.cache))
            promise = jnp.zeros(blocks.num_blocks, g.dtype)
            metrics = self._metrics(setting, here, constants)
            for family, metric in zip(blocks.families, metrics, strict=True):
                norm, gap = family_attempts(setting, family, here.x, here.grad, metric)[2:]
                promise = promise.at[family.numbers].set(norm / 2 + gap)
            return updates.take(state, Turns(jnp.argmax(promise).astype(jnp.int32))), None

        return lax.scan(update, updates.start, length=blocks.num_blocks)[0]
