"""The native solver for large problems on boxes and sections, judged by NumPy and by peers."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

import jaxcd
from jaxcd import Status
from jaxcd._kernels import FaceSystem, solve_on_face
from jaxcd._objectives.form import Form
from jaxcd._sets.product import read_product

pytestmark = pytest.mark.skipif(jaxcd.backend() != "native", reason="needs the native back end")

N = 2100
"""More entries than the dense solver takes, so that it cannot stand in."""


def assert_optimal(sol, gradient, terms, lower=-np.inf, upper=np.inf, weight=0.0):
    """Bounds hold exactly, and each entry's condition holds to 64 roundings of its own terms."""
    assert sol.status == Status.CONVERGED
    x, eps = np.asarray(sol.x, float).ravel(), np.finfo(sol.x.dtype).eps
    assert np.all((lower <= x) & (x <= upper))
    rising = np.where(x < upper, gradient + np.where(x >= 0, weight, -weight), np.inf)
    falling = np.where(x > lower, np.where(x <= 0, weight, -weight) - gradient, np.inf)
    assert np.all(np.minimum(rising, falling) >= -64 * eps * (terms + weight))


def squares(A, b, x, q=0.0):
    """The gradient of least squares, and its terms."""
    A, b, x = (v.astype(float) for v in (A, b, np.asarray(x).ravel()))
    return A.T @ (A @ x - b) + q, abs(A).T @ (abs(A) @ abs(x) + abs(b)) + np.abs(q)


def quadratic(Q, q, x):
    x = np.asarray(x, float).ravel()
    return Q @ x + q, abs(Q) @ abs(x) + abs(q)


def wide(rows=80, sparse=False):
    """Small integers, with repeated columns and a column of zeros."""
    rng = np.random.default_rng(0)
    A = rng.integers(-2, 3, (rows, N)) * (rng.random((rows, N)) < (0.1 if sparse else 1)) * 1.0
    A[:, 1:40:2], A[:, 50] = A[:, 0:40:2], 0
    return A, A[:, :24].sum(1) + rng.integers(-3, 4, rows)


def grid(side, dimensions, diagonals=False):
    shape = {"offsets": [-1, 0, 1], "shape": (side, side)}
    if diagonals:
        near = reduce(
            scipy.sparse.kron, [scipy.sparse.diags_array([1.0] * 3, **shape)] * dimensions
        )
        return (3**dimensions * scipy.sparse.eye_array(side**dimensions) - near).tocsc()
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], **shape)
    return reduce(scipy.sparse.kronsum, [line] * dimensions).tocsc()


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("sparse", [False, True])
def test_lasso_in_mixed_units(dtype, sparse):
    A, b = wide(sparse=sparse)
    units = 10.0 ** np.random.default_rng(1).integers(-3, 4, N)
    A, b, weight = (v.astype(dtype) for v in (A * units, b, 2 * units))
    fun = jaxcd.LeastSquares(scipy.sparse.csc_array(A) if sparse else A, b)
    sol = jaxcd.solve(fun, np.zeros(N, dtype), jaxcd.L1(weight))
    assert_optimal(sol, *squares(A, b, sol.x), weight=weight)
    assert 0 < np.count_nonzero(sol.x) < 200
    again = jaxcd.solve(fun, sol.x, jaxcd.L1(weight))
    assert again.success and again.num_steps == 0
    np.testing.assert_array_equal(again.x, sol.x)


def test_limits_on_steps_and_residual():
    A, b = wide()
    fun, start, penalty = jaxcd.LeastSquares(A, b), np.zeros(N), jaxcd.L1(1.0)
    short = jaxcd.solve(fun, start, penalty, max_steps=1)
    assert short.status == Status.MAX_STEPS and short.num_steps == 1
    assert short.value < b @ b / 2
    loose, exact = jaxcd.solve(fun, start, penalty, tol=0.5), jaxcd.solve(fun, start, penalty)
    assert loose.success and exact.residual < loose.residual <= 0.5
    assert jaxcd.solve(fun, exact.x, jaxcd.L1(0.99)).num_steps < exact.num_steps


def test_no_steps_give_the_nearest_point():
    start = np.r_[3.0, 2.5, np.zeros(N - 2)]
    sol = jaxcd.solve(jaxcd.LeastSquares(*wide()), start, jaxcd.Simplex(), max_steps=0)
    assert sol.status == Status.MAX_STEPS
    np.testing.assert_allclose(sol.x, np.r_[0.75, 0.25, np.zeros(N - 2)], rtol=1e-15)


def test_blur_agrees_with_scipy():
    rng, n = np.random.default_rng(0), 400
    A = np.exp(-((np.subtract.outer(np.arange(n), np.arange(n)) / 6) ** 2) / 2)
    b = A @ (rng.random(n) < 0.05) + 1e-3 * rng.standard_normal(n)
    sol = jaxcd.solve(jaxcd.LeastSquares(A, b), np.zeros(n), jaxcd.NonNegative())
    expected = scipy.optimize.nnls(A, b, maxiter=50 * n)[0]
    assert sol.success
    np.testing.assert_array_equal(sol.x > 0, expected > 0)
    np.testing.assert_allclose(sol.x, expected, atol=1e-9)


