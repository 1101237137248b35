"""Factorisations that take the members of a batch one at a time.

On a CPU, a batched LAPACK call occupies one of XLA's threads while it waits for the others. A rate
has many independent factorisations, and enough of them at once leave every thread waiting for ever.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxcd._numerics import matmul

Pair = tuple[Array, Array]


def one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map `function` in a loop under `vmap` on a CPU. It must never be differentiated."""
    function = jax.jit(function)
    looped = jax.custom_batching.sequential_vmap(function)
    return jax.jit(lambda *args: lax.platform_dependent(*args, cpu=looped, default=function))


eigh = one_by_one(lambda matrix: tuple(jnp.linalg.eigh(matrix, symmetrize_input=False)))
_substitute = one_by_one(partial(solve_triangular, lower=True, unit_diagonal=True))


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


@jax.custom_jvp
def forward_solve(L: Array, B: Array) -> Array:
    """`(I + L)^-1 B`, for a strictly lower triangular `L`."""
    return _substitute(L, B)


@forward_solve.defjvp
def _forward_solve_jvp(primals: Pair, moves: Pair) -> Pair:
    (L, B), (dL, dB) = primals, moves
    X, inverse = forward_solve(L, B), forward_solve(L, jnp.eye(len(L), dtype=L.dtype))
    return X, matmul(inverse, dB - matmul(dL, X))
