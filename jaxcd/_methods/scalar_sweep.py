"""A pass of unit steps over scalar blocks of a quadratic, as one tight loop.

It gives the iterates of the general sweep. On a quadratic, the Armijo test of a unit step holds
whenever `2 (1 - sigma) T^-1 >= H` in the block, which can be checked once for the whole pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import as_cpu_kernel
from jaxcd._core.numerics import entry, put
from jaxcd._linalg.dense import Dense
from jaxcd._linalg.sparse import Sparse
from jaxcd._methods.base import Setting
from jaxcd._methods.rules import Armijo, StepRule, scalar
from jaxcd._objectives.base import Point
from jaxcd._objectives.least_squares import SquaresModel
from jaxcd._objectives.quadratic import QuadraticModel

_LONGEST_COLUMN = 2048
"""With longer dense columns, the overhead of the general sweep no longer shows."""


def is_scalar_quadratic(setting: Setting) -> bool:
    """Whether `scalar_sweep` applies."""
    model, domain = setting.model, setting.domain
    if setting.differentiable or domain.has_rows or domain.has_kinks or setting.merging != 1:
        return False
    if isinstance(model, QuadraticModel):
        height = domain.size
    elif isinstance(model, SquaresModel):
        height = model.A.shape[0]
    else:
        return False
    short = model.is_sparse or height <= _LONGEST_COLUMN
    return short and all(group.m == 1 for group in domain.groups)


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
        matrix, data = model.Q, (point.grad, None, None)
    else:
        assert isinstance(model, SquaresModel)
        matrix, data = model.A, (point.cache - model.data[0], model.q, model.ridge)  # type: ignore[assignment]
    if isinstance(matrix, Dense):
        columns: _Columns = _Dense(matrix.by_column)
        return lax.platform_dependent(*steps, columns, *data, cpu=_on_cpu, default=_sweep)
    columns = _Nonzeros(matrix.data.values, matrix.data.rows, matrix.data.starts)
    return lax.platform_dependent(
        cpu=lambda: _on_cpu(*steps, columns, *data),
        default=lambda: _sweep(*steps, _Windows(matrix), *data),
    )


class _Dense(NamedTuple):
    by_column: Array

    def dot(self, i: Array, v: Array) -> Array:
        return entry(self.by_column, i) @ v

    def add(self, i: Array, v: Array, weight: Array) -> Array:
        return v + entry(self.by_column, i) * weight


class _Nonzeros(NamedTuple):
    """Sparse columns, read one nonzero at a time."""

    values: Array
    rows: Array
    starts: Array

    def dot(self, i: Array, v: Array) -> Array:
        def term(k: Array, total: Array) -> Array:
            return total + entry(self.values, k) * entry(v, entry(self.rows, k))

        zero = jnp.zeros((), v.dtype)
        return lax.fori_loop(entry(self.starts, i), entry(self.starts, i + 1), term, zero)

    def add(self, i: Array, v: Array, weight: Array) -> Array:
        def term(k: Array, v: Array) -> Array:
            row = entry(self.rows, k)
            return put(v, row, entry(v, row) + entry(self.values, k) * weight)

        return lax.fori_loop(entry(self.starts, i), entry(self.starts, i + 1), term, v)


class _Windows(NamedTuple):
    """Sparse columns, each read at once, as an accelerator needs."""

    matrix: Sparse

    def dot(self, i: Array, v: Array) -> Array:
        column = self.matrix.columns(i[None])
        return column.tdot(column.read(v))[0]

    def add(self, i: Array, v: Array, weight: Array) -> Array:
        column = self.matrix.columns(i[None])
        return column.add(v, column.dot(weight[None]))


_Columns = _Dense | _Nonzeros | _Windows


def _sweep(
    order: Array,
    scaling: Array,
    lower: Array,
    upper: Array,
    x: Array,
    columns: _Columns,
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
            g = columns.dot(i, cache) + entry(q, i) + entry(ridge, i) * old
        new = jnp.clip(old - entry(scaling, i) * g, entry(lower, i), entry(upper, i))
        return new, new - old

    # Each turn ends by reading for the next: reading before writing would make XLA copy the arrays.
    def update(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, cache, new, change = state
        i = entry(order, turn)
        x, cache = put(x, i, new), columns.add(i, cache, change)
        return x, cache, *look(turn + 1, x, cache)

    return lax.fori_loop(0, len(order), update, (x, cache, *look(jnp.int32(0), x, cache)))[0]


_on_cpu = as_cpu_kernel(_sweep)
