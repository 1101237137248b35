"""Small loops compiled as one kernel, at the sizes where XLA simplifies or rewrites them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcd
from jaxcd._kernels.portable.pivoting import free_inverse
from jaxcd._linalg.factors import cholesky, cholesky_solve


def definite(rng, count, n, dtype):
    A = rng.normal(size=(count, 2 * n, n))
    return (A.mT @ A / n + np.eye(n)).astype(dtype), rng.normal(size=(count, n)).astype(dtype)


@pytest.mark.parametrize(("count", "n"), [(1, 1), (3, 1), (1, 2), (2, 33), (130, 48), (2, 49)])
def test_cholesky(count, n):
    Q, b = definite(np.random.default_rng(n), count, n, np.float64)

    def solve(Q, b):
        return cholesky_solve(cholesky(Q), b)

    @jax.jit
    def ways(Q, b):
        shared = jax.vmap(solve, (None, 0))(Q[0], b)[0]
        return solve(Q[0], b[0]), shared, jax.vmap(jax.vmap(solve))(Q[None], b[None])[0, 0]

    for x in ways(Q, b):
        assert_allclose(x, np.linalg.solve(Q[0], b[0]), atol=1e-13)
    assert np.isnan(jax.jit(cholesky)(Q[0] - np.eye(n) * Q[0, 0, 0])[-1, -1])


@pytest.mark.parametrize("n", [1, 2, 48])
def test_the_inverse_on_free_entries(n):
    rng = np.random.default_rng(n)
    Q, free = definite(rng, 4, n, np.float64)[0], rng.random((4, n)) < [[0], [0.3], [0.7], [1]]
    scale = np.diagonal(Q, 0, 1, 2) ** -0.5
    # Curvature on a bound may be anything.
    spoiled = np.where(free[:, :, None] & free[:, None], Q, np.nan)
    inverses = jax.jit(jax.vmap(free_inverse))(spoiled, scale, free)
    for inverse, matrix, s, on in zip(inverses, Q, scale, free, strict=True):
        expected, face = np.zeros((n, n)), np.ix_(on, on)
        expected[face] = np.linalg.inv((s[:, None] * matrix * s)[face])
        assert_allclose(inverse, expected, atol=1e-13)


@pytest.mark.parametrize(
    ("count", "rows", "n", "method", "dtype"),
    [
        (1, 1, 1, jaxcd.Cyclic(), np.float64),
        (3, 2048, 2, jaxcd.Cyclic(), np.float32),
        (1, 128, 64, jaxcd.Auto(), np.float32),
    ],
)
def test_sweeps(count, rows, n, method, dtype):
    rng = np.random.default_rng(n)
    A, x = rng.normal(size=(count, rows, n)).astype(dtype), rng.random(n).astype(dtype)

    def solve(A):
        fun = jaxcd.LeastSquares(A, A @ x)
        return jaxcd.solve(fun, jnp.zeros(n, dtype), jaxcd.Box(0, 1), method=method).x

    assert_allclose(jax.vmap(solve)(A), np.tile(x, (count, 1)), atol=100 * np.finfo(dtype).eps)
