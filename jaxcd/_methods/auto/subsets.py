"""Work on the true entries of a mask, at the cost of their number."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import matmul, take

_CHUNK = 128
_STRIP = 64


def sum_over(mask: Array, term: Callable[[Array, Array], Array], zero: Array) -> Array:
    """Sum `term(index, real)` over chunks of the true entries. `real` is false for padding."""
    # The true entries of each strip are counted, and found by search where they are needed.
    strips = jnp.pad(mask, (0, -len(mask) % _STRIP)).reshape(-1, _STRIP).astype(jnp.float32)
    later = jnp.tri(_STRIP, dtype=jnp.float32)
    ends = jnp.cumsum(matmul(strips, later[:, 0]).astype(jnp.int32))

    def add(turn: Array, total: Array) -> Array:
        rank = turn * _CHUNK + jnp.arange(_CHUNK, dtype=jnp.int32)
        strip = jnp.minimum(jnp.sum(ends[None] <= rank[:, None], 1, jnp.int32), len(ends) - 1)
        after = matmul(take(strips, strip), later).astype(jnp.int32)
        place = jnp.sum(after >= (take(ends, strip) - rank)[:, None], axis=1, dtype=jnp.int32) - 1
        return total + term(jnp.clip(strip * _STRIP + place, 0, len(mask) - 1), rank < ends[-1])

    return lax.fori_loop(jnp.int32(0), -(-ends[-1] // _CHUNK), add, zero)
