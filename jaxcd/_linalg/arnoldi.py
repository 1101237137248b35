"""The dominant eigenvalue of a real operator, by Arnoldi's method with thick restarts."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, finite_part, matmul
from jaxcd._core.progress import Bar
from jaxcd._linalg.eigen import eig
from jaxcd._linalg.factors import qr

_WIDTH = 32
_KEPT = 12
_MOST_PRODUCTS = 2000
_PATIENCE = 15


class Eigenpair(NamedTuple):
    """A complex eigenvalue with a unit vector. `image` is a fresh product with that vector."""

    value: Array
    vector: Array
    image: Array


class _State(NamedTuple):
    basis: Array  # (width + 1, n) orthonormal rows V
    small: Array  # (width + 1, width) with product(V[j]) = small[:, j] @ V
    filled: Array
    value: Array
    parts: Array  # (2, n) the real and imaginary parts of the vector
    least: Array  # the residual at the last progress
    patience: Array
    restarts: Array


def arnoldi(
    product: Callable[[Array], Array],
    start: Array,
    goal: float,
    limit: int = _MOST_PRODUCTS,
    bar: Bar | None = None,
) -> Eigenpair:
    """Iterate until the residual is below `goal` and far below `1 - |value|`, or stalls.

    It takes about `limit` products at most.
    """
    most = min(limit, _MOST_PRODUCTS) // (_WIDTH - _KEPT)
    dtype, places = start.dtype, jnp.arange(_WIDTH, dtype=jnp.int32)

    def extend(j: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, small = pair
        image = product(basis[j])
        first = matmul(basis, image)
        w = image - matmul(first, basis)
        second = matmul(basis, w)
        w = w - matmul(second, basis)
        size = jnp.linalg.norm(w)
        size = jnp.where(size > 8 * eps(w) * jnp.linalg.norm(image), size, 0)
        column = (first + second).at[j + 1].set(size)
        return basis.at[j + 1].set(divide(w, size)), small.at[:, j].set(column)

    def cycle(state: _State) -> _State:
        basis, small = lax.fori_loop(state.filled, _WIDTH, extend, (state.basis, state.small))
        square, last = finite_part(small[:-1]), small[-1]
        values, vectors = eig(square)
        order = jnp.argsort(-jnp.abs(values), stable=True)
        values, vectors = values[order], vectors[:, order]
        top = jnp.stack([vectors[:, 0].real, vectors[:, 0].imag])
        residual = jnp.linalg.norm(matmul(top, last))

        # Keep the leading Ritz vectors in a real basis, without splitting a complex pair.
        filled = _KEPT + (jnp.sum(jnp.sign(values.imag[:_KEPT])) != 0).astype(jnp.int32)
        real = jnp.where((values.imag >= 0)[None, :], vectors.real, vectors.imag)
        Q = jnp.where((places < filled)[None, :], qr(real)[0], 0)
        kept = jnp.pad(matmul(Q.T, basis[:-1]), ((0, 1), (0, 0))).at[filled].set(basis[-1])
        reduced = jnp.pad(matmul(Q.T, matmul(square, Q)), ((0, 1), (0, 0)))
        reduced = reduced.at[filled].set(matmul(last, Q))

        enough = jnp.maximum(jnp.minimum(goal, 1e-5 * jnp.abs(1 - jnp.abs(values[0]))), eps(last))
        progress = residual < state.least / 2
        patience = jnp.where(
            residual > enough, jnp.where(progress, _PATIENCE, state.patience - 1), 0
        )
        least, parts = jnp.where(progress, residual, state.least), matmul(top, basis[:-1])
        if bar is not None:
            done = (patience <= 0) | (state.restarts + 1 >= most)
            bar.show(_WIDTH + (_WIDTH - _KEPT) * state.restarts, residual, done)
        return _State(kept, reduced, filled, values[0], parts, least, patience, state.restarts + 1)

    basis = jnp.zeros((_WIDTH + 1, len(start)), dtype).at[0].set(start)
    basis = divide(basis, jnp.linalg.norm(start))
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    small, value = jnp.zeros((_WIDTH + 1, _WIDTH), dtype), lax.complex(zero, zero)
    state = _State(basis, small, none, value, basis[:2], zero + jnp.inf, none + 1, none)
    state = lax.while_loop(lambda s: (s.patience > 0) & (s.restarts < most), cycle, state)
    parts = divide(state.parts, jnp.linalg.norm(state.parts))
    return Eigenpair(state.value, lax.complex(*parts), lax.complex(*lax.map(product, parts)))
