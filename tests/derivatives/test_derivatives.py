"""Derivatives with closed forms: the modes, the conventions, and what a failure gives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from jax import lax
from jax.scipy.special import xlogy
from numpy.testing import assert_allclose, assert_array_equal

import jaxcd

INF, NAN = np.inf, np.nan
MODE_PAIRS = list(itertools.product([jax.jacfwd, jax.grad], repeat=2))
PLAIN = jaxcd.GradientProjection(jaxcd.Fixed(1.0), jaxcd.UnitStep())
"""Exact in one step on a projection, and quick to compile."""


def close(got, expected, tol=1e-10):
    assert_allclose(got, expected, rtol=tol, atol=tol)


def with_value(function):
    """For `has_aux`: the result is also returned as it is."""
    return lambda *args: 2 * (function(*args),)


@jax.jit
def _onto_rows(c, A, b, lower):
    def nearest(c, A, b):
        sets = jaxcd.Polyhedron(A, b, lower=lower)
        sol = jaxcd.solve(jaxcd.Quadratic(np.eye(2), -c), np.zeros(2), sets)
        return {"x": sol.x, "value": sol.value, "row": sol.multipliers.inequality}

    return jax.jacrev(with_value(nearest), (0, 1, 2), has_aux=True)(c, A, b)


def onto_triangle(c, rows=((0, 0), (0, 0)), limits=(INF, 1)):
    """Project on `x1 + 2 x2 <= 2`, `x >= 0` and two more rows: derivatives, then values."""
    data = c, [(1, 2), *rows], [2, *limits], [0, 0]
    return _onto_rows(*(np.array(v, float) for v in data))


def test_on_an_edge():
    slopes, values = onto_triangle([3, 3])
    dc, dA, db = slopes["x"]
    close(values["x"], [1.6, 0.2])
    close(values["row"], [1.4, 0, 0])
    close(dc, [[0.8, -0.4], [-0.4, 0.2]])
    close(db, [[0.2, 0, 0], [0.4, 0, 0]])
    close(dA[:, 0, 0], [-1.44, -0.08])
    close(slopes["row"][0][0], [0.2, 0.4])
    close(slopes["value"][2], [-1.4, 0, 0])


def test_inside_and_at_a_vertex():
    close(onto_triangle([0.5, 0.25])[0]["x"][0], np.eye(2))
    slopes, values = onto_triangle([4, -1])
    close(values["x"], [2, 0])
    close(slopes["x"][0], 0)
    close(slopes["x"][2][:, 0], [1, 0])


def test_zero_and_repeated_rows():
    slopes, values = onto_triangle([3, 3], [(0, 0), (2, 4)], [0, 4])
    close(values["x"], [1.6, 0.2])
    close(slopes["x"][0], [[0.8, -0.4], [-0.4, 0.2]])
    # Moving both copies together has a derivative. Moving one alone gets half of it.
    close(slopes["x"][2] @ np.array([1.0, 0, 2]), [0.2, 0.4])
    close(slopes["x"][2][:, 0], [0.1, 0.2])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


def test_a_weakly_active_constraint_counts_as_active():
    close(onto_triangle([1, 0.5])[0]["x"][0], [[0.8, -0.4], [-0.4, 0.2]])
    close(onto_triangle([1, 0])[0]["x"][0], [[1, 0], [0, 0]])


def test_an_empty_set_gives_nan():
    slopes, _ = onto_triangle([3, 3], limits=[INF, -1])
    assert np.isnan(slopes["x"][0]).all() and np.isnan(slopes["value"][2]).all()


def test_a_far_point_keeps_its_face():
    """The answer carries the rounding of the far point, so the multiplier must tell the face."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1, 3))
    onto = jax.jit(jax.jacfwd(lambda c: jaxcd.project(jaxcd.Polyhedron(A, [0.0]), c)))
    for size in 10.0 ** np.arange(0, 13):
        close(onto(size * A[0] + 1e-3 * rng.normal(size=3)), np.eye(3) - A.T @ A / np.sum(A**2))


def capped(t, upper):
    """Minimise `(t x - 10)**2 / 2`, scaled so that the plain method is exact."""
    return jaxcd.solve(lambda x: (x - 10 / t) ** 2 / 2, 0.0, jaxcd.Box(0, upper), method=PLAIN).x


