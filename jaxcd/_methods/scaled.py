"""What the methods with a scaling and a step rule share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import largest, take
from jaxcd._core.tree import assign, pytree, replace
from jaxcd._core.variables import Variables
from jaxcd._kernels.step import model_terms
from jaxcd._methods.base import Method, Move, Setting
from jaxcd._methods.rules import StepRule, Terms, read_rule
from jaxcd._methods.scalings import (
    Explicit,
    Fixed,
    Metrics,
    Newton,
    Scaling,
    check_dense_blocks,
    check_stored_blocks,
    definite,
    read_scaling,
)
from jaxcd._objectives.base import Point
from jaxcd._sets.domain import Domain
from jaxcd._sets.partition import Family, Partition


@pytree
class ScaledMethod(Method):
    """A method that takes scaled steps on blocks."""

    scaling: Scaling
    step: StepRule

    def __init__(self, scaling: Any = None, step: Any = None) -> None:
        assign(self, scaling=read_scaling(scaling), step=read_rule(step))

    def _closed(self, variables: Variables) -> "ScaledMethod":
        return replace(self, scaling=self.scaling._closed(variables))

    def _partition(self, setting: Setting) -> Partition:
        """The blocks on which the scaling is block diagonal."""
        return setting.partition()

    def _constants(self, setting: Setting, point: Point) -> Metrics | None:
        if isinstance(self.scaling, Newton):
            check_dense_blocks(self._partition(setting))
        constant = isinstance(self.scaling, Fixed) or (
            isinstance(self.scaling, Newton) and setting.model.is_quadratic
        )
        return self._curvatures(setting, point) if constant else None

    def _curvatures(self, setting: Setting, point: Point) -> Metrics:
        """Each block's metric, or for Newton scaling the Hessian that it is made from."""
        blocks, model = self._partition(setting), setting.model
        if isinstance(self.scaling, Explicit):
            return self.scaling._metrics(point.x, setting.variables, blocks)
        check_stored_blocks(blocks)
        if blocks.num_blocks == 1:
            order = blocks.families[0].entries[0]
            return [definite(model.dense_hessian(point)[order][:, order])[None]]
        tables = (jnp.asarray(family.entries) for family in blocks.families)
        return [jax.vmap(definite)(model.hessian_blocks(point, table)) for table in tables]

    def _metric(self, curvature: Array, g: Array, x: Array) -> Array:
        """One block's metric from its entry in `_curvatures`."""
        is_newton = isinstance(self.scaling, Newton)
        return self.scaling._metric(curvature, g, x) if is_newton else curvature  # type: ignore[attr-defined]

    def _metrics(self, setting: Setting, point: Point, constants: Metrics | None = None) -> Metrics:
        """`T^-1` at the point, block by block."""
        curvatures = self._curvatures(setting, point) if constants is None else constants
        return [
            jax.vmap(self._metric)(curvature, point.grad[family.entries], point.x[family.entries])
            for family, curvature in zip(self._partition(setting).families, curvatures, strict=True)
        ]


class JointMethod(ScaledMethod):
    """A method whose blocks all move at once."""

    def _step(
        self, setting: Setting, constants: Any, point: Point, memory: Any, goal: Array
    ) -> Move:
        metrics = self._metrics(setting, point, constants)
        return joint_step(setting, self.step, self._partition(setting), metrics, point)


def block_attempt(
    setting: Setting, domain: Domain, x: Array, g: Array, metric: Array
) -> tuple[Array, Array, Array, Array]:
    """One scaled step: `y`, `d`, `d'Md` and the gap. NaN if it could not be computed."""
    step = setting.scaled_step(domain, x, g, metric)
    y, d = (jnp.where(step.solved, v, jnp.nan) for v in (step.y, step.d))
    return y, d, *model_terms(domain, x, metric, step)


def family_attempts(
    setting: Setting, family: Family, x: Array, g: Array, metrics: Array
) -> tuple[Array, Array, Array, Array]:
    """`block_attempt` on each block of a family, all from the same point."""

    def one(i: Array, metric: Array) -> tuple[Array, Array, Array, Array]:
        index = family.index(i)
        domain = family.domain(setting.domain, i)
        return block_attempt(setting, domain, take(x, index), take(g, index), metric)

    return jax.vmap(one)(jnp.arange(len(family.numbers), dtype=jnp.int32), metrics)


def joint_step(
    setting: Setting, rule: StepRule, blocks: Partition, metrics: Metrics, point: Point
) -> Move:
    """Move all blocks at once, with one step size."""
    scale = jnp.maximum(setting.scale, largest(point.x))

    def assemble(parts: Any) -> Array:
        whole = jnp.zeros_like(point.x)
        for family, part in zip(blocks.families, parts, strict=True):
            whole = whole.at[family.entries].set(part, unique_indices=True)
        return whole

    def attempt(a: Array) -> tuple[Array, Array, Any]:
        if all(metric.ndim == 2 for metric in metrics):
            diagonal = assemble(metrics) / a
            y, d, norm, gap = block_attempt(setting, setting.domain, point.x, point.grad, diagonal)
        else:
            parts = [
                family_attempts(setting, family, point.x, point.grad, metric / a)
                for family, metric in zip(blocks.families, metrics, strict=True)
            ]
            ys, ds, norms, gaps = zip(*parts, strict=True)
            y, d = assemble(ys), assemble(ds)
            norm, gap = jnp.sum(jnp.concatenate(norms)), jnp.sum(jnp.concatenate(gaps))

        def terms() -> Terms:
            return norm, gap, setting.model.remainder(point, y, d, scale)

        return y, d, terms

    y, size = rule._search(attempt, point.x, setting.differentiable)
    return Move(setting.evaluate(y), size, ())
