"""Kinks, sparse rows, doubtful constraints, and faces that are much smaller than the problem."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from rate_reference import OnFace, definite, radius, tridiagonal

import jaxcd


def test_a_step_that_lands_on_the_minimiser_does_not_make_the_point_optimal():
    assert not jaxcd.rate(lambda x: x @ x, np.ones(2)).optimal
    assert jaxcd.rate(lambda x: x @ x, np.zeros(2)).valid
    assert not jaxcd.rate(lambda x: x @ x, np.array([1e-3, 0])).optimal


def test_a_lasso_against_its_runs():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, 100)) + 0.7 * rng.standard_normal((40, 1))
    fun, penalty = jaxcd.LeastSquares(A, rng.standard_normal(40)), jaxcd.L1(3.0)
    run = jaxcd.trace(fun, np.zeros(100), penalty, num_steps=1500, method=jaxcd.Cyclic())
    x = np.asarray(run.x[-1])
    r = jaxcd.rate(fun, x, penalty)
    assert r.valid and int(r.dimension) == np.count_nonzero(x) < 40 and x.min() < 0 < x.max()
    assert r.iterate == pytest.approx(radius(OnFace.of_box(A.T @ A, x).sweep()), abs=1e-9)
    assert_allclose(1 - run.observed_rate(), 1 - r.iterate, rtol=0.03)
    assert not jaxcd.rate(fun, x, jaxcd.L1(3.3)).optimal


def test_the_local_model_of_kinks_and_priced_sparse_rows():
    """One entry and one row lie on their kinks, one row is broken, and one has slack."""
    H, x = definite(np.random.default_rng(1), 7), np.array([2.0, 0, -1, 1, 2, 3, 4])
    C = np.array([[1.0, 1, 0, 0], [0, 1, -1, 0], [0, 0, 1, 1]])
    rows = jaxcd.Polyhedron(sp.csr_array(C), C @ x[3:] + [0, -1, 1], price=2.0)
    slopes = np.r_[1, -0.7, -1, C.T @ [1.6, 2, 0]]
    fun = jaxcd.Quadratic(H, -slopes - H @ x)
    model = jaxcd.local_model(fun, (x[:3], x[3:]), (jaxcd.L1(1.0), rows))
    face = OnFace(H, [[0], [1], [2], [3, 4, 5, 6]], [[], np.ones((1, 1)), [], C[:1]])
    assert model.rate.valid and model.dimension == 5
    assert_allclose([model.rate.iterate, model.margin], [radius(face.sweep()), 0.3], atol=1e-9)
    assert_allclose(model.multipliers[1].inequality, [1.6, 2, 0], atol=1e-9)
    assert_allclose(model.multipliers[0].upper - model.multipliers[0].lower, slopes[:3])
    assert model.active[1].inequality.tolist() == [True, False, False]
    assert model.active[0].lower.tolist() == model.active[0].upper.tolist() == [False, True, False]


def test_sparse_rows_beyond_the_dense_limit():
    """Monotone weighted smoothing. The face has one direction for each run of equal entries."""
    n, rng = 2400, np.random.default_rng(2)
    x, weights, tied = np.arange(n) // 3 * 1.0, rng.uniform(1, 3, n), np.arange(1, n) % 3 > 0
    weights[:3], weights[3:6] = 0.5, 3.5
    C = sp.diags_array([1.0, -1], offsets=[0, 1], shape=(n - 1, n)).tocsr()
    fun = jaxcd.Quadratic(sp.diags_array(weights).tocsr(), -weights * x - C.T @ (1.0 * tied))
    method = jaxcd.GradientProjection(jaxcd.Fixed(0.4))
    r = jaxcd.rate(fun, x, jaxcd.Polyhedron(C, np.zeros(n - 1)), method=method)
    assert r.valid and r.dimension == n // 3 and r.iterate == pytest.approx(0.8, abs=1e-8)


def test_doubtful_bounds_held_and_released():
    H, box = tridiagonal(3), jaxcd.Box(0.0)
    for last in (0, 1e-15, 1e-5):
        x = np.array([1.0, 1, last])
        r = jaxcd.rate(jaxcd.Quadratic(H, -H @ [1.0, 1, 0]), x, box)
        assert r.optimal and not r.valid and r.doubtful == 1 and not r.depends_on_minimiser
        assert_allclose([r.held, r.released], [0.25, 0.5])
    assert "estimates" in repr(r)
    r = jaxcd.rate(jaxcd.Quadratic(H, [0, 0, 1] - H @ [1.0, 1, 0]), np.array([1.0, 1, 0]), box)
    assert r.valid and r.held == r.released == r.iterate and r.doubtful == 0 and not r.notes()


def test_doubts_in_a_batch_of_simplices():
    """The second member has a zero without a multiplier, beside one that has."""
    H, x = definite(np.random.default_rng(3), 6), np.array([[0.5, 0.5, 0], [0.4, 0.6, 0]])
    qs = np.array([[7, 7, 8, 3, 3, 5], [7, 7, 7, 3, 3, 5.0]]) - H @ x.ravel()

    def figures(q):
        r = jaxcd.rate(jaxcd.Quadratic(H, q), x, jaxcd.Simplex())
        return r.held, r.released, r.doubtful

    both, blocks = np.array([[1.0, 1, 1], [0, 0, 1]]), np.arange(6).reshape(2, 3)
    held, released = (
        radius(OnFace(H, blocks, [first, both]).sweep()) for first in (both, both[:1])
    )
    assert_allclose(jax.jit(jax.vmap(figures))(qs), [[held, held], [held, released], [0, 1]])


@pytest.mark.slow
def test_sioux_falls_at_the_limit_of_the_method(reference_data):
    from benchmarks.real_rates import traffic

    fun, start, routes, _ = traffic()
    method = jaxcd.Cyclic(jaxcd.Newton(1.6))
    run = jaxcd.trace(fun, start, routes, method=method, num_steps=120)
    r = jaxcd.rate(fun, run.x[-1], routes, method=method)
    assert r.trusted and r.singular and r.depends_on_minimiser and r.doubtful > 0
    assert_allclose(1 - r.transverse, 1 - run.observed_rate(), rtol=0.1)
