"""The scaled step on two entries of a block with one equation, in closed form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, finite_part, largest, select, times
from jaxcd._sets.box import box_step, clip


class Pair(NamedTuple):
    """Two entries within bounds, whose move `d` keeps `normal'd = 0`.

    That leaves a line, or the whole plane if the equation holds neither entry.
    """

    lower: Array
    upper: Array
    normal: Array

    def curvature(self, hessian: Array) -> Array:
        """A safe stand-in for the Hessian. On a line, only the curvature along it counts."""
        hessian, v, floor = finite_part(hessian), self._line(), eps(hessian) ** 0.7
        diagonal, unit = jnp.abs(jnp.diagonal(hessian)), jnp.eye(2, dtype=hessian.dtype)
        along = jnp.abs(jnp.sum(v * times(hessian, v)))
        along = jnp.maximum(along, floor * jnp.sum(v * v * diagonal)) / jnp.sum(v * v)
        most = lax.stop_gradient((1 - floor) * jnp.prod(jnp.sqrt(diagonal)))
        plane = jnp.diag(diagonal) + (1 - unit) * clip(hessian[0, 1], -most, most)
        return jnp.where(jnp.any(self.normal != 0), along * unit, plane)

    def attempt(self, x: Array, g: Array, metric: Array) -> tuple[Array, Array, Array, Array]:
        """`y`, `d`, `d'Md` and the gap, as for a whole block."""
        tied = jnp.any(self.normal != 0)
        plane = jnp.where(tied, jnp.eye(2, dtype=x.dtype), metric)
        y, d, fall = select(tied, self._on_line(x, g, metric), self._in_plane(x, g, plane))
        norm = jnp.sum(d * times(metric, d))
        return y, d, norm, jnp.maximum(fall - norm, 0)

    def _line(self) -> Array:
        v = jnp.stack([self.normal[1], -self.normal[0]])
        return divide(v, lax.stop_gradient(largest(v)), 1)

    def _on_line(self, x: Array, g: Array, metric: Array) -> tuple[Array, Array, Array]:
        """`y`, `d` and `-g'd`: go downhill to the minimum, or to the first bound."""
        v = self._line()
        slope = jnp.sum(g * v)
        v, fall = select(slope > 0, (-v, slope), (v, -slope))
        limit = jnp.where(v > 0, self.upper, self.lower)
        ends = (v != 0) & jnp.isfinite(limit)
        room = jnp.where(ends, divide(finite_part(limit) - x, v), jnp.inf)
        free, nearest = fall / jnp.sum(v * times(metric, v)), jnp.min(room)
        length = jnp.where(nearest <= free, nearest, free)
        y = jnp.where(ends & (room <= length), limit, clip(x + length * v, self.lower, self.upper))
        return y, length * v, length * fall

    def _in_plane(self, x: Array, g: Array, metric: Array) -> tuple[Array, Array, Array]:
        """The same in a rectangle.

        Solve with the second entry unbounded. If that entry is then out of bounds, it lies on that
        bound at the minimum, and the first is solved again.
        """

        def alone(i: int, curvature: Array, slope: Array) -> tuple[Array, Array]:
            return box_step(curvature, slope, x[i], self.lower[i], self.upper[i])[:2]

        cross, ratio = metric[0, 1], metric[0, 1] / metric[1, 1]
        _, first = alone(0, metric[0, 0] - cross * ratio, g[0] - ratio * g[1])
        y1, d1 = alone(1, metric[1, 1], g[1] + cross * first)
        y0, d0 = alone(0, metric[0, 0], g[0] + cross * d1)
        return jnp.stack([y0, y1]), jnp.stack([d0, d1]), -g[0] * d0 - g[1] * d1