@pytest.mark.parametrize(("outer", "inner"), MODE_PAIRS)
def test_second_order(outer, inner):
    def x(t, weight):
        box = jaxcd.Box(0, weight * 7 + (1 - weight) * t**2 / 8)
        method = None if outer is inner is jax.grad else jaxcd.Jacobi(step=jaxcd.UnitStep())
        return jaxcd.solve(lambda x: (t * x - 10) ** 2 / 2, 0.0, box, method=method).x

    def first(t, weight):
        slope, value = inner(with_value(x), has_aux=True)(t, weight)
        return slope, (slope, value)

    orders = jax.jit(outer(first, has_aux=True))
    close(jax.tree.leaves(orders(4.0, 1.0)), [0.3125, -0.625, 2.5])
    close(jax.tree.leaves(orders(4.0, 0.0)), [0.25, 1, 2])
    # This weight puts the upper bound below the lower one.
    assert np.isnan(jax.tree.leaves(orders(4.0, -1.0))[:2]).all()


def scanned(function):
    return lambda ts: lax.scan(lambda _, t: (None, function(t)), None, ts)[1]


def summed(function):
    return lambda ts: jnp.sum(function(ts))


COMPOSITIONS = {
    "grad vmap jit": (1, lambda f: jax.grad(summed(jax.vmap(jax.jit(f))))),
    "vmap vmap grad": (1, lambda f: lambda t: jax.vmap(jax.vmap(jax.grad(f)))(t[None])[0]),
    "grad checkpoint scan": (1, lambda f: jax.grad(summed(jax.checkpoint(scanned(f))))),
    "jvp scan grad": (2, lambda f: lambda t: jax.jvp(scanned(jax.grad(f)), (t,), (t**0,))[1]),
    "grad grad scan": (2, lambda f: jax.grad(summed(jax.grad(summed(scanned(f)))))),
    "jvp grad scan": (
        2,
        lambda f: lambda t: jax.jvp(jax.grad(summed(scanned(f))), (t,), (t**0,))[1],
    ),
}


@pytest.mark.parametrize("name", COMPOSITIONS)
def test_compositions(name):
    order, compose = COMPOSITIONS[name]
    t = np.linspace(2.05, 8, 40)  # more members than one chunk holds
    bound = t**3 < 80
    expected = (
        np.where(bound, t / 4, -10 / t**2) if order == 1 else np.where(bound, 1 / 4, 20 / t**3)
    )
    close(jax.jit(compose(lambda t: capped(t, t**2 / 8)))(t), expected)


def test_a_mixed_derivative_through_a_scan_that_starts_at_the_answer():
    """No step is taken, so only the rule can give the slope, and the inner `grad` must keep it."""

    def total(weight, ts):
        def term(t):
            return weight * jaxcd.solve(lambda x: (x - t) ** 2 / 2, 1.0, method=PLAIN).x

        return jnp.sum(scanned(term)(ts))

    close(jax.jit(jax.jacfwd(jax.grad(total), 1))(2.0, np.ones(2)), 1)


def test_a_second_derivative_of_a_trace():
    def last(T):
        method = jaxcd.GradientProjection(jaxcd.Fixed(T), jaxcd.UnitStep())
        fun, box = jaxcd.Quadratic([[2, -1], [-1, 1]]), jaxcd.Box([-1, 0], [1, 0])
        return jaxcd.trace(fun, [1, 0], box, num_steps=3, method=method).x[-1, 0]

    close(jax.jit(jax.grad(jax.grad(last)))(0.25), 12)  # of (1 - 2 T)**3


def test_a_bound_that_pushes_is_active_from_a_hair_away():
    def x(q):
        fun = jaxcd.Quadratic(np.eye(2), q)
        return jaxcd.solve(fun, [1e-30, 1], jaxcd.NonNegative(), method=PLAIN).x

    close(jax.jit(jax.jacfwd(x))(np.array([1.0, -1.0])), [[0, 0], [0, -1]])


def test_the_start_and_the_options_have_no_derivative():
    def x(x0, T, tol):
        method = jaxcd.GradientProjection(jaxcd.Fixed(T), jaxcd.UnitStep())
        return jaxcd.solve(jaxcd.Quadratic([[1.0]], -1.0), x0, method=method, tol=tol).x

    assert jax.grad(x, (0, 1, 2))(3.0, 0.5, 1e-9) == (0, 0, 0)


def test_args_of_every_type_and_traced_integers_in_a_closure():
    @jax.jit
    def loss(table, phase, index, key):
        def fun(x, data, power, label, key):
            assert label == "text"
            noise = jax.random.uniform(key, minval=1.0, maxval=1.0)
            return (x - noise * data["table"][index] ** power - jnp.abs(phase)) ** 2 / 2

        return jaxcd.solve(fun, 0.0, args=({"table": table}, 2, "text", key), method=PLAIN).x

    dtable, dphase = jax.grad(loss, (0, 1))(np.array([1.0, 3.0]), 3 + 4j, 1, jax.random.key(0))
    close(dtable, [0, 6])
    close(dphase, 0.6 - 0.8j)


