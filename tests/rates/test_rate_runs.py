"""Predicted rates against the solver's own long runs, and against Young's on a large grid."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from conftest import optimised

import jaxcd

SHAPE = (4, 4)
ROWS = np.random.default_rng(0).normal(size=(4, 2, 4))
SETS = {
    "box": jaxcd.Box(-0.2, 0.6),
    "simplex": jaxcd.Simplex(),
    "polyhedron": jaxcd.Polyhedron(ROWS, 0.3, lower=-0.5),
}


def objective(seed, quadratic):
    """Strongly coupled, so that runs are long, and with a minimiser on the edge of each set."""
    first, second = jax.random.split(jax.random.key(seed))
    A = jax.random.normal(first, (17, 16))
    b = A @ (0.25 + 0.3 * jax.random.normal(second, (16,)))
    if quadratic:
        return jaxcd.LeastSquares(A, b)
    return jaxcd.LinearModel(A, lambda z, b: jnp.sqrt(1 + (z - b) ** 2), (b,), ridge=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "quadratic", "method"),
    [
        ("box", True, jaxcd.Cyclic()),
        ("box", False, jaxcd.Jacobi(jaxcd.Newton(0.4))),
        ("simplex", False, jaxcd.Cyclic(jaxcd.Newton(0.5))),
        ("simplex", True, jaxcd.GradientProjection(jaxcd.Fixed(0.015))),
        ("polyhedron", False, jaxcd.Cyclic(jaxcd.Fixed(0.03))),
    ],
)
def test_deterministic_runs(kind, quadratic, method):
    @jax.jit
    def run(seed, x):
        fun = objective(seed, quadratic)
        return jaxcd.trace(fun, x, SETS[kind], num_steps=10, method=method).x[-1]

    @jax.jit
    def predict(seed, x):
        rate = jaxcd.rate(objective(seed, quadratic), x, SETS[kind], method=method)
        return rate.iterate, rate.valid, rate.dimension

    compared = 0
    for seed in range(6):
        path = [np.zeros(SHAPE)]
        for _ in range(300):
            path.append(np.asarray(run(seed, path[-1])))
        best, (predicted, valid, dimension) = path[-1], predict(seed, path[-1])
        if not valid or abs(best - path[-2]).max() > 1e-14:
            continue
        # Rounding would end a run before its faster modes fade, so its error is scaled back up.
        error = next(x - best for x in path if abs(x - best).max() < 1e-5)
        factors = []
        for _ in range(1500 if kind == "box" else 100):
            error = np.asarray(run(seed, best + 1e-6 * error / np.linalg.norm(error))) - best
            factors.append(np.linalg.norm(error) / 1e-6)
        observed = np.exp(np.mean(np.log(factors[-50:])) / 10)
        assert 1 - float(predicted) == pytest.approx(1 - observed, rel=0.01), seed
        compared += int(dimension) < 16
    assert compared >= 4


def test_random_runs():
    """The mean of f - f* over many runs that start on the face, near the solution."""
    H = 2 * np.eye(4) - np.eye(4, k=1) - np.eye(4, k=-1)
    best = np.array([1.0, 1, 1, 0])
    fun, box = jaxcd.Quadratic(H, (best == 0) - H @ best), jaxcd.NonNegative()
    method = jaxcd.Randomized(probabilities=[0.2, 0.3, 0.4, 0.1])

    def errors(key):
        x = jaxcd.trace(fun, 1.1 * best, box, num_steps=8, method=method, key=key).x - best[None]
        return jnp.einsum("ki,ij,kj->k", x, H, x)

    runs = np.asarray(jax.jit(jax.vmap(errors))(jax.random.split(jax.random.key(0), 200_000)))
    means = runs.reshape(20, -1, 9).mean(axis=1)
    observed = (means[:, 8] / means[:, 4]) ** (1 / 4)
    error = observed.std(ddof=1) / np.sqrt(20)
    rate = jaxcd.rate(fun, best, box, method=method)
    assert rate.valid and abs(rate.objective - observed.mean()) < 4 * error < 0.02
    assert rate.one_step > observed.mean() + 20 * error


@pytest.mark.slow
def test_young_on_a_300_by_300_grid():
    def predict(fun, x, method):
        rate = jaxcd.rate(fun, x, method=method)
        return rate.valid, rate.iterate

    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(300, 300))
    Q, x = scipy.sparse.kronsum(line, line), np.ones(300**2)
    fun, jacobi = jaxcd.Quadratic(Q, -Q @ x), np.cos(np.pi / 301)
    for method, young in [
        (jaxcd.Cyclic(), jacobi**2),
        (jaxcd.Jacobi(step=jaxcd.UnitStep()), jacobi),
    ]:
        valid, iterate = optimised(predict)(fun, x, method)
        assert valid and 1 - float(iterate) == pytest.approx(1 - young, rel=0.01)
