"""The two operations in JAX, against the optimality conditions in NumPy, closed forms and DAQP."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcd
from jaxcd import Status
from jaxcd._kernels import FaceSystem, Task
from jaxcd._kernels.portable.conjugate import conjugate_search
from jaxcd._kernels.portable.face import solve_on_face
from jaxcd._kernels.portable.minimise import minimise, search
from jaxcd._kernels.portable.separable import simple_step
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain, Group
from jaxcd._sets.product import read_product

M, K, COUNT = 12, 16, 100  # one shape for most tests, since each shape compiles
INF = np.inf
each_dtype = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def block(lower, upper, C, lo, hi, equations=0):
    return Domain(lower, upper, lo, hi, (C[None],), (Group(1, *C.shape[::-1], equations),))


@jax.jit
@jax.vmap
def _solve_all(Q, q, start, lower, upper, C, lo, hi, max_steps):
    return minimise(Task(Form(Q, q), block(lower, upper, C, lo, hi), start, -1.0, max_steps))


def solve_all(problems, dtype=np.float64, max_steps=10):
    """The rounded problems, and their answers."""
    data = [np.stack(part).astype(dtype) for part in zip(*problems, strict=True)]
    return data, jax.tree.map(np.asarray, _solve_all(*data, np.full(COUNT, max_steps, np.int32)))


def polyhedron(rng, dtype, columns):
    """A point and a set around it, with zero and dependent rows and many constraints active."""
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


def assert_optimal(data, answer):
    """The optimality conditions hold to tens of roundings, which proves each answer."""
    assert not answer.status.any(), np.flatnonzero(answer.status)
    eps = np.finfo(answer.x.dtype).eps
    for member in zip(*data, *answer[:3], strict=True):
        Q, q, _, lower, upper, C, lo, hi, x, bound, row = (a.astype(np.longdouble) for a in member)
        assert np.all((lower <= x) & (x <= upper))
        assert np.all((x == upper)[bound > 0]) and np.all((x == lower)[bound < 0])
        # An entry that should be 0 may hold a rounding of the rounding of the largest.
        unit = np.sqrt(np.diag(Q))
        terms = abs(Q) @ abs(x) + abs(q) + abs(C.T) @ abs(row) + abs(bound)
        terms += eps * unit * np.max(terms / unit)
        assert np.all(abs(Q @ x + q + C.T @ row + bound) <= 64 * eps * terms)
        value, size = C @ x, abs(x) + M * eps * np.max(abs(x) * unit) / unit
        error = np.where(row > 0, abs(value - hi), np.maximum(lo - value, value - hi))
        error = np.where(row < 0, abs(value - lo), error)
        assert np.all(error <= 64 * eps * (abs(C) @ size))


@pytest.mark.slow
@each_dtype
@pytest.mark.parametrize("distance", [1e-14, 1e-6, 1e-3, 3.0, 3e7])
@pytest.mark.parametrize("decades", [0, 2])
def test_projections_on_degenerate_sets(dtype, distance, decades):
    rng, problems = np.random.default_rng(0), []
    for _ in range(COUNT):
        columns = 10 ** rng.uniform(-decades, decades, M)
        point, limits = polyhedron(rng, dtype, columns)
        x = point + distance * columns * rng.normal(size=M)
        problems.append((np.eye(M), -x, x, *limits))
    data, answer = solve_all(problems, dtype)
    # So far away that the whole set is below the rounding of the point, a few may say `STALLED`.
    solved = answer.status != Status.STALLED
    assert np.sum(~solved) <= (3 if distance * np.finfo(dtype).eps > 1 else 0)
    assert_optimal(*jax.tree.map(lambda v: v[solved], (data, answer)))


@each_dtype
def test_any_units(dtype):
    rng, problems = np.random.default_rng(1), []
    for _ in range(COUNT):
        point, (lower, upper, C, lo, hi) = polyhedron(rng, dtype, np.ones(M))
        (u, f), rows = 10 ** rng.uniform(-12, 12, 2), 10 ** rng.uniform(-12, 12, K)
        limits = (lower * u, upper * u, C * rows[:, None], lo * rows * u, hi * rows * u)
        problems.append((np.eye(M) * f / u, f * rng.normal(size=M), (point + 1) * u, *limits))
    assert_optimal(*solve_all(problems, dtype))


@pytest.mark.parametrize(("dtype", "mu"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_nearly_singular_hessians(dtype, mu):
    rng, problems = np.random.default_rng(2), []
    for _ in range(COUNT):
        point, limits = polyhedron(rng, dtype, np.ones(M))
        A = rng.normal(size=(rng.integers(M), M)) * (rng.random(M) < 0.7)
        Q = A.T @ A + mu * np.diag(1 + np.sum(A * A, axis=0))
        problems.append((Q, np.round(2 * rng.normal(size=M)), point, *limits))
    assert_optimal(*solve_all(problems, dtype))


def generic(rng):
    A, C, q = rng.normal(size=(2 * M, M)), rng.normal(size=(K, M)), 20 * rng.normal(size=M)
    low, high = -rng.random(M + K), rng.random(M + K)
    return [A.T @ A, q, np.ones(M), low[:M], high[:M], C, low[M:], high[M:]]


def by_daqp(Q, q, _, lower, upper, C, lo, hi):
    x, _, flag, info = daqp.solve(
        Q, q, C, np.append(upper, hi), np.append(lower, lo), primal_tol=1e-12
    )
    assert flag == 1
    return np.append(x, info["lam"])


def test_agrees_with_daqp():
    rng = np.random.default_rng(3)
    problems = [generic(rng) for _ in range(COUNT)]
    answer = solve_all(problems)[1]
    assert_allclose(np.hstack(answer[:3]), [by_daqp(*p) for p in problems], atol=1e-9)

    again = solve_all([[*p[:2], x, *p[3:]] for p, x in zip(problems, answer.x, strict=True)])[1]
    assert np.mean(again.steps == 0) > 0.8 and np.all((again.x == answer.x)[again.steps == 0])

    idle = solve_all(problems, max_steps=0)[1]
    nearest = [by_daqp(np.eye(M), -p[2], *p[2:])[:M] for p in problems]
    assert_allclose(idle.x, nearest, atol=1e-12)
    assert np.all(idle.status == Status.MAX_STEPS) and not idle.steps.any()


def test_a_batch_takes_few_newton_steps():
    def steps(Q, q, start, *limits):
        task = Task(Form(Q, q).laid_out(), block(*limits), start, -1.0, 10)
        return search(task, jnp.bool_(True)).iterations

    rng = np.random.default_rng(4)
    problems = zip(*(generic(rng) for _ in range(COUNT)), strict=True)
    counts = jax.jit(jax.vmap(steps))(*map(np.stack, problems))
    assert np.median(counts) <= 4 and counts.max() <= 20


@pytest.mark.parametrize(("dtype", "gap"), [(np.float64, 1e-9), (np.float32, 1e-2)])
def test_empty_sets(dtype, gap):
    rng, problems = np.random.default_rng(5), []
    for _ in range(COUNT):
        point, (lower, upper, C, lo, hi) = polyhedron(rng, dtype, np.ones(M))
        weights = rng.random(K - 1) * np.isfinite(lo[:-1])
        least = weights @ np.where(weights > 0, lo[:-1], 0)
        C[-1], lo[-1] = weights @ C[:-1], -INF
        hi[-1] = least - gap * (1 + weights @ abs(C[:-1]) @ abs(point))
        bounds = np.maximum(lower, point - 10), np.minimum(upper, point + 10)
        problems.append((np.eye(M), rng.normal(size=M), point, *bounds, C, lo, hi))
    data, answer = solve_all(problems, dtype)
    assert np.all(answer.status == Status.INFEASIBLE)
    assert np.array_equal(answer.x, data[2]) and np.isnan(answer.row).all()


def test_bad_members_leave_the_others_alone():
    rng = np.random.default_rng(6)
    problems = [generic(rng) for _ in range(COUNT)]
    before = solve_all(problems)[1]
    for i in range(8):
        problems[i][i].flat[5] = np.nan
    problems[8][3][0], problems[9][6][0] = 2, INF
    after = solve_all(problems)[1]
    assert list(after.status[:10]) == [Status.NONFINITE] * 8 + [Status.INFEASIBLE] * 2
    assert np.array_equal(after.x[10:], before.x[10:])


def test_indefinite_hessians_end_at_stationary_points():
    rng, problems = np.random.default_rng(7), []
    for _ in range(COUNT):
        Q = rng.normal(size=(M, M))
        problems.append([Q + Q.T + np.diag(1 - 2 * np.diag(Q)), *generic(rng)[1:]])
    assert_optimal(*solve_all(problems))


@jax.jit
def on_faces(H, C, *rest):
    def one(H, C, *rest):
        domain = block(0 * rest[2], 0 * rest[2], C, 0 * rest[3], 0 * rest[3], len(C) == 1)
        return solve_on_face(FaceSystem(Form(H), domain, *rest))

    return jax.vmap(one)(H, C, *rest)


def faces(rng, dtype, rows):
    """`H, C, free, active, force, change, shift, softness`, in small integers."""
    A, C = rng.integers(-2, 3, (COUNT, M, M)), rng.integers(-3, 4, (COUNT, rows, M))
    free, active = rng.random((COUNT, M)) < 0.7, rng.random((COUNT, rows)) < 0.6
    loads = rng.integers(-3, 4, (COUNT, M)), rng.integers(-3, 4, (COUNT, rows))
    H, C, force, change = (v.astype(dtype) for v in (A.mT @ A + np.eye(M), C, *loads))
    return [H, C, free, active, force, change, 0 * force, 0 * change]


@each_dtype
def test_dependent_rows_are_met_in_the_least_squares_sense(dtype):
    system = faces(np.random.default_rng(8), dtype, K)
    system[1][:, 0] = system[1][:, 1] + 2 * system[1][:, 2]
    found = map(np.asarray, on_faces(*system))
    for H, C, free, active, force, change, _, _, dx, drow in zip(*system, *found, strict=True):
        C, H = C[active][:, free].astype(float), H[free][:, free].astype(float)
        length = np.linalg.norm(C, axis=1)
        unit = C / length[:, None]
        whole = np.block([[H, unit.T], [unit, np.zeros((len(C), len(C)))]])
        inverse = np.linalg.pinv(whole, 1e-12)
        expected = inverse @ np.append(force[free], change[active] / length)
        error = abs(np.append(dx[free], drow[active] * length) - expected)
        size, eps = 1 + abs(expected).max(), np.finfo(dtype).eps
        assert error[: len(H)].max() <= 1000 * eps * size
        # Any multipliers with the same `C'drow` are right. The shortest are found to fewer digits.
        assert abs(C.T @ drow[active] - unit.T @ expected[len(H) :]).max() <= 1000 * eps * size
        assert error.max() <= 30 * eps**0.5 * size
        assert not dx[~free].any() and not drow[~active].any()


@each_dtype
@pytest.mark.parametrize("rows", [K, 1])
def test_shifts_and_softness_of_any_size(dtype, rows):
    rng = np.random.default_rng(9)
    system = faces(rng, dtype, rows)
    if rows == 1:
        system[0] = np.diagonal(system[0], 0, 1, 2) * (rng.random((COUNT, M)) < 0.8)
    system[6:] = (10 ** rng.uniform(-14, 14, v.shape).astype(dtype) for v in system[6:])
    found = map(np.asarray, on_faces(*system))
    for member in zip(*system, *found, strict=True):
        H, C, free, active, force, change, shift, soft, dx, drow = member
        H = np.diag(H) if rows == 1 else H
        whole = np.block([[H + np.diag(shift.astype(float)), C.T], [C, -np.diag(soft)]])
        unknown, load = np.append(dx, drow).astype(float), np.append(force, change)
        error, terms = abs(whole @ unknown - load), abs(whole) @ abs(unknown) + abs(load)
        assert np.all((error <= 64 * np.finfo(dtype).eps * terms)[np.append(free, active)])


@each_dtype
def test_normal_loads_and_singular_faces(dtype):
    rng = np.random.default_rng(10)
    H, C, free, active, _, change, *zeros = faces(rng, dtype, K)
    active[:, 4:], free[:] = False, True
    row = (change * active).astype(dtype)
    normal = np.einsum("bkm,bk->bm", C, row)
    dx, drow = on_faces(H, C, free, active, normal, 0 * change, *zeros)
    assert_allclose(dx, 0, atol=100 * np.finfo(dtype).eps)
    assert_allclose(drow, row, atol=1000 * np.finfo(dtype).eps)

    # Entries 0 and 1 become twins, so a load has a solution only if it treats them alike.
    H[:, 1], C[:, :, 1] = H[:, 0], C[:, :, 0]
    H[:, :, 1] = H[:, :, 0]
    force = rng.integers(-3, 4, (COUNT, M)).astype(dtype)
    force[:, 1] = force[:, 0] + np.arange(COUNT) % 2 / 64
    dx, drow = map(np.asarray, on_faces(H, C, free, active, force, 0 * change, *zeros))
    assert np.isnan(dx[1::2]).all() and np.isnan(drow[1::2]).all()
    response = np.einsum("bij,bj->bi", H, dx) + np.einsum("bkm,bk->bm", C, drow)
    assert_allclose(response[::2], force[::2], atol=1e4 * np.finfo(dtype).eps)


def test_conjugate_gradients_with_kinks_and_sections():
    """The answer is planted: a quarter of the first entries are on their kinks."""
    rng, n = np.random.default_rng(11), 40
    A, shares = rng.normal(size=(4 * n, 2 * n)), rng.random((4, 10)) * (rng.random((4, 10)) < 0.6)
    sets = jaxcd.L1(2.0), jaxcd.Simplex(shares.sum(axis=1))
    domain = read_product(sets, (np.zeros(n), shares), "x")[0].domain()
    x = np.append(rng.normal(size=n) * (np.arange(n) % 4 > 0), shares)
    slack = np.append(rng.uniform(-1, 1, n), -rng.uniform(1, 2, n)) * (x == 0)
    Q, row = jnp.asarray(A.T @ A), np.arange(4.0)
    q = -Q @ x - slack - np.append(2 * np.sign(x[:n]), np.repeat(row, 10))
    start = jnp.append(np.ones(n), np.repeat(shares.mean(axis=1), 10))
    end = jax.jit(conjugate_search, static_argnums=(0, 5))(
        lambda v: Q @ v, jnp.diag(Q), Q @ start + q, domain, start, simple_step, 500, 1e-13
    )
    assert end.finished and end.iterations < 150
    assert np.array_equal(end.x == 0, x == 0)
    assert_allclose(np.append(end.x, end.row), np.append(x, row), atol=1e-9)


def test_large_sparse_rows_stay_sparse():
    """Isotonic regression pools each falling pair."""
    n = 2400
    rising = np.repeat(np.arange(n / 2), 2) / n
    values = rising + np.tile([0.3, -0.3], n // 2)
    steps = scipy.sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(n - 1, n))
    domain = read_product(jaxcd.Polyhedron(steps, 0), values, "x")[0].domain()
    task = Task(Form(np.ones(n), -values), domain, values, -1.0, 10)
    program = jax.jit(minimise).lower(task).compile()
    assert program.memory_analysis().temp_size_in_bytes < n * n
    answer = program(task)
    assert answer.status == Status.CONVERGED
    assert_allclose(answer.x, rising, atol=1e-13)


@pytest.mark.parametrize("squares", [False, True])
def test_the_program_for_cuda_is_wide_and_precise(squares):
    def one(matrix, q, C, b):
        form = Form(matrix, q, q, None, q, True) if squares else Form(matrix, q)
        domain = block(q - 1, q + 1, C, b - 1, b)
        return minimise(Task(form, domain, q, -1.0, 10)), solve_on_face(
            FaceSystem(form, domain, q > 0, b > 0, q, b)
        )

    n = 9
    shapes = (77, n, n), (77, n), (77, K, n), (77, K)
    traced = jax.jit(jax.vmap(one)).trace(*(jax.ShapeDtypeStruct(s, np.float32) for s in shapes))
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    factors = [line for line in lines if "potrf" in line or "stablehlo.cholesky" in line]
    assert factors and all(f"77x{n}x{n}" in line for line in factors)
    assert all("HIGHEST" in line for line in lines if "dot_general" in line)
    assert not any("lapack" in line or "callback" in line for line in lines)


def test_a_batch_with_limits_of_its_own_shares_its_first_factor():
    Q, C = np.eye(9) + 0.5, np.eye(K, 9)

    def one(q, b):
        return minimise(Task(Form(Q, q), block(0 * Q[0], Q[0], C, b - 1, b), q, -1.0, 10))

    traced = jax.jit(jax.vmap(one)).trace(np.ones((77, 9)), np.ones((77, K)))
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    factors = [line for line in lines if "potrf" in line or "stablehlo.cholesky" in line]
    assert any("77x9x9" not in line for line in factors)


def test_blocks_without_curvature_in_rows_of_other_sizes():
    """The cost is flat along (3, 0, -1) in the first block, and x must not drift that way."""
    C = np.float32([[-1e-4, 2e-4, -3e-4, 0, 0, 0], [0, 0, 0, -2e5, -4e5, 3e5]])
    lower, upper = np.float32([[-5, 0, -INF, -2, -5, -1], [INF, 2, -1, INF, -2, 3]])
    b, q = np.float32([1.2e-3, 2.5e6]), np.float32([-1, 5, -3, 11, 16, -13]) * np.float32(1e4)
    task = Task(Form(np.zeros((6, 6), "f4"), q), block(lower, upper, C, b, b, 2), 0 * q, -1.0, 10)
    answer = jax.jit(minimise)(task)
    assert answer.status == Status.CONVERGED
    assert_allclose(answer.value, -9.7e5, rtol=1e-5)
