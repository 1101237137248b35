"""Blocks that move one at a time, each with its own step size."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._methods.base import Move, Setting
from jaxcd._methods.rules import Terms
from jaxcd._methods.scaled import ScaledMethod, block_attempt
from jaxcd._methods.scalings import Explicit, Metrics, definite
from jaxcd._numerics import finite_part, largest
from jaxcd._objectives.base import Model, Point
from jaxcd._sets.partition import take


class Progress(NamedTuple):
    """The state within a pass. `size` is the smallest step size so far."""

    x: Array
    cache: Any
    size: Array


class Sweep:
    """The block updates of one pass."""

    def __init__(
        self, method: ScaledMethod, setting: Setting, constants: Metrics | None, point: Point
    ) -> None:
        self.method, self.setting, self.constants = method, setting, constants
        self.blocks = setting.partition()
        self.scale = jnp.maximum(setting.scale, largest(point.x))
        self.start = Progress(point.x, point.cache, jnp.ones((), point.x.dtype))

    def in_turn(self) -> Progress:
        """Update every block, in the order of their numbers."""
        families = self.blocks.families
        if any(f.numbers[-1] - f.numbers[0] >= len(f.numbers) for f in families):
            return self.in_order(jnp.arange(self.blocks.num_blocks, dtype=jnp.int32))
        state = self.start
        for number, family in enumerate(families):
            places = jnp.arange(len(family.numbers), dtype=jnp.int32)
            state = _fold(partial(self._update_in, number), state, places)
        return state

    def in_order(self, order: Array) -> Progress:
        """Update the blocks with these numbers."""
        return _fold(self.update, self.start, order)

    def update(self, state: Progress, block: Array) -> Progress:
        """Update the block with this number."""
        count = len(self.blocks.families)
        if count == 1:
            return self._update_in(0, state, block)
        family, place = (take(jnp.asarray(v), block) for v in self.blocks[1:])
        return lax.switch(family, [partial(self._update_in, f) for f in range(count)], state, place)

    def finish(self, state: Progress, memory: Any = ()) -> Move:
        """Evaluate afresh, so that rounding in the cache never builds up."""
        return Move(self.setting.evaluate(state.x), state.size, memory)

    def _update_in(self, family: int, state: Progress, place: Array) -> Progress:
        model = self.setting.model
        branches = [partial(self._update_with, variant, family) for variant in model.variants()]
        index = self.blocks.families[family].index(place)
        return lax.switch(model.variant_of(index), branches, state, place)

    def _update_with(self, model: Model, number: int, state: Progress, place: Array) -> Progress:
        method, setting, family = self.method, self.setting, self.blocks.families[number]
        index, domain = family.index(place), family.domain(setting.domain, place)
        x = take(state.x, index)
        along = model.restrict(state.x, state.cache, index, self.scale)
        g = along.grad
        if not model.is_quadratic:
            g = jnp.where(domain.lower == domain.upper, finite_part(g), g)
        if self.constants is not None:
            curvature = take(self.constants[number], place)
        elif isinstance(method.scaling, Explicit):
            metrics = method.scaling._metrics(state.x, setting.variables, self.blocks)
            curvature = take(metrics[number], place)
        else:
            curvature = definite(along.hessian())
        metric = method._metric(curvature, g, x)

        def attempt(a: Array) -> tuple[Array, Array, Callable[[], Terms]]:
            y, d, norm, gap = block_attempt(setting, domain, x, g, metric / a)
            return y, d, lambda: (norm, gap, along.remainder(y, d))

        y, size = method.step._search(attempt, x, setting.differentiable)
        moved = state.x.at[index].set(
            y, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return Progress(moved, along.advance(y - x), jnp.minimum(state.size, size))


def _fold(update: Callable[[Progress, Array], Progress], state: Progress, items: Array) -> Progress:
    return lax.scan(lambda state, item: (update(state, item), None), state, items)[0]
