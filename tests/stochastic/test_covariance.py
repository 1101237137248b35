"""`stochastic.covariance`, against closed forms, NumPy, and runs over many keys."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxcd
from examples import newsvendor_stochastic
from jaxcd.stochastic import covariance, minimize, schedule

H = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
Q = np.array([-1.0, -1, 2])
BEST = np.array([1.0, 1, 0])
SET = jaxcd.Box(0, np.inf)
# Their mean is exactly 0 and their covariance exactly the identity.
WHITE = np.tile(list(itertools.product([-1.0, 1], repeat=3)), (10, 1))
RANDOM = jaxcd.Randomized(jaxcd.Newton(1.3), probabilities=[0.5, 0.3, 0.2])


def loss(x, w):
    return x @ H @ x / 2 + (Q + w) @ x


def padded(matrix):
    return np.pad(matrix, (0, 1))


def test_the_worked_example():
    cov = covariance(loss, BEST, SET, samples=WHITE)
    np.testing.assert_allclose(cov.estimator, padded([[5, 4], [4, 5]]) / 9, atol=1e-14)
    np.testing.assert_allclose(cov.iterate, padded([[2, 1], [1, 2]]) / 6, atol=1e-14)
    np.testing.assert_allclose(cov.A, padded([[0, 0.5], [0, 0.25]]), atol=1e-15)
    np.testing.assert_allclose(cov.B, padded([[1, -0.5], [0, 0.75]]), atol=1e-15)
    np.testing.assert_allclose(cov.standard_errors(5), [1 / 3, 1 / 3, 0])
    np.testing.assert_allclose(cov.standard_errors(3, iterate=True), [1 / 3, 1 / 3, 0])
    assert cov.valid


def test_random_draws_against_every_sequence_of_them():
    face = H[:2, :2]
    draws = [np.eye(2) - np.diag(mask) @ face * 1.3 / 2 for mask in ([1, 0], [0, 1], [0, 0])]
    sigma, mean, spread, source = np.linalg.inv(face @ face), 0, 0, 0
    for blocks in itertools.product(range(3), repeat=3):
        chance = np.prod(RANDOM.probabilities[list(blocks)])
        M = np.linalg.multi_dot([draws[i] for i in blocks])
        mean, spread = mean + chance * M, spread + chance * np.kron(M, M)
        source += chance * (np.eye(2) - M) @ sigma @ (np.eye(2) - M).T
    expected = np.linalg.solve(np.eye(4) - spread, source.ravel()).reshape(2, 2)
    cov = covariance(loss, BEST, SET, samples=WHITE, method=RANDOM)
    np.testing.assert_allclose(cov.iterate, padded(expected), atol=1e-11)
    np.testing.assert_allclose(cov.A, padded(mean), atol=1e-14)


@pytest.mark.parametrize("method", [jaxcd.Cyclic(), RANDOM], ids=["cyclic", "randomized"])
def test_runs_scatter_as_predicted_and_intervals_cover(method):
    runs, size = 2000, 32
    sample = functools.partial(jax.random.normal, shape=(3,))
    options = {"sample": sample, "sample_size": size, "num_steps": 8, "method": method}
    keys = jax.random.split(jax.random.key(0), runs)
    errors = (
        jax.vmap(lambda key: minimize(loss, BEST, SET, key=key, **options).x)(keys) - BEST[None]
    )
    errors, cov = np.asarray(errors), covariance(loss, BEST, SET, samples=WHITE, method=method)
    noise = np.sqrt(2 / runs) * np.max(cov.iterate)
    np.testing.assert_allclose(size * errors.T @ errors / runs, cov.iterate, atol=4 * noise)
    covered = np.abs(errors) <= 1.96 * np.asarray(cov.standard_errors(size, iterate=True))
    np.testing.assert_allclose(covered.mean(axis=0)[:2], 0.95, atol=4 * np.sqrt(0.05 * 0.95 / runs))


def test_intervals_from_the_samples_themselves_cover():
    runs = 1000
    samples = np.random.default_rng(0).normal(size=(runs, 80, 3))
    estimates = np.pad(
        -np.linalg.solve(H[:2, :2], (Q + samples.mean(axis=1))[:, :2].T).T, [(0, 0), (0, 1)]
    )
    cov = jax.vmap(lambda x, w: covariance(loss, x, SET, samples=w))(estimates, samples)
    covered = np.abs(estimates - BEST) <= 1.96 * np.asarray(cov.standard_errors(80))
    np.testing.assert_allclose(covered.mean(axis=0)[:2], 0.95, atol=4 * np.sqrt(0.05 * 0.95 / runs))
    assert cov.valid.all()


def test_a_simplex_in_a_float32_pytree_against_numpy():
    rng = np.random.default_rng(1)
    rows, best = rng.normal(size=(500, 5)), np.array([0.5, 0.3, 0.2, 0, -2])
    hessian, noise = rows.T @ rows / 500, rng.normal(size=(500, 5)) * [0.1, 1, 0.3, 0.5, 2]
    # The large common part is normal to the simplex, and must neither matter nor blur the margin.
    noise += 500 * rng.normal(size=(500, 1)) * [1, 1, 1, 1, 0]
    linear = noise - noise.mean(axis=0) - hessian @ best + [7, 7, 7, 7.3, 0]
    grads = rows * (rows @ best)[:, None] + linear

    def cost(x, w):
        flat = jnp.append(x["mix"], x["shift"])
        return (w[0] @ flat) ** 2 / 2 + w[1] @ flat

    x = {"mix": np.float32(best[:4]), "shift": np.float32(best[4])}
    cov = covariance(
        cost,
        x,
        {"mix": jaxcd.Simplex(), "shift": None},
        samples=(np.float32(rows), np.float32(linear)),
        method=jaxcd.Jacobi(jaxcd.Fixed(0.4)),
        chunk_size=128,
    )
    E = scipy.linalg.null_space([[1, 1, 1, 1, 0], [0, 0, 0, 1, 0]])
    G, B = E @ np.linalg.inv(E.T @ hessian @ E) @ E.T, 0.4 * E @ E.T @ hessian @ E @ E.T
    sigma = G @ np.cov(grads.T, bias=True) @ G
    P = scipy.linalg.solve_discrete_lyapunov(E @ E.T - B, B @ sigma @ B.T)
    for ours, theirs in [(cov.estimator, sigma), (cov.iterate, P), (cov.B, B)]:
        np.testing.assert_allclose(ours, np.float32(theirs), atol=1e-4, strict=True)
    np.testing.assert_allclose(cov.standard_errors(1)["shift"], np.sqrt(sigma[4, 4]), rtol=1e-5)
    assert cov.valid


def test_a_kink_holds_an_entry_as_a_bound_does():
    cov = covariance(loss, BEST, jaxcd.L1(2.0), samples=WHITE - [2, 2, 0.5])
    np.testing.assert_allclose(cov.estimator, padded([[5, 4], [4, 5]]) / 9, atol=1e-14)
    assert cov.valid


def test_broken_assumptions_are_flagged():
    def at(x=BEST, samples=WHITE, constraint=SET, method=None):
        cov = covariance(loss, np.array(x, float), constraint, samples=samples, method=method)
        assert not cov.valid
        return cov

    assert not at(x=[3, 3, 0]).optimal
    # A multiplier, and then a slack, that the samples cannot tell from zero.
    assert not at(samples=WHITE - [0, 0, 0.9]).strictly_complementary
    assert not at([1.02, 1.04, 0.06], WHITE - [0, 0, 1.08]).strictly_complementary
    wild = at(method=jaxcd.Cyclic(jaxcd.Newton(2.5)))
    assert not wild.unit_steps and np.isnan(wild.iterate).all()
    np.testing.assert_allclose(wild.estimator[0, 0], 5 / 9)
    assert np.isnan(at(method=jaxcd.Randomized(jaxcd.Newton(2.5), None, [1, 1, 1])).iterate).all()
    assert np.isnan(at(samples=np.vstack([WHITE[1:], [0, np.nan, 0]])).estimator).all()
    assert np.isnan(at(constraint=jaxcd.Box(1, 0)).estimator).all()


def test_a_singular_hessian_has_no_covariance():
    cov = covariance(lambda x, w: (x[0] + 0.3 * x[1] - w) ** 2, [0, 0], samples=[-1.0, 1])
    assert np.isnan(cov.estimator).all() and np.isnan(cov.standard_errors(2)).all()
    assert not cov.valid


def test_the_derivative_in_a_step_size():
    # x <- x - t (x - w) settles at the variance t / (2 - t).
    def variance(t):
        method = jaxcd.Jacobi(jaxcd.Fixed(t))
        cov = covariance(lambda x, w: (x - w) ** 2 / 2, 0.0, samples=[-1.0, 1], method=method)
        return cov.iterate[0, 0]

    np.testing.assert_allclose(jax.value_and_grad(variance)(0.5), [1 / 3, 8 / 9])


def test_a_schedule_from_a_rate():
    rate = jaxcd.rate(jaxcd.Quadratic(H, Q), BEST, SET, method=jaxcd.Jacobi())
    assert schedule(rate, initial=3, maximum=99)(jnp.arange(4)).tolist() == [3, 12, 48, 99]


def test_mistakes_name_the_argument():
    for error, name, options in [
        (ValueError, "samples", {"samples": WHITE[:0]}),
        (ValueError, "samples", {"samples": WHITE[:1]}),
        (TypeError, "method", {"samples": WHITE, "method": jaxcd.Greedy()}),
        (TypeError, "method", {"samples": WHITE, "method": jaxcd.Auto()}),
    ]:
        with pytest.raises(error, match=f"`{name}`"):
            covariance(loss, BEST, **options)
    with pytest.raises(ValueError, match="`x`"):
        covariance(loss, np.zeros(3000), samples=WHITE)
    with pytest.raises(ValueError, match="`sample_size`"):
        covariance(loss, BEST, SET, samples=WHITE).standard_errors(0)


def test_the_newsvendor_example_meets_its_predictions():
    figures = newsvendor_stochastic.main()
    assert figures["valid"]
    np.testing.assert_allclose(figures["observed rate"], figures["predicted rate"], atol=0.03)
    np.testing.assert_allclose(figures["observed floor"], figures["predicted floor"], rtol=0.15)
