"""The sweep in JAX: blocks move one at a time, each with its own step size, on any objective."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, entry, eps, finite_part, largest, take, when
from jaxcd._core.tree import replace
from jaxcd._kernels.sweep import Turns
from jaxcd._methods.base import Setting
from jaxcd._methods.pair import Pair
from jaxcd._methods.rules import Terms
from jaxcd._methods.scaled import ScaledMethod, block_attempt
from jaxcd._methods.scalings import Explicit, definite
from jaxcd._objectives.base import Model, Point
from jaxcd._sets.domain import ON_FACE, Domain


class Progress(NamedTuple):
    """The state within a pass. `size` is the smallest step size so far."""

    x: Array
    cache: Any
    size: Array


class Updates:
    """The block updates of one pass.

    For each family of blocks, `curvatures` has what `ScaledMethod._curvatures` gives if that is
    constant, `gathered` may have the columns, and `paired` says whether a turn moves only two
    entries.
    """

    def __init__(
        self,
        method: ScaledMethod,
        setting: Setting,
        curvatures: list[Any],
        gathered: list[Any],
        paired: tuple[bool, ...],
        point: Point,
    ) -> None:
        self.method, self.setting, self.curvatures = method, setting, curvatures
        self.paired, self.point, self.blocks = paired, point, setting.partition()
        self.gathered = gathered
        self.scale = jnp.maximum(setting.scale, largest(point.x))
        self.start = Progress(point.x, point.cache, jnp.ones((), point.x.dtype))
        domain = setting.domain
        self.normal: Any = domain.normals(jnp.ones_like(domain.lo)) if any(paired) else None

    def in_order(self, turns: Turns) -> Progress:
        """Take the turns of one pass."""
        families = self.blocks.families
        kinds = [(f, model) for f in range(len(families)) for model in self._variants(f)]
        if len(kinds) == 1 or self.setting.differentiable:
            return lax.scan(lambda state, turn: (self.take(state, turn), None), self.start, turns)[
                0
            ]
        # A branch would copy x and the cache, so each run of like blocks gets a loop instead.
        kind = jnp.zeros(self.blocks.num_blocks, jnp.int32)
        for number, family in enumerate(families):
            variant = jax.vmap(partial(self._variant_of, number))(jnp.asarray(family.entries))
            kind = kind.at[family.numbers].set([f for f, _ in kinds].index(number) + variant)
        kind = jnp.append(kind[turns.blocks], jnp.int32(-1))
        placed = jnp.asarray(self.blocks.position)[turns.blocks], turns.pairs

        def run(carry: tuple[Array, Progress], number: int) -> tuple[Array, Progress]:
            family, variant = kinds[number]

            def advance(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
                place, pair = jax.tree.map(lambda v: entry(v, carry[0]), placed)
                return carry[0] + 1, self._update(variant, family, carry[1], place, pair)

            return lax.while_loop(lambda carry: entry(kind, carry[0]) == number, advance, carry)

        return lax.while_loop(
            lambda carry: carry[0] < len(turns.blocks),
            lambda carry: reduce(run, range(len(kinds)), carry),
            (jnp.int32(0), self.start),
        )[1]

    def take(self, state: Progress, turn: Turns) -> Progress:
        """Take one turn."""
        count = len(self.blocks.families)
        if count == 1:
            return self._update_in(0, state, turn.blocks, turn.pairs)
        family, place = (take(jnp.asarray(v), turn.blocks) for v in self.blocks[1:])
        branches = [partial(self._update_in, number) for number in range(count)]
        return lax.switch(family, branches, state, place, turn.pairs)

    def _index(self, number: int, place: Array, pair: Any) -> Array:
        family = self.blocks.families[number]
        return family.index(place)[0] + pair if self.paired[number] else family.index(place)

    def _variants(self, number: int) -> list[Model]:
        model = self.setting.model
        return model.variants() if self.gathered[number] is None else [model]

    def _variant_of(self, number: int, index: Array) -> Array:
        gathered = self.gathered[number] is not None
        return jnp.int32(0) if gathered else self.setting.model.variant_of(index)

    def _update_in(self, number: int, state: Progress, place: Array, pair: Any) -> Progress:
        branches = [partial(self._update, model, number) for model in self._variants(number)]
        variant = self._variant_of(number, self._index(number, place, pair))
        return lax.switch(variant, branches, state, place, pair)

    def _update(
        self, model: Model, number: int, state: Progress, place: Array, pair: Any
    ) -> Progress:
        method, setting, paired = self.method, self.setting, self.paired[number]
        index, whole = self._index(number, place, pair), setting.domain
        region: Any
        if paired:
            region = Pair(*(take(v, index) for v in (whole.lower, whole.upper, self.normal)))
            step, safe = region.attempt, region.curvature
        else:
            region = self.blocks.families[number].domain(whole, place)
            step, safe = partial(block_attempt, setting, region), definite
        if self.gathered[number] is not None:
            model = replace(model, A=self.gathered[number].of_block(place))
        x = take(state.x, index)
        along = model.restrict(state.x, state.cache, index, self.scale)
        g = along.grad
        if not model.is_quadratic:
            g = jnp.where(region.lower == region.upper, finite_part(g), g)

        def search() -> tuple[Array, Array]:
            stored = self.curvatures[number]
            if stored is None and isinstance(method.scaling, Explicit):
                stored = method.scaling._metrics(state.x, setting.variables, self.blocks)[number]
            if stored is None:
                curvature = safe(along.hessian())
            else:
                curvature = _on_pair(stored, place, pair) if paired else take(stored, place)
            metric = method._metric(curvature, g, x)

            def attempt(a: Array) -> tuple[Array, Array, Callable[[], Terms]]:
                y, d, norm, gap = step(x, g, metric / a)
                return y, d, lambda: (norm, gap, along.remainder(y, d))

            return method.step._search(attempt, x, setting.differentiable)

        if paired or setting.differentiable or not _is_section(region):
            y, size = search()
        else:
            y, size = when(~_rests(region, x, g), lambda _: search(), (x, self.start.size))
        moved = state.x.at[index].set(
            y, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return Progress(moved, along.advance(y - x), jnp.minimum(state.size, size))


def _is_section(domain: Domain) -> bool:
    return [(group.n, group.k) for group in domain.groups] == [(1, 1)] and not domain.is_polyhedral


def _rests(section: Domain, x: Array, g: Array) -> Array:
    """Whether `x` is on a section, and no step in any metric would move it.

    Then some multiplier lies between the slopes `g / a` of all entries that can lower `a'x` and of
    all that can raise it. That is common at a vertex, and far cheaper to see than a step.
    """
    a, up, down = section.matrices[0][0, 0], x < section.upper, x > section.lower
    ratio = divide(g, a)
    lowest = jnp.min(jnp.where(jnp.where(a > 0, up, down) & (a != 0), ratio, jnp.inf))
    lowers = jnp.where(a > 0, down, up) & ~(ratio <= lowest)
    moves = jnp.where(a == 0, (up & ~(g >= 0)) | (down & ~(g <= 0)), lowers)
    error = jnp.abs(jnp.sum(a * x) - section.hi[0])
    return ~jnp.any(moves) & (error <= ON_FACE / 2 * eps(x) * jnp.sum(jnp.abs(a * x)))


def _on_pair(metrics: Array, place: Array, pair: Array) -> Array:
    """The part of a block's metric on two of its entries."""
    if metrics.ndim == 2:
        return jnp.diag(metrics[place, pair])
    return metrics[place, pair[:, None], pair[None, :]]
