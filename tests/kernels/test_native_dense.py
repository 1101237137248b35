"""The native solvers for dense and for separable problems, called as operations.

Answers are checked by the conditions of optimality in extended precision, entry by entry, or
against closed forms and exact arithmetic.
"""

from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxcd
from jaxcd import Status
from jaxcd._kernels import FaceSystem, Task, minimise, solve_on_face
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain, Group

pytestmark = pytest.mark.skipif(jaxcd.backend() != "native", reason="needs the native library")

INF = np.inf
DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def domain(C, lo, hi, lower, upper, equations=0):
    k, n = C.shape
    return Domain(lower, upper, lo, hi, (C[None],), (Group(1, n, k, equations),))


def minimise_all(Q, q, C, lo, hi, lower, upper, start, *, equations=0, max_steps=10):
    def one(Q, q, C, lo, hi, lower, upper, start):
        rows = domain(C, lo, hi, lower, upper, equations)
        return minimise(Task(Form(Q, q), rows, start, -1, max_steps))

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(one))(Q, q, C, lo, hi, lower, upper, start))


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def assert_optimal(data, answer, roundings=64):
    eps = roundings * np.finfo(answer.x.dtype).eps
    Q, q, C, lo, hi, lower, upper = (array.astype(np.longdouble) for array in data[:7])
    Q = Q[..., None] * np.eye(q.shape[1]) if Q.ndim == 2 else Q
    x, bound, row = answer.x, answer.bound, answer.row
    assert np.all(answer.status == Status.CONVERGED)
    assert np.all((lower <= x) & (x <= upper))
    assert np.all(((bound >= 0) | (x == lower)) & ((bound <= 0) | (x == upper)))
    terms = times(abs(Q), abs(x)) + abs(q) + times(abs(C.mT), abs(row))
    assert np.all(abs(times(Q, x) + q + times(C.mT, row) + bound) <= eps * terms)
    value, slack = times(C, x), 2 * eps * times(abs(C), abs(x))
    assert np.all((lo - slack <= value) & (value <= hi + slack))
    assert np.all(((row >= 0) | (value <= lo + slack)) & ((row <= 0) | (value >= hi - slack)))


def draw(rng, count, n, k, rank, dtype, equations=0, integers=False):
    """Bounded problems in mixed units. With `integers`, many rows meet at one point."""

    def numbers(*shape):
        whole = rng.integers(-2, 3, (count, *shape)).astype(float)
        return whole if integers else rng.standard_normal((count, *shape))

    root, C, inside = numbers(rank, n), numbers(k, n), numbers(n)
    value = times(C, inside)
    lo, hi = value - 3 * abs(numbers(k)), value + abs(numbers(k))
    lo[:, ::2] = -INF
    lo[:, k - equations :] = hi[:, k - equations :] = value[:, k - equations :]
    lower, upper = inside - abs(numbers(n)), inside + 2 * abs(numbers(n))
    unit, size = 2.0 ** rng.integers(-12, 13, (count, n)), 2.0 ** rng.integers(-12, 13, (count, k))
    Q = root.mT @ root * unit[:, None] * unit[..., None]
    rows = C * unit[:, None] * size[..., None], lo * size, hi * size
    data = Q, 3 * numbers(n) * unit, *rows, lower / unit, upper / unit, np.zeros((count, n))
    return [array.astype(dtype) for array in data]


