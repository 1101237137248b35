"""`rate_bounds` on piecewise quadratics."""

import jax.numpy as jnp
import numpy as np
import pytest
from rate_reference import OnFace, definite, radius

import jaxcd

rng = np.random.default_rng(0)
U, KINKS = definite(rng, 4) + 0.3 * np.eye(4), rng.standard_normal((3, 4)) / 2
L, PUSH = U + KINKS.T @ KINKS, np.array([0, 0, 0, 1.0])
T = 0.8 / np.linalg.eigvalsh(L)[-1] * np.array([1, 1.5, 1.2, 1])
LOWER = np.array([-np.inf, -np.inf, -np.inf, 0])


def fun(x, xp=jnp):
    return x @ U @ x / 2 + xp.sum(xp.maximum(KINKS @ x, 0) ** 2) / 2 + PUSH @ x


def update(x, entries):
    g = U @ x + KINKS.T @ np.maximum(KINKS @ x, 0)
    return x - np.isin(np.arange(4), entries) * T * g


def bounds(method, x=(0.0, 0, 0, 0), U=U, L=L):
    return jaxcd.rate_bounds(fun, x, jaxcd.Box(LOWER), U=U, L=L, method=method)


STARTS = rng.standard_normal((100, 4)) * (1 - PUSH)
W = np.diag(2 * T - T**2 * np.diag(L))[:3, :3]
least = lambda matrix: np.linalg.eigvals(matrix).real.min()  # noqa: E731


def test_cyclic_bound_and_estimate():
    method = jaxcd.Cyclic(jaxcd.Fixed(T))
    found = bounds(method)
    c = radius(np.linalg.solve(W, (np.outer(T, T) * L)[:3, :3]))
    expected = 1 - least(U[:3, :3] @ W) / (1 + np.sqrt(c * np.sum(W * L[:3, :3]))) ** 2
    assert found.valid and found.objective == pytest.approx(expected, abs=1e-12)
    for x in STARTS:
        assert fun(update(update(update(x, 0), 1), 2), np) <= found.objective * fun(x, np)
    for share in np.random.default_rng(1).uniform(size=(30, 3)).round(1):
        face = OnFace.of_box(U + KINKS.T * share @ KINKS, 1 - PUSH, metric=np.diag(1 / T))
        assert radius(face.sweep()) <= found.estimate + 1e-9 < found.iterate

    simple = bounds(jaxcd.Cyclic(jaxcd.Fixed(np.ones(4))), U=np.eye(4) / 2, L=1.5 * np.eye(4))
    assert simple.estimate == pytest.approx(0.5, abs=1e-3) and simple.iterate > 0.64
    assert not bounds(method, U=L, L=U).valid
    assert not bounds(method, x=(1.0, 0, 0, 0)).valid
    assert not bounds(jaxcd.Cyclic(jaxcd.Fixed(10 * T))).valid


def test_jacobi_and_randomized_bounds():
    found, norm = bounds(jaxcd.Jacobi(jaxcd.Fixed(T))), lambda x: np.sqrt(x @ (x / T))
    expected = max(1 - least((T * U)[:3, :3]), radius((T * L)[:3, :3]) - 1)
    assert found.valid and found.iterate == pytest.approx(expected, abs=1e-12)
    assert all(norm(update(x, [0, 1, 2])) <= found.iterate * norm(x) for x in STARTS)

    p = np.array([0.4, 0.3, 0.2, 0.1])
    found = bounds(jaxcd.Randomized(jaxcd.Fixed(T), probabilities=p))
    draw = found.objective ** (1 / 4)
    assert found.valid and draw == pytest.approx(1 - least(U[:3, :3] @ W * p[:3]), abs=1e-12)
    for x in STARTS:
        assert p @ [fun(update(x, i), np) for i in (0, 1, 2, [])] <= draw * fun(x, np)


def test_mistakes_name_the_argument():
    with pytest.raises(ValueError, match="`method`"):
        bounds(jaxcd.Cyclic())
    with pytest.raises(ValueError, match="`U` has shape"):
        bounds(jaxcd.Cyclic(jaxcd.Fixed(T)), U=np.eye(3))
