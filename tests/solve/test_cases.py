"""Small inputs of the kinds that break constrained solvers, for each method they apply to."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcd
from jaxcd import Status

METHODS = {
    "Auto": jaxcd.Auto(),
    "GradientProjection": jaxcd.GradientProjection(),
    "Jacobi": jaxcd.Jacobi(),
    "Cyclic": jaxcd.Cyclic(),
    "Randomized": jaxcd.Randomized(),
    "Greedy": jaxcd.Greedy(),
    "TaylorNewton": jaxcd.TaylorNewton(1),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
# On a single block, the other methods take the steps of one of these.
each_kind = pytest.mark.parametrize(
    "method", [METHODS["Auto"], METHODS["Cyclic"]], ids=["Auto", "Cyclic"]
)
INF = np.inf


def solve(fun, x0, constraint, method, **options):
    return jaxcd.solve(fun, x0, constraint, method=method, key=jax.random.key(0), **options)


def box_qp(method, Q, q, x0, lower, upper, **options):
    """Problems of three variables, which share one compilation for each method."""
    lower, upper = (jnp.broadcast_to(jnp.asarray(v, float), 3) for v in (lower, upper))
    return solve(jaxcd.Quadratic(Q, q), x0, jaxcd.Box(lower, upper), method, **options)


@each_method
def test_quadratics_in_a_box(method):
    eye, zero = np.eye(3), np.zeros(3)
    sol = box_qp(method, eye, [3, -5, -2], zero, [-INF, -INF, 0], [INF, 4, INF])
    assert sol.success
    assert_allclose(sol.x, [-3, 4, 2], rtol=1e-14)

    equal = box_qp(method, [[2, 1, 0], [1, 2, 0], [0, 0, 1]], zero, zero, [2, -5, 0], [2, 5, 0])
    assert equal.success
    assert_allclose(equal.x, [2, -1, 0], rtol=1e-14)

    flat = box_qp(method, np.diag([0, 0, 2]), [3, 0, -2], [1, 0.7, 0], -2, 4)
    assert flat.success
    assert_allclose(flat.x, [-2, 0.7, 1], rtol=1e-14)

    warm = box_qp(method, eye, [3, -5, -2], sol.x, [-INF, -INF, 0], [INF, 4, INF])
    assert warm.success and warm.num_steps == 0


@each_method
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_units(method, unit):
    A = np.array([[2, 1, 0], [1, 3, 0], [0, 0, 1]])
    for f_unit, x_unit in [(unit, 1), (1, unit), (1 / unit, unit)]:
        B, b = f_unit * A / x_unit, f_unit * np.array([4, -1, 1])
        sol = box_qp(method, B.T @ B, -B.T @ b, np.zeros(3), 0, INF)
        assert sol.success
        assert_allclose(sol.x / x_unit, [1.4, 0, 1], rtol=1e-13)


@each_method
def test_failures_are_prompt_and_keep_the_last_good_iterate(method):
    eye, ones = np.eye(3), np.ones(3)
    across = [[1, -1, 0], [-1, 1, 0], [0, 0, 1]]
    for Q, q in [(0 * eye, [-1, 0, 0]), (np.diag([0, 1, 1]), [-1, -1, 2]), (across, [-1, 0, -1])]:
        sol = box_qp(method, Q, q, ones, 0, INF)
        assert sol.status == Status.UNBOUNDED and sol.num_steps <= 64
        assert np.all(np.isfinite(sol.x))
    bad = np.array([1, np.nan, 1])
    for Q, q, x0, upper in [
        (eye * bad, ones, ones, 2),
        (eye, bad, ones, 2),
        (eye, ones, bad, 2),
        (eye, ones, ones, bad),
        (eye, ones, INF * ones, 2),
    ]:
        sol = box_qp(method, Q, q, x0, 0, upper)
        assert sol.status == Status.NONFINITE and sol.num_steps == 0
    for lower, upper in [(1, [2, 0, 2]), (INF, INF), (-INF, -INF)]:
        assert box_qp(method, eye, ones, ones, lower, upper).status == Status.INFEASIBLE


@each_method
def test_tolerance_and_step_limit(method):
    Q, q = np.array([[4, 1, 1], [1, 3, 1], [1, 1, 2]]), np.array([-1, -2, 0.3])
    sol = box_qp(method, Q, q, np.ones(3), -2, 2, tol=1e-4)
    x = np.asarray(sol.x)
    assert sol.success and sol.residual <= 1e-4
    assert_allclose(sol.residual, abs(x - np.clip(x - Q @ x - q, -2, 2)).max(), atol=1e-15)
    assert box_qp(method, Q, q, np.ones(3), -2, 2, max_steps=0).status == Status.MAX_STEPS
    exact = box_qp(method, Q, q, np.ones(3), -2, 2, tol=0)
    assert exact.status == (Status.CONVERGED if exact.residual == 0 else Status.STALLED)
    assert exact.residual < 1e-14 and exact.num_steps < 2000


def test_ill_conditioning():
    Q, start = [[1, 0.9999, 0], [0.9999, 1, 0], [0, 0, 1]], [-1, 1, 0]
    sol = box_qp(jaxcd.Auto(), Q, np.zeros(3), start, -2, 2)
    assert sol.success and sol.num_steps <= 5
    assert_allclose(sol.x, 0, atol=1e-15)
    slow = box_qp(jaxcd.Cyclic(), Q, np.zeros(3), start, -2, 2, max_steps=100)
    assert slow.status == Status.MAX_STEPS and slow.num_steps == 100
    with pytest.raises(RuntimeError, match="MAX_STEPS"):
        slow.raise_if_failed()


def test_a_small_step_is_not_convergence():
    method = jaxcd.GradientProjection(jaxcd.Fixed(1e-30))
    sol = box_qp(method, np.eye(3), np.zeros(3), np.ones(3), -2, 2)
    assert sol.status == Status.STALLED


@pytest.mark.slow
@each_method
def test_start_outside_the_domain_of_the_objective(method):
    seen = []

    def fun(x):
        jax.debug.callback(lambda x: seen.append(np.asarray(x)), x)
        return 2 * x - 6 * jnp.log(x)

    sol = solve(fun, -4.0, jaxcd.Box(1, 10), method)
    assert sol.success
    assert_allclose(sol.x, 3, rtol=1e-14)
    jax.effects_barrier()
    assert seen and all(np.all((x >= 1) & (x <= 10)) for x in seen)


@pytest.mark.slow
@each_method
def test_decrease_lost_in_rounding(method):
    centre = np.float32([0.3, 1.7])
    x0 = np.float32([0.4, 1])
    sol = solve(lambda x: 1e6 + jnp.sum((x - centre) ** 2) / 2, x0, jaxcd.Box(0, 1), method)
    assert sol.success and sol.x.dtype == sol.value.dtype == np.float32
    assert_allclose(sol.x, [0.3, 1], rtol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Auto", "Cyclic", "Jacobi", "TaylorNewton"])
def test_gradient_infinite_on_the_boundary(name):
    def fun(x, v):
        return jnp.sum(x * jnp.log(x) - v * x)

    for v in np.log([[1, 2, 5], [1, 1e-9, 1e3]]):
        for x0 in [[1 / 3] * 3, [1, 0, 0], [-3, 8, 0.5]]:
            sol = solve(fun, x0, jaxcd.Simplex(), METHODS[name], args=(v,))
            assert sol.success
            assert_allclose(sol.x, np.exp(v) / np.exp(v).sum(), rtol=1e-10)


@each_kind
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_zero_and_repeated_rows(method, dtype):
    def project(c, zero_row):
        rows = jaxcd.Polyhedron([[1, 2], [0, 0], [2, 4]], [2, zero_row, 4], lower=0)
        return solve(jaxcd.Quadratic(np.eye(2), -np.array(c)), np.zeros(2, dtype), rows, method)

    for c, x in [((3, 3), (1.6, 0.2)), ((0.5, 0.25), (0.5, 0.25)), ((4, -1), (2, 0))]:
        sol = project(c, 0)
        assert sol.success and sol.x.dtype == dtype
        assert_allclose(sol.x, x, rtol=100 * np.finfo(dtype).eps)
    weights = np.asarray(project((3, 3), 0).multipliers.inequality)
    assert_allclose(weights[0] + 2 * weights[2], 1.4, rtol=100 * np.finfo(dtype).eps)
    assert project((3, 3), -1).status == Status.INFEASIBLE


@each_kind
def test_large_inputs(method):
    c = np.float32([3e7, 3e7, 0])
    assert_array_equal(jaxcd.project(jaxcd.Simplex(), c), [0.5, 0.5, 0])
    sol = solve(jaxcd.Quadratic(np.eye(3), -c), c, jaxcd.Simplex(), method)
    assert sol.success
    # The JAX back end reaches a dense problem's answer by refinement, which may leave a last digit.
    assert_allclose(sol.x, [0.5, 0.5, 0], rtol=0 if jaxcd.backend() == "native" else 2**-23)


@each_kind
def test_one_bad_member_of_a_batch(method):
    def one(upper):
        return solve(jaxcd.Quadratic([[1]], [-3]), [0], jaxcd.Box(1, upper), method)

    sol = jax.vmap(one)(np.array([2.0, 0, 5]))
    assert_array_equal(sol.status, [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED])
    assert_allclose(sol.x[::2, 0], [2, 3], rtol=1e-14)


@pytest.mark.slow
@each_kind
def test_functions_that_flatten_or_fall(method):
    def run(kind):
        branches = [
            lambda x: -x,
            lambda x: -jnp.log(x),
            lambda x: jnp.where(abs(x - 1e3) < 1, (x - 1e3) ** 2 / 2, abs(x - 1e3) - 0.5),
            lambda x: jnp.log(jnp.cosh(x - 20)),
            lambda x: (x - 2) ** 4,
            lambda x: (x - 1) ** 1.5 - 3 * x,
            lambda x: (x**2 - 9) ** 2,  # concave at the start
        ]
        return solve(
            lambda x, k: jax.lax.switch(k, branches, x), 1.0, jaxcd.Box(1), method, args=(kind,)
        )

    assert run(0).status == Status.UNBOUNDED
    assert run(1).status == Status.UNBOUNDED
    for kind, x in [(2, 1e3), (3, 20), (4, 2), (5, 5), (6, 3)]:
        sol = run(kind)
        assert sol.success, sol
        assert_allclose(sol.x, x, rtol=1e-13)
