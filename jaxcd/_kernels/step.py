"""Projections and scaled steps: minimise `g'd + d'Md / 2` and the kinks, with `x + d` feasible."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import finite_part, select, times
from jaxcd._core.status import Status
from jaxcd._kernels.operations import minimise
from jaxcd._kernels.task import Answer, Task
from jaxcd._objectives.form import Form
from jaxcd._sets.box import box_step
from jaxcd._sets.domain import ON_FACE, Domain

_MOST_STEPS = 500


class Step(NamedTuple):
    """The minimiser `y = x + d`, where `g + M d + C' row + bound = 0`.

    Multipliers are positive at an upper limit and negative at a lower one.
    """

    y: Array
    d: Array
    bound: Array
    row: Array
    feasible: Array
    solved: Array


def nearest(domain: Domain, x: Array) -> Step:
    """The Euclidean projection of `x`, or with kinks its proximal map."""
    ones = jnp.ones_like(x)
    if not domain.has_rows:
        return _in_box(domain, x, jnp.zeros_like(x), ones)
    answer = minimise(Task(Form(ones, -x), domain, x, -1, _MOST_STEPS))
    return _step(answer, answer.x, answer.x - x)


def scaled_step(domain: Domain, x: Array, g: Array, metric: Array) -> Step:
    """The exact step in a metric that is a matrix, or a diagonal held as a vector."""
    metric = metric.ravel() if domain.size == 1 else metric
    if metric.ndim == 1 and not domain.has_rows:
        return _in_box(domain, x, g, metric)
    return model_step(domain, x, Form(metric, g))


def step_within(room: Domain, g: Array, metric: Array) -> Step:
    """The step from 0 in a diagonal metric, on a set that is known to hold 0. It costs less."""
    zero = jnp.zeros_like(g)
    if not room.has_rows:
        return _in_box(room, zero, g, metric)
    answer = minimise(Task(Form(metric, g), room, zero, -1, _MOST_STEPS))
    return _step(answer, answer.x, answer.x)


def model_step(domain: Domain, x: Array, model: Form, tol: Any = -1) -> Step:
    """The step that minimises `model`, a function of `d`.

    From a feasible `x` the unknown is `d`, which keeps a step that is below the rounding of `x`.
    From any other it is `y`. So a point that rounding has carried off its rows is put back.
    """
    room, origin = domain.around(x), x
    if domain.has_rows:
        inside = domain.contains(x, ON_FACE / 2)
        room, origin = select(inside, (room, x), (domain, jnp.zeros_like(x)))
        model = model.centred_at(x - origin)
    answer = minimise(Task(model, room, x - origin, tol, _MOST_STEPS))
    return _step(answer, reached(domain, origin, answer.x), answer.x - (x - origin))


def reached(domain: Domain, x: Array, d: Array) -> Array:
    """`x + d`, exactly on each bound that `d` gets to."""
    y = jnp.clip(x + d, domain.lower, domain.upper)
    return jnp.where(
        d <= domain.lower - x, domain.lower, jnp.where(d >= domain.upper - x, domain.upper, y)
    )


def model_terms(domain: Domain, x: Array, metric: Array, step: Step) -> tuple[Array, Array]:
    """`d'Md`, and the `gap >= 0` such that `g'd` and the change of the kinks sum to `-d'Md - gap`.

    The gap is what the constraints that the step ran into are worth. Computing `g'd` directly
    would lose a short step in the rounding of the part of `g` that is normal to the face.
    """
    gap = jnp.sum(jnp.abs(step.bound * step.d - _kink_change(domain, x, step.d)))
    return jnp.sum(step.d * times(metric, step.d)), gap + _row_gap(domain, x, step.row)


def slope(domain: Domain, x: Array, g: Array, d: Array, row: Array) -> Array:
    """`g'd` plus the change of the kinks, where `row` are multipliers that `x + d` allows."""
    along = g + domain.normals(row) if domain.has_rows else g
    change = jnp.where(d == 0, 0, along * d + _kink_change(domain, x, d))
    return jnp.sum(change) - _row_gap(domain, x, row)


def _kink_change(domain: Domain, x: Array, d: Array) -> Array | float:
    if domain.weight is None:
        return 0.0
    offset = x - domain.kink
    crossing = jnp.abs(offset + d) - jnp.abs(offset)
    return domain.weight * jnp.where(jnp.abs(d) < jnp.abs(offset), jnp.sign(offset) * d, crossing)


def _row_gap(domain: Domain, x: Array, row: Array) -> Array | float:
    """Each multiplier times the slack that its row had. A priced row also gives back its excess."""
    if not domain.is_polyhedral:
        return 0.0
    room, upper = domain.around(x), row > 0
    if room.price is not None:
        over = room.hi < 0
        row = jnp.where(over, finite_part(room.price) - row, row)
        upper |= over
    return jnp.sum(jnp.abs(row * finite_part(jnp.where(upper, room.hi, room.lo))))


def _in_box(box: Domain, x: Array, g: Array, metric: Array) -> Step:
    moved = box_step(metric, g, x, box.lower, box.upper, box.weight, box.kink)
    return Step(*moved, box.lo, jnp.bool_(True), jnp.bool_(True))


def _step(answer: Answer, y: Array, d: Array) -> Step:
    flags = answer.status != Status.INFEASIBLE.value, answer.status == Status.CONVERGED.value
    return Step(y, d, answer.bound, answer.row, *flags)
