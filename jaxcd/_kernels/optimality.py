"""The default test of optimality, given a point and the multipliers of its rows.

What the bound or kink of an entry cannot take of `grad + C'row` is compared with the terms of that
entry alone. So no change of units alters the outcome, and no large term excuses an error elsewhere.
"""

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import finite_part, largest
from jaxcd._sets.box import box_step
from jaxcd._sets.domain import Domain

ROUNDINGS = 8
"""How many roundings of its terms an entry of the gradient may hold."""


def admissible(domain: Domain, x: Array, row: Array) -> Array:
    """The nearest multipliers that the rows allow at `x`: 0 with slack, and the price in excess."""
    on = domain.active(x)
    least, most = (jnp.where(side, jnp.inf, jnp.zeros_like(row)) for side in (on.lo, on.hi))
    row = jnp.clip(row, -least, most)
    if domain.price is None:
        return row
    over = ~on.hi & (domain.rows(x) > domain.hi)
    return jnp.where(over, domain.price, jnp.minimum(row, domain.price))


def balance(domain: Domain, x: Array, grad: Array, row: Array) -> tuple[Array, Array]:
    """The multipliers `bound` that best cancel `grad + C'row`, and what they leave of it."""
    force = grad + domain.normals(row) if domain.has_rows else grad
    least = most = jnp.zeros_like(x)
    if domain.weight is not None:
        least = jnp.where(x > domain.kink, domain.weight, -domain.weight)
        most = jnp.where(x < domain.kink, -domain.weight, domain.weight)
    least = jnp.where(x <= domain.lower, -jnp.inf, least)
    bound = jnp.clip(-force, least, jnp.where(x >= domain.upper, jnp.inf, most))
    return bound, force + bound


def constraint_terms(domain: Domain, row: Array) -> Array:
    """What rows and kinks add to the terms of each entry."""
    terms = domain.absolute().normals(jnp.abs(row))
    return terms if domain.weight is None else terms + domain.weight


def excess(left: Array, allowed: Array) -> Array:
    """The largest ratio of what is left to what is allowed. The test is passed at 1 or less."""
    return largest(jnp.where(left == 0, 0, left / finite_part(allowed)))


def residual(domain: Domain, x: Array, grad: Array, row: Array) -> Array:
    """`max|x - prox(x - grad - C'row)|` for the bounds and weights, without cancellation."""
    force = grad + domain.normals(row) if domain.has_rows else grad
    limits = domain.lower, domain.upper, domain.weight, domain.kink
    return largest(box_step(jnp.ones_like(x), force, x, *limits)[1])
