"""The native solver for sparse rows.

Every problem but the planted ones has more than 2048 variables, so that the dense solver can
neither take it nor stand in after a failure.
"""

import jax
import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse as sp
import scipy.sparse.linalg

import jaxcd
from jaxcd import Status
from jaxcd._kernels import FaceSystem, Task, minimise, solve_on_face
from jaxcd._linalg.sparse_input import compress
from jaxcd._objectives.form import Form
from jaxcd._sets.product import read_product
from tests.planted import Case
from tests.planted import run as run_planted

pytestmark = pytest.mark.skipif(jaxcd.backend() != "native", reason="needs the native library")

N = 2100
FALLS = sp.csr_array(sp.eye_array(N - 1, N) - sp.eye_array(N - 1, N, k=1))
NOISY = np.linspace(0, 1, N) + 0.1 * np.random.default_rng(0).standard_normal(N)
RISING = scipy.optimize.isotonic_regression(NOISY).x


def domain_of(constraint, x):
    return read_product(constraint, x, "x")[0].domain()


def form_of(P, q=None):
    return Form(compress(P, "P", symmetrise=True), q)


@jax.jit
def run(form, constraint, start, tol=-1.0, max_steps=1000):
    return minimise(Task(form, domain_of(constraint, start), start, tol, max_steps))


@jax.jit
def on_face(form, constraint, free, active, force, change, shift=None, softness=None):
    domain = domain_of(constraint, force)
    return solve_on_face(FaceSystem(form, domain, free, active, force, change, shift, softness))


def isotonic(start=None, y=NOISY, **options):
    rows = jaxcd.Polyhedron(FALLS, np.zeros(N - 1), price=options.pop("price", np.inf))
    return run(Form(np.ones(N), -y), rows, np.zeros(N) if start is None else start, **options)


def planted(seed, curvature, reach=4):
    """Small integers with a known minimiser: many ties, and a tenth of the rows twice."""
    rng, m = np.random.default_rng(seed), N // 2
    columns = (2 * np.arange(m)[:, None] + rng.integers(0, reach, (m, 3))) % N
    values = rng.choice([-3.0, -2, -1, 1, 2, 3], (m, 3))
    A = sp.csr_array((values.ravel(), (np.arange(m).repeat(3), columns.ravel())), (m, N))
    A = sp.csr_array(sp.vstack([A, 2 * A[::10]]))
    x = rng.integers(0, 3, N).astype(float)
    slack = rng.integers(0, 2, A.shape[0])
    y, z = rng.integers(0, 3, len(slack)) * (slack == 0), rng.integers(0, 3, N) * (x == 0)
    diagonal = rng.choice(curvature, N).astype(float)
    return diagonal, z - diagonal * x - A.T @ y, A, A @ x + slack, x


def assert_optimal(answer, diagonal, q, A, b):
    """Each condition of `min` over `A x <= b, x >= 0`, against its own terms."""
    eps = np.finfo(answer.x.dtype).eps
    x, bound, y = (np.asarray(array, float) for array in answer[:3])
    assert answer.status == Status.CONVERGED
    assert np.all((x >= 0) & (bound <= 0) & (x * bound == 0)) and np.all(y >= 0)
    room = 64 * eps * (abs(A) @ x + abs(b)) + 1e-24
    assert np.all((A @ x - b <= room) & ((y == 0) | (b - A @ x <= room)))
    terms = diagonal * x + abs(q) + abs(A.T) @ y
    assert np.all(abs(diagonal * x + q + A.T @ y + bound) <= 64 * eps * terms + 1e-24)


