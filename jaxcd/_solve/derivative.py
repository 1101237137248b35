"""The driver with its derivative rule."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import in_chunks
from jaxcd._core.numerics import DENSE_LIMIT, finite_part
from jaxcd._derivatives.implicit import Pair, no_tangent, tangents, with_rule
from jaxcd._kernels.portable.face_old import solve_on_face
from jaxcd._methods.auto.stages import estimate_diagonal
from jaxcd._objectives.base import Objective
from jaxcd._objectives.least_squares import LeastSquares
from jaxcd._objectives.quadratic import Quadratic
from jaxcd._sets.domain import Active, Domain
from jaxcd._solve.driver import Limits, Outcome, run
from jaxcd._solve.problem import Problem
from jaxcd._solve.results import Status

DIRECT_LIMIT = 512
"""Up to this many variables the derivative factorises the Hessian."""

_SPARSE_DIRECT_LIMIT = 256


System = tuple[Objective, Domain, Array, Active, Pair]


@in_chunks
def _solve(objective: Objective, domain: Domain, x: Array, active: Active, rhs: Pair) -> Pair:
    system = objective, domain, x, active, rhs
    if len(x) <= (_SPARSE_DIRECT_LIMIT if objective._model().is_sparse else DIRECT_LIMIT):
        return _direct(*system)
    if len(x) > DENSE_LIMIT:
        return _iterative(*system, passes=20)
    return _rescued(_iterative(*system, passes=1), system)


def _direct(objective: Objective, domain: Domain, x: Array, active: Active, rhs: Pair) -> Pair:
    model = objective._model()
    hessian = model.dense_hessian(model.evaluate(x))
    return solve_on_face(domain, active, hessian, jnp.diagonal(hessian), rhs)


def _iterative(
    objective: Objective, domain: Domain, x: Array, active: Active, rhs: Pair, passes: int
) -> Pair:
    model = objective._model()
    point = model.evaluate(x)
    free, product = ~(active.lower | active.upper), model.hessian(point)
    diagonal = model.diagonal(point)
    if diagonal is None:
        diagonal = estimate_diagonal(
            lambda v: jnp.where(free, product(jnp.where(free, v, 0)), 0), x, 6
        )
    return solve_on_face(domain, active, product, finite_part(diagonal), rhs, passes)


@jax.custom_batching.sequential_vmap
def _rescued(found: Pair, system: System) -> Pair:
    """Factorise after all if the iteration failed. A batch holds one such matrix at a time."""
    return lax.cond(jnp.any(jnp.isnan(found[0])), lambda: _direct(*system), lambda: found)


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
