"""The driver with its derivative rule."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._batching import in_chunks
from jaxcd._implicit import Pair, no_tangent, tangents, with_rule
from jaxcd._linear import solve_on_face
from jaxcd._methods.auto.stages import estimate_diagonal
from jaxcd._numerics import finite_part
from jaxcd._objectives.base import Objective
from jaxcd._objectives.least_squares import LeastSquares
from jaxcd._objectives.quadratic import Quadratic
from jaxcd._problem import Problem
from jaxcd._sets.domain import Active, Domain
from jaxcd._solve.driver import Limits, Outcome, run
from jaxcd._solve.results import Status

DIRECT_LIMIT = 512
"""Up to this many variables the derivative factorises the Hessian."""

_SPARSE_DIRECT_LIMIT = 256


@in_chunks
def _solve(objective: Objective, domain: Domain, x: Array, active: Active, rhs: Pair) -> Pair:
    model = objective._model()
    point = model.evaluate(x)
    limit = _SPARSE_DIRECT_LIMIT if model.is_sparse else DIRECT_LIMIT
    if len(x) <= limit:
        hessian = model.dense_hessian(point)
        return solve_on_face(domain, active, hessian, jnp.diagonal(hessian), rhs)
    free, product = ~(active.lower | active.upper), model.hessian(point)
    diagonal = model.diagonal(point)
    if diagonal is None:
        diagonal = estimate_diagonal(
            lambda v: jnp.where(free, product(jnp.where(free, v, 0)), 0), x, 6
        )
    return solve_on_face(domain, active, product, finite_part(diagonal), rhs)


def _minimise_jvp(primals: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Outcome, Outcome]:
    outcome = minimise(*primals)
    problem, move = primals[0], moves[0]
    optimum = tangents(
        lambda objective, x: objective._value(x),
        _solve,
        (problem.objective, problem.domain),
        (move.objective, move.domain),
        outcome.optimum,
        ok=outcome.status == Status.CONVERGED.value,
        nudge=not isinstance(problem.objective, Quadratic | LeastSquares),
    )
    return outcome, Outcome(optimum, *no_tangent(outcome[1:]))


_run = in_chunks(run)


def _minimise(problem: Problem, limits: Limits, key: Array | None) -> Outcome:
    return _run(problem, limits, key)


minimise = with_rule(_minimise, _minimise_jvp)
"""Run the driver. Derivatives come from the optimality conditions, never from the steps."""
