"""Newton's method on the dual, for a model `g'd + |B d|^2 / 2 + d'Rd / 2` where `B` has few rows.

The Hessian is then very singular, and most entries end on a bound. Add a proximal term
`(d - c)'P(d - c) / 2` with a diagonal `P`. For a guess `u` of `B d`, the best `d(u)` is one scaled
step on the gradient `g + B'u`, and the equation `B d(u) = u` has the Jacobian `I + B J B'`, where
`J` is `(P + R)^-1` on the face. That matrix is small, and only the free entries contribute to it:
the working set. Whenever the equation is nearly met, `c` moves to `d` and `P` shrinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._factors import cholesky, cholesky_solve
from jaxcd._methods.auto.task import Proposal, Task, propose
from jaxcd._numerics import divide, eps, matmul, when
from jaxcd._sets.domain import Domain
from jaxcd._sets.partition import take
from jaxcd._sets.step import Step, scaled_step

_CHUNK = 128
_STRIP = 64
_BUDGET = 300


class _State(NamedTuple):
    u: Array
    g: Array  # g + B'u
    centre: Array
    weight: Array  # P over the diagonal of the Hessian
    d: Array
    image: Array  # B d
    turns: Array
    finished: Array


def dual_search(task: Task, columns: Array, root: Array, ridge: Array, fresh: Array) -> Proposal:
    """Search with `B' = columns * root`. If not `fresh`, the start is taken to be nearly right."""
    room, zero = task.domain.around(task.x), jnp.zeros_like(task.x)
    least = eps(zero) ** 0.4

    def image(change: Array) -> Array:
        def add(index: Array, real: Array) -> Array:
            return matmul(jnp.where(real, take(change, index), 0), take(columns, index))

        few = 8 * jnp.sum(change != 0) < len(change)
        sparse = _sum_over(few & (change != 0), add, jnp.zeros_like(root))
        return root * when(~few, lambda _: matmul(change, columns), sparse)

    def iterate(state: _State) -> _State:
        u, g, centre, weight, d = state[:5]
        error, pull = state.image - u, weight * task.diagonal * (d - centre)
        near = (jnp.sum(error**2) <= jnp.sum(pull * (d - centre))) & (state.turns > 0)
        centre = jnp.where(near, d, centre)
        weight = jnp.where(near, jnp.maximum(weight / 3, least), weight)
        proximal = weight * task.diagonal
        metric = proximal + ridge

        def respond(g: Array) -> Step:
            return scaled_step(room, zero, g - proximal * centre, metric)

        step = respond(g)
        current = state.image + image(step.d - d)
        error = current - u
        matrix = _face_gram(room, columns, metric, step.d)
        jacobian = jnp.eye(len(u), dtype=u.dtype) + jnp.outer(root, root) * matrix
        move = cholesky_solve(cholesky(jacobian), error)
        w = matmul(columns, root * move)
        t, end = _line_search(respond, g, w, metric, step.d, jnp.sum(error * move), move)
        # What the proximal term pulls with is what the model's own gradient lacks.
        lack = jnp.abs(proximal * (end - centre)) + jnp.where(step.bound == 0, jnp.abs(w), 0)
        met = jnp.all(lack <= task.goal + 64 * eps(g) * metric * jnp.abs(end) / weight)
        return _State(
            u + t * move,
            g + t * w,
            centre,
            weight,
            end,
            current + image(end - step.d),
            state.turns + 1,
            met,
        )

    none = jnp.zeros_like(root)
    weight = jnp.where(fresh, 1.0, 1e3 * least).astype(zero.dtype)
    start = _State(none, task.g, zero, weight, zero, none, jnp.int32(0), jnp.bool_(False))
    end = lax.while_loop(lambda s: ~s.finished & (s.turns < _BUDGET), iterate, start)
    return propose(task, end.d, end.finished)


def _sum_over(mask: Array, term: Callable[[Array, Array], Array], zero: Array) -> Array:
    """Sum `term(index, real)` over chunks of the true entries, at the cost of their number."""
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


def _face_gram(room: Domain, columns: Array, metric: Array, d: Array) -> Array:
    """`columns' J columns`."""
    free, width = (d > room.lower) & (d < room.upper), columns.shape[1]

    def gram(index: Array, real: Array) -> Array:
        part, weights = take(columns, index), jnp.where(real, 1 / take(metric, index), 0)
        return matmul(part.T, weights[:, None] * part)

    matrix = _sum_over(free, gram, jnp.zeros((width, width), d.dtype))
    if room.has_rows:
        rows = jnp.where(free[None], room.dense_rows(), 0)
        images = matmul(rows / metric[None], columns)
        lengths = jnp.sum(rows * rows / metric[None], axis=1, keepdims=True)
        matrix -= matmul(images.T, divide(images, lengths))
    return matrix


def _line_search(
    respond: Callable[[Array], Step],
    g: Array,
    w: Array,
    metric: Array,
    d: Array,
    rise: Array,
    move: Array,
) -> tuple[Array, Array]:
    """Where the dual, which is concave and piecewise quadratic, nearly stops rising."""
    square = jnp.sum(move * move)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, t, low, high, _, count, _ = state
        step = respond(g + t * w)
        slope = rise + jnp.sum(w * (step.d - d)) - t * square
        bend = square + jnp.sum(jnp.where(step.bound == 0, w * w / metric, 0))
        low, high = jnp.where(slope > 0, t, low), jnp.where(slope > 0, high, t)
        guess = t + slope / bend
        guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
        return t, guess, low, high, step.d, count + 1, (jnp.abs(slope) > rise / 4) & (count < 20)

    one = jnp.ones_like(rise)
    start: tuple[Array, ...] = (one, one, 0 * one, jnp.inf * one, d, jnp.int32(0), jnp.bool_(True))
    t, _, _, _, end, _, _ = lax.while_loop(lambda state: state[-1], attempt, start)
    return t, end
