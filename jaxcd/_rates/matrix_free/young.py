"""Young's theory of consistently ordered matrices, which gives a sweep's rate without sweeps.

The blocks are consistently ordered if they have levels that rise by exactly 1 along every coupling
from an earlier block to a later one. Scaling each block by `s ** level` then turns the eigenvalue
problem of the sweep, for the eigenvalue `s ** 2`, into the symmetric one

    ((s ** 2 - 1) T^-1 + D + s (H - D)) v = 0.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._linalg.sparse_input import Compressed
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.slopes import root


def sweep_rate(metric: Array, own: Array, whole: Array) -> Array:
    """The largest `|s ** 2|`, given `v'T^-1 v`, `v'Dv` and `v'Hv` for the slowest `v`."""
    discriminant = (own - whole) ** 2 - 4 * metric * (own - metric)
    real = ((jnp.abs(own - whole) + root(discriminant)) / (2 * metric)) ** 2
    return jnp.where(discriminant > 0, real, own / metric - 1)


def sweep_mode(v: Array, levels: Array, rate: Array, own: Array, whole: Array) -> Array:
    """The real part of `s ** level * v`, for a `v` with `v'T^-1 v = 1`."""
    size = jnp.sqrt(jnp.maximum(rate, jnp.finfo(v.dtype).tiny))
    angle = jnp.arccos(jnp.minimum(jnp.abs(own - whole) / (2 * size), 1))
    angle = jnp.where(rate > own - 1, 0, angle)
    levels = levels.astype(v.dtype)
    height = jnp.log(jnp.abs(v)) + levels * jnp.log(size)
    phase = jnp.cos(angle * (levels - levels[jnp.argmax(height)]))
    return jnp.sign(v) * phase * jnp.exp(height - jnp.max(height))


def find_levels(data: Compressed, free: Array, scheme: Scheme) -> tuple[Array, Array]:
    """The level of each entry of `x`, and whether the free entries are consistently ordered.

    Trees of blocks are joined along couplings until none is left between two trees. Each block
    keeps its level above its root, and then every coupling is checked.
    """
    turn, count = jnp.asarray(scheme.turn_of_entry()), scheme.blocks.num_blocks
    a = turn[data.rows]
    b = jnp.where((data.values != 0) & free[data.rows] & free[data.columns], turn[data.columns], a)
    rise, numbers = jnp.sign(b - a), jnp.arange(len(a), dtype=jnp.int32)

    def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        parent, level = state
        return parent[parent], level + level[parent]

    def join(state: tuple[Array, Array]) -> tuple[Array, Array]:
        parent, level = state
        lowest = parent.at[parent[a]].min(parent[b])
        chosen = (parent[b] < parent[a]) & (parent[b] == lowest[parent[a]])
        edge = jnp.full(count, -1, jnp.int32).at[parent[a]].max(jnp.where(chosen, numbers, -1))
        level = jnp.where(edge >= 0, (level[b] - rise - level[a])[edge], level)
        return lax.while_loop(lambda s: jnp.any(s[0][s[0]] != s[0]), shorten, (lowest, level))

    start = (jnp.arange(count, dtype=jnp.int32), jnp.zeros(count, jnp.int32))
    _, level = lax.while_loop(lambda s: jnp.any(s[0][b] < s[0][a]), join, start)
    return level[turn], jnp.all(level[b] - level[a] == rise)