@pytest.mark.parametrize(
    "method", [jaxcd.GradientProjection(), jaxcd.Greedy(), jaxcd.TaylorNewton(2)], ids=type
)
def test_equal_bounds(method):
    def x(p):
        box = jaxcd.Box([p, -5], [p, 5])
        return jaxcd.solve(jaxcd.Quadratic([[2, 1], [1, 2]]), [0, 0], box, method=method).x

    close(jax.jit(lambda p: jax.jvp(x, (p,), (1.0,)))(2.0), [[2, -1], [1, -0.5]])


@pytest.mark.parametrize("as_rows", [False, True])
def test_infinite_bounds(as_rows):
    def x(lower, upper):
        rows = jaxcd.Polyhedron(np.vstack([np.eye(3), -np.eye(3)]), jnp.append(upper, -lower))
        return jaxcd.project(rows if as_rows else jaxcd.Box(lower, upper), [-3, 5, 2])

    bounds = np.array([-INF, -INF, 0]), np.array([INF, 4, INF])
    (dlower, dupper), value = jax.jit(jax.jacrev(with_value(x), (0, 1), has_aux=True))(*bounds)
    close(value, [-3, 4, 2])
    close(dlower, 0)
    close(dupper, np.diag([0, 1, 0]))


def test_entropy_on_a_ragged_simplex():
    """The gradient is infinite on the boundary, where a masked entry stays."""

    def x(v, heat, mask):
        def fun(x):
            return heat * jnp.sum(xlogy(x, x)) - v @ x

        return jaxcd.solve(fun, np.full(4, 0.25), jaxcd.Simplex(mask=mask)).x

    slopes = jax.jit(jax.jacrev(with_value(x), (0, 1), has_aux=True))
    v = np.log([1, 2, 5, 8])
    for mask in np.array([[1, 1, 1, 0], [1, 1, 1, 1]], bool):
        (dv, dheat), value = slopes(v, 1.0, mask)
        p = mask * np.exp(v) / np.sum(mask * np.exp(v))
        close(value, p)
        close(dv, np.diag(p) - np.outer(p, p))
        close(dheat, -p * (v - p @ v))
        if not mask.all():
            close(dv[:3, 2], np.array([-5, -10, 15]) / 64)


def test_infinite_curvature_at_an_active_bound():
    """With `u = x / unit` and `u[0] = 0`, `u[1]` solves `1.5 t sqrt(u) = 3`."""
    dtype, unit = np.float32, 1e-12

    def u(t):
        def fun(x):
            u = x / unit
            return t * jnp.sum(u**1.5) + 5 * u[0] - 3 * u[1] + t * u[0] * u[1]

        start = np.array([0, unit], dtype)
        method = jaxcd.Jacobi(jaxcd.Fixed(unit**2))
        return jaxcd.solve(fun, start, jaxcd.NonNegative(), method=method).x / unit

    close(jax.jit(jax.jacrev(u))(dtype(2)), [0, -1], 1e3 * np.finfo(dtype).eps)


def test_a_singular_hessian():
    """Two columns are equal and one is zero, so only the fit and the value are unique."""
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(5, 2))[:, [0, 0, 1, 1]] * [1, 1, 1, 0], rng.normal(size=5)

    def outputs(b):
        sol = jaxcd.solve(jaxcd.LeastSquares(A, b), np.zeros(4))
        return sol.value, A @ sol.x, sol.x

    dvalue, dfit, dx = jax.jit(jax.jacrev(outputs))(b)
    hat = A @ np.linalg.pinv(A)
    close(dvalue, b - hat @ b)
    close(dfit, hat, 1e-8)
    close(dx[2], np.linalg.pinv(A)[2], 1e-8)
    assert np.isnan(np.asarray(dx)[[0, 1, 3]]).all()


def member(shared, c, b):
    def fun(x):
        return (x - shared * c) ** 2 / 2

    return jaxcd.solve(fun, 0.0, jaxcd.Box(1, b), method=PLAIN)


BATCH = np.array([3.0, 3, 3, NAN]), np.array([2.0, 0, 5, 5])


