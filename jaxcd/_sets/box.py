"""Bounds on each entry."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._core.inputs import as_array, broadcast
from jaxcd._core.tree import assign, pytree
from jaxcd._sets.base import Blocks, Set


@pytree
class Box(Set):
    """`lower <= x <= upper`, broadcast against `x`. Each entry is a block.

    `None`, alone or as an entry of a list, means no bound.
    """

    lower: Any
    upper: Any

    def __init__(self, lower: Any = -math.inf, upper: Any = math.inf) -> None:
        assign(self, **read_bounds(lower, upper))

    def _blocks(self, shape: tuple[int, ...], dtype: Any) -> Blocks:
        n = math.prod(shape)
        lower = broadcast(self.lower, shape, dtype, "lower").reshape(n, 1)
        upper = broadcast(self.upper, shape, dtype, "upper").reshape(n, 1)
        none = jnp.zeros((n, 0), dtype)
        return Blocks(lower, upper, jnp.zeros((1, 0, 1), dtype), none, none, 0)


@pytree
class NonNegative(Set):
    """`x >= 0`. Each entry is a block."""

    def _blocks(self, shape: tuple[int, ...], dtype: Any) -> Blocks:
        return Box(lower=0.0)._blocks(shape, dtype)


def read_bounds(lower: Any, upper: Any) -> dict[str, Any]:
    """Convert a set's `lower` and `upper` arguments."""
    return {
        "lower": as_array(lower, "lower", missing=-math.inf),
        "upper": as_array(upper, "upper", missing=math.inf),
    }


def clip(x: Array, lower: Array, upper: Array) -> Array:
    """Clip so that an entry on a bound follows the bound. `jnp.clip` has slope 1/2 there."""
    return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))


def box_step(
    metric: Array,
    g: Array,
    x: Array,
    lower: Array,
    upper: Array,
    weight: Array | None = None,
    kink: Array | None = None,
) -> tuple[Array, Array, Array]:
    """Minimise `g'd + d' diag(metric) d / 2 + weight'|y - kink|` with `y = x + d` in a box.

    Returns `y`, `d` and the signed multipliers. Working on `d` keeps a step that is below the
    rounding of `x`.
    """
    slope = jnp.zeros_like(g)
    if weight is not None and kink is not None:
        # The minimiser is on the side of the kink to which it would move without the weight.
        rising, bent = -g / metric >= kink - x, weight > 0
        slope, middle = jnp.where(rising, weight, -weight), clip(kink, lower, upper)
        lower, upper = (
            jnp.where(bent & rising, middle, lower),
            jnp.where(bent & ~rising, middle, upper),
        )
        slope = jnp.where(kink <= lower, weight, jnp.where(kink >= upper, -weight, slope))
    free = -(g + slope) / metric
    below, above = free <= lower - x, free >= upper - x
    d = jnp.where(below, lower - x, jnp.where(above, upper - x, free))
    y = jnp.where(below, lower, jnp.where(above, upper, clip(x + d, lower, upper)))
    return y, d, jnp.where(below | above, -(g + metric * d), slope)
