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

from jaxcd._core.batching import as_cpu_kernel
from jaxcd._core.numerics import entry, matmul, put

Pair = tuple[Array, Array]

_SMALL = 48
"""Up to this size, a compiled loop is faster than a call to LAPACK."""


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` in a loop under `vmap` on a CPU. It must never be differentiated."""
    function = jax.jit(function)
    looped = jax.custom_batching.sequential_vmap(lambda *args: function(*args))
    return jax.jit(lambda *args: lax.platform_dependent(*args, cpu=looped, default=function))


eigh = one_by_one(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))
_substitute = one_by_one(lambda L, B: solve_triangular(L, B, lower=True, unit_diagonal=True))
svd = one_by_one(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
qr = one_by_one(lambda matrix: tuple(lax.linalg.qr(matrix, full_matrices=True)))
back_substitute = one_by_one(solve_triangular)


def cholesky(matrix: Array) -> Array:
    """The upper triangular `U` with `U'U = matrix`, without a derivative.

    Its last entry is NaN unless `matrix` is positive definite.
    """
    if len(matrix) > _SMALL:
        return _each_cholesky(matrix)
    return lax.platform_dependent(matrix, cpu=_small_cholesky, default=_cholesky)


def cholesky_solve(U: Array, b: Array) -> Array:
    """Solve `U'U x = b` for a vector, without a derivative."""
    if len(U) > _SMALL:
        return _each_solve(U, b)
    return lax.platform_dependent(U, b, cpu=_small_solve, default=_solve)


def _cholesky(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False).T


def _solve(U: Array, b: Array) -> Array:
    return cho_solve((U.T, True), b)


_each_cholesky, _each_solve = one_by_one(_cholesky), one_by_one(_solve)


def _column(matrix: Array, j: Array) -> Array:
    return lax.dynamic_index_in_dim(matrix, j, 1, keepdims=False, allow_negative_indices=False)


@as_cpu_kernel
def _small_cholesky(matrix: Array) -> Array:
    def add_row(j: Array, U: Array) -> Array:
        row = entry(matrix, j) - _column(U, j) @ U
        pivot = entry(row, j)
        row = row * lax.rsqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        row = jnp.where(jnp.arange(len(U), dtype=j.dtype) >= j, row, 0)
        return put(U, j, row)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), add_row, jnp.zeros_like(matrix))


@as_cpu_kernel
def _small_solve(U: Array, b: Array) -> Array:
    size = jnp.int32(len(b))
    index, inverse = jnp.arange(len(b), dtype=jnp.int32), 1 / U.ravel()[:: len(b) + 1]

    def eliminate(j: Array, v: Array, line: Array) -> Array:
        value = entry(v, j) * entry(inverse, j)
        return jnp.where(index == j, value, v - value * line)

    y = lax.fori_loop(0 * size, size, lambda j, v: eliminate(j, v, entry(U, j)), b)
    return lax.fori_loop(
        0 * size, size, lambda k, v: eliminate(size - 1 - k, v, _column(U, size - 1 - k)), y
    )


@one_by_one
def _inverse_factor(matrix: Array) -> Array:
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(jnp.linalg.cholesky(matrix), eye, lower=True)


@jax.custom_jvp
def inverse_factor(matrix: Array) -> Array:
    """The lower triangular `F` with `F matrix F' = I`. NaN unless `matrix` is positive definite."""
    return _inverse_factor(matrix)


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
