"""Structured objectives in each layout, against dense NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxcd

N = 140


def matrix(layout, n=N):
    rng = np.random.default_rng(0)
    if layout == "banded":
        offsets = [-7, 0, 1]
        return scipy.sparse.diags([rng.normal(size=n - abs(k)) for k in offsets], offsets).tocsc()
    rows, columns = rng.integers(0, n, (2, 2 * n))
    if layout == "arrow":  # one full row and one full column
        rows = np.r_[rows, np.full(n, 3), np.arange(n)]
        columns = np.r_[columns, np.arange(n), np.full(n, 5)]
    return scipy.sparse.coo_array((rng.normal(size=len(rows)), (rows, columns)), (n, n)).tocsc()


def huber(z, b):
    return jnp.sqrt(1 + (z - b) ** 2)


def both(kind, A):
    """The objective for jaxcd and for the reference."""
    n = A.shape[0]
    b, q = np.random.default_rng(1).normal(size=(2, n))
    if kind == "quadratic":
        Q = A + 20 * scipy.sparse.eye(n)
        return jaxcd.Quadratic(Q, 20 * q), reference.Quadratic(Q.toarray(), 20 * q)
    if kind == "squares":
        return jaxcd.LeastSquares(A, b, q, 0.5), reference.Squares(A.toarray(), b, q, 0.5)
    return jaxcd.LinearModel(A, huber, b, q, 0.1), reference.Huber(A.toarray(), b, q, 0.1)


@pytest.mark.parametrize(
    ("kind", "layout", "blocks", "cyclic"),
    [
        ("quadratic", "banded", None, True),
        ("quadratic", "arrow", None, True),
        ("squares", "scattered", 2, False),
        ("huber", "arrow", 2, True),
    ],
)
def test_sparse_layouts_give_the_dense_iterates(kind, layout, blocks, cyclic):
    fun, f = both(kind, matrix(layout))
    method, step = (
        (jaxcd.Cyclic(), reference.cyclic) if cyclic else (jaxcd.Jacobi(), reference.jacobi)
    )
    X, x0 = reference.box(N, -1, 2).merged(blocks), np.linspace(-2, 2, N)

    def scaling(x, blocks):
        owner = np.arange(N) // len(blocks[0])
        return np.linalg.inv(f.hessian(x) * (owner[:, None] == owner))

    xs, _ = reference.run(step, f, X, x0, 1, scaling, (1e-3, 0.5))
    run = jaxcd.trace(fun, x0, jaxcd.Box(-1, 2), num_steps=1, method=method, blocks=blocks)
    assert_allclose(run.x, xs, atol=1e-10)
    assert_allclose(run.value, [f.value(x) for x in xs], rtol=1e-12)


@pytest.mark.parametrize("kind", ["quadratic", "squares"])
def test_the_tight_loop_on_sparse_columns_gives_the_dense_iterates(kind):
    fun, f = both(kind, matrix("arrow"))
    x0 = np.linspace(-2, 2, N)

    def scaling(x, blocks):
        return np.diag(1 / np.diag(f.hessian(x)))

    xs, _ = reference.run(reference.cyclic, f, reference.box(N, -1, 2), x0, 2, scaling, (1e-3, 0.5))
    sol = jaxcd.solve(fun, x0, jaxcd.Box(-1, 2), method=jaxcd.Cyclic(), max_steps=2)
    assert_allclose(sol.x, xs[-1], atol=1e-10)


@pytest.mark.parametrize("kind", ["quadratic", "squares", "huber"])
def test_an_objective_is_a_function_and_a_pytree(kind):
    fun, f = both(kind, matrix("scattered", 6))
    x = np.linspace(-1, 2, 6)
    call = jax.jit(lambda fun, x: jax.value_and_grad(fun)(x))
    value, (head, tail) = call(fun, (x[:4].reshape(2, 2), x[4:]))
    assert_allclose(value, f.value(x), rtol=1e-13)
    assert_allclose(np.r_[np.ravel(head), tail], f.grad(x), atol=1e-12)


@pytest.mark.parametrize("traced", [False, True])
def test_a_bcoo_with_duplicates_and_padding(traced):
    indices = np.array([[1, 0], [0, 0], [3, 3], [2, 2], [1, 0], [0, 2], [1, 1], [3, 3]], np.int32)
    values = np.array([0.5, 2, np.nan, 3, 0.25, -1, 4, 7])
    f = reference.Quadratic(np.array([[2, 0, -1], [0.75, 4, 0], [0, 0, 3]]), np.ones(3))
    build = lambda Q: jaxcd.Quadratic(Q, f.q)  # noqa: E731
    fun = (jax.jit(build) if traced else build)(BCOO((values, indices), shape=(3, 3)))
    run = jaxcd.trace(fun, np.ones(3), num_steps=2, method=jaxcd.Cyclic(step=jaxcd.UnitStep()))
    xs, _ = reference.run(reference.cyclic, f, reference.box(3), f.q, 2, reference.newton(f), None)
    assert_allclose(run.x, xs, atol=1e-13)


def test_data_may_be_labels_vectors_or_scalars():
    A, x = np.arange(6.0).reshape(3, 2), np.array([0.5, -1.0])
    labels, tables = [1, 0, 1], np.arange(6.0).reshape(3, 2) ** 2
    fun = jaxcd.LinearModel(A, lambda z, i, row, w: w * (z - row[i]) ** 2, (labels, tables, 0.5))
    assert_allclose(jax.jit(fun)(x), np.sum((A @ x - [1, 4, 25]) ** 2) / 2)


def test_a_dense_row_and_column_do_not_blow_up_storage():
    n = 20_000
    fun = jaxcd.LeastSquares(matrix("arrow", n), 1.0)

    def run(fun):
        method = jaxcd.Cyclic(step=jaxcd.UnitStep())
        return jaxcd.trace(fun, jnp.zeros(n), num_steps=1, method=method).value

    memory = jax.jit(run).lower(fun).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.argument_size_in_bytes < 500 * n
