"""The protocol of a method."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import finite_part
from jaxcd._core.variables import Variables
from jaxcd._derivatives.step import differentiable_step
from jaxcd._kernels.step import Step, scaled_step
from jaxcd._kernels.sweep import Leap
from jaxcd._objectives.base import Model, Point
from jaxcd._sets.domain import Domain
from jaxcd._sets.partition import Merging, Partition, partition


class Setting(NamedTuple):
    """What stays the same from step to step."""

    model: Model
    domain: Domain
    variables: Variables
    merging: Merging
    scale: Array  # the size of the start, for judging what is a short step
    differentiable: bool  # whether steps must support reverse-mode derivatives
    bounded: bool = False  # whether the set is known at trace time to be bounded

    def partition(self) -> Partition:
        return partition(self.domain.groups, self.merging)

    def evaluate(self, x: Array) -> Point:
        """Evaluate the objective. An entry that the set holds fixed may have any gradient."""
        point = self.model.evaluate(x)
        if self.model.is_quadratic:
            return point
        pinned = self.domain.lower == self.domain.upper
        return point._replace(grad=jnp.where(pinned, finite_part(point.grad), point.grad))

    def total(self, point: Point) -> Array:
        """The value with the kinks."""
        return point.value + self.domain.penalty(point.x) if self.domain.has_kinks else point.value

    def nudged(self, point: Point) -> Point:
        """The point at which to take curvature, which may be infinite on a bound."""
        if self.model.is_quadratic:
            return point
        return point._replace(x=point.x + self.domain.nudged_inside(point.x))

    def scaled_step(self, domain: Domain, x: Array, g: Array, metric: Array) -> Step:
        return (differentiable_step if self.differentiable else scaled_step)(domain, x, g, metric)


class Move(NamedTuple):
    """The outcome of a step. `size` is the smallest step size in it, 0 if none was found."""

    point: Point
    size: Array
    memory: Any


class Method(abc.ABC):
    """One step is one pass over the blocks."""

    _default_max_steps = 100_000
    _is_random = False
    _takes_newton_steps = False
    _progress = 1.0  # the factor by which the gradient must shrink to count as progress

    def _closed(self, variables: Variables) -> "Method":
        """Turn what any function inside closes over into leaves, outside the compiled code."""
        return self

    def _start(self, setting: Setting, point: Point, key: Array | None) -> Any:
        """The method's memory before the first step: a pytree of arrays."""
        return ()

    def _constants(self, setting: Setting, point: Point) -> Any:
        """What can be computed once for all steps on the same objective."""
        return None

    @abc.abstractmethod
    def _step(
        self, setting: Setting, constants: Any, point: Point, memory: Any, goal: Array
    ) -> Move:
        """Take one step. `goal` is how small each entry of the gradient on the face must become."""

    def _steps(
        self, setting: Setting, constants: Any, point: Point, memory: Any, goal: Array, leap: Leap
    ) -> tuple[Move, Array]:
        """Take one step, or as many as `leap` allows, and count them."""
        return self._step(setting, constants, point, memory, goal), jnp.int32(1)

    def _patience(self, setting: Setting, count: Array) -> tuple[Array, Array]:
        """After how many steps without progress to accept a near miss, and to give up."""
        return 10 + count // 16, 100 + count // 2

    def _is_stuck(self, before: Point, move: Move) -> Array:
        """Whether all later steps would change nothing."""
        return jnp.all(move.point.x == before.x)
