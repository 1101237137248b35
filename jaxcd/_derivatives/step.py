"""Scaled steps and projections with derivatives."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import times
from jaxcd._derivatives.implicit import Optimum
from jaxcd._derivatives.linear import Pair, solve_form
from jaxcd._derivatives.rules import is_moving, no_tangent, with_rule
from jaxcd._derivatives.sensitivity import Sensitivity
from jaxcd._derivatives.smoothing import smoothed_tangents
from jaxcd._kernels import FaceSystem
from jaxcd._kernels.step import Step, nearest, scaled_step
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain


def _model(data: tuple[Array, Array, Array], y: Array) -> Array:
    x, g, metric = data
    return jnp.sum((y - x) * (g + times(metric, y - x) / 2))


def _solve(data: Any, y: Array, system: FaceSystem) -> Pair:
    return solve_form(system._replace(form=Form(data[2])))


def _checked(domain: Domain, step: Step) -> Step:
    """A step in a box is a formula, which notices nothing."""
    if domain.has_rows:
        return step
    feasible = ~domain.has_crossed_limits()
    return step._replace(feasible=feasible, solved=feasible & domain.is_well_formed() & step.solved)


def _follow(step: Step, primals: Any, moves: Any, smoothing: Any) -> tuple[Step, Step]:
    optimum = Optimum(step.y, jnp.zeros((), step.y.dtype), step.bound, step.row)
    ok = step.solved & jnp.all(jnp.isfinite(step.y))
    move = smoothed_tangents(Sensitivity(_model, _solve), primals, moves, optimum, ok, smoothing)
    dd = move.x - moves[0][0] if is_moving(moves[0][0]) else move.x
    return step, Step(move.x, dd, move.bound, move.row, *no_tangent(step[4:]))


def _step(domain: Domain, x: Array, g: Array, metric: Array) -> Step:
    return _checked(domain, scaled_step(domain, x, g, metric))


def _step_jvp(primals: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Step, Step]:
    step = differentiable_step(*primals)
    return _follow(step, (primals[1:], primals[0]), (moves[1:], moves[0]), None)


differentiable_step = with_rule(_step, _step_jvp)
"""`scaled_step`, differentiable in all its arguments."""


def _nearest(domain: Domain, x: Array, smoothing: Any) -> Step:
    step = _checked(domain, nearest(domain, x))
    return step if smoothing is None else step._replace(solved=step.solved & (smoothing >= 0))


def _nearest_jvp(primals: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Step, Step]:
    domain, x, smoothing = primals
    plain = jnp.zeros_like(x), jnp.ones_like(x)
    problem, move = ((x, *plain), domain), ((moves[1], *no_tangent(plain)), moves[0])
    return _follow(differentiable_nearest(*primals), problem, move, smoothing)


differentiable_nearest = with_rule(_nearest, _nearest_jvp)
"""`nearest`, differentiable in the domain and the point, with a smoothing or `None`."""
