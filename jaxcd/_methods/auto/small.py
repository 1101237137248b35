"""Coordinate sweeps to find the face of a small box, then conjugate gradients on it.

This is a scalar loop over a matrix that fits in cache: the fastest way on a CPU, and the slowest
on an accelerator.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._batching import as_cpu_kernel
from jaxcd._methods.auto.task import Proposal, Task, propose
from jaxcd._numerics import divide, entry, eps

_FIRST_SWEEPS = 4
_LATER_SWEEPS = 2
_ROUNDS = 8


def sweep_search(task: Task, hessian: Array) -> Proposal:
    """Minimise the model on a box."""
    room = task.domain.around(task.x)
    d, finished = _search(hessian, task.g, room.lower, room.upper, task.diagonal, task.goal)
    return propose(task, d, finished)


@as_cpu_kernel
def _search(
    H: Array, g0: Array, low: Array, high: Array, diagonal: Array, goal: Array
) -> tuple[Array, Array]:
    size, inverse, unit = len(g0), 1 / diagonal, eps(g0)

    def sweep(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        old, g = state

        # Each change reaches the gradient at the start of the next turn, and new entries go to an
        # array of their own: a loop that reads what it overwrites would copy it at every turn.
        def update(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            new, g, change = state
            g = g + entry(H, jnp.maximum(i - 1, 0)) * change
            moved = jnp.clip(
                entry(old, i) - entry(g, i) * entry(inverse, i), entry(low, i), entry(high, i)
            )
            new = lax.dynamic_update_index_in_dim(new, moved, i, 0, allow_negative_indices=False)
            return new, g, moved - entry(old, i)

        new, g, change = lax.fori_loop(0, size, update, (old, g, jnp.zeros((), g.dtype)))
        return new, g + H[-1] * change

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        d, g, count, _ = state
        d, g = lax.fori_loop(0, jnp.where(count == 0, _FIRST_SWEEPS, _LATER_SWEEPS), sweep, (d, g))
        free = (d > low) & (d < high)
        weights, allowed = jnp.where(free, inverse, 0), goal + unit * diagonal * jnp.abs(d)
        first = (weights * g) @ g
        enough = jnp.min(jnp.where(free, allowed * inverse * allowed, jnp.inf))
        enough = jnp.maximum(enough, (unit / 16) ** 2 * first)

        def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
            y, r, p, norm, turn = state
            h = p @ H
            length = divide(norm, jnp.maximum(p @ h, 0), jnp.nan)
            r = r + length * h
            new = (weights * r) @ r
            return y + length * p, r, new / norm * p - weights * r, new, turn + 1

        start: tuple[Array, ...] = (d, g, -weights * g, first, jnp.int32(0))
        y, r, _, norm, _ = lax.while_loop(
            lambda state: (state[3] > enough) & (state[4] < 2 * size), iterate, start
        )
        optimal = ((y <= low) & (r >= -allowed)) | ((y >= high) & (r <= allowed))
        optimal = jnp.all(jnp.where(free, (y >= low) & (y <= high), optimal)) & (norm <= enough)
        y = jnp.clip(y, low, high)
        r = g0 + y @ H
        better = optimal | ((y - d) @ (g + r) < 0)
        return jnp.where(better, y, d), jnp.where(better, r, g), count + 1, optimal

    start: tuple[Array, ...] = (jnp.zeros_like(g0), g0, jnp.int32(0), jnp.bool_(False))
    d, _, _, optimal = lax.while_loop(lambda s: ~s[3] & (s[2] < _ROUNDS), attempt, start)
    return d, optimal
