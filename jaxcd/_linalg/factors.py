"""Factorisations that take the members of a batch one at a time.

On a CPU, a batched LAPACK call occupies one of XLA's threads while it waits for the others. Enough
independent calls at once leave every thread waiting for ever, so every factorisation is done here.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxcd._core.numerics import entry, largest, matmul, put

Pair = tuple[Array, Array]

_FEW = 16
"""Up to this order, array operations on the whole batch cost a CPU less than a call for each."""


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` in a loop under `vmap` on a CPU. It must never be differentiated."""
    function = jax.jit(function)
    looped = jax.custom_batching.sequential_vmap(lambda *args: function(*args))
    return jax.jit(lambda *args: lax.platform_dependent(*args, cpu=looped, default=function))


eigh = one_by_one(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))
_substitute = one_by_one(lambda L, B: solve_triangular(L, B, lower=True, unit_diagonal=True))
svd = one_by_one(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
qr = one_by_one(lambda matrix: tuple(lax.linalg.qr(matrix, full_matrices=True)))
solve = one_by_one(jnp.linalg.solve)
eig = one_by_one(lambda matrix: tuple(jnp.linalg.eig(matrix)))
eigvals = one_by_one(jnp.linalg.eigvals)
lu = one_by_one(lambda matrix: lax.linalg.lu(matrix)[::2])


@one_by_one
def lu_solve(factors: Array, order: Array, b: Array) -> Array:
    """Solve a system from the results of `lu`."""
    y = solve_triangular(factors, b[order], lower=True, unit_diagonal=True)
    return solve_triangular(factors, y)


@one_by_one
def cholesky(matrix: Array) -> Array:
    """The upper triangular `U` with `U'U = matrix`. NaN unless `matrix` is positive definite."""
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def solve_definite(matrix: Array, b: Array) -> Pair:
    """`matrix^-1 b`, and the least share of a diagonal entry that is left in its pivot.

    The solution is NaN unless `matrix` is positive definite.
    """
    if len(b) > _FEW:
        return _by_cholesky(matrix, b)
    return lax.platform_dependent(matrix, b, cpu=_by_elimination, default=_by_cholesky)


def _by_elimination(matrix: Array, b: Array) -> Pair:
    U, y = _eliminate(matrix, b[:, None])
    numbers, roots = jnp.arange(len(b), dtype=jnp.int32), jnp.diagonal(U)

    def substitute(y: Array, column: tuple[Array, Array, Array]) -> Pair:
        k, above, root = column
        x = entry(y, k) / root
        return y - above * x, x

    x = lax.scan(substitute, y[:, 0], (numbers, U.T, roots), reverse=True)[1]
    return x, 1 / largest(jnp.diagonal(matrix) / roots**2)


@one_by_one
def _by_cholesky(matrix: Array, b: Array) -> Pair:
    L = lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    return cho_solve((L, True), b), 1 / largest(jnp.diagonal(matrix) / jnp.diagonal(L) ** 2)


def _eliminate(matrix: Array, right: Array) -> Pair:
    """Cholesky's `U`, and `U'^-1 right`. Their last rows are NaN unless `matrix` is definite."""
    n, table = len(matrix), jnp.hstack([matrix, right])

    def append(rows: Array, k: Array) -> tuple[Array, None]:
        above = lax.dynamic_index_in_dim(rows, k, 1, False, allow_negative_indices=False)
        row = entry(table, k) - matmul(above, rows)
        pivot = entry(row, k)
        return put(rows, k, row / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))), None

    rows = lax.scan(append, jnp.zeros_like(table), jnp.arange(n, dtype=jnp.int32))[0]
    return jnp.triu(rows[:, :n]), rows[:, n:]


@one_by_one
def _inverse_cholesky(matrix: Array) -> Array:
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(jnp.linalg.cholesky(matrix), eye, lower=True)


@jax.custom_jvp
def inverse_factor(matrix: Array) -> Array:
    """The lower triangular `F` with `F matrix F' = I`. NaN unless `matrix` is positive definite."""
    if len(matrix) > _FEW:
        return _inverse_cholesky(matrix)
    return lax.platform_dependent(matrix, cpu=_inverse_by_elimination, default=_inverse_cholesky)


def _inverse_by_elimination(matrix: Array) -> Array:
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    F = _eliminate((matrix + matrix.T) / 2, eye)[1]
    return F + 0 * F[-1:, -1:]


@inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Array], moves: tuple[Array]) -> Pair:
    F = inverse_factor(*primals)
    change = matmul(F, matmul((moves[0] + moves[0].T) / 2, F.T))
    return F, -matmul(jnp.tril(change) + jnp.tril(change, -1), F) / 2


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix, and NaN for any other."""
    F = inverse_factor(matrix)
    return matmul(F.T, F)


@jax.custom_jvp
def forward_solve(L: Array, B: Array) -> Array:
    """`(I + L)^-1 B`, for a strictly lower triangular `L`."""
    return _substitute(L, B)


@forward_solve.defjvp
def _forward_solve_jvp(primals: Pair, moves: Pair) -> Pair:
    (L, B), (dL, dB) = primals, moves
    X, inverse = forward_solve(L, B), forward_solve(L, jnp.eye(len(L), dtype=L.dtype))
    return X, matmul(inverse, dB - matmul(dL, X))
