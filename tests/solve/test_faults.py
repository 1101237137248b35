"""Inputs on which a solver can succeed at a wrong point, or give a wrong derivative or status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcd
from jaxcd import Status
from jaxcd._core.numerics import largest
from jaxcd._kernels import using

WAYS = ["Auto", "Cyclic", "function"]
each_way = pytest.mark.parametrize("way", WAYS)


def solve(Q, q, A, b, dtype=np.float64, way="Auto"):
    Q, q, A, b = (jnp.asarray(v, dtype) for v in (Q, q, A, b))
    fun = (lambda x: x @ Q @ x / 2 + q @ x) if way == "function" else jaxcd.Quadratic(Q, q)
    method = jaxcd.Cyclic() if way == "Cyclic" else None
    return jaxcd.solve(fun, np.zeros(len(q), dtype), jaxcd.Polyhedron(A, b), method=method)


def slopes_of_first_entry(Q, q, A, b, dtype=np.float64):
    q, b = np.array(q, dtype), np.array(b, dtype)
    return jax.grad(lambda q, b: solve(Q, q, A, b, dtype).x[0], (0, 1))(q, b)


def test_derivatives_where_active_rows_fix_a_variable():
    dq, db = slopes_of_first_entry(2 * np.eye(2), [6, 2], [[-4, 0], [-3, -4]], [1, 1])
    assert_allclose(np.append(dq, db), [0, 0, -0.25, 0], atol=1e-15)
    db = slopes_of_first_entry(2 * np.eye(2), [4, -16], [[3, 5], [-4, 5]], [1, 3])[1]
    assert_allclose(db, [1 / 7, -1 / 7], atol=1e-15)
    db = slopes_of_first_entry(2 * np.eye(3), [-2, 2, 4], [[0, 0, -1], [2, 0, 1]], [2, -4])[1]
    assert_allclose(db, [0.5, 0.5], atol=1e-15)


def test_forward_mode_with_all_data_traced():
    def x(Q, q, A, b):
        return jaxcd.solve(jaxcd.Quadratic(Q, q), np.zeros(2), jaxcd.Polyhedron(A_eq=A, b_eq=b)).x

    slope = jax.jit(jax.jacfwd(x, 3))(np.eye(2), np.array([-3.0, -2]), np.array([[1.0, 2]]), 1.0)
    assert_allclose(slope, [0.2, 0.4], atol=1e-15)


def test_a_derivative_in_mixed_units():
    A, b = np.array([[2, -2, 1], [-1, 0, -1]]), [-1, -1]
    units = np.array([1, 1e3, 1])
    dq, db = slopes_of_first_entry(np.diag(units**2), units * [-1, 1, -1], A * units, b, np.float32)
    inverse = np.linalg.inv(np.block([[np.eye(3), A.T], [A, np.zeros((2, 2))]]))[0]
    assert_allclose(np.append(-dq * np.float32(units), db), inverse, atol=1e-5)


@each_way
def test_a_heavy_term_excuses_no_other(way):
    sol = solve(np.diag([1, 1e6]), [-3, 0], [[0, -1]], [-2], np.float32, way)
    assert sol.success
    assert_allclose(sol.x, [3, 2], rtol=1e-6)


@each_way
def test_variables_in_mixed_units(way):
    rows = [[2e5, 2, 0], [-1e5, 2, 0]]
    sol = solve(np.diag([1e10, 1, 1]), [-1e5, -3, 1], rows, [-2, -2], np.float32, way)
    assert sol.success
    assert_allclose(np.asarray(sol.x) * [1e5, 1, 1], [0, -1, -1], atol=1e-5)
    rows = [[-2, 1, 0], [-2, 2, -1e6]]
    assert solve(np.diag([1, 1, 1e12]), [3, 1, 1e6], rows, [0, 0], np.float32, way).success


@pytest.mark.parametrize(("w", "dtype"), [(1e8, np.float64), (1e3, np.float32)])
def test_a_heavy_row(w, dtype):
    A, b = np.array([[w, w], [1, 0], [0, 1]], dtype), np.array([w, 2, 0], dtype)
    squares, model = jaxcd.LeastSquares(A, b), jaxcd.LinearModel(A, lambda z, b: (z - b) ** 2, (b,))
    for start in np.array([[0, 0], [0.5, 0.5]], dtype):
        sol = jaxcd.solve(squares, start, jaxcd.NonNegative())
        assert sol.success
        assert_allclose(sol.x, [1, 0], atol=100 * np.finfo(dtype).eps)
        for fun, method in [(model, None), (squares, jaxcd.Cyclic())]:
            sol = jaxcd.solve(fun, start, jaxcd.NonNegative(), method=method, max_steps=500)
            assert not sol.success or np.allclose(sol.x, [1, 0], atol=1e-4)


@pytest.mark.slow
def test_a_rough_step_that_serves_a_heavy_row_is_not_the_last():
    A, b = np.array([[1e8, 1e8], [1, 0], [0, 1]]), np.array([1e8, 2, 0])
    model = jaxcd.LinearModel(A, lambda z, b: (z - b) ** 2, (b,))
    with using("jax"):
        sol = jaxcd.solve(model, np.zeros(2), jaxcd.NonNegative())
    assert not sol.success or np.allclose(sol.x, [1, 0], atol=1e-4)


@each_way
def test_a_ray_in_the_null_space(way):
    Q, rows = [[160, 32, 48], [32, 10, 6], [48, 6, 18]], [[2, 4, -3], [-14, -4, -3]]
    status = solve(Q, [-21, -5, -5], rows, [16, -56], np.float32, way).status
    # A plain function in float32 might yet curve by less than its rounding.
    assert status == Status.UNBOUNDED or (way == "function" and status == Status.STALLED)
    assert solve(Q, [-21, -5, -5], rows, [16, -56], np.float64, way).status == Status.UNBOUNDED


@each_way
def test_a_row_that_is_zero_but_for_rounding(way):
    sol = solve(np.eye(2), [-3, -3], [[1, 2], [0, 0]], [2, -2e-17], way=way)
    assert sol.success
    assert_allclose(sol.x, [1.6, 0.2], rtol=1e-14)
    assert (
        solve(np.eye(2), [-3, -3], [[1, 2], [0, 0]], [2, -1e-9], way=way).status
        == Status.INFEASIBLE
    )


def test_keys():
    def x(key):
        fun = jaxcd.Quadratic([[2, 1], [1, 2]], [-3, -3])
        return jaxcd.solve(fun, np.zeros(2), method=jaxcd.Randomized(), key=key).x

    with jax.legacy_prng_key("error"):
        assert_allclose(x(jax.random.key(0)), 1)
    assert_allclose(x(jax.random.key(0, impl="rbg")), 1)
    with pytest.raises(TypeError, match=r"`key`.*rbg"):
        x(jax.random.PRNGKey(0, impl="rbg"))


def test_bounds_as_scipy_reads_them():
    for bounds in (
        zip([0, None], [1, 2], strict=True),
        [(np.zeros(1), np.ones((1, 1))), (None, 2)],
    ):
        assert_array_equal(jaxcd.project(jaxcd.from_scipy(bounds), [-5, 5]), [0, 2])


@pytest.mark.parametrize("shape", [(3000, 4), (2, 40_000)])
def test_a_nan_in_a_large_array_shows_in_its_norm(shape):
    """Every test of optimality is such a norm, and XLA's own maximum can skip NaN."""
    values = np.random.default_rng(0).normal(size=shape)
    values[::2, 2], values[1, 1] = np.nan, -np.inf
    assert_array_equal(jax.jit(jax.vmap(largest))(values), np.abs(values).max(1))