@DTYPES
@pytest.mark.parametrize(("n", "k", "equations"), [(3, 9, 0), (13, 30, 3), (37, 2, 2), (21, 0, 0)])
def test_every_rank_and_degenerate_faces(dtype, n, k, equations):
    rng = np.random.default_rng(n)
    parts = [
        draw(rng, 60, n, k, rank, dtype, equations, integers)
        for rank in (0, n // 2, 2 * n)
        for integers in (False, True)
    ]
    data = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    answer = minimise_all(*data, equations=equations)
    assert_optimal(data, answer)

    again = minimise_all(*data[:7], answer.x, equations=equations)
    assert_optimal(data, again)
    assert np.all(again.steps[-120:] == 0)

    backwards = minimise_all(*(array[::-1] for array in data), equations=equations)
    np.testing.assert_array_equal(backwards.x[::-1], answer.x)


@pytest.mark.parametrize("k", [0, 9])
def test_an_indefinite_hessian_gives_a_lower_stationary_point(k):
    rng = np.random.default_rng(0)
    data = draw(rng, 200, 7, k, 7, np.float64)
    data[7] = minimise_all(*data, max_steps=0).x
    diagonal = np.diagonal(data[0], axis1=1, axis2=2)
    data[0] = data[0] - rng.uniform(0, 1.5, (200, 1, 1)) * diagonal[..., None] * np.eye(7)
    answer = minimise_all(*data)
    assert_optimal(data, answer)
    before = np.sum(data[7] * (times(data[0], data[7]) / 2 + data[1]), axis=1)
    assert np.all(answer.value <= before + 1e-9)


@DTYPES
@pytest.mark.parametrize(("n", "k"), [(5, 1), (70, 1), (11, 0)])
def test_diagonals_with_zeros(dtype, n, k):
    rng = np.random.default_rng(n)
    parts = [draw(rng, 400, n, k, 1, dtype, k, integers) for integers in (False, True)]
    data = [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
    kept = rng.random((800, n)) < rng.choice([0, 0.7, 1], (800, 1))
    data[0] = np.diagonal(data[0], axis1=1, axis2=2) * kept
    data[1] *= rng.choice([1, 1, 2**40], (800, 1)).astype(dtype)
    assert_optimal(data, minimise_all(*data, equations=k))


@pytest.mark.parametrize(("dtype", "size"), [(np.float32, 3e7), (np.float64, 3e17), (float, 1e150)])
def test_a_step_far_below_the_gradient_keeps_its_digits(dtype, size):
    x = jaxcd.project(jaxcd.Simplex(), np.array([size, size, 0], dtype))
    np.testing.assert_array_equal(x, [0.5, 0.5, 0])


@pytest.mark.parametrize(("dtype", "w"), [(np.float32, 1e3), (np.float64, 1e8), (np.float64, 1e12)])
@pytest.mark.parametrize("start", [(0, 0), (0.5, 0.5), (0, 1)])
def test_a_heavy_row_hides_nothing(dtype, w, start):
    fun = jaxcd.LeastSquares(np.array([[w, w], [1, 0], [0, 1]], dtype), np.array([w, 2, 0], dtype))
    solution = jaxcd.solve(fun, np.array(start, dtype), jaxcd.NonNegative())
    assert solution.success
    np.testing.assert_allclose(solution.x, [1, 0], rtol=2e-6 if dtype is np.float32 else 1e-15)


@pytest.mark.parametrize(("level", "expected"), [(-2e-17, [1, 2]), (-1e-9, [np.nan, np.nan])])
def test_a_zero_row_may_miss_its_limit_by_a_rounding(level, expected):
    x = jaxcd.project(jaxcd.BoxSection(np.zeros(2), level), np.array([1.0, 2]))
    np.testing.assert_array_equal(x, expected)


def test_a_minimiser_at_the_origin_is_exact():
    Q = np.array([[1, 0.9999, 0], [0.9999, 1, 0], [0, 0, 1]])
    solution = jaxcd.solve(jaxcd.Quadratic(Q), np.array([-1.0, 1, 0]), jaxcd.Box(-2, 2))
    assert solution.success
    np.testing.assert_array_equal(solution.x, 0)


@pytest.mark.parametrize(("diagonal", "k"), [(False, 6), (False, 0), (True, 1), (True, 0)])
def test_bad_members_leave_the_others_alone(diagonal, k):
    rng = np.random.default_rng(1)
    equations = min(k, 1)
    data = draw(rng, 800, 5, k, 4, np.float64, equations)
    if diagonal:
        data[0] = np.diagonal(data[0], axis1=1, axis2=2).copy()
    clean = minimise_all(*data, equations=equations)
    has_nan = np.zeros(800, bool)
    for member in range(0, 800, 2):
        which, bad = rng.integers(8), rng.choice([np.nan, INF, -INF, 1e300, -1e300, 1e-300])
        if data[which][member].size and not (k == 1 and which == 3):
            data[which][member].flat[rng.integers(data[which][member].size)] = bad
            has_nan[member] = np.isnan(bad)
    answer = minimise_all(*data, equations=equations)
    np.testing.assert_array_equal(answer.x[1::2], clean.x[1::2])
    assert np.all(answer.status[has_nan] == Status.NONFINITE)
    assert np.all(np.isfinite(answer.x[answer.status == Status.CONVERGED]))


def test_data_changed_in_place_between_calls_is_read_again():
    def step(_, scale):
        Q, C = np.eye(2) * scale[0], np.ones((1, 2)) * scale[1]
        fun = jaxcd.Quadratic(Q, np.full(2, -6.0))
        return None, jaxcd.solve(fun, np.zeros(2), jaxcd.Polyhedron(C, np.full(1, 4.0))).x[0]

    scales = np.array([[1.0, 1], [1, 1], [1, 2], [12, 2], [12, 8], [1, 1]])
    np.testing.assert_allclose(jax.lax.scan(step, None, scales)[1], [2, 2, 1, 0.5, 0.25, 2], 1e-14)


def solve_all(H, C, free, active, force, change, shift, softness, equations=0):
    def one(H, C, free, active, force, change, shift, softness):
        rows = domain(C, change, change, force, force, equations)
        return solve_on_face(
            FaceSystem(Form(H), rows, free, active, force, change, shift, softness)
        )

    found = jax.jit(jax.vmap(one))(H, C, free, active, force, change, shift, softness)
    return np.concatenate(found, axis=1)


def solve_exactly(matrix, load):
    """Gauss-Jordan elimination in fractions. `None` if the matrix is singular."""
    rows = [[*map(Fraction, row)] for row in np.column_stack([matrix, load]).tolist()]
    for k in range(len(rows)):
        pivot = next((i for i in range(k, len(rows)) if rows[i][k]), None)
        if pivot is None:
            return None
        rows[k], rows[pivot] = rows[pivot], rows[k]
        own = [value / rows[k][k] for value in rows[k]]
        rows = [[a - row[k] * b for a, b in zip(row, own, strict=True)] for row in rows]
        rows[k] = own
    return np.array([float(row[-1]) for row in rows])


@pytest.mark.parametrize(("diagonal", "k"), [(False, 5), (True, 1)])
@pytest.mark.parametrize("extreme", [False, True])
def test_faces_against_exact_arithmetic(diagonal, k, extreme):
    rng, count, n = np.random.default_rng(2), 300, 4
    root = rng.integers(-2, 3, (count, n, n)) * (rng.random((count, n, 1)) < 0.6)
    H, C = (root.mT @ root).astype(float), rng.integers(-2, 3, (count, k, n)).astype(float)
    H = H * np.eye(n) if diagonal else H
    used = rng.random((count, n + k)) < 0.75
    load = rng.integers(-2, 3, (count, n + k)).astype(float)
    extra = 2.0 ** rng.integers(-46, 47, (count, n + k)) * (rng.random((count, n + k)) < 0.8)
    extra *= extreme
    given = np.diagonal(H, axis1=1, axis2=2) if diagonal else H
    halves = [half for array in (used, load, extra) for half in np.split(array, [n], axis=1)]
    found = solve_all(given, C, *halves, equations=int(diagonal))

    checked = 0
    for i, own in enumerate(used):
        whole = np.block([[H[i], C[i].T], [C[i], np.zeros((k, k))]])
        whole = (whole + np.diag(extra[i] * np.repeat([1, -1], [n, k])))[own][:, own]
        exact = solve_exactly(whole, load[i, own])
        if exact is None or not own.any():
            continue
        # How far a rounding of every datum could move each unknown.
        inverse = np.array([solve_exactly(whole, column) for column in np.eye(len(whole))])
        reach = 2.0**-46 * abs(inverse) @ (abs(whole) @ abs(exact) + abs(load[i, own]))
        if np.all(reach <= 0.01 * abs(exact).max()):
            assert np.all(abs(found[i, own] - exact) <= reach), i
            assert not found[i, ~own].any()
            checked += 1
    assert checked > count / 3


@DTYPES
def test_dependent_rows_are_met_in_least_squares_with_the_shortest_multipliers(dtype):
    rng, count, n, k = np.random.default_rng(3), 200, 4, 5
    C = rng.integers(-2, 3, (count, k, 2)) @ rng.integers(-2, 3, (count, 2, n))
    C = C * 2.0 ** rng.integers(-6, 7, (count, k, 1))
    length = np.linalg.norm(C, axis=2) + ~C.any(axis=2)
    force, change = (
        rng.integers(-3, 4, (count, n)),
        np.round(length) * rng.integers(-3, 4, (count, k)),
    )
    H, on = np.broadcast_to(np.eye(n), (count, n, n)), np.ones((count, k), bool)
    H, rows, force, change = (array.astype(dtype) for array in (H, C, force, change))
    found = solve_all(H, rows, on[:, :n], on, force, change, None, None)

    unit = C / length[..., None]
    inverse = np.linalg.pinv(unit, rcond=1e-10)
    dx = force + times(inverse, change / length - times(unit, force))
    expected = np.hstack([dx, times(inverse.mT, force - dx)])
    found = found * np.hstack([np.ones((count, n)), length])
    scale = abs(expected).max(axis=1, keepdims=True) + 1
    assert np.all(abs(found - expected) <= 1000 * np.finfo(dtype).eps * scale)


@pytest.mark.parametrize("H", [[[1.0, 1], [1, 1]], [1.0, 0]])
def test_a_force_along_a_flat_direction_has_no_solution(H):
    H, force = np.array([H, H]), np.array([[0.0, 1], [1, 1 if np.ndim(H) == 2 else 0]])
    none, free = np.zeros((2, 0)), np.ones((2, 2), bool)
    found = solve_all(H, np.zeros((2, 0, 2)), free, none > 0, force, none, None, None)
    assert np.isnan(found[0]).all()
    np.testing.assert_array_equal(H[1] @ found[1] if H.ndim == 3 else H[1] * found[1], force[1])
