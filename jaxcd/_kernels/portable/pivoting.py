"""Principal pivots on a small symmetric matrix.

After pivots on the entries `F`, the tableau `M` holds `-inverse(H[F, F])` on `F` and the Schur
complement on the rest `N`. For `g = H d + c`, it maps a change in `(g[F], d[N])` to the change in
`(-d[F], g[N])`. A second pivot on an entry undoes the first. Each costs one rank-one update.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import as_cpu_kernel
from jaxcd._core.numerics import entry, eps


class Tableau(NamedTuple):
    """A matrix with its last pivot still to be applied.

    A loop that read a row and then updated the matrix would copy the matrix at every turn.
    """

    matrix: Array
    keep: Array  # 0 at the pivot, 1 elsewhere
    left: Array
    right: Array

    @classmethod
    def of(cls, matrix: Array) -> "Tableau":
        zero = jnp.zeros(len(matrix), matrix.dtype)
        return cls(matrix, zero + 1, zero, zero)

    @classmethod
    def pivoted(cls, matrix: Array, k: Array, value: Array, sign: Array | float) -> "Tableau":
        """Entry `k`, with this diagonal `value`, joins `F` if `sign` is 1 and leaves it if -1."""
        row, here = entry(matrix, k), jnp.arange(len(matrix), dtype=k.dtype) == k
        right = jnp.where(here, -sign, row)
        return cls(matrix, (~here).astype(row.dtype), right * (1 / value), right)

    def current(self) -> Array:
        kept = self.matrix * self.keep[:, None] * self.keep[None]
        return kept - self.left[:, None] * self.right[None]


def free_inverse(matrix: Array, scale: Array, free: Array) -> Array:
    """The inverse of `matrix`, scaled on both sides, on the free entries; zero elsewhere.

    The scaled diagonal should be near 1. A singular matrix is shifted.
    """
    return lax.platform_dependent(matrix, scale, free, cpu=_on_cpu, default=_free_inverse)


def _free_inverse(matrix: Array, scale: Array, free: Array) -> Array:
    size, unit = len(matrix), eps(matrix)
    index = jnp.arange(size, dtype=jnp.int32)
    places, weights = jnp.where(free, index, size), jnp.where(free, scale, 0)

    def after(k: Array | int) -> Array:
        return jnp.min(jnp.where(places > k, places, size))

    def pivot(state: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        tableau, k, least = state
        M = tableau.current()
        value = entry(entry(M, k), k)
        return Tableau.pivoted(M, k, value, 1.0), after(k), jnp.minimum(least, value)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, product = state[1], weights[:, None] * weights[None]
        M = jnp.where(product == 0, 0, product * matrix)
        M = jnp.where(index[:, None] == index[None], M + jnp.where(free, shift, 0)[None], M)
        start = Tableau.of(M), after(-1), jnp.ones_like(shift)
        tableau, _, least = lax.while_loop(lambda state: state[1] < size, pivot, start)
        again = ~(least >= unit**0.75) & (shift < 1e-3)
        return -tableau.current(), jnp.maximum(100 * shift, unit**0.6), again

    start = jnp.zeros_like(matrix), jnp.zeros((), matrix.dtype), jnp.bool_(True)
    return lax.while_loop(lambda state: state[2], attempt, start)[0]


_on_cpu = as_cpu_kernel(_free_inverse)