def test_a_column_that_the_others_drown_does_not_empty_the_set():
    C = np.array([[0, -4e8, -1e-12, 3], [1, 0, 1e-12, 3], [0, 4e8, 1e-12, -3]])
    limits = [-5, -6e-8, -np.inf, -1], [np.inf, 0, np.inf, 5]
    rows = jaxcd.Polyhedron(C, [14, -1, -14], [[0, -1e8, 0, 1]], [3], *limits)
    sol = jaxcd.solve(jaxcd.Quadratic(np.eye(4), np.zeros(4)), np.zeros(4), rows)
    assert sol.status in (Status.CONVERGED, Status.STALLED)  # (0, -4e-8, -1e12, -1) is feasible


def test_a_slope_of_rounding_is_not_followed_far():
    """The cost is flat along (0, 100, 1, 0), but for the rounding of 0.2 and 0.04."""
    C = np.float32([[0, 0, 0, 3], [0, 0.2, -20, 2], [-1e6, 0, 0, 0], [2, -0.2, 20, -5]])
    rows = jaxcd.Polyhedron(C, [3, 10, 1e6, -12], np.float32([[-0.4, 0.04, -4, 1]]), [2.6])
    fun = jaxcd.Quadratic(np.zeros((4, 4)), [4e4, -6e3, 6e5, -1.2e5])
    sol = jaxcd.solve(fun, np.zeros(4, np.float32), rows)
    assert sol.success
    assert_allclose(sol.value, -3.6e5, rtol=1e-5)
