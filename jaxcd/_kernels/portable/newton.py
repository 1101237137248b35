"""Solve with `K = H + diag(damping) + C' diag(stiffness) C`, the matrix of every step.

Stiff rows of `C`, and heavy rows of `A`, drown the rest of `K` when it is summed. Where Cholesky's
pivots show that, the factor is found without that sum: given a rough inverse factor `F`, the matrix
`F K F'` is summed from `C F'` and `A F'`, in which no row is heavy, and its factor corrects `F`.
This is the shifted Cholesky QR method. It is as accurate as QR, and made of products.

A problem that is too large to factorise takes conjugate gradients, with each block's rows in the
preconditioner.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import eps, largest, matmul, when
from jaxcd._kernels.portable.model import Model, gram
from jaxcd._linalg.blockwise import combine, join, multiply
from jaxcd._linalg.factors import inverse, inverse_factor, solve_definite
from jaxcd._linalg.krylov import Operator, conjugate_gradient
from jaxcd._sets.domain import Span

_LEAST_PIVOT = 256
"""A pivot that holds fewer roundings of its diagonal entry than this is not trusted."""

_MOST_PASSES = 5
_MOST_PRODUCTS = 4000


def least_damping(model: Model, damping: Array) -> Array:
    """`damping` for each entry, raised above the rounding of `P`."""
    noise = 0 if model.P is None else 8 * eps(damping)
    return jnp.maximum(damping, noise * model.diagonal)


def matrix(model: Model, damping: Array, stiffness: Array) -> Array:
    """`K` as an array."""
    K = model.hessian + jnp.diag(model.ridge + damping)
    return K + gram(model.C.array, stiffness) if len(stiffness) else K


def solve(model: Model, damping: Array, stiffness: Array, load: Array, wanted: Array) -> Array:
    """`K^-1 load` if it is `wanted`. It is NaN unless `K` is positive definite."""
    if model.hessian is None:
        return _iterate(model, damping, stiffness, jnp.where(wanted, load, 0))
    step, pivot = solve_definite(matrix(model, damping, stiffness), load)
    doubtful = wanted & ~(pivot > _LEAST_PIVOT * eps(load))
    return when(doubtful, lambda _: _solve_by_parts(model, damping, stiffness, load), step)


def solver(model: Model, damping: Array, stiffness: Array) -> Callable[..., Array]:
    """`solve` with a factor that is kept while the damping and stiffness are `unchanged`."""
    if model.hessian is None:
        return lambda *args, unchanged: solve(model, *args)
    K = matrix(model, damping, stiffness)
    F = inverse_factor(K)
    sound = largest(jnp.diagonal(F) ** 2 * jnp.diagonal(K)) * _LEAST_PIVOT * eps(K) < 1

    def again(
        damping: Array, stiffness: Array, load: Array, wanted: Array, unchanged: Array
    ) -> Array:
        step, doubtful = matmul(matmul(F, load), F), wanted & ~(sound & unchanged)
        return when(doubtful, lambda _: _solve_by_parts(model, damping, stiffness, load), step)

    return again


def _solve_by_parts(model: Model, damping: Array, stiffness: Array, load: Array) -> Array:
    eye = jnp.eye(len(load), dtype=load.dtype)
    shift = (len(load) + 8) * eps(load)

    def correct(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        F, count, _ = state
        G = gram(F.T, model.ridge + damping)
        if model.P is not None:
            G += matmul(F, matmul(model.P.array, F.T))
        for rows, weights in (model.A.array, model.weights), (model.C.array, stiffness):
            if len(rows):
                G += gram(matmul(rows, F.T), weights)
        unit = lax.rsqrt(jnp.diagonal(G))
        better = inverse_factor(unit[:, None] * G * unit[None] + shift * eye)
        rough = shift * largest(better) ** 2 > 1e-3
        return matmul(better * unit[None], F), count + 1, rough & (count + 1 < _MOST_PASSES)

    F = lax.while_loop(lambda state: state[2], correct, (eye, jnp.int32(0), jnp.bool_(True)))[0]
    return matmul(matmul(F, load), F)


def _iterate(model: Model, damping: Array, stiffness: Array, load: Array) -> Array:
    def product(v: Array) -> Array:
        return model.product(v) + damping * v + model.C.tdot(stiffness * model.C.dot(v))

    precondition = _by_blocks(model, model.diagonal + damping, stiffness)
    limit = min(10 * len(load) + 100, _MOST_PRODUCTS)
    return conjugate_gradient(product, load, limit, precondition, eps(load) ** 0.6)


def _by_blocks(model: Model, diagonal: Array, stiffness: Array) -> Operator:
    """The inverse of `diag(diagonal) + C' diag(stiffness) C`, by Woodbury's identity in each block.

    Sparse rows, and blocks with too many rows for that, only add to the diagonal.
    """
    domain = model.domain

    def is_exact(span: Span) -> bool:
        return not span.group.sparse and 0 < span.group.k <= max(4 * span.group.m, 32)

    if not all(is_exact(span) for span in domain.spans() if span.group.k):
        rough = domain.each(lambda span: jnp.full_like(span.rows(stiffness), not is_exact(span)))
        diagonal = diagonal + model.C.abs_tdot(rough * stiffness)
    root = lax.rsqrt(diagonal)

    def projector(span: Span) -> Operator:
        if not is_exact(span):
            return lambda v: v
        left, right = model.row * jnp.sqrt(stiffness), model.column * root
        W = span.rows(left)[:, :, None] * span.matrix * span.entries(right)[:, None]
        S, eye = matmul(W, W.mT), jnp.eye(span.group.k, dtype=W.dtype)[None]
        S += eye * (1 + _LEAST_PIVOT * eps(S) * S)
        core = 1 / S if span.group.k == 1 else jax.vmap(inverse)(S)
        return lambda v: v - combine(W, multiply(core, multiply(W, v)))

    parts = [(span, projector(span)) for span in domain.spans()]
    return lambda v: root * join([project(span.entries(root * v)) for span, project in parts])
