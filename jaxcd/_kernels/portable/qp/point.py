"""The minimiser on a working set and its multipliers, found by iterative refinement.

Residuals are counted in roundings: eps times the sum of the magnitudes of their terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._kernels.portable.qp.basis import Basis, from_slots, to_slots
from jaxcd._kernels.portable.qp.problem import Problem, metric_times, normals, times, values

IGNORED = 2.0  # a smaller residual is left alone, since correcting it only stirs the noise
MAX_REFINEMENTS = 12


class Point(NamedTuple):
    y: Array  # (m,)
    d: Array  # (m,) y - x; of the two, the smaller entry is the accurate one
    multipliers: Array  # (m + k,)
    widening: Array  # (m + k,) how far the limits of each row have moved out, in units of `play`
    force: Array  # (m,) the part of M d + g + A' multipliers still to be corrected
    gaps: Array  # (2, m + k) the limits less A y
    rounding: Array  # (m + k,) of the gaps
    play: Array  # (m + k,) the rounding of a row at y, however small d is; 0 for a bound
    scale: Array  # the largest term of the force
    error: Array  # the largest residual on the working set, in roundings


def origin(problem: Problem) -> Point:
    """The point `x`, without multipliers."""
    x, none = problem.x, jnp.zeros_like(problem.room[0])
    zero = jnp.zeros((), x.dtype)
    return Point(x, jnp.zeros_like(x), none, none, problem.g, problem.room, none, none, zero, zero)


def _working(side: Array, pair: Array) -> Array:
    """The entry of a lower and upper pair on each working side, and 0 off the working set."""
    return jnp.where(side > 0, pair[1], jnp.where(side < 0, pair[0], 0))


def _correct(problem: Problem, basis: Basis, side: Array, point: Point) -> tuple[Array, ...]:
    """`y`, `d` and the multipliers after a Newton step on the conditions of the working set."""
    m, size = point.y.shape[0], side.shape[0]
    eps = jnp.finfo(side.dtype).eps
    miss = _working(side, point.gaps)
    miss = jnp.where(jnp.abs(miss) > IGNORED * point.rounding, miss, 0)
    slope = times(basis.vectors, point.force)
    step = times(jnp.where(basis.owner == size, -slope, to_slots(basis, miss)), basis.vectors)
    change = slope + times(basis.vectors, metric_times(problem.metric, step))
    multipliers = point.multipliers - from_slots(basis, change, size)

    # What is left of an entry that the step cancels is noise. If not, the next step restores it.
    noise = jnp.where(step == 0, 0, 4 * eps * jnp.max(jnp.abs(step)))
    y, d = point.y + step, point.d + step
    from_y = jnp.abs(y) < jnp.abs(d)
    y, d = jnp.where(jnp.abs(y) < noise, 0, y), jnp.where(jnp.abs(d) < noise, 0, d)
    fixed = side[:m] != 0
    y = jnp.where(fixed, _working(side, problem.limits)[:m], jnp.where(from_y, y, problem.x + d))
    return y, jnp.where(fixed | from_y, y - problem.x, d), multipliers


def _measure(
    problem: Problem, side: Array, y: Array, d: Array, multipliers: Array, widening: Array
) -> Point:
    """The residuals at a point, and the rounding of each."""
    info = jnp.finfo(y.dtype)
    eps, C = info.eps, problem.C

    force = metric_times(problem.metric, d) + problem.g + normals(C, multipliers)
    terms = (
        metric_times(jnp.abs(problem.metric), jnp.abs(d))
        + jnp.abs(problem.g)
        + normals(jnp.abs(C), jnp.abs(multipliers))
    )
    # An entry that should be 0 holds the rounding of the others' corrections, hence the floors.
    scale = jnp.max(terms)
    floor = eps * jnp.max(jnp.minimum(jnp.abs(y), jnp.abs(d)) + eps**2 * terms)
    force_error = jnp.abs(force) / (eps * (terms + eps * scale) + info.tiny)

    # Each constraint is read from y or from d, whichever rounds less.
    both = jnp.stack([y, d])
    value, size = values(C, both), values(jnp.abs(C), jnp.abs(both))
    from_y = size[0] < 0.7 * size[1]
    gaps = jnp.where(from_y[None, :], problem.limits - value[:1], problem.room - value[1:])
    rounding = eps * (jnp.where(from_y, size[0], size[1]) + floor) + info.tiny / eps
    play = jnp.where(jnp.arange(side.shape[0]) < y.shape[0], 0, 4 * eps * size[0] + rounding)
    gaps += jnp.array([[-1], [1]], y.dtype) * (widening * play)[None, :]

    errors = jnp.concatenate([force_error, jnp.abs(_working(side, gaps)) / rounding])
    error = jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, errors))
    force = jnp.where(force_error > IGNORED, force, 0)
    return Point(y, d, multipliers, widening, force, gaps, rounding, play, scale, error)


def refine(
    problem: Problem, basis: Basis, side: Array, point: Point, tolerance: Array, wanted: Array
) -> Point:
    """If `wanted`, correct the point until its residuals are within `tolerance` roundings."""

    def unfinished(carry: tuple[Point, Array]) -> Array:
        point, count = carry
        return wanted & ((count == 0) | (point.error > tolerance)) & (count < MAX_REFINEMENTS)

    def improve(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        point, count = carry
        y, d, multipliers = _correct(problem, basis, side, point)
        return _measure(problem, side, y, d, multipliers, point.widening), count + 1

    return lax.while_loop(unfinished, improve, (point, jnp.int32(0)))[0]
