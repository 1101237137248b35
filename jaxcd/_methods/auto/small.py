"""Coordinate sweeps to guess the face of a small problem, then principal pivots to settle it.

Each pivot frees an entry whose gradient points into the box, or holds a free one that has left it.
Taking the first such entry is Murty's rule, which ends on any positive definite matrix, and after
a good guess needs little more than one pivot for each free entry, whatever the condition number.
Equations enter as an augmented Lagrangian, mild for the sweeps and stiff for the pivots.

This is a scalar loop over a matrix that fits in cache: the fastest way on a CPU, and the slowest
on an accelerator.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.batching import as_cpu_kernel
from jaxcd._core.numerics import divide, entry, eps, largest, matmul, put
from jaxcd._kernels.portable.pivoting import Tableau
from jaxcd._methods.auto.task import Proposal, Task, propose

_SWEEPS = 3
_PIVOTS_PER_ENTRY = 8
_MILD = 4.0
_MULTIPLIER_UPDATES = 3

# The order in which entries are taken: held inside the box, held on a bound, free.
_INSIDE, _ON_BOUND, _FREE, _NONE = range(4)


class _Box(NamedTuple):
    low: Array
    high: Array
    diagonal: Array
    goal: Array


class _Equations(NamedTuple):
    """`a'd = 0` on each block, where `a` has unit length in the metric."""

    a: Array
    same: Array  # 1 where two entries share a block

    def penalty(self) -> Array:
        return self.same * self.a[:, None] * self.a[None]

    def pull(self, d: Array) -> Array:
        """`penalty() @ d`, with its rounding along `a`."""
        return self.a * (self.same @ (self.a * d))


class _State(NamedTuple):
    tableau: Tableau
    given: Array  # the displacement of a held entry, and 0 for a free one
    found: Array  # the gradient of a held entry, and minus the displacement of a free one
    rank: Array  # its kind times the size, plus its index
    turns: Array

    @property
    def free(self) -> Array:
        return self.rank >= _FREE * len(self.rank)

    @property
    def d(self) -> Array:
        return jnp.where(self.free, -self.found, self.given)


def pivot_search(task: Task, hessian: Array) -> Proposal:
    """Minimise the model on a product of boxes and sections."""
    room = task.domain.around(task.x)
    box = _Box(room.lower, room.upper, task.diagonal, task.goal)
    if not room.has_rows:
        return propose(task, *_on_box(hessian, task.g, box))
    sizes = np.repeat([group.m for group in room.groups], [group.n for group in room.groups])
    block = np.repeat(np.arange(len(sizes)), sizes)
    same = jnp.asarray(block[:, None] == block[None], hessian.dtype)
    a = room.normals(jnp.ones_like(room.lo)) * lax.rsqrt(task.diagonal)
    a = divide(a, largest(same * a[None], axis=1))
    a = divide(a * jnp.sqrt(task.diagonal), jnp.sqrt(matmul(same, a * a)))
    d, finished = _on_sections(hessian, task.g, box, _Equations(a, same))
    # `propose` repairs a small miss. A large one means that the multipliers had not settled.
    allowed = eps(d) ** 0.5 * room.absolute().rows(jnp.abs(d) + jnp.abs(task.x))
    finished &= jnp.all(jnp.abs(room.rows(d)) <= allowed)
    return propose(task, jnp.where(finished, d, 0), finished)


@as_cpu_kernel
def _on_box(H: Array, g: Array, box: _Box) -> tuple[Array, Array]:
    start = jnp.zeros_like(g), g
    guess, slope = lax.fori_loop(0, _SWEEPS, lambda _, pair: _sweep(H, box, *pair), start)
    state = _pivots(box, _start(H, box, guess, slope))
    finished, d = _in_time(state), _refined(state, g + state.d @ H).d
    return jnp.where(finished, jnp.clip(d, box.low, box.high), guess), finished


@as_cpu_kernel
def _on_sections(H: Array, g: Array, box: _Box, equations: _Equations) -> tuple[Array, Array]:
    """The multipliers are kept in `g`, and start as the best for the entries inside the box."""
    a, same = equations
    mild, stiff = H + _MILD * equations.penalty(), eps(g) ** -0.35
    weights = jnp.where((box.low < 0) & (box.high > 0), a / box.diagonal, 0)
    g = g - a * divide(same @ (weights * g), same @ (weights * a))

    def guess(_: Array, triple: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        d, slope = _sweep(mild, box, *triple[:2])
        push = _MILD * equations.pull(d)
        return d, slope + push, triple[2] + push

    def settle(_: Array, pair: tuple[_State, Array]) -> tuple[_State, Array]:
        state = _pivots(box, pair[0])
        # The push is the change of the multipliers, and also the gradient of the penalty.
        push = stiff * equations.pull(state.d)
        return _refined(state, pair[1] + state.d @ H + 2 * push), pair[1] + push

    d, _, g = lax.fori_loop(0, _SWEEPS + 1, guess, (jnp.zeros_like(g), g, g))
    state = _start(H + stiff * equations.penalty(), box, d, g + d @ H + stiff * equations.pull(d))
    state, _ = lax.fori_loop(0, _MULTIPLIER_UPDATES, settle, (state, g))
    return jnp.clip(state.d, box.low, box.high), _in_time(state)


def _sweep(H: Array, box: _Box, old: Array, g: Array) -> tuple[Array, Array]:
    """The displacement after a cyclic sweep, and the gradient there."""
    inverse = 1 / box.diagonal

    # Each change reaches the gradient at the start of the next turn, and new entries go to an
    # array of their own: a loop that reads what it overwrites would copy it at every turn.
    def update(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        new, g, change = state
        g = g + entry(H, jnp.maximum(i - 1, 0)) * change
        moved = entry(old, i) - entry(g, i) * entry(inverse, i)
        moved = jnp.clip(moved, entry(box.low, i), entry(box.high, i))
        return put(new, i, moved), g, moved - entry(old, i)

    new, g, change = lax.fori_loop(0, len(g), update, (old, g, jnp.zeros((), g.dtype)))
    return new, g + H[-1] * change


def _start(H: Array, box: _Box, d: Array, g: Array) -> _State:
    kind = jnp.where((d > box.low) & (d < box.high), jnp.int32(_INSIDE), _ON_BOUND)
    return _State(
        Tableau.of(H), d, g, kind * len(d) + jnp.arange(len(d), dtype=kind.dtype), jnp.int32(0)
    )


def _pivots(box: _Box, state: _State) -> _State:
    """Pivot until every entry is where it belongs, or the turns run out."""
    size, floor = jnp.int32(len(box.low)), eps(box.low) ** 0.5 * box.diagonal

    def choose(state: _State) -> Array:
        """The rank of the first entry that is out of place."""
        given, found = state.given, state.found
        outside = (-found < box.low) | (-found > box.high)
        pulled = ((found < -box.goal) & (given < box.high)) | (
            (found > box.goal) & (given > box.low)
        )
        return jnp.min(jnp.where(jnp.where(state.free, outside, pulled), state.rank, _NONE * size))

    def pivot(pair: tuple[_State, Array]) -> tuple[_State, Array]:
        state, chosen = pair
        M, k, leaves = state.tableau.current(), lax.rem(chosen, size), chosen >= _FREE * size
        sign, old, row = (
            jnp.where(leaves, -1, 1).astype(M.dtype),
            entry(state.found, k),
            entry(M, k),
        )
        # Raising a pivot near 0 adds a proximal term on that entry. A negative one ends the search.
        curvature, least = entry(row, k), entry(floor, k)
        value = jnp.where(leaves, curvature, jnp.maximum(curvature, least))
        target = jnp.where(leaves, jnp.clip(-old, entry(box.low, k), entry(box.high, k)), 0)
        step = (-target - old) / value
        here = jnp.arange(len(M), dtype=k.dtype) == k
        state = _State(
            Tableau.pivoted(M, k, value, sign),
            given=put(state.given, k, target),
            found=jnp.where(here, -sign * (entry(state.given, k) + step), state.found + step * row),
            rank=put(state.rank, k, k + jnp.where(leaves, _ON_BOUND * size, _FREE * size)),
            turns=state.turns
            + jnp.where(leaves | (curvature > -least), 1, _PIVOTS_PER_ENTRY * size),
        )
        return state, choose(state)

    def going(pair: tuple[_State, Array]) -> Array:
        return (pair[1] < _NONE * size) & _in_time(pair[0])

    return lax.while_loop(going, pivot, (state, choose(state)))[0]


def _in_time(state: _State) -> Array:
    return state.turns < _PIVOTS_PER_ENTRY * len(state.rank)


def _refined(state: _State, g: Array) -> _State:
    """The state after a Newton step on the face, where the gradient has turned out to be `g`."""
    change = jnp.where(state.free, g, 0) @ state.tableau.current()
    return state._replace(found=jnp.where(state.free, state.found, g) - change)
