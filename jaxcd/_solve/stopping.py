"""When the driver's point is optimal: the tolerance of each entry, and the multipliers.

The test itself is that of `_kernels/optimality.py`, in which each entry answers for its own terms.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, finite_part, largest, select
from jaxcd._core.tree import replace
from jaxcd._kernels import optimality
from jaxcd._kernels.optimality import ROUNDINGS
from jaxcd._kernels.step import model_step, step_within
from jaxcd._methods.base import Setting
from jaxcd._objectives.base import Point
from jaxcd._objectives.linear_model import RowModel
from jaxcd._sets.domain import Domain


class Tolerance(NamedTuple):
    """For each entry of the gradient: the goal, and what passes once progress has ended."""

    tight: Array
    loose: Array


class Peak(NamedTuple):
    """The largest size and the largest goal that each entry has had in a run."""

    x: Array
    goal: Array


class Balance(NamedTuple):
    """The multipliers that best explain a gradient, what they leave of it, and the residual."""

    bound: Array
    row: Array
    left: Array
    residual: Array


def tolerance(setting: Setting, point: Point, start: Any) -> Tolerance:
    """What the rounding of the objective allows at this point of a run from `start`."""
    unit, model, size = eps(point.x), setting.model, jnp.abs(point.x)
    inside = setting.nudged(point)
    if model.is_quadratic:
        terms = finite_part(jnp.add(*model.gradient_terms(inside, size)))
        return Tolerance(ROUNDINGS * unit * terms, unit ** (2 / 3) * terms)

    # A function hides its own cancellation. Its value and its start give hints of that.
    curvature = model.diagonal(inside)
    if curvature is None:
        wide = size + unit**0.5 * largest(size) + unit * setting.scale
        wide = divide(wide, largest(wide), 1)
        both = jax.vmap(model.gradient_terms, (None, 0))(inside, jnp.stack([size, wide]))
        fixed, spread, curvature = both[0][0], both[1][0], both[1][1] / wide
    else:
        fixed, spread = model.gradient_terms(inside, size)
    terms, curvature = finite_part(fixed + spread), jnp.abs(finite_part(curvature))
    hidden = finite_part(jnp.sqrt(jnp.abs(point.value)) * jnp.sqrt(curvature))
    hidden += finite_part(jnp.minimum(curvature * jnp.abs(start), terms / unit**0.5 + hidden))
    loose = unit ** (2 / 3) * terms + ROUNDINGS * unit * hidden
    if unit < 1e-10:  # single precision has no digit to spare
        terms = jnp.clip(hidden, terms, 16 * terms)
    return Tolerance(ROUNDINGS * unit * terms, loose)


def with_constraints(domain: Domain, allowed: Tolerance, row: Array) -> Tolerance:
    """Add the rounding of the rows' forces and of the weights."""
    if not (domain.has_rows or domain.has_kinks):
        return allowed
    terms, unit = optimality.constraint_terms(domain, row), eps(row)
    return Tolerance(
        allowed.tight + ROUNDINGS * unit * terms, allowed.loose + unit ** (2 / 3) * terms
    )


def vanished(domain: Domain, x: Array, own: Array, goal: Array, peak: Peak) -> Array:
    """Which entries pass whatever is left of them, since all their terms tend to 0.

    On the way to a minimiser at the origin, the gradient never gets small beside its terms. It
    passes once these are a rounding of a rounding of what they were. `own` is the objective's part
    of the `goal`. Terms that fade because `x` grows, like those of `-log(x)`, do not count.
    """
    unit = eps(x)
    before = jnp.where(peak.goal > 0, peak.goal, domain.block_max(peak.goal))
    faded = (goal <= ROUNDINGS * unit**2 * before) & (
        (own == 0) | (jnp.abs(x) <= unit**0.25 * peak.x)
    )
    return faded | (goal <= float(jnp.finfo(x.dtype).tiny) / unit)


def balance(domain: Domain, point: Point, sizes: Array, default: Array) -> Balance:
    """Find multipliers, for the default test or for a given bound on the residual.

    For the first, they make least the sum of squares of what is left, each entry over its size in
    `sizes`. That is a step on the cone of feasible directions, with their squares as its metric.
    For the second they are those of the projection that defines the residual.
    """
    x, g, row = point.x, point.grad, domain.lo
    if domain.has_rows:
        on = domain.active(x)._replace(lower=x <= domain.lower, upper=x >= domain.upper)
        cone = replace(domain.cone(on), price=domain.price)
        room = replace(domain.around(x), weight=None, kink=None)
        paid = domain.normals(optimality.admissible(domain, x, jnp.zeros_like(row)))
        top = domain.block_max(sizes)
        share = jnp.where(sizes > 0, divide(sizes, top), jnp.where(top > 0, eps(x), 1))
        share = jnp.maximum(share, float(jnp.finfo(x.dtype).tiny) ** 0.25)
        metric = share**2 * jnp.where(top > 0, top / eps(x), 1)
        step = step_within(*select(default, (cone, g + paid, metric), (room, g, jnp.ones_like(x))))
        row = jnp.where(default, optimality.admissible(domain, x, finite_part(step.row)), step.row)
        row = jnp.where(default | step.solved, row, jnp.nan)
    bound, left = optimality.balance(domain, x, g, row)
    return Balance(bound, row, left, optimality.residual(domain, x, g, row))


def is_confirmed(setting: Setting, point: Point) -> Array:
    """Whether Newton's step leaves every prediction of a linear model where it is.

    The rounding of one heavy row can hide in the gradient what all the others ask for.
    """
    model = setting.model
    assert isinstance(model, RowModel)
    form = model.expansion(point)
    step = model_step(setting.domain, point.x, form)
    size = model.A.abs_dot(jnp.abs(point.x) + jnp.abs(step.d) / 4) + jnp.abs(form.b)
    # A row whose terms all vanish is judged by what its entries could do to it.
    room = eps(size) ** 0.4 * size + eps(size) * model.A.abs_dot(
        jnp.full_like(point.x, setting.scale + largest(point.x))
    )
    return ~step.solved | jnp.all((jnp.abs(model.A.dot(step.d)) <= room) | (form.weights == 0))
