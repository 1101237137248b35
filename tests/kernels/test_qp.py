"""The dense QP solver, against the optimality conditions in NumPy, closed forms and DAQP."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcd._kernels.portable.qp import solve_qp
from jaxcd._kernels.portable.qp.basis import factorise, load

M, K = 12, 16  # one shape for most tests, since each shape compiles
INF = np.inf
DTYPES = [np.float64, np.float32]


def polyhedron(rng, dtype, columns=None):
    """A point and a set around it, with zero and dependent rows and many constraints active."""
    columns = np.ones(M) if columns is None else columns
    C = rng.normal(size=(K, M))
    if rng.random() < 0.6:
        C = np.round(C) * (rng.random((K, M)) < 0.4)
    C[0], C[1], C[3] = 0, 3 * C[2], C[2] - 0.7 * C[4]
    C = (C / columns).astype(dtype).astype(float)
    point = (rng.normal(size=M) * (rng.random(M) < 0.6) * columns).astype(dtype).astype(float)
    active = rng.choice([0.1, 0.5, 0.9])

    def slack(n, infinite):
        size = np.where(rng.random(n) < active, 0, rng.random(n))
        return np.where(rng.random(n) < infinite, INF, size)

    lower, upper = point - slack(M, 0.2) * columns, point + slack(M, 0.6) * columns
    return point, (lower, upper, C, C @ point - slack(K, 0.2), C @ point + slack(K, 0.6))


def solve(dtype, *problem):
    problem = [np.asarray(a, dtype) for a in problem]
    return problem, jax.tree.map(np.asarray, solve_qp(*problem))


def assert_optimal(problem, result):
    """The optimality conditions hold to tens of roundings, which proves the answer."""
    assert result.solved and result.feasible
    assert result.y.dtype == problem[2].dtype
    eps = np.finfo(result.y.dtype).eps
    metric, g, x, lower, upper, C, lo, hi = (np.asarray(a, np.longdouble) for a in problem)
    y, d, bound, row = (np.asarray(a, np.longdouble) for a in result[:4])
    metric = np.diag(metric) if metric.ndim == 1 else metric
    unit = np.sqrt(np.diag(metric))

    assert np.all((lower <= y) & (y <= upper))
    assert np.all(y[bound > 0] == upper[bound > 0]) and np.all(y[bound < 0] == lower[bound < 0])
    terms = abs(metric) @ abs(d) + abs(g) + abs(C.T) @ abs(row) + abs(bound)
    # An entry that should be 0 may hold a rounding of the rounding of the largest entry.
    terms += eps * unit * np.max(terms / unit)
    size = abs(y) + eps * np.max(abs(y) * unit + eps**2 * terms / unit) / unit
    assert np.all(abs(metric @ d + g + C.T @ row + bound) <= 32 * eps * terms)
    assert np.all(abs(x + d - y) <= 32 * eps * (abs(x) + size))
    value = C @ y
    error = np.where(row > 0, abs(value - hi), np.maximum(lo - value, value - hi))
    error = np.where(row < 0, abs(value - lo), error)
    assert np.all(error <= 64 * eps * (abs(C) @ size))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("distance", [1e-14, 1e-6, 1e-3, 3.0, 3e7])
@pytest.mark.parametrize("decades", [0, 2])
def test_projection(dtype, distance, decades):
    rng = np.random.default_rng(0)
    for _ in range(50):
        columns = 10 ** rng.uniform(-decades, decades, M)
        point, constraints = polyhedron(rng, dtype, columns)
        x = point + distance * columns * rng.normal(size=M)
        assert_optimal(*solve(dtype, np.ones(M), np.zeros(M), x, *constraints))


@pytest.mark.parametrize("dtype", DTYPES)
def test_any_units(dtype):
    rng = np.random.default_rng(1)
    for _ in range(50):
        point, (lower, upper, C, lo, hi) = polyhedron(rng, dtype)
        u, f = 10 ** rng.uniform(-12, 12, 2)
        rows = 10 ** rng.uniform(-12, 12, K)
        limits = (lower * u, upper * u, C * rows[:, None], lo * rows * u, hi * rows * u)
        g = f * rng.normal(size=M)
        assert_optimal(*solve(dtype, np.full(M, f / u), g, (point + 1) * u, *limits))


@pytest.mark.parametrize(("dtype", "mu"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_nearly_singular_metric(dtype, mu):
    rng = np.random.default_rng(2)
    for _ in range(100):
        point, constraints = polyhedron(rng, dtype)
        A = rng.normal(size=(rng.integers(M), M)) * (rng.random(M) < 0.7)
        H = A.T @ A
        metric = H + mu * np.diag(1 + np.diag(H))
        assert_optimal(*solve(dtype, metric, np.round(2 * rng.normal(size=M)), point, *constraints))


def test_agrees_with_daqp():
    rng = np.random.default_rng(3)
    for _ in range(30):
        A, C, g = rng.normal(size=(2 * M, M)), rng.normal(size=(K, M)), 20 * rng.normal(size=M)
        low, high = -rng.random(M + K), rng.random(M + K)
        y, _, flag, info = daqp.solve(A.T @ A, g, C, high, low, primal_tol=1e-12)
        assert flag == 1
        _, r = solve(float, A.T @ A, g, np.zeros(M), low[:M], high[:M], C, low[M:], high[M:])
        np.testing.assert_allclose(r.y, y, atol=1e-10)
        np.testing.assert_allclose(np.concatenate([r.bound, r.row]), info["lam"], atol=1e-8)


@pytest.mark.parametrize("dtype", DTYPES)
def test_step_below_rounding_vanishes_only_at_a_minimiser(dtype):
    rng = np.random.default_rng(4)
    eps = np.finfo(dtype).eps
    for _ in range(50):
        x, (lower, upper, C, lo, hi) = polyhedron(rng, dtype)
        row = rng.random(K) * (C @ x == hi) - rng.random(K) * (C @ x == lo)
        g = -C.T @ row - rng.random(M) * (x == upper) + rng.random(M) * (x == lower)
        for metric in (1, 1 / eps, eps**-2):
            problem, r = solve(dtype, np.full(M, metric), g, x, lower, upper, C, lo, hi)
            assert_optimal(problem, r)
            terms = abs(g) + abs(C.T) @ (abs(r.row) + abs(row))
            assert np.max(abs(metric * r.d)) <= 32 * eps * np.max(terms)

        # Elsewhere M d is the projection of -g on the tangent cone, whose apex is exactly 0.
        g = rng.normal(size=M)
        _, r = solve(dtype, np.full(M, eps**-2), g, x, lower, upper, C, lo, hi)
        bounds = np.where(x == lower, 0, -INF), np.where(x == upper, 0, INF)
        rows = np.where(C @ x == lo, 0, -INF), np.where(C @ x == hi, 0, INF)
        problem, cone = solve(dtype, np.ones(M), np.zeros(M), -g, *bounds, C, *rows)
        assert_optimal(problem, cone)
        np.testing.assert_allclose(r.d / eps**2, cone.y, atol=1000 * eps)


def padded(x, C, lo, hi, lower=0.0, upper=INF, metric=1.0, dtype=float):
    """Solve a small problem in the common shape: other entries are fixed and other rows are 0."""
    (k, m), x = np.shape(C), np.asarray(x, float)
    lower, upper, x = (np.pad(np.broadcast_to(a, m), (0, M - m)) for a in (lower, upper, x))
    lo, hi = (np.pad(np.asarray(a, float), (0, K - k)) for a in (lo, hi))
    C = np.pad(np.asarray(C, float), ((0, K - k), (0, M - m)))
    return solve(dtype, np.full(M, metric), np.zeros(M), x, lower, upper, C, lo, hi)[1]


def test_triangle():
    r = padded([3, 3], [[1, 2], [2, 4]], [-INF, -INF], [2, 4])
    np.testing.assert_allclose(r.y[:2], [1.6, 0.2], rtol=1e-14)
    np.testing.assert_allclose(r.row[0] + 2 * r.row[1], 1.4, rtol=1e-14)
    r = padded([4, -1], [[1, 2]], [-INF], [2])
    assert list(r.y[:2]) == [2, 0] and list(r.bound[:2]) == [0, -5] and r.row[0] == 2


def test_far_point_in_single_precision():
    r = padded([3e7, 3e7, 0], [[1, 1, 1]], [1], [1], dtype=np.float32)
    np.testing.assert_allclose(r.y[:3], [0.5, 0.5, 0], rtol=1e-6)


def test_drift_is_corrected_only_beyond_rounding():
    eps = np.finfo(float).eps
    assert not padded([0.5, 0.5 + 4 * eps], [[1, 1]], [1], [1], metric=1 / eps).d.any()
    r = padded([0.5, 0.5 + 64 * eps], [[1, 1]], [1], [1], metric=1 / eps)
    np.testing.assert_allclose(r.d[:2], -32 * eps, rtol=1e-14)


@pytest.mark.parametrize(("dtype", "gap"), [(np.float64, 1e-9), (np.float32, 1e-2)])
def test_empty_sets(dtype, gap):
    rng = np.random.default_rng(5)
    for _ in range(50):
        point, (lower, upper, C, lo, hi) = polyhedron(rng, dtype)
        weights = rng.random(K - 1) * np.isfinite(lo[:-1])
        least = weights @ np.where(weights > 0, lo[:-1], 0)
        C[-1], lo[-1] = weights @ C[:-1], -INF
        hi[-1] = least - gap * (1 + weights @ abs(C[:-1]) @ abs(point))
        bounds = np.maximum(lower, point - 10), np.minimum(upper, point + 10)
        _, r = solve(dtype, np.ones(M), np.zeros(M), rng.normal(size=M), *bounds, C, lo, hi)
        assert not r.feasible and not r.solved


@pytest.mark.parametrize(
    ("C", "lo", "hi", "upper"),
    [(0, -INF, -1, INF), (0, 1e-30, 1e-30, INF), (1, 2, 1, INF), (1, INF, INF, INF), (1, 0, 1, -1)],
)
def test_contradictory_limits(C, lo, hi, upper):
    r = padded([3], [[C]], [lo], [hi], upper=upper)
    assert not r.feasible and not r.solved


@pytest.mark.parametrize("argument", range(8))
def test_nan_is_neither_solved_nor_empty(argument):
    point, constraints = polyhedron(np.random.default_rng(6), float)
    problem = [np.ones(M), np.ones(M), point, *constraints]
    problem[argument].flat[5] = np.nan
    _, r = solve(float, *problem)
    assert r.feasible and not r.solved


def test_indefinite_metric_is_not_solved():
    metric = np.eye(M) - 2 * np.ones((M, M)) / M
    free = np.full(M, INF)
    rows = np.zeros((K, M)), np.zeros(K), np.zeros(K)
    assert not solve(float, metric, np.ones(M), np.zeros(M), -free, free, *rows)[1].solved


def test_batch_of_boxes_without_x64():
    rng = np.random.default_rng(7)
    A = rng.normal(size=(200, 5, 4))
    x = rng.normal(size=(200, 4)).clip(-1, 1)
    batch = [a.astype(np.float32) for a in (A.mT @ A, 3 * rng.normal(size=(200, 4)), x)]
    batch[1][0, 0] = np.nan
    shared = [np.array(a, np.float32) for a in ([-1, -1, -INF, 0.5], [1, INF, 1, 0.5])]
    shared += [np.zeros(shape, np.float32) for shape in ((0, 4), 0, 0)]
    with jax.enable_x64(False):
        results = jax.jit(jax.vmap(lambda *a: solve_qp(*a, *shared)))(*batch)
    results = jax.tree.map(np.asarray, results)
    assert not results.solved[0]
    for i in range(1, 200):
        assert_optimal([a[i] for a in batch] + shared, type(results)(*(a[i] for a in results)))


def test_rows_loaded_at_once_give_the_basis_of_the_face():
    rng = np.random.default_rng(8)
    A, C = rng.normal(size=(2 * M, M)), rng.normal(size=(K, M))
    C[1], C[4] = 0, C[0] - C[2]
    metric, fixed, queued = A.T @ A, np.arange(M) % 5 == 0, np.arange(M + K) - M
    queued = (queued >= 0) & (queued < 7)
    basis, left = jax.jit(lambda: load(factorise(metric, fixed, M + K), jnp.asarray(C), queued))()
    vectors, owner = np.asarray(basis.vectors), np.asarray(basis.owner)
    free = owner == M + K
    assert list(np.flatnonzero(left) - M) == [1, 4]
    assert sorted(owner[~free]) == [0, 5, 10, *(M + np.array([0, 2, 3, 5, 6]))]
    normals = np.vstack([np.eye(M), C])[owner[~free]]
    np.testing.assert_allclose(normals @ vectors.T, np.eye(M)[~free], atol=1e-13)
    np.testing.assert_allclose(vectors[free] @ metric @ vectors.T, np.eye(M)[free], atol=1e-13)


def test_lowers_for_cuda_without_host_calls():
    shapes = [(400, 400), *[(400,)] * 4, (400, 400), (400,), (400,)]
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    text = solve_qp.trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text and "callback" not in text and "lapack" not in text


def test_published_frontier(reference_data):
    numbers = np.array((reference_data / "portfolio/port1.txt").read_text().split(), float)
    n = int(numbers[0])
    mean, std = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, value = numbers[1 + 2 * n :].reshape(-1, 3).T
    i, j = i.astype(int) - 1, j.astype(int) - 1
    S = np.zeros((n, n))
    S[i, j] = S[j, i] = value * std[i] * std[j]
    returns, variances = np.loadtxt(reference_data / "portfolio/portef1.txt")[::20].T
    zero, C = np.zeros(n), np.stack([np.ones(n), mean])
    b = np.stack([np.ones_like(returns), returns], axis=1)
    r = jax.jit(jax.vmap(lambda b: solve_qp(S, zero, zero, zero, zero + INF, C, b, b)))(b)
    y = np.asarray(r.y)
    assert np.all(r.solved) and np.count_nonzero(y[0]) == 1
    np.testing.assert_allclose(np.sum(y @ S * y, axis=1), variances, rtol=0, atol=2e-9)
