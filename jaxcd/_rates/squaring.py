"""The dominant eigenvalue of a sweep by matrix products, which are fast on small matrices.

A high power of the sweep matrix leaves only its dominant eigenvector, or the plane of a complex
pair. Where the residual or the condition number says otherwise, `radius.dominant` takes over.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._numerics import divide, eps, largest, matmul, probes
from jaxcd._rates.members import batch_max, rarely
from jaxcd._rates.radius import Dominant, dominant
from jaxcd._rates.reduced import earlier
from jaxcd._rates.spectrum import Spectrum

_EIGHTH_POWERS = 4


def sweep_eigenvalue(A: Array, hessian: Array, block: Array) -> tuple[Dominant, Array]:
    """The dominant eigenvalue across the null space, and whether there is a null space."""
    n = len(A)
    sizes = [n] if n < 16 else [n // 2, 3 * n // 4, n]
    dimension = batch_max(jnp.sum(block >= 0, dtype=jnp.int32))
    branches = [partial(_power, size) for size in sizes]
    bucket = sum((dimension > size).astype(jnp.int32) for size in sizes)
    found = _ritz(*lax.switch(bucket, branches, A, block))
    # A null space shows as an eigenvalue near 1.
    sure = (found.error <= eps(A) ** 0.65) & (jnp.abs(found.value) < 1 - eps(A) ** 0.2)
    return rarely(~sure, _carefully, (A, hessian, block), (found, jnp.bool_(False)))


def _carefully(A: Array, hessian: Array, block: Array) -> tuple[Dominant, Array]:
    nullity = Spectrum.of(hessian, jnp.sum(block >= 0, dtype=jnp.int32)).nullity()
    return dominant(A, block, nullity), nullity > 0


def _power(size: int, A: Array, block: Array) -> tuple[Array, Array, Array]:
    """The sweep matrix of a face of at most this size, and a column and a row of a high power."""
    extra = len(A) - size
    A, block = A[:size, :size], block[:size]
    L = jnp.where(earlier(block), A, 0)

    def substitute(i: Array, S: Array) -> Array:
        row = partial(lax.dynamic_index_in_dim, index=i, keepdims=False)
        return lax.dynamic_update_index_in_dim(S, row(rest) - matmul(row(L), S), i, 0)

    def eighth_power(_: Array, P: Array) -> Array:
        P = P * divide(1, jnp.sqrt(jnp.sum(P * P)))
        for _squaring in range(3):
            P = matmul(P, P)
        return P

    rest = jnp.where(jnp.eye(size, dtype=bool) & (block >= 0)[None, :], 1 - A, L - A)
    S = lax.fori_loop(1, size, substitute, rest)
    P = lax.fori_loop(0, _EIGHTH_POWERS, eighth_power, S)
    x = _unit(matmul(P, probes(1, size, A.dtype)[0]))
    return jnp.pad(S, (0, extra)), jnp.pad(x, (0, extra)), jnp.pad(matmul(x, P), (0, extra))


def _ritz(S: Array, x: Array, w: Array) -> Dominant:
    """The larger eigenvalue of `S` on the plane of `x` and `S x`. `w` is as `x`, on the left."""
    y = matmul(S, x)
    a = jnp.sum(x * y)
    q = y - a * x
    z = matmul(S, q)
    qq, xz = jnp.sum(q * q), jnp.sum(x * z)
    d = divide(jnp.sum(q * z), qq)
    leak = z - xz * x - d * q

    mean, square = (a + d) / 2, (a - d) ** 2 / 4 + xz
    half = jnp.sqrt(jnp.abs(square))
    # If x is an eigenvector by itself, the second direction is only rounding.
    single = qq <= eps(S) ** 1.5 * a * a
    real = jnp.where(single, a, mean + jnp.where(square > 0, jnp.copysign(half, mean), 0))
    imaginary = jnp.where(single | (square > 0), 0, half)
    other = jnp.where(single, 0, 2 * mean - real)
    right = lax.complex(jnp.where(single, x, (real - d) * x + q), imaginary * x)
    w = _unit(w)
    left = lax.complex(matmul(w, S) - other * w, imaginary * w)

    norm = jnp.sqrt(jnp.sum(S * S))
    residual = jnp.sqrt(jnp.where(single, qq, jnp.sum(leak * leak))) + eps(S) * norm
    length = jnp.sqrt(jnp.sum(left.real**2 + left.imag**2))
    error = divide(residual * length, jnp.abs(jnp.sum(left * right)), jnp.inf)
    value = lax.complex(real, imaginary)
    return Dominant(value, left, right, jnp.zeros_like(x), jnp.fmin(error, 2 * norm))


def _unit(v: Array) -> Array:
    v = divide(v, largest(v))
    return divide(v, jnp.sqrt(jnp.sum(v * v)))
