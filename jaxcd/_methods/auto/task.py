"""The quadratic model that a stage of Auto is given, and what the stage returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import eps, finite_part
from jaxcd._sets.domain import Domain
from jaxcd._sets.face import Face


class Task(NamedTuple):
    """Minimise `g'd + d'Hd / 2` with `x + d` in the domain."""

    domain: Domain
    x: Array
    g: Array
    diagonal: Array  # positive, and near the diagonal of H
    goal: Array  # for each entry of the gradient on the face
    forcing: Array  # or stop when that gradient has shrunk by this factor


class Proposal(NamedTuple):
    """A feasible point `y = x + d`. `finished` is false if the search ran out of means."""

    y: Array
    d: Array
    slope: Array  # g'd, never raised by the rounding in the part of g that is normal to the face
    finished: Array


def propose(task: Task, d: Array, finished: Array) -> Proposal:
    """Turn a displacement into a point that lies exactly on the bounds it reached."""
    domain, x, g = task.domain, task.x, task.g
    below, above = d <= domain.lower - x, d >= domain.upper - x
    y = jnp.clip(x + d, domain.lower, domain.upper)
    y = jnp.where(below, domain.lower, jnp.where(above, domain.upper, y))
    slope = jnp.sum(g * d)
    if domain.has_rows:
        # Put the point back on its rows, so that rounding never builds up over the steps.
        on = domain.active(y)._replace(lower=below, upper=above)
        miss = finite_part(jnp.where(on.hi, domain.hi, domain.lo) - domain.rows(y))
        miss = jnp.where(jnp.abs(miss) > 4 * domain.rounding(y)[1], miss, 0)
        size = jnp.abs(y) + domain.block_max(y) / 64
        y += size * Face.of(domain, on, size).lift(miss)
        y = jnp.clip(y, domain.lower, domain.upper)
        moved = jnp.where(d != 0, g, 0)
        slope -= 8 * eps(d) * jnp.sum(domain.block_max(moved) * jnp.abs(d))
    return Proposal(y, d, slope, finished)
