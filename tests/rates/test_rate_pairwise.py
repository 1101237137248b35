"""The rates of `Pairwise`, against every pair's matrix and against runs."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from rate_reference import central_difference, definite, radius
from scipy.linalg import null_space

import jaxcd

rng = np.random.default_rng(0)
H, ROW = definite(rng, 6), np.array([1.0, -2, 0, 0, 3, 0])
BEST = np.array([1.0, 2, 1, 3, 0, 0])
FUN = jaxcd.Quadratic(H, (BEST == 0) + 0.5 * ROW - H @ BEST)
SECTION = jaxcd.BoxSection(ROW, ROW @ BEST, 0.0)


def moments(H, metric, normals, blocks):
    """A step's matrices of the mean and of the second moment. A block is (entries, is paired)."""
    E, eye = null_space(normals), np.eye(len(H))
    mean, second = np.eye(E.shape[1]), np.eye(E.shape[1] ** 2)
    for entries, paired in blocks:
        steps = []
        for moved in itertools.combinations(entries, 2) if paired else [entries]:
            Z = null_space(np.r_[normals, np.delete(eye, moved, axis=0)])
            steps.append(E.T @ (eye - Z @ np.linalg.pinv(Z.T @ metric @ Z, 1e-12) @ Z.T @ H) @ E)
        for _ in range(len(entries) if paired else 1):
            mean = np.mean(steps, axis=0) @ mean
            second = np.mean([np.kron(G, G) for G in steps], axis=0) @ second
    return mean, second, E


def on_section(H, relaxation):
    return moments(H, H / relaxation, np.r_[[ROW], np.eye(6)[4:]], [(range(6), True)])


def test_one_section_with_entries_outside_its_equation():
    for relaxation in (1.0, 1.6):
        r = jaxcd.rate(FUN, BEST, SECTION, method=jaxcd.Pairwise(jaxcd.Newton(relaxation)))
        mean, second, _ = on_section(H, relaxation)
        assert r.valid and r.dimension == 3 and not r.one_block
        assert_allclose([r.iterate, r.objective], [radius(mean), radius(second)], atol=1e-9)
        assert r.objective <= r.one_step < 1
    assert not jaxcd.rate(FUN, BEST, SECTION, method=jaxcd.Pairwise(jaxcd.Newton(2.0))).unit_steps

    # Entries 2 and 3 count only through their sum, so that a move on both has a flat direction.
    fold = np.eye(6)
    fold[2, 3], fold[3, 3] = 1, 0
    flat = fold.T @ H @ fold
    fun = jaxcd.Quadratic(flat, (BEST == 0) - flat @ BEST)
    r = jaxcd.rate(fun, BEST, SECTION, method=jaxcd.Pairwise(jaxcd.Newton(1.0)))
    values = np.sort(np.abs(np.linalg.eigvals(on_section(flat, 1.0)[0])))
    assert r.valid and r.singular and abs(r.transverse - values[-2]) < 1e-9


def test_one_block_says_why_its_rate_is_zero():
    r = jaxcd.rate(FUN, BEST, SECTION)
    assert r.valid and r.iterate < 1e-12 and r.one_block and "Pairwise()" in repr(r)


def test_runs_of_pairs_show_both_rates():
    method = jaxcd.Pairwise()
    model = jaxcd.local_model(FUN, BEST, SECTION, method=method)
    start = BEST + 0.01 * np.asarray(model.mode)

    def errors(key):
        return jaxcd.trace(FUN, start, SECTION, num_steps=6, method=method, key=key).x - BEST[None]

    runs = np.asarray(jax.jit(jax.vmap(errors))(jax.random.split(jax.random.key(0), 40_000)))
    for expected in (model.rate.iterate * runs[0, 0], model.full_iteration @ runs[0, 0]):
        assert_allclose(runs[:, 1].mean(axis=0), expected, atol=1e-4)
    means = np.einsum("rki,ij,rkj->rk", runs, H, runs).reshape(20, -1, 7).mean(axis=1)
    observed = (means[:, 6] / means[:, 3]) ** (1 / 3)
    assert abs(model.rate.objective - observed.mean()) < 4 * observed.std(ddof=1) / 20**0.5 < 0.03


def test_simplices_in_turn_beside_a_free_entry():
    H, T = definite(rng, 9), rng.uniform(0.2, 0.5, 9)
    x = np.array([0.2, 0.3, 0.1, 0.4, 0.5, 0, 0.2, 0.3, 1])
    fun, parts = jaxcd.Quadratic(H, (x == 0) - H @ x), (x[:8].reshape(2, 4), x[8:])
    r = jaxcd.rate(fun, parts, (jaxcd.Simplex(), None), method=jaxcd.Pairwise(jaxcd.Fixed(T)))
    normals = np.r_[np.kron(np.eye(2, 3), np.ones(4))[:, :9], np.eye(9)[5:6]]
    blocks = [(range(4), True), (range(4, 8), True), ([8], False)]
    mean, second, _ = moments(H, np.diag(1 / T), normals, blocks)
    assert r.valid and r.objective <= r.one_step
    assert_allclose([r.iterate, r.objective], [radius(mean), radius(second)], atol=1e-8)


def test_slopes_of_pairs():
    along = definite(rng, 6)

    def figures(t):
        fun = jaxcd.Quadratic(H + t * along, FUN.q)
        r = jaxcd.rate(fun, BEST, SECTION, method=jaxcd.Pairwise(jaxcd.Newton(1.2 + t)))
        return jnp.stack([r.iterate, r.objective])

    def reference(t):
        return np.array([radius(M) for M in on_section(H + t * along, 1.2 + t)[:2]])

    assert_allclose(jax.jit(jax.jacrev(figures))(0.0), central_difference(reference), rtol=1e-5)
