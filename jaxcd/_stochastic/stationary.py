"""The covariance at which the iterates settle, in coordinates on the face where `H` is `I`.

A step is `z <- M z + (I - M) y`, where `y` is the minimiser of a fresh sample average and has
covariance `S`. The results are NaN if the iterates do not settle.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxcd._core.numerics import eps, largest, matmul


def congruence(B: Array, X: Array) -> Array:
    """`B X B'`."""
    return matmul(B, matmul(X, B.T))


def after_fixed_steps(M: Array, S: Array) -> Array:
    """The solution of `P = M P M' + (I - M) S (I - M)'`."""
    source = congruence(jnp.eye(len(M), dtype=M.dtype) - M, S)
    return lax.custom_linear_solve(
        lambda P: P - congruence(M, P),
        source,
        solve=lambda _, rhs: _sum_of_powers(M, rhs),
        transpose_solve=lambda _, rhs: _sum_of_powers(M.T, rhs),
    )


def after_random_steps(mean: Array, draw: Callable[[Array], Array], count: int, S: Array) -> Array:
    """The solution of `P = E[M P M'] + E[(I - M) S (I - M)']`, for `M` a product of `count` draws.

    `mean` is `E[M]`, and `draw` maps `X` to `E[G X G']` for one draw. Each `G` is symmetric here,
    so if it also contracts, the equation is positive definite. Putting the mean of `M` into the
    equation for fixed steps would leave out the noise of the draws.
    """

    def after(X: Array) -> Array:
        return lax.fori_loop(0, count, lambda _, X: draw(X), X)

    def solve(system: Callable[[Array], Array], rhs: Array) -> Array:
        size = jnp.where(largest(rhs) > 0, largest(rhs), 1)
        P = cg(system, rhs / size, tol=eps(S) ** 0.75, maxiter=2000)[0]
        met = largest(system(P) - rhs / size) <= eps(S) ** 0.5 * len(S)
        return jnp.where(met, size * P, jnp.nan)

    source = S - matmul(mean, S) - matmul(S, mean.T) + after(S)
    return lax.custom_linear_solve(lambda P: P - after(P), source, solve, symmetric=True)


def _sum_of_powers(M: Array, X: Array) -> Array:
    """The sum of `M^k X M'^k`, doubling the number of terms at each turn."""

    def is_small(power: Array) -> Array:
        return jnp.sum(power**2) <= eps(M)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        turn, power, total = state
        return turn + 1, matmul(power, power), total + congruence(power, total)

    def going(state: tuple[Array, ...]) -> Array:
        # Any more turns would let a rate of 1 pass on its rounding.
        return (state[0] < jnp.finfo(M.dtype).nmant) & ~is_small(state[1])

    _, power, total = lax.while_loop(going, double, (jnp.int32(0), M, X))
    return jnp.where(is_small(power), total, jnp.nan)
