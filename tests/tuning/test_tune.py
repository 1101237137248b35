"""`tune` against closed forms, searches in NumPy and real solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose

import jaxcd

N = 6
ONES, SET = np.ones(N), jaxcd.NonNegative()
CHAIN = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
CORRELATED = 0.1 * np.eye(N) + 0.9
UNIFORM = jaxcd.Randomized(probabilities=ONES)


def problem(H, x=ONES):
    """`x` is the minimiser, with multiplier 1 on its zeros."""
    return jaxcd.Quadratic(H, 1.0 * (x == 0) - H @ x), x, SET


def young(n):
    return 2 / (1 + np.sin(np.pi / (n + 1)))


def random_hessian(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(N + 1, N)) * np.exp(rng.normal(size=N))
    return A.T @ A


def sweep_rate(H, relaxation):
    lower = np.diag(np.diag(H)) / relaxation + np.tril(H, -1)
    return np.abs(np.linalg.eigvals(np.eye(len(H)) - np.linalg.solve(lower, H))).max()


def draw_rate(H, p):
    """The factor of the expected objective over a pass, from the Kronecker matrix."""
    steps = [np.eye(len(H)) - np.outer(e, e) @ H / (e @ H @ e) for e in np.eye(len(H))]
    mean = sum(share * np.kron(G, G) for share, G in zip(p, steps, strict=True))
    return np.abs(np.linalg.eigvals(mean)).max() ** len(H)


@pytest.mark.parametrize("given", [1.0, 0.01, 1.99, 3.0])
@pytest.mark.parametrize("free", [6, 4])
def test_youngs_relaxation_on_the_face(given, free):
    data = problem(CHAIN, 1.0 * (np.arange(N) < free))
    method = jaxcd.tune(*data, method=jaxcd.Cyclic(jaxcd.Newton(given)))
    rate = jaxcd.rate(*data, method=method)
    assert rate.valid
    assert_allclose(method.scaling.relaxation, young(free), atol=1e-5)
    assert_allclose(rate.iterate, young(free) - 1, atol=1e-5)


def test_a_solve_gets_faster():
    fun, x, _ = problem(CHAIN)
    methods = jaxcd.Cyclic(), jaxcd.tune(fun, x, SET)
    before, after = (jaxcd.solve(fun, 0 * x, SET, method=method) for method in methods)
    assert_allclose(after.x, x, atol=1e-10)
    assert after.success and 3 * after.num_steps < before.num_steps


@pytest.mark.parametrize("H", [CORRELATED, *map(random_hessian, range(4))])
def test_no_relaxation_on_a_grid_is_better(H):
    found = float(jaxcd.tune(*problem(H)).scaling.relaxation)
    assert sweep_rate(H, found) <= min(sweep_rate(H, w) for w in np.arange(1, 199) / 100) + 1e-6


def test_the_best_relaxation_is_kept():
    given = jaxcd.Cyclic(jaxcd.Newton(young(N) + 1e-9))
    assert jaxcd.tune(*problem(CHAIN), method=given).scaling.relaxation == young(N) + 1e-9


@pytest.mark.parametrize("t", [1e-7, 0.3, 1e5])
def test_the_best_constant_step(t):
    given = jaxcd.GradientProjection(jaxcd.Fixed(t), jaxcd.UnitStep())
    H = CHAIN + np.diag(np.arange(N))
    values = np.linalg.eigvalsh(H)
    found = jaxcd.tune(*problem(H), method=given)
    assert_allclose(found.scaling.T, 2 / (values[0] + values[-1]), rtol=1e-5)


@pytest.mark.parametrize("sigma", [1e-3, 0.4])
def test_refused_unit_steps_are_shortened(sigma):
    """The eigenvalues are 0.1 and 5.5, and a large `sigma` forbids the best relaxation."""
    given = jaxcd.Jacobi(step=jaxcd.Armijo(sigma))
    assert not jaxcd.rate(*problem(CORRELATED), method=given).unit_steps
    method = jaxcd.tune(*problem(CORRELATED), method=given)
    assert jaxcd.rate(*problem(CORRELATED), method=method).valid
    assert_allclose(method.scaling.relaxation, min(2 / 5.6, 2 * (1 - sigma) / 5.5), rtol=2e-3)


def test_a_batch_under_jit_in_float32_with_bad_members():
    xs = 1.0 * (np.arange(N) < np.array([6, 3, 0, 6, 6, 4])[:, None])
    qs = (xs == 0) - xs @ CHAIN
    qs[3, 0] += 1  # not the minimiser
    qs[4, 0] = np.nan
    qs[5, 4] -= 1  # no multiplier

    def relaxation(q, x):
        return jaxcd.tune(jaxcd.Quadratic(CHAIN, q), x, SET).scaling.relaxation

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(relaxation))(qs, xs)
    assert_allclose(found[:2], [young(6), young(3)], atol=1e-3)
    assert np.all(np.asarray(found[2:5]) == 1)
    assert_allclose(found[5], young(5), atol=1e-3)  # for the slower face, with that bound released


def test_the_tuned_numbers_are_constants_to_a_derivative():
    def relaxation(t):
        return jaxcd.tune(*problem(t * CHAIN)).scaling.relaxation

    assert_allclose(jax.jvp(relaxation, (2.0,), (1.0,)), [young(N), 0], atol=1e-5)


def test_the_best_probabilities():
    H = CHAIN * np.outer(np.arange(1, N + 1), np.arange(1, N + 1)) + np.diag([9, 9, 9, 0, 0, 0])
    p = np.asarray(jaxcd.tune(*problem(H), method=UNIFORM).probabilities)
    best = scipy.optimize.minimize(lambda z: draw_rate(H, np.exp(z) / np.exp(z).sum()), 0 * ONES)
    assert_allclose(p.sum(), 1)
    assert_allclose(1 - draw_rate(H, p), 1 - best.fun, rtol=0.01)
    assert 1 - draw_rate(H, p) > 1.1 * (1 - draw_rate(H, ONES / N))


def test_blocks_at_rest_are_still_drawn():
    data = problem(CHAIN, 1.0 * (np.arange(N) < 3))
    p = np.asarray(jaxcd.tune(*data, method=UNIFORM).probabilities)
    # A draw of a block at rest changes nothing, so it only dilutes the others.
    share = p[:3].sum()
    on_face = (1 - share + share * draw_rate(CHAIN[:3, :3], p[:3] / share) ** (1 / 3)) ** N
    assert share > 3 / N
    assert_allclose((1 - p[3:]) ** N, on_face, rtol=0.02)


@pytest.mark.slow
def test_many_probabilities_favour_the_coupled_pair():
    H = np.eye(130)
    H[0, 1] = H[1, 0] = 0.99
    p = jaxcd.tune(jaxcd.Quadratic(H, -H.sum(1)), np.ones(130), method=jaxcd.Randomized())
    # The mean's error falls like 0.01 p in the pair and like p elsewhere. At best these are equal.
    assert_allclose(p.probabilities[:2], 100 / (200 + 128), rtol=0.1)


def test_random_steps_that_are_too_long_are_shortened():
    given = jaxcd.Randomized(jaxcd.Newton(2.5), probabilities=ONES)
    assert_allclose(jaxcd.tune(*problem(CHAIN), method=given).scaling.relaxation, 1, atol=2e-3)


@pytest.mark.parametrize("x", [2 * ONES, np.nan * ONES])
def test_probabilities_are_kept_away_from_a_minimiser(x):
    given = jaxcd.Randomized(probabilities=np.arange(1.0, N + 1))
    method = jaxcd.tune(problem(CHAIN)[0], x, SET, method=given)
    assert_allclose(method.probabilities, np.arange(1, N + 1) / 21)
    assert method.scaling.relaxation == 1


def test_without_dense_matrices():
    n = 1100
    H = scipy.sparse.diags([-1.0, 2.05, -1.0], [-1, 0, 1], (n, n), "csr")
    method = jaxcd.tune(jaxcd.Quadratic(H, -(H @ np.ones(n))), np.ones(n))
    jacobi = 2 * np.cos(np.pi / (n + 1)) / 2.05
    assert_allclose(method.scaling.relaxation, 2 / (1 + np.sqrt(1 - jacobi**2)), atol=0.01)


@pytest.mark.parametrize(
    "method", [jaxcd.Greedy(), jaxcd.TaylorNewton(2), jaxcd.Cyclic(lambda x: jnp.ones_like(x))]
)
def test_a_method_with_nothing_to_tune_comes_back(method):
    assert jaxcd.tune(*problem(CHAIN), method=method) is method


def test_auto_is_refused():
    with pytest.raises(TypeError, match="`method`: Auto has no rate"):
        jaxcd.tune(*problem(CHAIN), method=jaxcd.Auto())
