"""The dominant eigenvalue of a dense sweep matrix, with an estimate of its error.

The matrix can be so far from normal that rounding moves its eigenvalues in their first digit. That
happens when the right eigenvector decays along the order of update and the left one grows. A
diagonal similarity, applied to the Hessian before the sweep is formed, evens both out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxcd._numerics import divide, eps, finite_part, huge, largest, matmul, probes, select, when
from jaxcd._rates.reduced import earlier, sweep_matrix
from jaxcd._rates.spectrum import Spectrum

_BY_LEVELS = 5
_ROUNDS = 12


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


def dominant(A: Array, block: Array, nullity: Array) -> Dominant:
    """The largest eigenvalue of the sweep, leaving out the ones on the null space of `A`."""
    live = block >= 0

    def span_null_space(_: Array) -> Array:
        spectrum = Spectrum.of(A, jnp.sum(live, dtype=jnp.int32), nullity)
        return jnp.where((live & ~spectrum.kept)[None, :], spectrum.vectors, 0)

    null = when(nullity > 0, span_null_space, jnp.zeros_like(A))
    levels = _levels(A, block)

    def attempt(state: tuple[Array, Array, Dominant]) -> tuple[Array, Array, Dominant]:
        count, tilt, best = state
        found = _eigenpair(sweep_matrix(tilted(A, tilt), block), null, live, tilt)
        # In a consistently ordered matrix the vectors go like `value ** (level / 2)` and its
        # inverse. Where that guess is not enough, the computed vectors correct it.
        guess = levels * jnp.log(jnp.maximum(jnp.abs(found.value), eps(A))) / 2
        right, left = (_envelope(v, A) for v in (found.right, found.left))
        tilt = jnp.where(count < _BY_LEVELS - 1, guess, tilt + jnp.log(right / left) / 2)
        return count + 1, tilt, select((count == 0) | (found.error < best.error), found, best)

    def unsure(state: tuple[Array, Array, Dominant]) -> Array:
        count, _, best = state
        rough = best.error > eps(A) ** 0.7 * jnp.maximum(jnp.abs(best.value), 1)
        return (count == 0) | (rough & (count < _ROUNDS) & (nullity == 0))

    return lax.while_loop(unsure, attempt, (jnp.int32(0), jnp.zeros_like(A[0]), blank(A)))[2]


def blank(A: Array) -> Dominant:
    zero = jnp.zeros_like(A[0])
    vector = lax.complex(zero, zero)
    return Dominant(vector[0], vector, vector, zero, zero[0])


def _eigenpair(S: Array, null: Array, live: Array, tilt: Array) -> Dominant:
    sound = jnp.all(jnp.isfinite(S))
    S = finite_part(S)
    values = jnp.linalg.eigvals(S - matmul(null, matmul(null.T, S)))
    value = values[jnp.argmax(jnp.abs(values))]
    norm = jnp.sqrt(largest(jnp.sum(jnp.abs(S), 0)) * largest(jnp.sum(jnp.abs(S), 1)))

    # Inverse iteration pairs the left vector with the right one even if the value is repeated.
    shift = value + (4 * eps(S) * jnp.maximum(norm, 1)).astype(value.dtype)
    factors = lu_factor(S.astype(value.dtype) - shift * jnp.eye(len(S), dtype=value.dtype))

    def refine(v: Array, trans: int) -> Array:
        v = lu_solve(factors, v, trans)
        v = v / largest(v).astype(v.dtype)
        return v / jnp.linalg.norm(v).astype(v.dtype)

    start = jnp.where(live, probes(1, len(S), S.dtype)[0], 0).astype(value.dtype)
    right = refine(refine(start, 0), 0)
    left = refine(refine(jnp.conj(right), 1), 1)
    overlap = jnp.abs(jnp.sum(left * right))
    error = jnp.fmin(2 * eps(S) * jnp.maximum(norm, 1) / overlap, 2 * norm)
    left, right = (jnp.where(jnp.isfinite(overlap), v, 0) for v in (left, right))
    value, error = jnp.where(sound, value, jnp.nan), jnp.where(sound, error, jnp.nan)
    return Dominant(value, left, right, tilt, error)


def _levels(A: Array, block: Array) -> Array:
    """Heights that rise by 1 along each coupling of two blocks, as nearly as they can."""
    strength = divide(A, largest(A)) ** 2
    same = block[:, None] == block[None, :]
    strength = jnp.where(same, jnp.where(block[:, None] >= 0, 1, 0).astype(A.dtype), strength)
    rises = jnp.where(earlier(block), strength, 0)
    degree = jnp.sum(strength, axis=1) - jnp.diagonal(strength)
    diagonal = jnp.where(degree > 0, degree * (1 + 16 * eps(A)), 1)
    laplacian = jnp.where(jnp.eye(len(A), dtype=bool), diagonal[:, None], -strength)
    return finite_part(jnp.linalg.solve(laplacian, jnp.sum(rises - rises.T, axis=1)))


def _envelope(v: Array, A: Array) -> Array:
    """The size of `v` around each entry, so that a node of the vector does not count as decay."""
    size = matmul(jnp.abs(A), jnp.abs(v))
    return divide(size, largest(size)) + eps(A) ** 2
