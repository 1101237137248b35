"""Blocks that move one at a time, each with its own step size."""

import itertools
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import entry, finite_part, largest, take, when
from jaxcd._methods.base import Move, Setting
from jaxcd._methods.rules import Terms
from jaxcd._methods.scalar_sweep import is_scalar_quadratic, scalar_sweep, takes_unit_steps
from jaxcd._methods.scaled import ScaledMethod, block_attempt
from jaxcd._methods.scalings import Explicit, Metrics, definite
from jaxcd._objectives.base import Model, Point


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
        self.point, self.blocks = point, setting.partition()
        self.scale = jnp.maximum(setting.scale, largest(point.x))
        self.start = Progress(point.x, point.cache, jnp.ones((), point.x.dtype))

    def in_order(self, order: Array) -> Progress:
        """Update the blocks with these numbers. The cache of the result may be out of date."""
        if self.constants is None or not is_scalar_quadratic(self.setting):
            return self._one_by_one(order)
        setting, point, start = self.setting, self.point, self.start
        (curvature,) = self.constants
        metric = jax.vmap(self.method._metric)(curvature, point.grad[:, None], point.x[:, None])[
            :, 0
        ]
        diagonal = setting.model.diagonal(point)
        assert diagonal is not None
        quick = takes_unit_steps(self.method.step, metric, diagonal)
        state = when(
            quick, lambda s: s._replace(x=scalar_sweep(setting, point, metric, order)), start
        )
        return when(~quick, lambda _: self._one_by_one(order), state)

    def _one_by_one(self, order: Array) -> Progress:
        model, families = self.setting.model, self.blocks.families
        kinds = list(itertools.product(range(len(families)), model.variants()))
        if len(kinds) == 1 or self.setting.differentiable:
            return lax.scan(lambda state, i: (self.update(state, i), None), self.start, order)[0]
        # A branch would copy x and the cache, so each run of like blocks gets a loop instead.
        kind = jnp.zeros(self.blocks.num_blocks, jnp.int32)
        for number, family in enumerate(families):
            variant = jax.vmap(model.variant_of)(jnp.asarray(family.entries))
            kind = kind.at[family.numbers].set(number * (len(kinds) // len(families)) + variant)
        kind, places = (
            jnp.append(kind[order], jnp.int32(-1)),
            jnp.asarray(self.blocks.position)[order],
        )

        def run(carry: tuple[Array, Progress], number: int) -> tuple[Array, Progress]:
            family, variant = kinds[number]
            return lax.while_loop(
                lambda c: entry(kind, c[0]) == number,
                lambda c: (c[0] + 1, self._update_with(variant, family, c[1], entry(places, c[0]))),
                carry,
            )

        return lax.while_loop(
            lambda carry: carry[0] < len(order),
            lambda carry: reduce(run, range(len(kinds)), carry),
            (jnp.int32(0), self.start),
        )[1]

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
