"""Linear systems from products alone."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps

Operator = Callable[[Array], Array]


def conjugate_gradient(
    product: Operator,
    b: Array,
    limit: int,
    precondition: Operator = lambda r: r,
    tolerance: float | None = None,
) -> Array:
    """Solve a semidefinite system, and return the iterate with the least residual."""
    goal = (tolerance or 4 * eps(b)) ** 2 * jnp.sum(b * b)

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, r, p, rz, best, least, count, _ = state
        z = precondition(r)
        new = jnp.sum(r * z)
        p = z + divide(new, rz) * p
        h = product(p)
        curvature = jnp.sum(p * h)
        length = divide(new, curvature)
        x, r = x + length * p, r - length * h
        size = jnp.sum(r * r)
        best, least = jnp.where(size < least, x, best), jnp.fmin(size, least)
        going = (size > goal) & (curvature > 0) & (count < limit) & (size * eps(b) < least)
        return x, r, p, new, best, least, count + 1, going

    zero, size = jnp.zeros_like(b), jnp.sum(b * b)
    start: tuple[Array, ...] = (
        zero,
        b,
        zero,
        jnp.zeros_like(size),
        zero,
        size,
        jnp.int32(0),
        size > 0,
    )
    return lax.while_loop(lambda state: state[-1], iterate, start)[4]