def test_exact_fit_has_exact_zeros():
    rng = np.random.default_rng(0)
    A, x = rng.integers(-3, 4, (600, 300)) * 1.0, rng.integers(0, 3, 300) * 1.0
    sol = jaxcd.solve(jaxcd.LeastSquares(A, A @ x), np.zeros(300), jaxcd.NonNegative())
    assert sol.success
    np.testing.assert_array_equal(sol.x == 0, x == 0)
    np.testing.assert_allclose(sol.x, x, atol=1e-12)


@pytest.mark.parametrize("heavy", [1e4, 1e8])
def test_heavy_row_hides_nothing(heavy):
    # With a row that heavy, x is the projection on a simplex but for a part in heavy^2.
    y = np.random.default_rng(0).integers(-8, 2, N) * 1.0
    A = scipy.sparse.vstack([np.full((1, N), heavy), scipy.sparse.eye_array(N)])
    top = np.sum(y == 1)
    fun = jaxcd.LeastSquares(A.tocsc(), np.r_[heavy * top / 2, y])
    sol = jaxcd.solve(fun, np.zeros(N), jaxcd.NonNegative())
    assert sol.success
    np.testing.assert_allclose(sol.x, (y == 1) * (0.5 + 0.5 / (1 + top * heavy**2)), atol=1e-12)


@pytest.mark.parametrize("bias", [False, True])
def test_linear_svm_on_a_singular_face(bias):
    rng = np.random.default_rng(0)
    X = rng.integers(-2, 3, (N, 12)) * 1.0
    y = np.where(X[:, :3].sum(1) + rng.integers(-2, 3, N) > 0, 1.0, -1.0)
    A, b, q = X.T * y, np.zeros(12), -np.ones(N)
    region = jaxcd.BoxSection(y, 0.0, 0.0, 1.0) if bias else jaxcd.Box(0.0, 1.0)
    sol = jaxcd.solve(jaxcd.LeastSquares(A, b, q), np.zeros(N), region)
    pull = y * np.asarray(sol.multipliers.equality) if bias else 0
    assert_optimal(sol, *squares(A, b, sol.x, q + pull), 0, 1)
    assert not bias or abs(y @ np.asarray(sol.x)) < 1e-11


def test_kernel_svm_agrees_with_libsvm():
    datasets, svm = (pytest.importorskip(f"sklearn.{name}") for name in ("datasets", "svm"))
    X, label = datasets.load_breast_cancer(return_X_y=True)
    X, y = (X - X.mean(0)) / X.std(0), 2.0 * label - 1
    K = np.exp(-((X[:, None] - X) ** 2).mean(2))
    Q, q = K * np.outer(y, y), -np.ones(len(y))
    skew = np.triu(Q, 1) - np.tril(Q, -1)
    sol = jaxcd.solve(jaxcd.Quadratic(Q + skew, q), 0 * y, jaxcd.BoxSection(y, 0.0, 0.0, 5.0))
    assert_optimal(sol, *quadratic(Q, q + y * np.asarray(sol.multipliers.equality), sol.x), 0, 5)
    peer = svm.SVC(kernel="precomputed", C=5.0, tol=1e-9).fit(K, y)
    np.testing.assert_allclose((y * sol.x)[peer.support_], peer.dual_coef_[0], atol=1e-3)


@pytest.mark.parametrize("kind", ["5-point", "9-point", "3-D", "line", "random"])
def test_obstacle(kind):
    rng = np.random.default_rng(0)
    links = scipy.sparse.csc_array(scipy.sparse.random(N, N, 3 / N, random_state=rng))
    Q = {
        "5-point": grid(50, 2),
        "9-point": grid(47, 2, diagonals=True),
        "3-D": grid(14, 3),
        "line": grid(3000, 1),
        "random": (links.T @ links + 1e-2 * scipy.sparse.eye_array(N)).tocsc(),
    }[kind]
    q = -1 - rng.random(Q.shape[0])
    upper = 0.6 * scipy.sparse.linalg.spsolve(Q, -q).max()
    sol = jaxcd.solve(jaxcd.Quadratic(Q, q), 0 * q, jaxcd.L1(0.25, 0.0, upper))
    assert_optimal(sol, *quadratic(Q, q, sol.x), 0, upper, 0.25)
    assert np.any(sol.x == upper)


