"""The quadratic programme in balanced units, and products with its matrices.

Bounds and rows are numbered together, bounds first: the constraints are
`lower <= A y <= upper` with `A = [I; C]`, which is never formed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A row whose slack at x is below this many roundings, eps (|C||x| + |b|), has no slack.
NO_SLACK = 8.0


class Problem(NamedTuple):
    """Minimise `g'd + d'Md/2` with `y = x + d`. `M` has a diagonal near 1, `C` rows near 1."""

    metric: Array  # (m,) or (m, m)
    g: Array  # (m,)
    x: Array  # (m,)
    C: Array  # (k, m)
    limits: Array  # (2, m + k) lower and upper limits on A y
    room: Array  # (2, m + k) the same limits on A d


def times(a: Array, b: Array) -> Array:
    """`a @ b`, in full precision on every device."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def metric_times(metric: Array, v: Array) -> Array:
    """`M v` for a diagonal or dense `M`."""
    return metric * v if metric.ndim == 1 else times(metric, v)


def values(C: Array, v: Array) -> Array:
    """`A v`, for a vector or each of a stack."""
    return jnp.concatenate([v, times(v, C.T)], axis=-1)


def normals(C: Array, weights: Array) -> Array:
    """`A' weights`."""
    m = C.shape[1]
    return weights[:m] + times(weights[m:], C)


def best(keys: tuple[Array, ...], *carried: Array) -> tuple[Array, ...]:
    """The first index at which `keys` are largest in dictionary order, then each array's entry.

    It is one reduction, where `argmax` and a look-up in each array would compile separately.
    """

    def larger(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        first = a[0] < b[0]
        for i in range(len(keys), 0, -1):
            first = (a[i] > b[i]) | ((a[i] == b[i]) & first)
        return tuple(lax.select(first, u, v) for u, v in zip(a, b, strict=True))

    size = keys[0].shape[0]
    arrays = (jnp.arange(size, dtype=jnp.int32), *keys, *carried)
    least = (size, *[-np.inf] * len(keys), *[0] * len(carried))
    start = tuple(np.array(v, a.dtype) for v, a in zip(least, arrays, strict=True))
    return lax.reduce(arrays, start, larger, (0,))


def _power_of_two(a: Array) -> Array:
    """The largest power of two that is at most `a`, or 1 where `a` is 0."""
    info = jnp.finfo(a.dtype)
    bits = lax.bitcast_convert_type(a, jnp.dtype(f"int{info.bits}"))
    power = lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, a.dtype)
    return jnp.where(power > 0, power, 1)


def balance(metric: Array, g: Array, x: Array, C: Array, limits: Array) -> tuple[Problem, Array]:
    """The problem in balanced units, and the factor by which each entry of `A y` grew.

    The factors are powers of two, so that the change of units rounds nothing.
    """
    m = x.shape[0]
    columns = _power_of_two(jnp.sqrt(metric if metric.ndim == 1 else jnp.diagonal(metric)))
    C = C / columns[None, :]
    rows = 1 / _power_of_two(jnp.max(jnp.abs(C), axis=1))
    C = C * rows[:, None]
    metric = metric / columns**2 if metric.ndim == 1 else metric / jnp.outer(columns, columns)
    factor = jnp.concatenate([columns, rows])
    x, limits = x * columns, limits * factor[None, :]

    room = limits - values(C, x)[None, :]
    rounding = jnp.finfo(x.dtype).eps * (values(jnp.abs(C), jnp.abs(x))[None, :] + jnp.abs(limits))
    is_row = jnp.arange(factor.shape[0]) >= m
    room = jnp.where(is_row[None, :] & (jnp.abs(room) < NO_SLACK * rounding), 0, room)
    return Problem(metric, g / columns, x, C, limits, room), factor
