"""Gradient projection scaled by a truncated series for the inverse Hessian."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.inputs import as_count
from jaxcd._core.numerics import finite_part, matmul, require_dense
from jaxcd._core.tree import assign, pytree, static
from jaxcd._linalg.factors import cholesky, inverse
from jaxcd._methods.base import Method, Move, Setting
from jaxcd._methods.gradient_projection import one_block
from jaxcd._methods.jacobi import Jacobi
from jaxcd._methods.rules import StepRule, read_rule
from jaxcd._methods.scaled import joint_step
from jaxcd._methods.scalings import Newton
from jaxcd._objectives.base import Point


@pytree
class TaylorNewton(Method):
    """Gradient projection with `T = D^-1/2 (I + Q + ... + Q^order) D^-1/2`.

    `D` is the block diagonal of the Hessian `H`, and `Q = I - D^-1/2 H D^-1/2`. Order 0 is
    `Jacobi`. An odd order can make `T` indefinite; such a step uses the order below, which never
    does. `step` defaults to `Armijo()`.
    """

    order: int = static()
    step: StepRule

    def __init__(self, order: int, step: Any = None) -> None:
        assign(self, order=as_count(order, "order"), step=read_rule(step))

    def _jacobi(self) -> Jacobi:
        """The method of order 0."""
        return Jacobi(Newton(), self.step)

    def _series(self, setting: Setting, point: Point) -> tuple[Array, Array]:
        """`T` of this order and of the order below."""
        size = setting.variables.size
        require_dense(size, "`method`: TaylorNewton", "Use order 0, Cyclic or Auto.")
        eye = jnp.eye(size, dtype=point.x.dtype)
        first = jnp.zeros_like(eye)
        metrics = self._jacobi()._metrics(setting, point)
        for family, metric in zip(setting.partition().families, metrics, strict=True):
            blocks = (
                jax.vmap(jnp.diag)(1 / metric) if metric.ndim == 2 else jax.vmap(inverse)(metric)
            )
            first = first.at[family.entries[:, :, None], family.entries[:, None, :]].set(blocks)
        factor = eye - matmul(first, finite_part(setting.model.dense_hessian(point)))

        def extend(_: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            T = first + matmul(factor, pair[0])
            return (T + T.T) / 2, pair[0]

        return lax.fori_loop(0, self.order, extend, (first, first))

    def _metric(self, setting: Setting, point: Point) -> Array:
        T, below = self._series(setting, point)
        if self.order % 2:
            sound = jnp.isfinite(cholesky(lax.stop_gradient(T))[-1, -1])
            T = jnp.where(sound, T, below)
        return inverse(T)

    def _constants(self, setting: Setting, point: Point) -> Any:
        if self.order == 0:
            return self._jacobi()._constants(setting, point)
        return self._metric(setting, point) if setting.model.is_quadratic else None

    def _step(
        self, setting: Setting, constants: Any, point: Point, memory: Any, goal: Array
    ) -> Move:
        if self.order == 0:
            return self._jacobi()._step(setting, constants, point, memory, goal)
        metric = self._metric(setting, point) if constants is None else constants
        return joint_step(setting, self.step, one_block(setting), [metric[None]], point)