def test_isotonic_regression_matches_pooling():
    answer = isotonic()
    assert answer.status == Status.CONVERGED
    np.testing.assert_allclose(answer.x, RISING, rtol=0, atol=1e-13)
    np.testing.assert_allclose(answer.row, np.cumsum(NOISY - RISING)[:-1], rtol=0, atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("curvature", [(2,), (0, 1), (0,)], ids=["definite", "singular", "linear"])
@pytest.mark.parametrize("reach", [4, N], ids=["thin factor", "large fill"])
def test_degenerate_problems_are_solved_exactly(dtype, curvature, reach):
    diagonal, q, A, b, x = planted(1, curvature, reach)
    form = Form(diagonal.astype(dtype), q.astype(dtype))
    rows = jaxcd.Polyhedron(A.astype(dtype), b.astype(dtype), lower=dtype(0))
    answer = run(form, rows, np.zeros(N, dtype))
    assert_optimal(answer, diagonal, q, A, b)
    assert answer.x.max() < 1e4, "x has drifted along a flat direction"
    value = x @ (diagonal * x / 2 + q)
    np.testing.assert_allclose(answer.value, value, rtol=1e3 * np.finfo(dtype).eps)


def test_units_do_not_change_the_answer():
    diagonal, q, A, b, x = planted(2, (1, 2))
    rng = np.random.default_rng(2)
    unit, row_unit = (8.0 ** rng.integers(-6, 7, size) for size in (N, len(b)))
    A = sp.csr_array(sp.diags_array(row_unit) @ A @ sp.diags_array(unit))
    rows = jaxcd.Polyhedron(A, b * row_unit, lower=0.0)
    answer = run(Form(diagonal * unit**2, q * unit), rows, np.zeros(N))
    assert answer.status == Status.CONVERGED
    np.testing.assert_allclose(answer.x * unit, x, rtol=0, atol=1e-11)


def test_a_dense_row_and_a_dense_column():
    """Minimise |x - y|^2 / 2 + t with x <= t and sum(x) = 0."""
    y = NOISY - NOISY.mean()
    A = sp.hstack([sp.eye_array(N), -np.ones((N, 1))])
    rows = jaxcd.Polyhedron(A, np.zeros(N), sp.csr_array(np.r_[np.ones(N), 0][None]), np.zeros(1))
    answer = run(Form(np.r_[np.ones(N), 0], np.r_[-y, 1]), rows, np.zeros(N + 1))
    cap = scipy.optimize.brentq(lambda t: np.maximum(y - t, 0).sum() - 1, 0, 2, xtol=1e-15)
    np.testing.assert_allclose(answer.x[:-1], np.minimum(y, cap) + 1 / N, rtol=0, atol=1e-12)


def test_heavy_rows_of_least_squares_keep_the_light_ones():
    block = np.array([[1e8, 1e8], [1, 0], [0, 1]])
    A, b = sp.kron(sp.eye_array(N // 2), block), np.tile([1e8, 2, 0], N // 2)
    form = Form(compress(A, "A", symmetrise=False), np.zeros(N), b, None, np.zeros(N), True)
    answer = run(form, jaxcd.Polyhedron(FALLS, np.full(N - 1, 5.0), lower=0.0), np.full(N, 0.5))
    assert answer.status == Status.CONVERGED
    np.testing.assert_allclose(answer.x, np.tile([1.0, 0], N // 2), rtol=1e-14, atol=0)


def test_kinks_beside_sparse_rows_give_exact_zeros():
    y, weights = np.r_[NOISY, NOISY - 0.5], np.full(N, 0.2)
    sets = jaxcd.Polyhedron(FALLS, np.zeros(N - 1)), jaxcd.L1(weights)
    domain = domain_of(sets, (np.zeros(N), np.zeros(N)))
    answer = minimise(Task(Form(np.ones(2 * N), -y), domain, np.zeros(2 * N), -1.0, 1000))
    shrunk = np.sign(y[N:]) * np.maximum(abs(y[N:]) - weights, 0)
    np.testing.assert_allclose(answer.x[:N], RISING, rtol=0, atol=1e-13)
    np.testing.assert_allclose(answer.x[N:], shrunk, rtol=0, atol=1e-14)
    np.testing.assert_array_equal(answer.x[N:] == 0, shrunk == 0)


def test_a_high_price_gives_the_hard_answer():
    hard = isotonic()
    for price in 1.01 * float(hard.row.max()), 1e12:
        np.testing.assert_allclose(isotonic(price=price).x, hard.x, rtol=0, atol=1e-14)


def test_a_low_price_is_paid_on_broken_rows():
    answer = isotonic(price=0.05)
    x, y, falls = np.asarray(answer.x), np.asarray(answer.row), FALLS @ np.asarray(answer.x)
    assert answer.status == Status.CONVERGED and np.any(falls > 1e-3)
    assert np.all((y >= 0) & (y <= 0.05))
    assert np.all(y[falls > 1e-14] == 0.05) and np.all(y[falls < -1e-14] == 0)
    np.testing.assert_allclose(x + FALLS.T @ y, NOISY, rtol=0, atol=1e-14)
    value = x @ (x / 2 - NOISY) + 0.05 * np.maximum(falls, 0).sum()
    np.testing.assert_allclose(answer.value, value, rtol=1e-13)


def test_a_warm_start_pays():
    cold = isotonic()
    again = isotonic(cold.x)
    assert again.status == Status.CONVERGED and again.steps == 0
    np.testing.assert_array_equal(again.x, cold.x)
    moved = NOISY + 1e-4 * np.sin(np.arange(N))
    warm = isotonic(cold.x, moved)
    assert 0 < 2 * warm.steps < cold.steps
    np.testing.assert_allclose(warm.x, scipy.optimize.isotonic_regression(moved).x, atol=1e-13)


def test_a_limit_on_steps_leaves_a_feasible_point():
    nearest = isotonic(NOISY, -NOISY, max_steps=0)
    assert nearest.status == Status.MAX_STEPS and nearest.steps == 0
    np.testing.assert_allclose(nearest.x, RISING, rtol=0, atol=1e-13)
    early = isotonic(max_steps=2)
    assert early.status == Status.MAX_STEPS and early.steps == 2
    assert np.all(FALLS @ np.asarray(early.x) <= 1e-14)


def test_tol_bounds_the_residual():
    answer = isotonic(tol=1e-6)
    assert answer.status == Status.CONVERGED and answer.residual <= 1e-6
    assert isotonic(tol=1e-30).status == Status.STALLED


@pytest.mark.parametrize(
    ("gap", "status"),
    [(1.0, Status.INFEASIBLE), (1e-9, Status.INFEASIBLE), (2e-17, Status.CONVERGED)],
)
def test_a_ring_of_rows_is_empty_beyond_rounding(gap, status):
    """x1 <= x2 <= ... <= xN <= x1 - gap."""
    back = sp.csr_array(([-1.0, 1.0], ([0, 0], [0, N - 1])), (1, N))
    ring = jaxcd.Polyhedron(sp.vstack([FALLS, back]), np.r_[np.zeros(N - 1), -gap])
    assert run(Form(np.ones(N), -NOISY), ring, np.zeros(N)).status == status


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_flat_ray_is_unbounded(dtype):
    """Adding a constant to x changes neither its differences nor their squares."""
    fun = jaxcd.Quadratic((FALLS.T @ FALLS).astype(dtype), -NOISY.astype(dtype))
    rows = jaxcd.Polyhedron(FALLS.astype(dtype), np.zeros(N - 1, dtype))
    assert jaxcd.solve(fun, np.zeros(N, dtype), rows).status == Status.UNBOUNDED


def test_bad_members_of_a_batch_fail_alone():
    b = np.zeros((3, N - 1))
    b[0, 5], b[2, 5] = np.nan, -np.inf
    form = Form(np.ones(N), -NOISY)
    answer = jax.vmap(lambda b: run(form, jaxcd.Polyhedron(FALLS, b), np.zeros(N)))(b)
    assert answer.status.tolist() == [Status.NONFINITE, Status.CONVERGED, Status.INFEASIBLE]
    np.testing.assert_array_equal(answer.x[1], isotonic().x)


def test_face_system_with_shifts_and_softness_of_every_size():
    rng = np.random.default_rng(3)
    free, active = rng.random(N) < 0.8, rng.random(N - 1) < 0.7
    shift, softness = (10.0 ** rng.integers(-14, 15, size) for size in (N, N - 1))
    force, change = rng.standard_normal(N), rng.standard_normal(N - 1)
    P, rows = FALLS.T @ FALLS + sp.eye_array(N), jaxcd.Polyhedron(FALLS, np.zeros(N - 1))
    dx, drow = map(
        np.asarray, on_face(form_of(P), rows, free, active, force, change, shift, softness)
    )
    assert not dx[~free].any() and not drow[~active].any()
    K = sp.block_array([[P + sp.diags_array(shift), FALLS.T], [FALLS, sp.diags_array(-softness)]])
    v, given = np.r_[dx, drow], np.r_[force, change]
    fits = abs(K @ v - given) <= 1e-14 * (abs(K) @ abs(v) + abs(given))
    assert np.all(fits[np.r_[free, active]])


def test_face_system_meets_repeated_rows_halfway():
    """Each row comes again, three times as long, and the two ask for different changes."""
    rng = np.random.default_rng(4)
    C, force = FALLS[::2], rng.standard_normal(N)
    first, second = rng.standard_normal((2, N // 2))
    rows, on = jaxcd.Polyhedron(sp.vstack([C, 3 * C]), np.zeros(N)), np.ones(N, bool)
    dx, drow = on_face(Form(np.ones(N)), rows, on, on, force, np.r_[first, 3 * second])
    y = (C @ force - (first + second) / 2) / 2
    np.testing.assert_allclose(dx, force - C.T @ y, rtol=0, atol=1e-13)
    np.testing.assert_allclose(drow, np.r_[y / 2, y / 6], rtol=0, atol=1e-13)


def test_face_system_at_a_vertex_and_without_a_solution():
    C = sp.csr_array(sp.eye_array(N) + 0.3 * sp.eye_array(N, k=1))
    rows, on, zeros = jaxcd.Polyhedron(C, np.zeros(N)), np.ones(N, bool), np.zeros(N)
    dx, drow = on_face(Form(zeros), rows, on, on, NOISY, zeros)
    np.testing.assert_allclose(dx, 0, atol=1e-25)
    np.testing.assert_allclose(drow, scipy.sparse.linalg.spsolve(C.T, NOISY), rtol=0, atol=1e-14)
    dx, drow = on_face(Form(zeros), rows, on, np.arange(N) > 0, NOISY, zeros)
    assert np.isnan(dx).all() and np.isnan(drow).all()


def test_planted_minimisers_that_reach_to_infinity():
    report = run_planted(Case("sparse", "sparse-quadratic", grow=30), 4)
    assert not report.faults.total(), report.samples


@pytest.mark.parametrize("price", [np.inf, 0.7])
def test_value_on_flat_rays_in_mixed_units(price):
    """Each pair minimises 0.7 (a - b) with a - b >= 0.3 and b >= 1, so it can drift upwards."""
    unit = np.repeat(10.0 ** np.random.default_rng(0).integers(-6, 7, N // 2), 2)
    sign = np.tile([1.0, -1.0], N // 2)
    C = sp.csr_array((-sign / unit, np.arange(N), np.arange(0, N + 1, 2)))
    lower = np.where(sign < 0, unit, -np.inf)
    rows = jaxcd.Polyhedron(C, np.full(N // 2, -0.3), lower=lower, price=price)
    answer = run(Form(np.zeros(N), 0.7 * sign / unit), rows, 5 * unit * (sign < 0))
    assert answer.status == Status.CONVERGED
    np.testing.assert_allclose(answer.value, 0.21 * (N // 2), rtol=1e-12)


@pytest.mark.parametrize("name", ["CONT-050", "LISWET7", "QPILOTNO", "QSHIP12S", "STADAT3"])
def test_published_optimum(reference_data, name):
    data = scipy.io.loadmat(reference_data / "maros-sparse" / f"{name}.mat", spmatrix=False)
    q, lo, hi, lb, ub, r, best = (
        data[key].ravel().astype(float) for key in ("q", "lo", "hi", "lb", "ub", "r", "f_opt")
    )
    P, C = (sp.csc_array(data[key], dtype=float) for key in "PC")
    rows = scipy.optimize.LinearConstraint(C, lo, hi)
    answer = run(form_of(P, q), jaxcd.from_scipy(scipy.optimize.Bounds(lb, ub), rows), 0 * q)
    x = np.asarray(answer.x)
    assert answer.status == Status.CONVERGED
    assert abs(x @ (P @ x / 2 + q) + r - best) <= 1e-6 * max(1, abs(best))
    assert np.all(np.maximum(lo - C @ x, C @ x - hi) < 1e-7 * (1 + abs(C) @ abs(x)))
