"""The dominant eigenvalue of a dense sweep matrix, with an estimate of its error.

The matrix can be so far from normal that rounding moves its eigenvalues in their first digit. That
happens when the right eigenvector decays along the order of update and the left one grows. A
diagonal similarity, applied to the Hessian before the sweep is formed, evens both out.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, finite_part, huge, largest, matmul, select
from jaxcd._linalg.arnoldi import arnoldi
from jaxcd._linalg.eigen import start_vector
from jaxcd._linalg.factors import eigvals, lu, lu_solve, solve
from jaxcd._rates.dense.reduced import Reduced, earlier, sweep_matrix
from jaxcd._rates.dense.spectrum import Spectrum

_BY_LEVELS = 5
_ROUNDS = 12

_BUDGET = 1e12
"""The most arithmetic for all the rounds."""


class Dominant(NamedTuple):
    """An eigenvalue of the sweep on `tilted(A, tilt)`. `left' S = value left'`, unconjugated."""

    value: Array
    left: Array
    right: Array
    tilt: Array
    error: Array


def tilted(A: Array, tilt: Array) -> Array:
    """`D^-1 A D` for `D = diag(exp(tilt))`, which may itself overflow."""
    return A * jnp.exp(jnp.minimum(tilt[None, :] - tilt[:, None], jnp.log(huge(A)).astype(A.dtype)))


def dominant(reduced: Reduced) -> tuple[Dominant, Array]:
    """The largest eigenvalue of the sweep across the null space, and whether there is one."""
    block, live, A = reduced.columns.block, reduced.columns.live, reduced.matrix()
    both = jnp.stack([reduced.hessian.leading(), A])
    spectra = jax.vmap(Spectrum.of, (0, None))(both, reduced.columns.dimension)
    nullity = Spectrum(*(part[0] for part in spectra)).nullity()
    null = jnp.where(jnp.arange(len(A), dtype=jnp.int32)[None, :] < nullity, spectra.vectors[1], 0)
    levels = _levels(A, block)

    def attempt(state: tuple[Array, Array, Dominant]) -> tuple[Array, Array, Dominant]:
        count, tilt, best = state
        found = _eigenpair(sweep_matrix(tilted(A, tilt), block), null, live, tilt)
        # In a consistently ordered matrix the vectors go like `value ** (level / 2)` and its
        # inverse. Where that guess is not enough, the computed vectors correct it.
        guess = levels * jnp.log(jnp.maximum(jnp.abs(found.value), eps(A))) / 2
        right, left = _envelopes(jnp.stack([found.right, found.left]), A)
        tilt = jnp.where(count < _BY_LEVELS - 1, guess, tilt + jnp.log(right / left) / 2)
        return count + 1, tilt, select((count == 0) | (found.error < best.error), found, best)

    def unsure(state: tuple[Array, Array, Dominant]) -> Array:
        count, _, best = state
        rough = best.error > eps(A) ** 0.7 * jnp.maximum(jnp.abs(best.value), 1)
        return (count == 0) | (rough & (count < rounds) & (nullity == 0))

    rounds, zero = int(min(max(_BUDGET / (25 * len(A) ** 3), 3), _ROUNDS)), jnp.zeros_like(A[0])
    vector = lax.complex(zero, zero)
    start = (jnp.int32(0), zero, Dominant(vector[0], vector, vector, zero, zero[0]))
    return lax.while_loop(unsure, attempt, start)[2], nullity > 0


def _eigenpair(S: Array, null: Array, live: Array, tilt: Array) -> Dominant:
    norm = jnp.sqrt(largest(jnp.sum(jnp.abs(jnp.stack([S, S.T])), axis=2), axis=1).prod())
    sound = jnp.isfinite(jnp.sum(S))
    S = jnp.where(sound, S, 0)
    across = S - matmul(null, matmul(null.T, S))
    value = lax.platform_dependent(across, cpu=_by_lapack, default=by_projection)

    # Inverse iteration from one start pairs the two vectors even if the value is repeated.
    shift = value + (4 * eps(S) * jnp.maximum(norm, 1)).astype(value.dtype)
    shifted = (
        jnp.stack([S, S.T]).astype(value.dtype) - shift * jnp.eye(len(S), dtype=value.dtype)[None]
    )
    factors, order = jax.vmap(lu)(shifted)

    def refine(_: Array, v: Array) -> Array:
        v = jax.vmap(lu_solve)(factors, order, v)
        size = jnp.sum(jnp.abs(v.real) + jnp.abs(v.imag), axis=1, keepdims=True)
        return lax.complex(v.real / size, v.imag / size)

    start = jnp.where(live, start_vector(len(S), S.dtype), 0).astype(value.dtype)
    right, left = vectors = lax.fori_loop(0, 2, refine, jnp.stack([start, start]))
    lengths = jnp.sqrt(jnp.sum(vectors.real**2 + vectors.imag**2, axis=1).prod())
    overlap = jnp.abs(jnp.sum(left * right)) / lengths
    error = jnp.fmin(2 * eps(S) * jnp.maximum(norm, 1) / overlap, 2 * norm)
    left, right = (jnp.where(jnp.isfinite(overlap), v, 0) for v in (left, right))
    sound &= jnp.isfinite(value)
    value, error = jnp.where(sound, value, jnp.nan), jnp.where(sound, error, jnp.nan)
    return Dominant(value, left, right, tilt, error)


def _by_lapack(S: Array) -> Array:
    values = eigvals(S)
    return values[jnp.argmax(values.real**2 + values.imag**2)]


def by_projection(S: Array) -> Array:
    """The dominant eigenvalue without LAPACK, or NaN if it is not found."""
    value, vector, image = arnoldi(partial(matmul, S), start_vector(len(S), S.dtype), eps(S))
    residual = jnp.linalg.norm(image - value * vector)
    return jnp.where(residual <= 32 * eps(S) * jnp.maximum(jnp.linalg.norm(S), 1), value, jnp.nan)


def _levels(A: Array, block: Array) -> Array:
    """Heights that rise by 1 along each coupling of two blocks, as nearly as they can."""
    strength = divide(A, largest(A)) ** 2
    same = block[:, None] == block[None, :]
    strength = jnp.where(same, jnp.where(block[:, None] >= 0, 1, 0).astype(A.dtype), strength)
    rises = jnp.where(earlier(block), strength, 0)
    degree = jnp.sum(strength, axis=1) - jnp.diagonal(strength)
    diagonal = jnp.where(degree > 0, degree * (1 + 16 * eps(A)), 1)
    laplacian = jnp.where(jnp.eye(len(A), dtype=bool), diagonal[:, None], -strength)
    return finite_part(solve(laplacian, jnp.sum(rises - rises.T, axis=1)))


def _envelopes(vectors: Array, A: Array) -> Array:
    """The size of vectors around each entry, so that a node does not count as decay."""
    return matmul(jnp.abs(vectors.real) + jnp.abs(vectors.imag), jnp.abs(A)) + eps(A) ** 2
