"""Over-relaxed coordinate descent on a box, for a sparse Hessian with two colours.

Entries of one colour do not interact, so half a sweep is one vector operation with no reduction.
By Young's theory the best relaxation is `2 / (1 + sqrt(1 - mu^2))`, where `mu` is the Jacobi rate
on the face. The recent movement is dominated by the slowest mode, and its Rayleigh quotient
estimates `mu` from below.

Sweeps are limited by memory, so each round of them computes a correction in single precision to a
gradient in full precision. The sweeps have no momentum, so nothing is lost between rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest, when
from jaxcd._linalg.sparse import Sparse
from jaxcd._methods.auto.task import Proposal, Task, propose

_SWEEPS = 48, 400
_DECAY = 3.0
"""A round has enough sweeps, within those limits, to shrink the error by `e` to this power."""

_ROUNDS = 1000
_PATIENCE = 8
"""The movement can grow for the few rounds that the error takes to cross the problem."""


class _State(NamedTuple):
    """The displacement is `base + rest`, and `g` is the gradient at `base`."""

    base: Array
    rest: Array
    g: Array
    relaxation: Array
    least: Array  # movement in a round
    idle: Array  # rounds since then
    turns: Array
    met: Array


def relaxed_search(task: Task, Q: Sparse, red: Array) -> Proposal:
    """Sweep until the goal is met or progress ends. Other means take over from there."""
    room, metric, unit = task.domain.around(task.x), task.diagonal, eps(task.x)
    top = largest(metric)
    rough = jax.tree.map(lambda v: _single(v / top) if v.dtype == top.dtype else v, Q)
    weights = _single(metric / top)

    def iterate(state: _State) -> _State:
        base, rest = state.base, state.rest
        g = state.g + Q.dot(rest)
        low, high = room.lower - base, room.upper - base
        jacobi = jnp.clip(-g / metric, low - rest, high - rest)
        size = largest(jacobi)
        met = jnp.all(jnp.abs(jacobi) <= task.goal / metric + 4 * unit * jnp.abs(base))
        below, above = _single((low - rest) / size), _single((high - rest) / size)
        move = _sweeps(rough, _single(g / top / size), below, above, weights, red, state.relaxation)
        moved = jnp.clip(rest + size * move.astype(size.dtype), low, high)
        moved = jnp.where(move <= below, low, jnp.where(move >= above, high, moved))
        movement = size * largest(move).astype(size.dtype)
        rest = jnp.where(jnp.isfinite(movement), moved, rest)

        def absorb(_: object) -> tuple[Array, Array, Array]:
            d = _total(room.lower, room.upper, base, rest)
            return d, jnp.zeros_like(d), task.g + Q.dot(d)

        # Rounding the base stirs the error, so near the end it is left alone.
        far = size > 1e4 * unit * largest(base)
        mode = jnp.where((move > below) & (move < above), divide(move, largest(move)), 0)
        return _State(
            *when(far, absorb, (base, rest, state.g)),
            relaxation=jnp.fmax(state.relaxation, _best_relaxation(rough, weights, red, mode)),
            least=jnp.fmin(movement, state.least),
            idle=jnp.where(movement < state.least, 0, state.idle + 1),
            turns=state.turns + 1,
            met=met | ~jnp.isfinite(movement),
        )

    def going(state: _State) -> Array:
        return ~state.met & (state.idle <= _PATIENCE) & (state.turns < _ROUNDS)

    zero, none = jnp.zeros_like(metric), jnp.int32(0)
    start = _State(zero, zero, task.g, jnp.float32(1), jnp.inf * top, none, none, jnp.bool_(False))
    end = lax.while_loop(going, iterate, start)
    return propose(task, _total(room.lower, room.upper, end.base, end.rest), jnp.bool_(False))


def _single(v: Array) -> Array:
    return v.astype(jnp.float32)


def _total(lower: Array, upper: Array, base: Array, rest: Array) -> Array:
    inside = jnp.clip(base + rest, lower, upper)
    return jnp.where(rest <= lower - base, lower, jnp.where(rest >= upper - base, upper, inside))


def _sweeps(
    Q: Sparse, g: Array, low: Array, high: Array, diagonal: Array, red: Array, relaxation: Array
) -> Array:
    steps = [jnp.where(red == colour, relaxation / diagonal, 0) for colour in (True, False)]
    inner = slice(Q.margin, Q.margin + len(g))

    def half(step: Array, source: Array, target: Array) -> Array:
        moved = jnp.clip(source[inner] - step * (g + Q.dot_padded(source)), low, high)
        return lax.dynamic_update_slice(target, moved, (Q.margin,))

    def sweep(_: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        # Two padded buffers take turns, so that nothing is copied.
        halfway = half(steps[0], *pair)
        return half(steps[1], halfway, pair[0]), halfway

    wide = jnp.zeros(len(g) + 2 * Q.margin, g.dtype)
    # At best, a sweep shrinks the error by the factor `relaxation - 1`.
    count = jnp.clip(_DECAY / (2 - relaxation), *_SWEEPS).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), count, sweep, (wide, wide))[0][inner]


def _best_relaxation(Q: Sparse, diagonal: Array, red: Array, mode: Array) -> Array:
    first, second = jnp.where(red, mode, 0), jnp.where(red, 0, mode)
    # 1 - mu is far below the rounding of a sum near 1, so it is computed directly.
    first, second = (divide(v, jnp.sqrt(jnp.sum(diagonal * v * v))) for v in (first, second))
    mode = first - jnp.sign(jnp.sum(first * Q.dot(second))) * second
    gap = divide(jnp.sum(mode * Q.dot(mode)), jnp.sum(diagonal * mode * mode), 1)
    gap = jnp.clip(gap, 1e-7, 1)
    return 2 / (1 + jnp.sqrt(gap * (2 - gap)))
