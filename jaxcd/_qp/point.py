"""The minimiser on a working set and its multipliers, found by iterative refinement."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._qp.basis import Basis, from_slots, to_slots
from jaxcd._qp.problem import Problem, combine, metric_times, normals, times, values

# Residuals are counted in roundings: eps times the sum of the magnitudes of their terms.
IGNORED = 2.0  # a smaller residual is left alone, since correcting it only stirs the noise
ACCEPTED = 8.0  # a smaller residual is as good as 0
MAX_SHIFT = 32.0  # how far a row may move to agree with the rows it depends on
MAX_REFINEMENTS = 12


class Point(NamedTuple):
    y: Array  # (m,)
    d: Array  # (m,) y - x; of the two, the smaller entry is the accurate one
    multipliers: Array  # (m + k,)
    shift: Array  # (m + k,) added to both limits of a row
    force: Array  # (m,) the part of M d + g + A' multipliers still to be corrected
    miss: Array  # (m + k,) the change still to be made in each working constraint
    gaps: Array  # (2, m + k) the limits less A y
    rounding: Array  # (m + k,) of the gaps
    play: Array  # (m + k,) the rounding of a row at y; 0 for a bound
    error: Array  # the largest residual on the working set, in roundings


def _correct(problem: Problem, basis: Basis, side: Array, point: Point) -> Point:
    """One Newton step on the optimality conditions of the working set."""
    m, size = point.y.shape[0], side.shape[0]
    free = basis.owner == size
    slope = times(basis.vectors, point.force)
    step = combine(jnp.where(free, -slope, to_slots(basis, point.miss)), basis.vectors)
    change = slope + times(basis.vectors, metric_times(problem.metric, step))
    multipliers = point.multipliers - from_slots(basis, change, size)

    y, d = point.y + step, point.d + step
    from_y = jnp.abs(y) < jnp.abs(d)
    y, d = jnp.where(from_y, y, problem.x + d), jnp.where(from_y, y - problem.x, d)
    bound = jnp.where(side > 0, problem.limits[1], problem.limits[0])[:m]
    fixed = side[:m] != 0
    y, d = jnp.where(fixed, bound, y), jnp.where(fixed, bound - problem.x, d)
    return point._replace(y=y, d=d, multipliers=multipliers)


def _measure(problem: Problem, side: Array, point: Point) -> Point:
    """The residuals at a point, and the rounding of each."""
    y, d, multipliers = point.y, point.d, point.multipliers
    m = y.shape[0]
    info = jnp.finfo(y.dtype)
    eps, C = info.eps, problem.C

    # Each constraint is read from y or from d, whichever rounds less. An entry that should be 0
    # holds the rounding of the others' corrections, hence the floor.
    size_y, size_d = values(jnp.abs(C), jnp.abs(y)), values(jnp.abs(C), jnp.abs(d))
    from_y = size_y < 0.7 * size_d
    floor = eps * jnp.max(jnp.minimum(jnp.abs(y), jnp.abs(d)) + eps**2 * jnp.abs(d))
    rounding = eps * (jnp.where(from_y, size_y, size_d) + floor) + info.tiny
    play = jnp.where(jnp.arange(side.shape[0]) < m, 0, 2 * eps * size_y)
    shift = jnp.clip(point.shift, -MAX_SHIFT * play, MAX_SHIFT * play)
    value = jnp.where(from_y, values(C, y), values(C, d))
    gaps = jnp.where(from_y[None, :], problem.limits, problem.room) - value[None, :]
    gaps = gaps + shift[None, :]
    miss = jnp.where(side > 0, gaps[1], jnp.where(side < 0, gaps[0], 0))

    force = metric_times(problem.metric, d) + problem.g + normals(C, multipliers)
    terms = (
        metric_times(jnp.abs(problem.metric), jnp.abs(d))
        + jnp.abs(problem.g)
        + normals(jnp.abs(C), jnp.abs(multipliers))
    )
    force_error = jnp.abs(force) / (eps * (terms + eps * jnp.max(terms)) + info.tiny)
    miss_error = jnp.abs(miss) / rounding
    errors = jnp.concatenate([force_error, miss_error])
    return Point(
        y,
        d,
        multipliers,
        shift,
        jnp.where(force_error > IGNORED, force, 0),
        jnp.where(miss_error > IGNORED, miss, 0),
        gaps,
        rounding,
        play,
        jnp.max(jnp.where(jnp.isnan(errors), jnp.inf, errors)),
    )


def refine(
    problem: Problem, basis: Basis, side: Array, point: Point, tolerance: Array, wanted: Array
) -> Point:
    """If `wanted`, correct the point until its residuals are within `tolerance` roundings."""

    def unfinished(carry: tuple[Point, Array]) -> Array:
        point, count = carry
        return wanted & ((count == 0) | (point.error > tolerance)) & (count < MAX_REFINEMENTS)

    def improve(carry: tuple[Point, Array]) -> tuple[Point, Array]:
        point, count = carry
        return _measure(problem, side, _correct(problem, basis, side, point)), count + 1

    return lax.while_loop(unfinished, improve, (point, jnp.int32(0)))[0]
