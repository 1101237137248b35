"""The dominant eigenvalue of a sweep by matrix products, which are fast on small matrices.

A high power of the sweep matrix leaves only its dominant eigenvector, or the plane of a complex
pair. Where the residual or the condition number says otherwise, `radius.dominant` takes over.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.members import batch_max, rarely
from jaxcd._core.numerics import divide, eps, matmul
from jaxcd._linalg.eigen import start_vector
from jaxcd._rates.dense.radius import Dominant, dominant
from jaxcd._rates.dense.reduced import Reduced, sweep_matrix

_PRODUCTS = 4


def sweep_eigenvalue(reduced: Reduced) -> tuple[Dominant, Array]:
    """The dominant eigenvalue across the null space, and whether there is a null space."""
    block, unit = reduced.columns.block, eps(reduced.multiple)
    n = len(block)
    whole, part = (partial(_krylov, size) for size in (n, 3 * n // 4))
    # In a batch of small problems the faces often leave much of the window empty.
    if 16 <= n <= 64 and reduced.whitened.slots is not None:
        found = _ritz(lax.cond(batch_max(block[3 * n // 4] + 1) > 0, whole, part, reduced))
    else:
        found = _ritz(whole(reduced))
    # A null space shows as an eigenvalue near 1.
    sure = (found.error <= unit**0.65) & (jnp.abs(found.value) < 1 - unit**0.2)
    return rarely(~sure, dominant, (reduced,), (found, jnp.bool_(False)))


def _krylov(size: int, reduced: Reduced) -> tuple[Array, ...]:
    """For a face of at most this size: `x`, `S x`, `S S x`, `w`, `w S` and the norm of `S`.

    `x` and `w` are a vector times the 8192nd power of `S`, on the right and on the left.
    """
    block = reduced.columns.block
    S = P = sweep_matrix(reduced.matrix(size), block[:size])
    start = start_vector(size, S.dtype)
    # Double precision has the range for more squarings between two rescalings.
    for number, squarings in enumerate((6, 5) if eps(S) < 1e-10 else (2, 3, 3, 3)):
        if number:
            P = P * divide(1, jnp.sum(jnp.abs(matmul(P, start))))
        for _ in range(squarings):
            P = matmul(P, P)

    def apply(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        x, w = matmul(P, pair[0]), matmul(pair[1], P)
        scale = divide(1, jnp.sum(jnp.abs(x)))
        return x * scale, w * scale

    x, w = lax.fori_loop(0, _PRODUCTS, apply, (start, start))
    y = matmul(S, x)
    vectors = jnp.stack([x, y, matmul(S, y), w, matmul(w, S)])
    return jnp.pad(vectors, ((0, 0), (0, len(block) - size))), jnp.sqrt(jnp.sum(S * S))


def _ritz(krylov: tuple[Array, ...]) -> Dominant:
    """The larger eigenvalue of `S` on the plane of `x` and `S x`."""
    (x, y, image, w, w_image), norm = krylov
    xx = jnp.sum(x * x)
    a = divide(jnp.sum(x * y), xx)
    q, z = y - a * x, image - a * y
    qq = jnp.sum(q * q)
    c, d = divide(jnp.sum(x * z), xx), divide(jnp.sum(q * z), qq)

    # On the plane, S x = a x + q and S q = c x + d q + leak. If x is an eigenvector by itself,
    # q is only rounding.
    single = qq <= eps(x) ** 1.5 * a * a * xx
    mean, square = (a + d) / 2, (a - d) ** 2 / 4 + c
    half = jnp.sqrt(jnp.abs(square))
    real = jnp.where(single, a, mean + jnp.where(square > 0, jnp.copysign(half, mean), 0))
    imaginary = jnp.where(single | (square > 0), 0, half)
    right = lax.complex(jnp.where(single, x, (real - d) * x + q), imaginary * x)
    left = lax.complex(w_image - jnp.where(single, 0, 2 * mean - real) * w, imaginary * w)

    leak = jnp.where(single, q, z - c * x - d * q)
    residual = jnp.sqrt(jnp.sum(leak * leak)) + eps(x) * norm * jnp.sqrt(xx)
    length = jnp.sqrt(jnp.sum(left.real**2 + left.imag**2))
    error = divide(residual * length, jnp.abs(jnp.sum(left * right)), jnp.inf)
    value = lax.complex(real, imaginary)
    return Dominant(value, left, right, jnp.zeros_like(x), jnp.fmin(error, 2 * norm))
