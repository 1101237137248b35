"""The rates of `Randomized` from dense matrices.

With the scaling as the identity and `A` the Hessian, drawing block `i` applies `G_i = I - P_i A`.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, matmul
from jaxcd._linalg.lowest import lowest
from jaxcd._rates.dense.basis import Columns
from jaxcd._rates.dense.spectrum import Spectrum, is_accurate
from jaxcd._rates.local.slopes import with_slope

BUDGET = 1e12
"""The most arithmetic for one search among matrices."""


def most_products(A: Array) -> int:
    """How often a search may apply a map that takes a few products of matrices like `A`."""
    return int(min(max(BUDGET / (8 * len(A) ** 3), 12), 2000))


def expected_objective(
    A: Array, columns: Columns, chances: Array, mean: Spectrum
) -> tuple[Array, Array]:
    """The spectral radius of `M -> sum p_i G_i M G_i'`, and whether it is accurate.

    `mean` decomposes `p^1/2 A p^1/2`, with eigenvalues `k`. It gives an `R` with `A = R'R` and
    `R p R' = diag(k)`. In `X = R M R'` the map is symmetric, and the identity minus it is

        X -> (k_a + k_b) X_ab - R blocks(p R'X R) R'.

    Dividing by `k_a + k_b` preconditions that well, however ill-conditioned `A` is.
    """
    p = lax.stop_gradient(chances)
    R, inverse = mean.roots()
    R, inverse = divide(R, jnp.sqrt(p)[None, :]), inverse * jnp.sqrt(p)[:, None]
    kept = mean.kept[:, None] & mean.kept[None, :]
    sums = jnp.where(kept, jnp.abs(mean.values[:, None] + mean.values[None, :]), 0)

    def loss(X: Array) -> Array:
        drawn = columns.within_blocks(p[:, None] * _congruence(R.T, X))
        return sums * X - _congruence(R, drawn)

    start = jnp.diag(divide(1, jnp.diagonal(sums)))
    start = divide(start, jnp.max(start))
    found = lowest(loss, start, eps(A) ** 0.6, most_products(A), lambda r: divide(r + r.T, sums))

    left, M = _congruence(R.T, found.vector), _congruence(inverse, found.vector)
    AM = matmul(A, M)
    change = chances[:, None] * (columns.within_blocks(matmul(AM, A)) - 2 * AM)
    value = with_slope(1 - found.value, jnp.sum(left * change))
    empty = ~jnp.any(mean.kept)
    return jnp.where(empty, 0, value), empty | is_accurate(1 - found.value, found.residual)


def worst_draw(A: Array, columns: Columns, chances: Array, whole: Spectrum) -> Array:
    """The worst expected factor of `z'Az` in one draw. `whole` decomposes `A`."""
    gain = chances[:, None] * (2 * columns.eye(A) - columns.within_blocks(A))
    return worst_ratio(A - _congruence(A, gain), A, whole)


def worst_ratio(after: Array, A: Array, whole: Spectrum) -> Array:
    """The largest `z' after z / z'Az` across the null space of `A`."""
    inverse = whole.roots()[1]
    ratios = Spectrum.of(_congruence(inverse.T, lax.stop_gradient(after)), len(A))
    z = matmul(inverse, ratios.vector())
    quotient = divide(jnp.sum(z * matmul(after, z)), jnp.sum(z * matmul(A, z)))
    return with_slope(jnp.maximum(ratios.values[-1], 0), quotient)


def worst_distance(A: Array, columns: Columns, chances: Array) -> Array:
    """The worst expected factor of `|z|^2` in one draw, in the norm of `1 / p`."""
    half = jnp.sqrt(jnp.where(columns.live, chances, 1))
    loss = half[:, None] * (2 * A - matmul(A, A)) * half[None, :]
    return Spectrum.of(columns.eye(A) - loss, columns.dimension).maximum()


def _congruence(B: Array, X: Array) -> Array:
    return matmul(B, matmul(X, B.T))
