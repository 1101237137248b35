"""The matrix-free path."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from rate_reference import OnFace, box_problem, central_difference, radius, tridiagonal

import jaxcd
from jaxcd._linalg.eigen import by_qr
from jaxcd._rates import study
from jaxcd._rates.dense.radius import by_projection
from jaxcd._rates.matrix_free import products

SIDE = 33
LINE = sp.csr_array(tridiagonal(SIDE))
GRID, JACOBI = sp.kronsum(LINE, LINE).tocsr(), np.cos(np.pi / (SIDE + 1))
SECOND = sp.kron(*[sp.diags([1.0, 1], [-1, 1], shape=(SIDE, SIDE))] * 2).tocsr()


def young(jacobi, relaxation):
    return np.abs(np.roots([1, -relaxation * jacobi, relaxation - 1])).max() ** 2


def rate(H, x, method):
    q = (x == 0) - H @ x
    return jaxcd.rate(jaxcd.Quadratic(H, q), x, jaxcd.NonNegative(), method=method)


def test_cyclic_on_grids(monkeypatch):
    """All the matrices store the nine-point pattern, and so share one compilation."""
    monkeypatch.setattr(study, "SPARSE_LIMIT", 10)
    pattern = np.argwhere((GRID + SECOND).toarray())

    def cyclic(H, x, relaxation=1.0):
        stored = BCOO((H.toarray()[tuple(pattern.T)], pattern), shape=H.shape)
        fun = jaxcd.Quadratic(stored, (x == 0) - H @ x)
        return jaxcd.rate(fun, x, jaxcd.Box(0), method=jaxcd.Cyclic(jaxcd.Newton(relaxation)))

    ones = np.ones(SIDE**2)
    for relaxation in (0.7, 1.0, 1.7, 2 / (1 + np.sin(np.pi / (SIDE + 1))), 1.9):
        r = cyclic(GRID, ones, relaxation)
        assert r.valid and r.iterate == pytest.approx(young(JACOBI, relaxation), abs=1e-5)
    r = cyclic(GRID + 16 * sp.eye(SIDE**2), ones)
    assert r.valid and r.iterate == pytest.approx((JACOBI / 5) ** 2, abs=1e-8)

    # An obstacle leaves an irregular face, and the diagonal couplings spoil the ordering.
    x = 1.0 * (np.hypot(*np.mgrid[:SIDE, :SIDE] - 9.7).ravel() < 9)
    for H in (GRID, GRID + 2 * sp.eye(SIDE**2) - SECOND / 2):
        r, part = cyclic(H, x, 1.3), H.toarray()[x > 0][:, x > 0]
        S = np.eye(len(part)) - np.linalg.solve(
            np.tril(part, -1) + np.diag(np.diag(part)) / 1.3, part
        )
        assert r.valid and r.dimension == len(part)
        assert r.iterate == pytest.approx(radius(S), abs=1e-8)
        assert r.one_step == pytest.approx(radius(np.linalg.solve(part, S.T @ part @ S)), abs=1e-8)
        assert_allclose(S @ r.mode[x > 0], r.iterate * r.mode[x > 0], atol=1e-4)

    r = cyclic(GRID - sp.diags(GRID.sum(axis=1)), ones)
    assert r.valid and r.singular and r.iterate == 1 and 0.99 < r.transverse < 0.999
    assert not cyclic(GRID + 60 * sp.eye(SIDE**2) - SECOND / 2, ones).trusted
    assert not cyclic(GRID * np.nan, ones).valid
    r = cyclic(GRID, 0 * ones)
    assert r.valid and r.iterate == 0


def test_jacobi_on_a_grid_with_its_slope():
    def figures(relaxation):
        r = rate(GRID, np.ones(SIDE**2), jaxcd.Jacobi(jaxcd.Newton(relaxation), jaxcd.UnitStep()))
        return r.iterate, r.valid

    run = jax.jit(jax.value_and_grad(figures, has_aux=True))
    for relaxation, end in [(0.9, 1 - JACOBI), (1.1, 1 + JACOBI)]:
        (iterate, valid), slope = run(relaxation)
        assert valid and iterate == pytest.approx(abs(1 - relaxation * end), abs=1e-9)
        assert slope == pytest.approx(np.sign(relaxation - 1) * end, rel=1e-6)


def test_sweep_on_simplices_without_a_stored_hessian(monkeypatch):
    monkeypatch.setattr(study, "DENSE_LIMIT", 10)
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((20, 15)), rng.dirichlet(np.ones(3), 5)
    order, along = [3, 1, 0, 4, 2], rng.standard_normal((20, 15))

    def figures(t):
        fun = jaxcd.LeastSquares(A + t * along, A @ x.ravel())
        r = jaxcd.rate(fun, x, jaxcd.Simplex(), method=jaxcd.Cyclic(jaxcd.Newton(1.2), order=order))
        return r.iterate, r.trusted

    def reference(t):
        H, blocks = (A + t * along).T @ (A + t * along), np.arange(15).reshape(5, 3)
        return radius(OnFace(H, blocks, np.ones((5, 1, 3)), relaxation=1.2).sweep(order))

    (iterate, trusted), slope = jax.jit(jax.value_and_grad(figures, has_aux=True))(0.0)
    assert trusted and iterate == pytest.approx(reference(0), abs=1e-8)
    assert slope == pytest.approx(central_difference(reference), rel=1e-5)


def test_random_draws_give_the_worst_draw_as_a_bound(monkeypatch):
    monkeypatch.setattr(study, "DENSE_LIMIT", 10)
    rng = np.random.default_rng(1)
    (H, _, x), p = box_problem(rng, 14, 3), rng.uniform(1, 2, 14)
    r = rate(H, x, jaxcd.Randomized(probabilities=p))
    mean, exact, worst = OnFace.of_box(H, x).draws(p) ** 14
    assert r.valid and r.is_bound and r.objective > exact
    assert_allclose([r.iterate, r.objective], [mean, worst], atol=1e-9)


def test_a_search_that_runs_out_of_its_budget_is_not_trusted(monkeypatch, capsys):
    monkeypatch.setattr(products, "_BUDGET", 1)
    H = sp.csr_array(tridiagonal(1500))
    fun, x = jaxcd.Quadratic(H, -H @ np.ones(1500)), np.ones(1500)
    r = jaxcd.rate(fun, x, method=jaxcd.Jacobi(), progress=True)
    assert not r.trusted and r.iterate == pytest.approx(np.cos(np.pi / 1501), abs=1e-3)
    assert "eigenvalue search" in capsys.readouterr().err


def test_eigenvalues_without_lapack():
    rng, solve = np.random.default_rng(0), jax.jit(by_qr)
    for matrix in (rng.standard_normal((12, 12)), np.roll(np.eye(12), 1, axis=0)):
        values, vectors = map(np.asarray, solve(matrix))
        gaps = np.abs(values[:, None] - np.linalg.eigvals(matrix))
        assert gaps.min(axis=0).max() < 1e-12
        assert_allclose(matrix @ vectors, vectors * values, atol=1e-12)
    for n in (5, 60):
        matrix = rng.standard_normal((n, n))
        assert abs(jax.jit(by_projection)(matrix)) == pytest.approx(radius(matrix), abs=1e-11)
