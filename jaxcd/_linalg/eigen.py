"""Eigenvalues of small real matrices on any device.

JAX's routine for matrices that are not symmetric leaves an accelerator for the host, and cannot be
exported for one. There, a shifted QR iteration takes its place.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest, matmul
from jaxcd._linalg import factors


def eig(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and unit eigenvectors, with complex ones in conjugate pairs."""
    return lax.platform_dependent(matrix, cpu=factors.eig, default=by_qr)


def by_qr(matrix: Array) -> tuple[Array, Array]:
    """`eig` in plain operations. The work grows like the fourth power of the size."""
    n, norm = len(matrix), largest(matrix)
    unit = lax.complex(divide(matrix, norm), jnp.zeros_like(matrix))
    places, eye = jnp.arange(n, dtype=jnp.int32), jnp.eye(n, dtype=unit.dtype)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """One step on the rows up to `last`, which is dropped once it has split off."""
        T, last, count = state
        (a, b), (c, d) = lax.dynamic_slice(T, (last - 1, last - 1), (2, 2))
        half = jnp.sqrt((a - d) ** 2 / 4 + b * c)
        nearer = jnp.where(jnp.abs((a - d) / 2 + half) < jnp.abs((a - d) / 2 - half), half, -half)
        shift = (a + d) / 2 + nearer + jnp.where(count % 16 == 15, (0.3 + 0.4j) * c, 0)
        inside = (places[:, None] <= last) & (places[None, :] <= last)
        Q = factors.qr(jnp.where(inside, T - shift * eye, eye))[0]
        T = jnp.where(inside, matmul(jnp.conj(Q.T), matmul(jnp.where(inside, T, 0), Q)), T)
        split = largest(jnp.where(places < last, T[last], 0)) <= 8 * eps(matrix)
        return T, last - split.astype(jnp.int32), count + 1

    start = (unit, jnp.int32(n - 1), jnp.int32(0))
    values = jnp.diagonal(lax.while_loop(lambda s: (s[1] > 0) & (s[2] < 40 * n), step, start)[0])
    is_real = jnp.abs(values.imag) <= eps(matrix) ** 0.6
    values = jnp.where(is_real, values.real.astype(values.dtype), values)
    probe = start_vector(n, matrix.dtype).astype(unit.dtype)

    def vector(value: Array) -> Array:
        shifted = unit - (value + 16 * eps(matrix)) * eye
        v = factors.solve(shifted, factors.solve(shifted, probe))
        v = v / jnp.sum(probe * v)
        return v / jnp.linalg.norm(v).astype(v.dtype)

    return values * norm.astype(values.dtype), jax.vmap(vector, out_axes=1)(values)


def start_vector(size: int, dtype: Any) -> Array:
    """A constant vector without a pattern."""
    return jnp.asarray(np.cos(np.arange(size) ** 2 + 0.5), dtype)
