"""Coordinate sweeps to guess the face of a small box, then principal pivots to settle it.

Each pivot frees an entry whose gradient points into the box, or holds a free one that has left it.
Taking the first such entry is Murty's rule, which ends on any positive definite matrix, and after
a good guess needs little more than one pivot for each free entry, whatever the condition number.

This is a scalar loop over a matrix that fits in cache: the fastest way on a CPU, and the slowest
on an accelerator.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._batching import as_cpu_kernel
from jaxcd._methods.auto.task import Proposal, Task, propose
from jaxcd._numerics import entry, eps, put
from jaxcd._pivoting import Tableau

_SWEEPS = 3
_PIVOTS_PER_ENTRY = 8

# The order in which entries are taken: held inside the box, held on a bound, free.
_INSIDE, _ON_BOUND, _FREE, _NONE = range(4)


class _State(NamedTuple):
    tableau: Tableau
    given: Array  # the displacement of a held entry, and 0 for a free one
    found: Array  # the gradient of a held entry, and minus the displacement of a free one
    rank: Array  # its kind times the size, plus its index
    chosen: Array  # the rank of the next pivot
    turns: Array


def pivot_search(task: Task, hessian: Array) -> Proposal:
    """Minimise the model on a box."""
    room = task.domain.around(task.x)
    d, finished = _search(hessian, task.g, room.lower, room.upper, task.diagonal, task.goal)
    return propose(task, d, finished)


@as_cpu_kernel
def _search(
    H: Array, g: Array, low: Array, high: Array, diagonal: Array, goal: Array
) -> tuple[Array, Array]:
    size, unit = jnp.int32(len(g)), eps(g)
    index, budget = jnp.arange(len(g), dtype=jnp.int32), _PIVOTS_PER_ENTRY * size
    guess, slope = _sweeps(H, g, low, high, 1 / diagonal)

    def choose(given: Array, found: Array, rank: Array) -> Array:
        outside = (-found < low) | (-found > high)
        pulled = ((found < -goal) & (given < high)) | ((found > goal) & (given > low))
        wrong = jnp.where(rank >= _FREE * size, outside, pulled)
        return jnp.min(jnp.where(wrong, rank, _NONE * size))

    def pivot(state: _State) -> _State:
        M, k = state.tableau.current(), lax.rem(state.chosen, size)
        leaves, row = state.chosen >= _FREE * size, entry(M, k)
        sign, old = jnp.where(leaves, -1, 1).astype(g.dtype), entry(state.found, k)
        target = jnp.where(leaves, jnp.clip(-old, entry(low, k), entry(high, k)), 0)
        step = (-target - old) / entry(row, k)
        found = state.found + step * row
        found = jnp.where(index == k, -sign * (entry(state.given, k) + step), found)
        given = put(state.given, k, target)
        rank = put(state.rank, k, k + jnp.where(leaves, _ON_BOUND * size, _FREE * size))
        definite = leaves | (entry(row, k) > unit**0.75 * entry(diagonal, k))
        turns = jnp.where(definite, state.turns, budget) + 1
        chosen = choose(given, found, rank)
        return _State(Tableau.pivoted(M, k, sign), given, found, rank, chosen, turns)

    def going(state: _State) -> Array:
        return (state.chosen < _NONE * size) & (state.turns < budget)

    rank = index + jnp.where((guess > low) & (guess < high), _INSIDE * size, _ON_BOUND * size)
    start = _State(Tableau.of(H), guess, slope, rank, choose(guess, slope, rank), jnp.int32(0))
    end = lax.while_loop(going, pivot, start)
    free, finished = end.rank >= _FREE * size, end.turns < budget
    d = jnp.where(free, -end.found, end.given)
    # The tableau holds the inverse on the face, so one refinement removes the pivots' rounding.
    d += jnp.where(free, jnp.where(free, g + d @ H, 0) @ end.tableau.current(), 0)
    return jnp.where(finished, jnp.clip(d, low, high), guess), finished


def _sweeps(H: Array, g: Array, low: Array, high: Array, inverse: Array) -> tuple[Array, Array]:
    """The displacement after a few cyclic sweeps, and the gradient there."""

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
            return put(new, i, moved), g, moved - entry(old, i)

        new, g, change = lax.fori_loop(0, len(g), update, (old, g, jnp.zeros((), g.dtype)))
        return new, g + H[-1] * change

    return lax.fori_loop(0, _SWEEPS, sweep, (jnp.zeros_like(g), g))
