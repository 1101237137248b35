"""A run with its derivative rule."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._core.batching import per_device
from jaxcd._core.status import Status
from jaxcd._derivatives.linear import solve_objective
from jaxcd._derivatives.rules import no_tangent, with_rule
from jaxcd._derivatives.sensitivity import Sensitivity
from jaxcd._derivatives.smoothing import smoothed_tangents
from jaxcd._methods.auto import Auto
from jaxcd._objectives.least_squares import LeastSquares
from jaxcd._objectives.linear_model import LinearModel
from jaxcd._solve.direct import run_directly
from jaxcd._solve.driver import Limits, Outcome, run
from jaxcd._solve.problem import Problem


def _minimise(problem: Problem, limits: Limits, key: Array | None, smoothing: Any) -> Outcome:
    form = problem.objective._form()
    if form is not None and isinstance(problem.method, Auto):
        outcome = run_directly(form, problem, limits)
    else:
        outcome = per_device(run)(problem, limits, key)
    if smoothing is None:
        return outcome
    sound = (smoothing >= 0) & (smoothing < jnp.inf)
    return outcome._replace(status=jnp.where(sound, outcome.status, Status.NONFINITE.value))


def _minimise_jvp(primals: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Outcome, Outcome]:
    outcome = minimise(*primals)
    problem, move, smoothing = primals[0], moves[0], primals[3]
    curved = problem.objective._form() is None
    rows = isinstance(problem.objective, LeastSquares | LinearModel)
    optimum = smoothed_tangents(
        Sensitivity(lambda objective, x: objective._value(x), solve_objective, curved, rows),
        (problem.objective, problem.domain),
        (move.objective, move.domain),
        outcome.optimum,
        outcome.status == Status.CONVERGED.value,
        smoothing,
    )
    return outcome, Outcome(optimum, *no_tangent(outcome[1:]))


minimise = with_rule(_minimise, _minimise_jvp)
"""Solve the problem. Derivatives come from the optimality conditions, never from the steps."""
