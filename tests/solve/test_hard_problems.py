"""Seeded hard problems in both precisions, against their planted solutions and against PIQP."""

import numpy as np
import piqp
import pytest
from problems import KINDS, emptied, opened, planted

import jaxcd
from jaxcd import Status

SHAPES = {"small box": (8, 0, 0), "box": (40, 0, 0), "section": (10, 0, 1), "rows": (10, 12, 2)}
DIGITS = {np.float32: 7, np.float64: 16}
each_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
each_dtype = pytest.mark.parametrize("dtype", DIGITS)


def solve(problem, dtype, **options):
    fun = jaxcd.Quadratic(problem.Q, problem.q)
    return jaxcd.solve(fun, np.zeros(len(problem.q), dtype), problem.constraint(), **options)


def assert_optimal(problem, sol, dtype):
    """The optimality conditions, from the returned point and multipliers, in natural units."""
    Q, q, lower, upper, A, b, E, e, best, units = problem
    unit, x = np.finfo(dtype).eps, np.asarray(sol.x, float)
    below, above, rows, equations = (
        np.zeros(0) if v is None else np.asarray(v, float) for v in sol.multipliers
    )
    assert abs(problem.value(x) - problem.value(best)) <= 100 * len(x) * unit
    assert np.all((lower.astype(dtype) <= x) & (x <= upper.astype(dtype)))
    assert np.all(A @ x - b <= 1000 * unit * (abs(A) @ units))
    assert np.all(abs(E @ x - e) <= 1000 * unit * (abs(E) @ units))
    assert min(below.min(), above.min(), rows.min(initial=0)) >= 0
    force = Q @ x + q - below + above + rows @ A + equations @ E
    terms = abs(Q) @ abs(x) + abs(q) + rows @ abs(A) + abs(equations) @ abs(E)
    assert abs(force).max() <= 1000 * unit * terms.max()


def piqp_optimum(problem):
    solver = piqp.DenseSolver()
    solver.settings.eps_abs, solver.settings.eps_rel = 1e-10, 1e-12
    Q, q, lower, upper, A, b, E, e = problem[:8]
    rows = {"G": np.asfortranarray(A), "h_u": b} if len(A) else {}
    rows |= {"A": np.asfortranarray(E), "b": e} if len(E) else {}
    solver.setup(np.asfortranarray(Q), q, x_l=lower, x_u=upper, **rows)
    assert solver.solve() == piqp.PIQP_SOLVED
    return problem.value(solver.result.x)


@each_shape
@each_dtype
@pytest.mark.parametrize("kind", KINDS)
def test_solved_with_default_settings(shape, dtype, kind):
    for seed in range(20):
        problem = planted(seed, kind, *shape, DIGITS[dtype])
        sol = solve(problem, dtype)
        assert sol.success, (seed, sol)
        assert_optimal(problem, sol, dtype)
        if kind != "badly scaled" and seed < 4:
            assert (
                abs(float(sol.value) - piqp_optimum(problem)) <= 1e-7 + 1000 * np.finfo(dtype).eps
            )


@each_shape
@each_dtype
def test_unbounded(shape, dtype):
    for seed in range(30):
        problem = opened(planted(seed, ("plain", "rank deficient")[seed % 2], *shape), seed)
        sol = solve(problem, dtype)
        assert sol.status == Status.UNBOUNDED and np.all(np.isfinite(sol.x)), (seed, sol)


@pytest.mark.parametrize("shape", ["section", "rows"])
@each_dtype
def test_empty(shape, dtype):
    for seed in range(24):
        problem = planted(seed, KINDS[seed % len(KINDS)], *SHAPES[shape], DIGITS[dtype])
        assert solve(emptied(problem, seed), dtype).status == Status.INFEASIBLE


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxcd.Cyclic(), jaxcd.Jacobi()], ids=["Cyclic", "Jacobi"])
@each_dtype
def test_named_methods_never_claim_a_false_success(method, dtype):
    solved = 0
    for seed in range(6):
        for kind in KINDS:
            problem = planted(seed, kind, 8, digits=DIGITS[dtype])
            sol = solve(problem, dtype, method=method, max_steps=3000)
            assert sol.status in (Status.CONVERGED, Status.MAX_STEPS, Status.STALLED)
            if sol.success:
                assert_optimal(problem, sol, dtype)
                solved += 1
        endless = opened(planted(seed, "plain", 8), seed)
        assert not solve(endless, dtype, method=method, max_steps=3000).success
    assert solved >= 24


def test_a_nonconvex_objective_ends_at_a_stationary_point():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        Q = rng.normal(size=(8, 8))
        problem = planted(seed, "plain", 8)._replace(Q=Q + Q.T, lower=-np.ones(8), upper=np.ones(8))
        sol = solve(problem, np.float64)
        x = np.asarray(sol.x)
        assert sol.success and sol.value < 0
        assert abs(x - np.clip(x - problem.Q @ x - problem.q, -1, 1)).max() < 1e-13
