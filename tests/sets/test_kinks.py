"""`L1`, priced rows and sparse rows, through every entry point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, isotonic_regression
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import ElasticNet, LogisticRegression

import jaxcd
from jaxcd import Status
from jaxcd._kernels import using


def test_an_elastic_net_with_a_free_intercept():
    X, y = load_diabetes(return_X_y=True)
    peer = ElasticNet(0.2, l1_ratio=0.99, tol=1e-14).fit(X, y)
    ridge = np.append(0, np.full(10, 0.002 * len(y)))
    fun = jaxcd.LeastSquares(np.c_[np.ones(len(y)), X], y, ridge=ridge)
    sets = {"b": None, "w": jaxcd.L1(0.198 * len(y))}
    for method in (None, jaxcd.Cyclic(), jaxcd.Jacobi(), jaxcd.GradientProjection()):
        sol = jaxcd.solve(fun, {"b": 0.0, "w": np.zeros(10)}, sets, method=method)
        assert sol.success
        assert_allclose(sol.x["w"], peer.coef_, rtol=1e-9)
        assert_allclose(sol.value, fun(sol.x) + 0.198 * len(y) * abs(peer.coef_).sum())
        force = sol.multipliers["w"].upper - sol.multipliers["w"].lower
        assert_allclose(
            force[peer.coef_ != 0], 0.198 * len(y) * np.sign(peer.coef_[peer.coef_ != 0])
        )
    assert 0 < np.sum(peer.coef_ == 0) < 10


@pytest.mark.parametrize("structured", [True, False], ids=["LinearModel", "function"])
@pytest.mark.filterwarnings("ignore:The solver .liblinear. was deprecated:FutureWarning")
def test_sparse_logistic_regression(structured):
    X, y = load_breast_cancer(return_X_y=True)
    X, y = (
        np.c_[(X - X.mean(0)) / X.std(0), np.random.default_rng(0).normal(size=(len(y), 50))],
        2.0 * y - 1,
    )

    def loss(z, y):
        return jnp.logaddexp(0, -y * z)

    fun = jaxcd.LinearModel(X, loss, (y,)) if structured else lambda w: loss(X @ w, y).sum()
    sol = jaxcd.solve(fun, np.zeros(80), jaxcd.L1(5))
    options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
    peer = LogisticRegression(tol=1e-9, max_iter=1000, **options).fit(X / 5, y).coef_[0] / 5
    assert sol.success
    assert_array_equal(sol.x == 0, peer == 0)
    assert_allclose(sol.x, peer, atol=1e-5)


def test_the_proximal_map_of_a_weight_and_its_derivatives():
    def prox(c, weight, upper):
        return jaxcd.project(jaxcd.L1(weight, -5, upper), c)

    data = np.array([3.0, 0.5, -2, 9, -9]), np.array([1.0, 1, 0, 2, 1]), 4.0
    assert_array_equal(prox(*data), [2, 0, -2, 4, -5])
    dc, dweight, dupper = jax.grad(lambda *data: prox(*data).sum(), (0, 1, 2))(*data)
    assert_array_equal(np.r_[dc, dweight, dupper], [1, 0, 1, 0, 0, -1, 0, 1, 0, 0, 1])
    sol = jaxcd.solve(jaxcd.Quadratic(np.eye(5), -data[0]), np.zeros(5), jaxcd.L1(data[1], -5, 4))
    assert_allclose(sol.multipliers.upper - sol.multipliers.lower, [1, 0.5, 0, 5, -4])


def test_an_entry_at_zero_stays_there_as_its_weight_grows_from_zero():
    slopes = jax.grad(lambda c, weight: jaxcd.project(jaxcd.L1(weight), c), (0, 1))(0.0, 0.0)
    assert_array_equal(slopes, [1, 0])


@pytest.mark.parametrize("backend", ["native", "jax"])
def test_zeros_are_exact_at_ties(backend):
    def lasso(A, b):
        return jaxcd.solve(jaxcd.LeastSquares(A, b), np.zeros(3), jaxcd.L1(1))

    rng = np.random.default_rng(0)
    with using(backend):
        sol = jax.vmap(lasso)(rng.integers(-1, 2, (3000, 3, 3)), rng.integers(-2, 3, (3000, 3)))
    assert sol.success.all() and not np.any((sol.x != 0) & (abs(sol.x) < 1e-9))


@pytest.mark.parametrize("method", [None, jaxcd.Cyclic()], ids=["Auto", "Cyclic"])
def test_a_price_below_and_above_the_multiplier(method):
    """Projecting (3, 3) on `x1 + 2 x2 <= 2` has the multiplier 1.4."""

    def solve(price):
        rows = jaxcd.Polyhedron([[1, 2], [-1, 0]], [2, 0], price=jnp.array([price, np.inf]))
        sol = jaxcd.solve(jaxcd.Quadratic(np.eye(2), -3), np.zeros(2), rows, method=method)
        return (sol.x, sol.value, sol.multipliers.inequality[0]), sol

    prices = np.array([1, 2, np.inf, -1, np.nan])
    (dx, dvalue, dforce), sol = jax.vmap(jax.jacfwd(solve, has_aux=True))(prices)
    assert_array_equal(sol.status, 3 * [Status.CONVERGED] + 2 * [Status.NONFINITE])
    assert_allclose(sol.x[:3], [[2, 1], [1.6, 0.2], [1.6, 0.2]], rtol=1e-14)
    assert_allclose(sol.value[0], 2.5 - 9 + 2)
    assert_allclose(sol.multipliers.inequality[:3, 0], [1, 1.4, 1.4])
    assert_allclose(np.c_[dx, dvalue, dforce][:3], [[-1, -2, 2, 1], [0] * 4, [0] * 4], atol=1e-14)


def test_sample_averages_with_a_weight():
    samples = np.array([[3.0, 0.2]]) + np.random.default_rng(0).normal(size=(64, 2)) / 10
    options = {"sample_size": 64, "num_steps": 1, "accumulate": True, "key": jax.random.key(0)}
    run = jaxcd.stochastic.minimize(
        lambda x, w: jnp.sum((x - w) ** 2) / 2, np.ones(2), jaxcd.L1(1), samples=samples, **options
    )
    assert_allclose(run.x, [samples[:, 0].mean() - 1, 0])


@pytest.mark.parametrize("bad", [-1, np.nan, [1, -1]])
def test_a_bad_weight_or_price_is_named(bad):
    with pytest.raises(ValueError, match="`weight`"):
        jaxcd.L1(bad)
    with pytest.raises(ValueError, match="`price`"):
        jaxcd.Polyhedron(np.eye(2), 1, price=bad)


def differences(n):
    return scipy.sparse.eye_array(n - 1, n) - scipy.sparse.eye_array(n - 1, n, k=1)


def test_monotone_regression_beyond_the_dense_limit():
    y = np.linspace(0, 9, 3000) + np.random.default_rng(0).normal(size=3000)
    expected, increasing = isotonic_regression(y).x, jaxcd.Polyhedron(differences(3000), 0)
    x, back = jax.vjp(lambda y: jaxcd.project(increasing, y), y)
    assert_allclose(x, expected, atol=1e-11)
    level = expected == expected[1500]
    assert_allclose(back(np.eye(1, 3000, 1500)[0])[0], level / level.sum(), atol=1e-11)
    sol = jaxcd.solve(lambda x: jnp.sum(jnp.exp(x) - (y + 5) * x), np.zeros(3000), increasing)
    assert sol.success
    assert_allclose(np.exp(sol.x), expected + 5, rtol=1e-9)


def test_a_tolerance_out_of_reach_keeps_the_multipliers():
    y = 1.1 * (np.arange(200) * 7 % 6 + np.arange(200) // 20)
    fun, rows = (
        jaxcd.Quadratic(scipy.sparse.eye_array(200), -y),
        jaxcd.Polyhedron(differences(200), 0),
    )
    sol = jaxcd.solve(fun, y, rows, tol=1e-17)
    assert sol.status == Status.STALLED and sol.residual < 1e-13
    assert_allclose(
        sol.multipliers.inequality, np.cumsum(y - isotonic_regression(y).x)[:-1], atol=1e-12
    )


def test_rows_with_two_limits_report_as_dense_ones_do():
    A = scipy.sparse.vstack([differences(4), np.ones((1, 4))])
    limits = [-1, -np.inf, -1, 2], [1, 0, np.inf, 2]
    fun = jaxcd.Quadratic(np.eye(4), [4, -4, 3, -5])
    dense, sparse = (jaxcd.from_scipy(LinearConstraint(M, *limits)) for M in (A.toarray(), A))
    assert sparse.A.shape == (3, 4)
    expected, found = (jaxcd.solve(fun, np.zeros(4), rows) for rows in (dense, sparse))
    assert np.sum(expected.multipliers.inequality > 0) == 3
    for a, b in zip(
        (found.x, *found.multipliers), (expected.x, *expected.multipliers), strict=True
    ):
        assert_allclose(a, b, atol=1e-12)


def test_traced_values_and_a_traced_pattern_beside_dense_equations():
    def x(values, places):
        A = BCOO((values, places), shape=(2, 3))
        return jaxcd.project(jaxcd.Polyhedron(A, [2, 9], [0, 0, 1], 5), np.array([3.0, 3, 0]))

    # One entry is given in two parts, and one is padding.
    values, places = np.array([1.0, 1, 1, 1, 7]), np.array([[0, 0], [0, 1], [1, 2], [0, 1], [2, 3]])
    assert_allclose(jax.jit(x)(values, places), [1.6, 0.2, 5])
    slopes = jax.vmap(jax.jacrev(lambda values: x(values, places)))(np.stack([values, values]))
    assert_allclose(slopes[1, :, 0], [-1.44, -0.08, 0], atol=1e-13)