def test_masked_simplices_with_few_rows():
    rng = np.random.default_rng(0)
    A = scipy.sparse.csc_array((rng.random((40, N)) < 0.1) * 1.0)
    mask = (rng.random((N // 6, 6)) < 0.7) | (np.arange(6) == 0)
    total, b, q = rng.integers(1, 9, N // 6) * 1.0, np.zeros(40), rng.integers(0, 200, N) * 1.0
    sol = jaxcd.solve(jaxcd.LeastSquares(A, b, q), 0.0 * mask, jaxcd.Simplex(total, mask))
    gradient, terms = squares(A, b, sol.x, q)
    gradient += np.repeat(np.asarray(sol.multipliers.equality), 6)
    assert_optimal(sol, gradient, terms, 0, np.where(mask.ravel(), np.inf, 0))
    np.testing.assert_allclose(sol.x.sum(1), total, rtol=1e-14)


def test_simplices_whose_entries_differ_in_curvature():
    A, b = wide()
    start, ridge = np.zeros((N // 3, 3)), np.zeros(N)
    start[:, 0], ridge[0] = 2, 1e9
    sol = jaxcd.solve(jaxcd.LeastSquares(A, b, ridge=ridge), start, jaxcd.Simplex(2.0))
    pull = np.repeat(np.asarray(sol.multipliers.equality), 3) + ridge * np.ravel(sol.x)
    assert_optimal(sol, *squares(A, b, sol.x, pull), 0)


def test_statuses_of_a_batch():
    A, b = wide()
    q, upper = np.ones((5, N)), np.full((5, N), np.inf)
    q[1, 50] = -1  # along the column of zeros
    A[:, 60], q[2, 60] = -A[:, 61:64].sum(1), -4  # along four columns that cancel
    q[3, 7], upper[4, 9] = np.nan, -1

    def solve(q, upper):
        return jaxcd.solve(jaxcd.LeastSquares(A, b, q), jnp.zeros(N), jaxcd.Box(0.0, upper))

    sols = jax.vmap(solve)(q, upper)
    names = [Status(int(status)).name for status in sols.status]
    assert names == ["CONVERGED", "UNBOUNDED", "UNBOUNDED", "NONFINITE", "INFEASIBLE"]
    np.testing.assert_array_equal(sols.x[0], solve(q[0], upper[0]).x)


@pytest.mark.parametrize("total, status", [(N, Status.CONVERGED), (N + 1e-9, Status.INFEASIBLE)])
def test_section_that_is_a_point_or_empty(total, status):
    region = jaxcd.BoxSection(np.ones(N), float(total), 0.0, 1.0)
    assert jaxcd.solve(jaxcd.LeastSquares(*wide()), np.zeros(N), region).status == status


def test_indefinite_ends_at_a_stationary_point():
    rng = np.random.default_rng(0)
    Q, q = rng.integers(-2, 3, (400, 400)) * 1.0, rng.integers(-9, 10, 400) * 1.0
    sol = jaxcd.solve(jaxcd.Quadratic(Q + Q.T, q), 0 * q, jaxcd.Box(-1.0, 1.0))
    assert_optimal(sol, *quadratic(Q + Q.T, q, sol.x), -1, 1)


@pytest.mark.parametrize("least_weight", [0.5, -0.2])
def test_solve_on_face(least_weight):
    rng, blocks = np.random.default_rng(0), 30
    A, c = rng.standard_normal((400, N)), rng.integers(1, 4, (blocks, N // blocks)) * 1.0
    weights, force = rng.uniform(least_weight, 2, 400), rng.standard_normal(N)
    free, active = rng.random(N) < 0.1, np.arange(blocks) % 5 > 0
    shift, change = rng.random(N), rng.standard_normal(blocks)
    softness = rng.random(blocks) * (np.arange(blocks) % 2)
    region = jaxcd.BoxSection(c, np.ones(blocks), 0.0, 1.0)
    domain = read_product(region, 0 * c, "x")[0].domain()
    form = Form(jnp.asarray(A), weights=weights, ridge=np.zeros(N), squares=True)
    dx, drow = solve_on_face(FaceSystem(form, domain, free, active, force, change, shift, softness))

    H = (A[:, free].T * weights) @ A[:, free] + np.diag(shift[free])
    C = scipy.linalg.block_diag(*c)[active][:, free]
    whole = np.block([[H, C.T], [C, -np.diag(softness[active])]])
    expected = np.linalg.solve(whole, np.r_[force[free], change[active]])
    np.testing.assert_allclose(np.r_[dx[free], drow[active]], expected, rtol=1e-9, atol=1e-11)
    assert not np.any(dx[~free]) and not np.any(drow[~active])


def test_an_exact_fit_of_dependent_columns_ends():
    A = np.exp(-((np.linspace(0, 1, 200)[:, None] - np.linspace(0, 1, 1000)) ** 2) / 0.002)
    b = A @ (np.random.default_rng(0).random(1000) < 0.02)
    sol = jaxcd.solve(jaxcd.LeastSquares(A, b), np.zeros(1000), jaxcd.NonNegative(), max_steps=24)
    assert sol.success
    np.testing.assert_allclose(A @ sol.x, b, atol=1e-12)
