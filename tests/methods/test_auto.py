"""Each path that Auto takes, on problems other than those it was tuned on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from problems import KINDS, planted
from scipy.special import expit
from sklearn.svm import SVC

import jaxcd


def assert_box_optimal(sol, gradient, lower, upper, tolerance, most_steps):
    x = np.asarray(sol.x, float)
    assert sol.success and sol.num_steps <= most_steps, sol
    assert abs(x - np.clip(x - gradient(x), lower, upper)).max() <= tolerance


def grid(rows, columns, rng):
    """A grid Laplacian with random conductances."""
    steps = [
        scipy.sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
        for n in (rows, columns)
    ]
    edges = scipy.sparse.vstack(
        [
            scipy.sparse.kron(steps[0], scipy.sparse.eye_array(columns)),
            scipy.sparse.kron(scipy.sparse.eye_array(rows), steps[1]),
        ]
    )
    return (edges.T @ scipy.sparse.diags_array(rng.uniform(0.2, 5, edges.shape[0])) @ edges).tocsr()


@pytest.mark.parametrize("layout", ["banded", "shuffled", "three colours", "float32"])
def test_large_sparse_obstacle(layout):
    rng = np.random.default_rng(0)
    Q, n = grid(60, 75, rng), 4500
    if layout == "shuffled":
        order = rng.permutation(n)
        Q = Q[order][:, order]
    if layout == "three colours":
        Q = Q + 0.1 * Q @ Q
    dtype = np.float32 if layout == "float32" else np.float64
    q, upper = rng.normal(size=n) / 20 - 0.01, rng.uniform(0.5, 1, n)
    sol = jaxcd.solve(jaxcd.Quadratic(Q, q), np.zeros(n, dtype), jaxcd.Box(0, upper))
    assert_box_optimal(sol, lambda x: Q @ x + q, 0, upper, 1000 * np.finfo(dtype).eps, 4)
    assert 10 < np.sum(np.asarray(sol.x) == upper.astype(dtype)) < n / 2


def test_large_least_squares_keeps_full_precision():
    """The rough products are in single precision, which the last two problems defeat."""
    rng = np.random.default_rng(1)
    A, mixing = rng.normal(size=(1400, 400)), np.linalg.qr(rng.normal(size=(400, 400)))[0]
    for matrix in (A, 1e-30 * A, A * np.logspace(0, -5, 400) @ mixing):
        b = matrix @ (rng.random(400) - 0.2) + 1e-3 * abs(matrix).max() * rng.normal(size=1400)
        sol = jaxcd.solve(jaxcd.LeastSquares(matrix, b), np.zeros(400), jaxcd.NonNegative())
        scale = abs(matrix).max()
        best = scipy.optimize.nnls(matrix / scale, b / scale, maxiter=20_000)[0]
        assert sol.success and sol.num_steps <= 12, sol
        assert_allclose(sol.x, best, atol=1e-7)


def test_a_large_dense_quadratic_in_any_units():
    """Its rough products are in single precision, whose range the last two exceed."""
    problem = planted(0, "plain", 730)
    for unit in (1, 1e60, 1e-60):
        fun = jaxcd.Quadratic(unit * problem.Q, unit * problem.q)
        sol = jaxcd.solve(fun, np.zeros(730), problem.constraint())
        assert sol.success and sol.num_steps <= 5, sol
        assert_allclose(sol.x, problem.x, atol=1e-12)


@pytest.mark.parametrize("bias", [False, True])
def test_svm_dual_with_many_samples(bias):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(2500, 12)) + 0.3
    y = np.sign(X @ rng.normal(size=12) + rng.normal(size=2500))
    A = (y[:, None] * X).T
    constraint = jaxcd.BoxSection(y, 0, 0, 0.5) if bias else jaxcd.Box(0, 0.5)
    sol = jaxcd.solve(jaxcd.LeastSquares(A, 0, q=-1), np.zeros(2500), constraint)
    assert sol.success and sol.num_steps <= 60, sol
    w, offset = A @ np.asarray(sol.x), float(sol.multipliers.equality) if bias else 0
    primal = w @ w / 2 + 0.5 * np.maximum(0, 1 - y * (X @ w + offset)).sum()
    assert_allclose(primal, -sol.value, rtol=1e-11)
    if bias:
        assert_allclose(w, SVC(C=0.5, kernel="linear", tol=1e-7).fit(X, y).coef_[0], atol=1e-4)


def test_svm_duals_on_a_working_set():
    """Enough samples for the search to shrink, with margins of several kinds."""
    rng = np.random.default_rng(6)
    normal = rng.normal(size=(4200, 9))
    cases = [(normal, 0, 10.0), (normal, 5, 1.0), (normal * np.logspace(1, -2, 9) + 1, 0.3, 0.1)]
    for X, noise, C in [*cases, (np.round(normal), 1, 1.0)]:
        y = np.sign((X - X.mean(axis=0)) @ rng.normal(size=9) + noise * rng.normal(size=4200))
        A = (y[:, None] * X).T
        sol = jaxcd.solve(jaxcd.LeastSquares(A, 0, q=-1), np.zeros(4200), jaxcd.Box(0, C))
        assert sol.success and sol.num_steps <= 60, sol
        w = A @ np.asarray(sol.x)
        assert_allclose(w @ w / 2 + C * np.maximum(0, 1 - w @ A).sum(), -sol.value, rtol=1e-10)


@pytest.mark.parametrize(("n", "equations", "dtype"), [(7, 0, "d"), (7, 1, "f"), (64, 1, "d")])
def test_pivots_on_every_kind_of_small_problem(n, equations, dtype):
    digits = np.finfo(dtype).precision
    problems = [planted(s, kind, n, 0, equations, digits) for kind in KINDS for s in range(12)]

    def one(p):
        section = jaxcd.BoxSection(p.E[0], p.e[0], p.lower, p.upper) if equations else None
        constraint = section or jaxcd.Box(p.lower, p.upper)
        return jaxcd.solve(jaxcd.Quadratic(p.Q, p.q), np.zeros(n, dtype), constraint)

    sol = jax.vmap(one)(jax.tree.map(lambda *parts: np.stack(parts), *problems))
    assert sol.success.all() and sol.num_steps.mean() < 1.5, sol.num_steps
    for p, x in zip(problems, np.asarray(sol.x, float), strict=True):
        assert abs(p.value(x) - p.value(p.x)) <= 20 * n * np.finfo(dtype).eps


def test_pivots_on_a_product_of_simplices_and_a_box():
    rng = np.random.default_rng(7)
    A, b = rng.normal(size=(30, 17)), 3 * rng.normal(size=30)
    mask = np.array([[1, 1, 1, 1], [0, 1, 0, 0], [1, 1, 0, 1]])
    sets = jaxcd.Simplex([1.0, 2, 0.5], mask), jaxcd.Box(-0.2, 0.2)
    sol = jaxcd.solve(jaxcd.LeastSquares(A, b), (np.zeros((3, 4)), np.zeros(5)), sets)
    assert sol.success and sol.num_steps == 1, sol
    shares, rest = map(np.asarray, sol.x)
    gradient = (A @ np.append(shares, rest) - b) @ A
    costs = np.where(mask, gradient[:12].reshape(3, 4), np.inf)
    assert_allclose(shares.sum(axis=1), [1, 2, 0.5], rtol=1e-15)
    assert abs(np.minimum(shares, costs - costs.min(axis=1, keepdims=True))).max() < 1e-12
    assert_allclose(rest, np.clip(rest - gradient[12:], -0.2, 0.2), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3000, 180), (30, 400)], ids=["tall", "wide"])
@pytest.mark.parametrize("structured", [True, False], ids=["LinearModel", "function"])
def test_logistic(shape, structured):
    rng = np.random.default_rng(3)
    A, y = rng.normal(size=shape) * rng.uniform(0.1, 3, shape[1]), rng.choice([-1.0, 1], shape[0])

    def loss(z, y):
        return jnp.logaddexp(0, -y * z)

    fun = jaxcd.LinearModel(A, loss, (y,), ridge=0.01)
    if not structured:
        fun = lambda x: jnp.sum(loss(A @ x, y)) + 0.005 * x @ x  # noqa: E731
    sol = jaxcd.solve(fun, np.zeros(shape[1]), jaxcd.Box(-0.03, 0.03))
    gradient = lambda x: A.T @ (-y * expit(-y * (A @ x))) + 0.01 * x  # noqa: E731
    assert_box_optimal(sol, gradient, -0.03, 0.03, 1e-10, 40)


def test_large_plain_function_with_badly_scaled_variables():
    rng = np.random.default_rng(4)
    units, centre = 10 ** rng.uniform(-4, 4, 3000), rng.normal(size=3000)

    def fun(x):
        u = x / units
        return jnp.sum(jnp.cosh(u - centre)) + jnp.sum(jnp.diff(u) ** 2)

    sol = jaxcd.solve(fun, np.zeros(3000), jaxcd.NonNegative())
    u = np.asarray(sol.x) / units
    gradient = np.sinh(u - centre) - 2 * np.diff(np.diff(u), prepend=0, append=0)
    assert sol.success and sol.num_steps <= 40, sol
    assert abs(np.minimum(u, gradient)).max() < 1e-9


@pytest.mark.parametrize("kind", ["ill conditioned", "rank deficient", "badly scaled"])
@pytest.mark.parametrize("equations", [0, 1])
def test_medium_problems_do_not_crawl(kind, equations):
    for seed in range(3):
        problem = planted(seed, kind, 150, 0, equations)
        sol = jaxcd.solve(jaxcd.Quadratic(*problem[:2]), np.zeros(150), problem.constraint())
        assert sol.success and sol.num_steps <= 10, sol
        assert_allclose(sol.value, problem.value(problem.x), rtol=1e-12)


def test_many_polyhedral_blocks():
    """Too many variables for a dense solve: a chain of points, each in a polygon of its own."""
    rng = np.random.default_rng(5)
    A, centre = rng.normal(size=(1100, 3, 2)), 2 * rng.normal(size=(1100, 2))

    def fun(x):
        return jnp.sum((x - centre) ** 2) / 2 + jnp.sum(jnp.diff(x, axis=0) ** 2) / 2

    sol = jaxcd.solve(fun, np.zeros((1100, 2)), jaxcd.Polyhedron(A, 1))
    x, weights = np.asarray(sol.x), np.asarray(sol.multipliers.inequality)
    slack = 1 - np.einsum("nkm,nm->nk", A, x)
    gradient = x - centre - np.diff(np.diff(x, axis=0), axis=0, prepend=0, append=0)
    assert sol.success and sol.num_steps <= 20, sol
    assert abs(np.minimum(slack, weights)).max() < 1e-11
    assert_allclose(gradient, -np.einsum("nkm,nk->nm", A, weights), atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_batch_in_chunks_with_unlike_members(dtype):
    kinds = ["plain"] * 7 + ["ill conditioned", "rank deficient", "linear"]
    problems = [planted(seed, kinds[seed % 10], 20, digits=7) for seed in range(150)]
    Q, q, lower, upper = (
        np.stack(part).astype(dtype) for part in list(zip(*problems, strict=True))[:4]
    )
    q[77, 3] = np.nan

    def one(Q, q, lower, upper):
        return jaxcd.solve(jaxcd.Quadratic(Q, q), np.zeros(20, dtype), jaxcd.Box(lower, upper))

    nested = [part.reshape(2, 75, *part.shape[1:]) for part in (Q, q, lower, upper)]
    sol = jax.vmap(jax.vmap(one))(*nested)
    good = np.arange(150) != 77
    assert np.array_equal(sol.success.ravel(), good)
    best = np.array([problem.value(problem.x) for problem in problems])
    assert_allclose(sol.value.ravel()[good], best[good], atol=1000 * np.finfo(dtype).eps)
