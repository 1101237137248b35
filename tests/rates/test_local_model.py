"""The face, the multipliers and the matrices of `local_model`."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rate_reference import OnFace, definite, radius
from scipy.optimize import linprog

import jaxcd


def test_iteration_matrix_is_the_step_that_the_solver_takes():
    rng = np.random.default_rng(0)
    H, x = definite(rng, 8), np.array([[0.2, 0, 0.5, 0.3], [0.1, 0.2, 0.3, 0.4]])
    q = np.array([2.0, 2.5, 2, 2, -1, -1, -1, -1]) - H @ x.ravel() - np.exp(x.ravel())

    def fun(x):
        return x.ravel() @ (H @ x.ravel() / 2 + q) + jnp.sum(jnp.exp(x))

    method = jaxcd.Cyclic(jaxcd.Fixed(rng.uniform(0.1, 0.3, (2, 4))), order=[1, 0])
    model = jaxcd.local_model(fun, x + 1e-9, jaxcd.Simplex(), method=method)
    assert model.rate.valid and model.dimension == 5 and "margin" in repr(model)
    assert model.block.tolist() == [1, 1, 1, 0, 0, -1, -1, -1]
    assert np.array_equal(model.active.lower, x == 0) and not model.active.upper.any()
    assert_allclose(model.margin, 0.5, atol=1e-7)
    assert_allclose(model.multipliers.equality, [-2, 1], atol=1e-7)

    E, hessian = np.asarray(model.basis), H + np.diag(np.exp(x.ravel()))
    metric = np.diag(1 / method.scaling.T.ravel())
    assert_allclose(E.T @ E, np.diag(np.arange(8) < 5), atol=1e-14)
    assert_allclose(model.hessian, E.T @ hessian @ E, atol=1e-7)
    assert_allclose(model.scaling, np.linalg.pinv(E.T @ metric @ E), atol=1e-13)
    assert_allclose(radius(model.iteration), model.rate.iterate, atol=1e-12)

    error = 1e-5 * E @ rng.standard_normal(8)
    run = jaxcd.trace(fun, x + error.reshape(2, 4), jaxcd.Simplex(), method=method, num_steps=1)
    assert_allclose((run.x[1] - x).ravel(), model.full_iteration @ error, atol=1e-9)
    mode = model.mode.ravel()
    assert_allclose(model.full_iteration @ mode, model.rate.iterate * mode, atol=1e-9)
    assert not jaxcd.local_model(fun, x * 0 + 0.25, jaxcd.Simplex(), method=method).rate.valid


def best_margin(normals, g):
    """The largest least multiplier, by linear programming."""
    k = len(normals)
    below, balance = np.c_[-np.eye(k), np.ones(k)], np.c_[normals.T, np.zeros(len(g))]
    return -linprog(-np.eye(k + 1)[k], below, np.zeros(k), balance, -g, bounds=(None, None)).fun


def test_dependent_rows_and_a_hessian_that_is_singular_off_the_face():
    rng = np.random.default_rng(1)
    root = rng.standard_normal((5, 8))
    H, x = root.T @ root, rng.standard_normal((2, 4))
    turn = np.linalg.qr(rng.standard_normal((4, 4)))[0]
    # Three rows meet in a plane, and the middle one is a mixture of the others.
    A = np.array([[1.0, 0, 0, 0], [1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]]) @ turn
    polyhedron = jaxcd.Polyhedron(A, x @ A.T + np.array([0, 0, 0, 1.0]))
    expected = radius(OnFace(H, np.arange(8).reshape(2, 4), [A[:3]] * 2).sweep())

    # The least-norm multipliers of the first case have a negative entry.
    for pull, strict in [((1, 0.1), True), ((2, 2), True), ((1, 1e-7), True), ((1, 0), False)]:
        g = -np.array([pull, (3, 4)]) @ turn[:2]
        fun = jaxcd.Quadratic(H, g.ravel() - H @ x.ravel())
        for noise in (0, 1e-9):
            model = jaxcd.local_model(fun, x + noise * rng.standard_normal((2, 4)), polyhedron)
            assert model.rate.optimal and model.rate.valid == strict and not model.rate.singular
            if not strict:
                assert model.margin == 0
                continue
            assert model.active.inequality.tolist() == [[True, True, True, False]] * 2
            assert model.margin == pytest.approx(min(best_margin(A[:3], v) for v in g), rel=1e-5)
            assert_allclose(model.multipliers.inequality @ A, -g, atol=1e-10)
            assert np.min(model.multipliers.inequality[:, :3]) >= model.margin - 1e-12
            assert model.rate.iterate == pytest.approx(expected, abs=1e-9)

    empty = jaxcd.Polyhedron(np.r_[A[:3], -A[:1]], -np.ones((2, 4)))
    assert not jaxcd.local_model(fun, x, empty).rate.valid


def test_size_limit():
    with pytest.raises(ValueError, match="`local_model` needs a dense matrix"):
        jaxcd.local_model(lambda x: x @ x, np.zeros(3000))
