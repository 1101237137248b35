"""Linear solves on a face, each with its residual checked."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest, matmul
from jaxcd._kernels.portable.pivoting import free_inverse
from jaxcd._linalg.factors import cholesky, cholesky_solve
from jaxcd._linalg.krylov import Operator, conjugate_gradient
from jaxcd._sets.domain import Active, Domain
from jaxcd._sets.face import Face

_SMALL = 48
"""Up to this size, pivots on the free entries alone are faster than a whole factorisation."""


def solve_on_face(
    domain: Domain,
    active: Active,
    hessian: Array | Operator,
    diagonal: Array,
    rhs: tuple[Array, Array],
    passes: int = 20,
) -> tuple[Array, Array]:
    """Solve `H dx + C' drow = rhs[0]` on the free entries and `C dx = rhs[1]` on the active rows.

    `hessian` is a dense matrix, which is factorised, or a product, which is applied about
    `passes` times a variable at most. The system is scaled by `diagonal`, an estimate of the
    Hessian's. A solve that leaves a residual returns NaN.
    """
    scale = _column_scale(domain, diagonal, ~(active.lower | active.upper))
    face = Face.of(domain, active, scale)
    product = hessian if callable(hessian) else lambda v: matmul(hessian, v)

    def scaled(u: Array) -> Array:
        return jnp.where(face.free, scale * product(scale * u), 0)

    def reduced(u: Array) -> Array:
        return face.tangent(scaled(face.tangent(u)))

    force = jnp.where(face.free, scale * rhs[0], 0)
    shift = face.lift(rhs[1]) if domain.has_rows else jnp.zeros_like(force)
    load = force - scaled(shift) if domain.has_rows else force
    unit = largest(load)
    b = face.tangent(face.tangent(divide(load, unit)))
    if callable(hessian):
        u = conjugate_gradient(reduced, b, passes * (len(b) + 50))
    else:
        u = conjugate_gradient(reduced, b, 50, _preconditioner(face, hessian, scale))
    u = face.tangent(u)
    bend = scaled(u)
    solved = largest(face.tangent(bend) - b) <= eps(b) ** 0.4 * largest(b) + 16 * eps(b)
    dx = jnp.where(face.free, scale * (shift + unit * u), rhs[0])
    drow = jnp.where(face.rows, face.coefficients(load - unit * bend), rhs[1])
    return jnp.where(solved, dx, jnp.nan), jnp.where(solved, drow, jnp.nan)


def _column_scale(domain: Domain, diagonal: Array, free: Array) -> Array:
    diagonal = jnp.where(free & jnp.isfinite(diagonal), jnp.abs(diagonal), 0)
    top = largest(diagonal)
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.where(top > 0, top, 1)))
    if not any(group.k > 1 for group in domain.groups):
        return scale
    # The rank of several rows is judged after scaling, so the range there is limited.
    floor = eps(scale) ** 0.25 * domain.block_max(jnp.where(free, scale, 0))
    several = domain.each(lambda span: jnp.full(span.group[:2], span.group.k > 1))
    return jnp.where(several, jnp.maximum(scale, floor), scale)


def _preconditioner(face: Face, hessian: Array, scale: Array) -> Operator:
    """The inverse of the scaled Hessian on the face.

    A singular matrix is shifted. That only makes a preconditioner: the system is not changed.
    """
    if len(hessian) <= _SMALL and not face.domain.has_rows:
        return partial(matmul, free_inverse(hessian, scale, face.free))
    return partial(cholesky_solve, _factorise(face, scale[:, None] * hessian * scale[None, :]))


def _factorise(face: Face, hessian: Array) -> Array:
    """Cholesky's factor of the Hessian on the face and the identity across it."""
    eye = jnp.eye(len(hessian), dtype=hessian.dtype)
    matrix = jnp.where(face.free[:, None] & face.free[None, :], hessian, eye)
    if face.domain.has_rows:
        project = jax.vmap(face.tangent)
        matrix = project(project(matrix - eye).T) + eye

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, shift, _ = state
        factor = cholesky(matrix + shift * eye)
        sound = jnp.min(jnp.diagonal(factor)) ** 2 >= eps(eye) ** 0.75
        return factor, jnp.maximum(100 * shift, eps(eye) ** 0.6), ~sound & (shift < 1e-3)

    start = (matrix, jnp.zeros((), eye.dtype), jnp.bool_(True))
    return lax.while_loop(lambda state: state[2], attempt, start)[0]
