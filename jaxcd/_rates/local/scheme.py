"""What a method's rate depends on, and what its step rule guarantees."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._linalg.factors import inverse_factor
from jaxcd._methods.base import Setting
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.gradient_projection import one_block
from jaxcd._methods.greedy import Greedy
from jaxcd._methods.jacobi import Jacobi
from jaxcd._methods.pairwise import Pairwise
from jaxcd._methods.randomized import Randomized
from jaxcd._methods.rules import Armijo, StepRule, scalar
from jaxcd._methods.scalings import Metrics, Newton
from jaxcd._methods.scalings import definite as made_definite
from jaxcd._methods.taylor_newton import TaylorNewton
from jaxcd._objectives.base import Point
from jaxcd._rates.local.site import Site
from jaxcd._sets.partition import Partition


class Scheme(NamedTuple):
    """A method at a point. `kind` is "joint", "cyclic", "random", "greedy" or "pairs"."""

    kind: str
    blocks: Partition
    metrics: Metrics
    rule: StepRule
    turn: Array | None  # when each block is updated, unless in the order of their numbers
    probabilities: Array | None
    definite: Array

    @classmethod
    def of(cls, method: Any, setting: Setting, point: Point) -> "Scheme":
        definite, turn = jnp.bool_(True), None
        if isinstance(method, TaylorNewton) and method.order == 0:
            method = Jacobi(Newton(), method.step)
        if isinstance(method, TaylorNewton):
            blocks, metrics = one_block(setting), [method._metric(setting, point)[None]]
            T = lax.stop_gradient(method._series(setting, point)[0])
            definite = jnp.all(jnp.isfinite(inverse_factor(T)))
        elif isinstance(method, Pairwise) and isinstance(method.scaling, Newton):
            blocks, metrics = setting.partition(), _unpaired_metrics(method, setting, point)
            definite = scalar(method.scaling.relaxation, point.x.dtype, "relaxation") > 0
        else:
            blocks, metrics = method._partition(setting), method._metrics(setting, point)
        for metric in metrics:
            definite &= jnp.all(jnp.isfinite(metric))
        count = blocks.num_blocks
        if isinstance(method, Cyclic) and method.order is not None:
            places = jnp.arange(count, dtype=jnp.int32)
            turn = jnp.full(count, -1, jnp.int32).at[method._order(count)].set(places)
            definite &= jnp.all(turn >= 0)
        probabilities = None
        if isinstance(method, Randomized):
            probabilities = method._probabilities(count, point.x.dtype)
            definite &= jnp.all(probabilities > 0)
        return cls(kind_of(method), blocks, metrics, method.step, turn, probabilities, definite)

    @property
    def is_diagonal(self) -> bool:
        return all(metric.ndim == 2 for metric in self.metrics)

    def turn_of_entry(self) -> Any:
        """When each entry of `x` is updated."""
        owner = self.blocks.block_of_entry()
        return owner if self.turn is None else self.turn[owner]

    def diagonal(self) -> Array:
        """`T^-1` as a vector, if it `is_diagonal`."""
        values = jnp.concatenate([metric.ravel() for metric in self.metrics])
        places = np.concatenate([family.entries.ravel() for family in self.blocks.families])
        return values if np.all(np.diff(places) > 0) else values[np.argsort(places)]

    def metric_on(self, entries: Array) -> Array:
        """The rows and columns of `T^-1` with these distinct numbers."""
        blocks, size = self.blocks, len(entries)
        columns = np.empty_like(blocks.block_of_entry())
        for family in blocks.families:
            columns[family.entries] = np.arange(family.entries.shape[1])
        owner, column = (jnp.asarray(v)[entries] for v in (blocks.block_of_entry(), columns))
        family_of, place = (jnp.asarray(v)[owner] for v in (blocks.family, blocks.position))
        matrix = jnp.zeros((size, size), self.metrics[0].dtype)
        for number, metric in enumerate(self.metrics):
            if metric.ndim == 2:
                part = jnp.diag(metric[place, column])
            else:
                part = metric[place[:, None], column[:, None], column[None, :]]
            inside = (family_of == number)[:, None] & (owner[:, None] == owner[None, :])
            matrix = jnp.where(inside, part, matrix)
        return matrix


def _unpaired_metrics(method: Any, setting: Setting, point: Point) -> Metrics:
    """Newton's metrics, with ones for the paired blocks, whose pairs read the Hessian itself."""

    def metric(entries: np.ndarray) -> Array:
        curvature = jax.vmap(made_definite)(
            setting.model.hessian_blocks(point, jnp.asarray(entries))
        )
        return jax.vmap(method._metric)(curvature, point.grad[entries], point.x[entries])

    kinds = zip(setting.partition().families, method._paired(setting), strict=True)
    return [
        jnp.ones(family.entries.shape, point.x.dtype) if paired else metric(family.entries)
        for family, paired in kinds
    ]


def kind_of(method: Any) -> str:
    kinds = {Cyclic: "cyclic", Randomized: "random", Greedy: "greedy", Pairwise: "pairs"}
    return next((kind for family, kind in kinds.items() if isinstance(method, family)), "joint")


def descent(rule: StepRule, top: Array) -> tuple[Array, Array]:
    """Whether unit steps are accepted, and a `c` such that every step gains `c g'Tg / 2`.

    `top` is the largest eigenvalue of `TH` among the blocks that are searched along. A step of
    size `a` gains at least `a (2 - a top) g'Tg / 2`. Armijo's rule accepts every `a` up to
    `2 (1 - sigma) / top`, and a longer one only if it gains `sigma a g'Tg`.
    """
    if not isinstance(rule, Armijo):
        return jnp.bool_(True), 2 - top
    sigma, beta = scalar(rule.sigma, top.dtype, "sigma"), scalar(rule.beta, top.dtype, "beta")
    sound = (sigma > 0) & (sigma < 1) & (beta > 0) & (beta < 1)
    accepted = top < 2 * (1 - sigma)
    cuts = jnp.log(2 * (1 - sigma) / jnp.where(accepted, 2, top)) / jnp.log(beta)
    a = beta ** jnp.maximum(jnp.ceil(lax.stop_gradient(cuts)), 1)
    gain = jnp.where(accepted, 2 - top, jnp.minimum(a * (2 - a * top), 2 * sigma * a / beta))
    return accepted & sound, jnp.where(sound, gain, jnp.nan)


def shrinkage(gain: Array, share: Array, dimension: Array, power: int = 1) -> Array:
    """The bound `(1 - gain * share) ** power`. Without descent there is none."""
    factor = jnp.maximum(1 - gain * share, 0) ** power
    return jnp.where(dimension == 0, 0, jnp.where(gain <= 0, jnp.inf, factor))


def resting(scheme: Scheme, site: Site) -> Array:
    """For each block, whether it has an active inequality."""
    on = site.active
    rows = site.domain.absolute().normals((on.lo != on.hi).astype(site.x.dtype))
    held = (on.lower != on.upper) | (rows > 0)
    return jnp.zeros(scheme.blocks.num_blocks, bool).at[scheme.blocks.block_of_entry()].max(held)


def undrawn(probabilities: Array, resting: Array) -> Array:
    """The largest chance that a step misses a block that is `resting`."""
    return jnp.max(jnp.where(resting, 1 - probabilities, 0)) ** len(resting)
