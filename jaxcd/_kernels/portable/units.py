"""Units for the rows, and for variables whose curvature gives them none."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, finite_part, when
from jaxcd._sets.domain import Domain

_BALANCING_ROUNDS = 10


def power_of_two(size: Array) -> Array:
    """The nearest power of two, or 1 for a size that is 0 or not finite."""
    nearest = lax.reduce_precision(size, jnp.finfo(size.dtype).nexp, 0)
    return jnp.where((nearest > 0) & (nearest < jnp.inf), nearest, 1)


def balance_units(domain: Domain, column: Array, free: Any, active: Any) -> tuple[Array, Array]:
    """Fill in the columns that are 0, so that the nonzeros of each row and column average 1.

    Units spread along the rows from the variables that have one. Those not reached get a guess.
    Also estimate the length of each row in the new units.
    """
    sizes, pattern = domain.absolute(), domain.mapped(lambda C: jnp.abs(jnp.sign(C)))
    unknown, counted = (column == 0) & free, jnp.where(active, jnp.ones_like(domain.lo), 0)

    def guessed(_: Array) -> Array:
        # A geometric mean, so that one heavy row does not set the units of all that it touches.
        logs = sizes.mapped(lambda C: jnp.log(jnp.where(C > 0, C, 1))).normals(counted)
        # Measured by their limits, blocks that share no row get units that agree.
        limit = jnp.maximum(jnp.abs(finite_part(domain.lo)), jnp.abs(finite_part(domain.hi)))
        limit = jnp.log(jnp.where((limit > 0) & (limit < 1e18), limit, 1))
        logs -= pattern.normals(counted * _shared_with(limit, (logs, column)))
        return jnp.exp(-divide(logs, pattern.normals(counted), jnp.inf))

    guess = when(jnp.any(unknown), guessed, column)

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        column, count = state
        column = jnp.where(unknown & (column == 0) & (count >= 3), guess, column)
        row = jnp.where(active, divide(pattern.rows(jnp.sign(column)), sizes.rows(column)), 0)
        found = divide(pattern.normals(jnp.sign(row)), sizes.normals(row))
        return jnp.where(unknown, found, column), count + 1

    def going(state: tuple[Array, Array]) -> Array:
        return jnp.any(unknown) & (state[1] < _BALANCING_ROUNDS)

    column = lax.while_loop(going, spread, (column, jnp.int32(0)))[0]
    return column, divide(sizes.rows(column), jnp.sqrt(pattern.rows(jnp.sign(column))))


@jax.custom_batching.custom_vmap
def _shared_with(value: Array, others: Any) -> Array:
    """`value`, or its median over a batch that shares `others`, which then shares its model too."""
    return value


@_shared_with.def_vmap
def _shared_in_batch(
    size: int, batched: list[Any], value: Array, others: Any
) -> tuple[Array, bool]:
    own = batched[0] and any(jax.tree.leaves(batched[1]))
    if batched[0] and not own:
        value = jnp.median(value, axis=0)
    return _shared_with(value, others), own
