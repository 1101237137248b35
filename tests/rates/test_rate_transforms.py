"""`rate` under `vmap`, `grad` and export."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rate_reference import OnFace, box_problem, central_difference, definite, radius, tridiagonal

import jaxcd


def rate(H, q, x, method=None):
    return jaxcd.rate(jaxcd.Quadratic(H, q), x, jaxcd.NonNegative(), method=method)


def test_batch_with_a_different_face_in_each_member():
    rng = np.random.default_rng(0)
    problems = [box_problem(rng, 16, i % 17 if i < 100 else 4 + i % 9) for i in range(500)]
    expected = [radius(OnFace.of_box(H, x).sweep()) for H, _, x in problems]
    H, q, x = map(np.stack, zip(*problems, strict=True))
    H[7, 0, 0] = np.nan
    iterate, valid = jax.jit(jax.vmap(lambda *a: ((r := rate(*a)).iterate, r.valid)))(H, q, x)
    assert np.flatnonzero(~np.asarray(valid)).tolist() == [7]
    assert_allclose(np.delete(iterate, 7), np.delete(expected, 7), rtol=0, atol=1e-9)


def test_batch_of_independent_factorisations_ends_in_single_precision():
    rng = np.random.default_rng(3)
    H, x = np.stack([definite(rng, 12) for _ in range(100)]), rng.dirichlet(np.ones(4), (100, 3))
    q = -np.einsum("bij,bj->bi", H, x.reshape(100, 12))
    batch = jax.vmap(lambda H, q, x: jaxcd.rate(jaxcd.Quadratic(H, q), x, jaxcd.Simplex()))
    r = batch(*(v.astype(np.float32) for v in (H, q, x)))
    faces = [OnFace(one, np.arange(12).reshape(3, 4), np.ones((3, 1, 4))) for one in H]
    assert r.valid.all()
    assert_allclose(r.iterate, [radius(face.sweep()) for face in faces], atol=1e-4)


def test_cyclic_slopes_with_padding_complex_pairs_and_repeated_eigenvalues():
    slopes = jax.jit(
        jax.grad(lambda H, w, q, x: rate(H, q, x, jaxcd.Cyclic(jaxcd.Newton(w))).iterate, (0, 1))
    )
    rng, kinds = np.random.default_rng(1), set()
    cases = [(*box_problem(rng, 6, i % 4), definite(rng, 6), 1 + 0.1 * i) for i in range(8)]
    twins, along = (np.kron(np.eye(2), M) for M in (tridiagonal(3), definite(rng, 3)))
    cases.append((twins, -twins.sum(axis=1), np.ones(6), along, 1.1))
    cases.append((tridiagonal(6), np.ones(6), np.zeros(6), along, 1.1))
    for H, q, x, along, w in cases:

        def reference(a, b, H=H, x=x, along=along, w=w):
            return radius(OnFace.of_box(H + a * along, x, relaxation=w + b).sweep())

        in_H, in_w = slopes(H, w, q, x)
        expected = [central_difference(lambda t, v=v: reference(*t * v)) for v in np.eye(2)]
        assert_allclose([np.sum(in_H * along), in_w], expected, rtol=1e-6, atol=1e-8)
        values = np.linalg.eigvals(OnFace.of_box(H, x, relaxation=w).sweep())
        kinds.update(values.imag[np.abs(values) == np.abs(values).max(initial=0)] != 0)
    assert kinds == {True, False}


def test_randomized_slopes_in_the_probabilities_and_the_rows():
    rng = np.random.default_rng(2)
    H, x, a = definite(rng, 6), rng.uniform(1, 2, (2, 3)), rng.uniform(1, 2, (2, 3))
    p, dp, da = np.array([1.0, 3]), np.array([0.3, -1]), rng.standard_normal((2, 3))

    def figures(t):
        section = jaxcd.BoxSection(a + t * da, np.sum(a * x, axis=1), 0.0, 5.0)
        method = jaxcd.Randomized(jaxcd.Newton(1.2 + t), probabilities=p + t * dp)
        r = jaxcd.rate(jaxcd.Quadratic(H, -H @ x.ravel()), x, section, method=method)
        return jnp.stack([r.iterate, r.objective, r.one_step])

    def reference(t):
        face = OnFace(H, np.arange(6).reshape(2, 3), (a + t * da)[:, None], relaxation=1.2 + t)
        return face.draws(p + t * dp) ** 2

    assert_allclose(jax.jit(jax.jacrev(figures))(0.0), central_difference(reference), rtol=1e-6)


def test_second_derivatives_are_refused():
    def iterate(t):
        return rate(np.eye(2), -np.ones(2), np.ones(2), jaxcd.Jacobi(jaxcd.Fixed(t))).iterate

    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.eval_shape(jax.grad(jax.grad(iterate)), 0.5)


@pytest.mark.parametrize("n", [4, 3000])
def test_lowers_for_cuda_without_host_callbacks(n):
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(n, n), (n,), (n,)]]
    text = jax.export.export(jax.jit(rate), platforms=["cuda"])(*shapes).mlir_module()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert calls and all(call.startswith(("cusolver_", "cu_lu_")) for call in calls)