def test_a_failed_member_spoils_only_what_uses_it():
    @jax.jit
    def slopes(mask):
        def loss(shared, c, b):
            sol = jax.vmap(member, (None, 0, 0))(shared, c, b)
            return jnp.sum(jnp.where(mask, sol.x, 0)), sol

        return jax.grad(loss, (0, 1, 2), has_aux=True)(1.0, *BATCH)

    (dshared, dc, db), sol = slopes(np.array([True, False, True, False]))
    names = [jaxcd.Status(code).name for code in np.asarray(sol.status)]
    assert names == ["CONVERGED", "INFEASIBLE", "CONVERGED", "NONFINITE"]
    assert_array_equal(sol.x[::2], [2, 3])
    close(dshared, 3)
    close(dc, [0, 0, 1, 0])
    close(db, [1, 0, 0, 0])
    (dshared, _, db), _ = slopes(np.array([True, True, True, False]))
    assert np.isnan(dshared)
    close(db, [1, NAN, 0, 0])


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
def test_a_failed_member_at_second_order(outer):
    def loss(shared, mask):
        sol = jax.vmap(member, (None, 0, 0))(shared, *BATCH)
        return jnp.sum(jnp.where(mask, sol.value, 0))

    bend = jax.jit(outer(jax.grad(loss)))
    close(bend(1.0, np.array([True, False, True, False])), 9)
    assert np.isnan(bend(1.0, np.array([True, True, True, False])))


def test_one_empty_block_makes_a_projection_nan():
    def y(total):
        return jaxcd.project(jaxcd.Simplex(total), [[2.0, 0.0], [1.0, 1.0]])

    slopes = jax.jit(jax.jacrev(with_value(y), has_aux=True))
    close(slopes(np.array([1.0, 1.0]))[0], [[[1, 0], [0, 0]], [[0, 0.5], [0, 0.5]]])
    assert all(np.isnan(part).all() for part in slopes(np.array([1.0, -1.0])))


@pytest.mark.parametrize("structured", [True, False])
def test_the_matrix_free_path(structured):
    """The solution is chosen first, so that its face is known."""
    n, rng = 3000, np.random.default_rng(0)
    Q = scipy.sparse.diags([-1, rng.uniform(2.1, 50, n), -1], [-1, 0, 1], (n, n)).tocsc()
    free, weights = rng.random(n) < 0.7, rng.normal(size=n)
    x = free * rng.uniform(1, 2, n)
    q = ~free * rng.uniform(1, 2, n) - Q @ x

    def loss(q, total):
        fun = jaxcd.Quadratic(Q, q)
        sets = jaxcd.NonNegative() if structured else jaxcd.Simplex(total)
        sol = jaxcd.solve(fun if structured else lambda x: fun(x), x, sets, method=PLAIN, tol=1e-9)
        return weights @ sol.x

    compiled = jax.jit(jax.grad(loss, (0, 1))).lower(q, x.sum()).compile()
    dq, dtotal = compiled(q, x.sum())
    system, rhs = Q[free][:, free], weights[free]
    if not structured:
        ones = np.ones((free.sum(), 1))
        system, rhs = scipy.sparse.bmat([[system, ones], [ones.T, None]], "csc"), np.r_[rhs, 0]
    adjoint = scipy.sparse.linalg.spsolve(system, rhs)
    close(dq[free], -adjoint[: free.sum()])
    close(dq[~free], 0)
    close(dtotal, 0 if structured else adjoint[-1])
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * 200 * n


def test_the_matrix_free_path_checks_its_residual():
    curvature = np.r_[0, np.linspace(1, 2, 2999)]

    def x(q):
        fun = jaxcd.Quadratic(scipy.sparse.diags(curvature), q)
        return jaxcd.solve(fun, np.zeros(3000), method=PLAIN).x

    slope = jax.jit(lambda dq: jax.jvp(x, (np.zeros(3000),), (dq,))[1])
    close(slope(curvature), np.r_[0, -np.ones(2999)])
    assert np.isnan(slope(np.ones(3000))).all()


def test_an_ill_conditioned_hessian_of_middle_size_is_factorised():
    rng, zero = np.random.default_rng(0), np.zeros(520)
    basis = np.linalg.qr(rng.normal(size=(520, 520)))[0]
    Q, weights = basis * np.logspace(0, -8, 520) @ basis.T, rng.normal(size=(2, 520))

    def outputs(q, Q):
        return weights @ jaxcd.solve(jaxcd.Quadratic(Q, q), zero, method=PLAIN).x

    close(jax.jit(jax.jacrev(outputs))(zero, Q) / 1e8, -np.linalg.solve(Q, weights.T).T / 1e8, 1e-7)


def test_the_steps_of_auto_refuse():
    def last(q):
        return jaxcd.trace(jaxcd.Quadratic([[1.0]], q), 0.0, num_steps=1).x[-1]

    with pytest.raises(TypeError, match="Auto cannot be differentiated"):
        jax.eval_shape(jax.grad(last), 1.0)
