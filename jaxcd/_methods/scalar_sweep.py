"""A pass of unit steps over scalar blocks of a dense quadratic, as one tight loop.

It gives the iterates of the general sweep. On a quadratic, the Armijo test of a unit step holds
whenever `2 (1 - sigma) T^-1 >= H` in the block, which can be checked once for the whole pass.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._batching import as_cpu_kernel
from jaxcd._methods.base import Setting
from jaxcd._methods.rules import Armijo, StepRule, scalar
from jaxcd._numerics import entry
from jaxcd._objectives.base import Point
from jaxcd._objectives.least_squares import SquaresModel
from jaxcd._objectives.quadratic import QuadraticModel

_LONGEST_COLUMN = 2048
"""With longer columns, the overhead of the general sweep no longer shows."""


def is_scalar_quadratic(setting: Setting) -> bool:
    """Whether `scalar_sweep` applies."""
    model, domain = setting.model, setting.domain
    if setting.differentiable or model.is_sparse or domain.has_rows or setting.merging != 1:
        return False
    if isinstance(model, QuadraticModel):
        height = domain.size
    elif isinstance(model, SquaresModel):
        height = model.A.shape[0]
    else:
        return False
    return height <= _LONGEST_COLUMN and all(group.m == 1 for group in domain.groups)


def takes_unit_steps(rule: StepRule, metric: Array, diagonal: Array) -> Array:
    """Whether every block has curvature, and the rule is sure to accept its unit step."""
    sound = (diagonal > 0) & (metric > 0)
    if isinstance(rule, Armijo):
        sigma, beta = (
            scalar(rule.sigma, metric.dtype, "sigma"),
            scalar(rule.beta, metric.dtype, "beta"),
        )
        sound &= (2 * (1 - sigma) * metric >= diagonal) & (sigma > 0) & (beta > 0) & (beta < 1)
    return jnp.all(sound)


def scalar_sweep(setting: Setting, point: Point, metric: Array, order: Array) -> Array:
    """`x` after a unit step on each entry of `order`."""
    model, domain = setting.model, setting.domain
    steps = (order, 1 / metric, domain.lower, domain.upper, point.x)
    if isinstance(model, QuadraticModel):
        data: tuple[Array | None, ...] = (model.Q.by_column, point.grad, None, None)  # type: ignore[union-attr]
    else:
        assert isinstance(model, SquaresModel)
        data = (model.A.by_column, point.cache - model.data[0], model.q, model.ridge)  # type: ignore[union-attr]
    return lax.platform_dependent(*steps, *data, cpu=_on_cpu, default=_sweep)


def _sweep(
    order: Array,
    scaling: Array,
    lower: Array,
    upper: Array,
    x: Array,
    columns: Array,
    cache: Array,
    q: Array | None,
    ridge: Array | None,
) -> Array:
    """`cache` is the gradient, or with `q` and `ridge` the residual of a least-squares problem."""

    def look(turn: Array, x: Array, cache: Array) -> tuple[Array, Array]:
        i = entry(order, jnp.minimum(turn, len(order) - 1))
        old = entry(x, i)
        if q is None or ridge is None:
            g = entry(cache, i)
        else:
            g = entry(columns, i) @ cache + entry(q, i) + entry(ridge, i) * old
        new = jnp.clip(old - entry(scaling, i) * g, entry(lower, i), entry(upper, i))
        return new, new - old

    # Each turn ends by reading for the next: reading before writing would make XLA copy the arrays.
    def update(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, cache, new, change = state
        i = entry(order, turn)
        x = lax.dynamic_update_index_in_dim(x, new, i, 0, allow_negative_indices=False)
        cache = cache + entry(columns, i) * change
        return x, cache, *look(turn + 1, x, cache)

    return lax.fori_loop(0, len(order), update, (x, cache, *look(jnp.int32(0), x, cache)))[0]


_on_cpu = as_cpu_kernel(_sweep)
