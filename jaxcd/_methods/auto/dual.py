"""Newton's method on the dual, for a model `g'd + |B d|^2 / 2 + d'Rd / 2` where `B` has few rows.

The Hessian is then very singular, and most entries end on a bound. Add a proximal term
`(d - c)'P(d - c) / 2` with a diagonal `P`. For a guess `u` of `B d`, the best `d(u)` is one scaled
step on the gradient `g + B'u`, and the equation `B d(u) = u` has the Jacobian `I + B J B'`, where
`J` is `(P + R)^-1` on the face. That matrix is small, and only the free entries contribute to it.
Whenever the equation is nearly met, `c` moves to `d` and `P` shrinks.

In a box, an entry stays on its bound until `u` has moved by its multiplier over the length of its
column. So once `u` moves slowly, the search goes on among the entries that are nearest to leaving.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, matmul, take, when
from jaxcd._kernels.portable.step import Step, step_within
from jaxcd._linalg.factors import cholesky, cholesky_solve
from jaxcd._methods.auto.subsets import sum_over
from jaxcd._methods.auto.task import Proposal, Task, propose
from jaxcd._sets.domain import Domain, Group

_BUDGET = 400

_SHARE = 8
"""The working set is one entry in this many, if that makes several for each row of `B`."""

_REACH = 2
"""It is used once it holds all the entries that this many more moves of `u` could release."""


class _Model(NamedTuple):
    """`B' = columns * root`. Entries that are left out add `rest` to `B d`."""

    room: Domain
    columns: Array
    root: Array
    ridge: Array
    diagonal: Array
    goal: Array
    rest: Array

    def image(self, d: Array) -> Array:
        return self.root * matmul(d, self.columns) + self.rest

    def only(self, index: Array, d: Array) -> "_Model":
        """The model of these entries of a box, with the others held at `d`."""
        room, groups = self.room, (Group(len(index), 1, 0, 0),)
        lower, upper = take(room.lower, index), take(room.upper, index)
        return _Model(
            room=Domain(lower, upper, room.lo, room.hi, room.matrices[:1], groups),
            columns=take(self.columns, index),
            root=self.root,
            ridge=take(self.ridge, index),
            diagonal=take(self.diagonal, index),
            goal=take(self.goal, index),
            rest=self.image(d.at[index].set(0)),
        )


class _State(NamedTuple):
    u: Array
    g: Array  # g + B'u
    centre: Array
    d: Array
    weight: Array  # P over the diagonal of the Hessian
    stride: Array  # the length of the last move of u
    moved: Array  # whether u has moved since the centre did
    turns: Array
    finished: Array


def dual_search(task: Task, columns: Array, root: Array, ridge: Array, fresh: Array) -> Proposal:
    """Search with `B' = columns * root`. If not `fresh`, the start is taken to be nearly right."""
    room, zero, none = task.domain.around(task.x), jnp.zeros_like(task.x), jnp.zeros_like(root)
    goal = jnp.broadcast_to(task.goal, zero.shape)
    model = _Model(room, columns, root, ridge, task.diagonal, goal, none)
    size = len(zero) // _SHARE
    shrinks = not room.has_rows and size >= max(4 * len(root), 512)

    def iterate(state: _State) -> _State:
        return _iterate(model, _shrunk(model, state, size) if shrinks else state)

    weight = jnp.where(fresh, 1.0, 1e3 * _least_weight(zero)).astype(zero.dtype)
    no = jnp.bool_(False)
    start = _State(none, task.g, zero, zero, weight, jnp.inf * weight, no, jnp.int32(0), no)
    end = lax.while_loop(_is_going, iterate, start)
    return propose(task, end.d, end.finished)


def _is_going(state: _State) -> Array:
    return ~state.finished & (state.turns < _BUDGET)


def _least_weight(like: Array) -> float:
    return eps(like) ** 0.4


def _iterate(model: _Model, state: _State) -> _State:
    """Move the centre if the equation is nearly met, and otherwise take a Newton step."""
    u, g, centre, _, weight = state[:5]
    proximal = weight * model.diagonal
    metric = proximal + model.ridge

    def respond(g: Array) -> Step:
        return step_within(model.room, g - proximal * centre, metric)

    step = respond(g)
    d, error = step.d, model.image(step.d) - u

    def newton(_: _State) -> _State:
        matrix = _face_gram(model.room, model.columns, metric, d)
        jacobian = jnp.eye(len(u), dtype=u.dtype) + jnp.outer(model.root, model.root) * matrix
        move = cholesky_solve(cholesky(jacobian), error)
        w = matmul(model.columns, model.root * move)
        t, end = _line_search(respond, g, w, metric, d, jnp.sum(error * move), move)
        # What the proximal term pulls with is what the model's own gradient lacks.
        lack = jnp.abs(proximal * (end - centre)) + jnp.where(step.bound == 0, jnp.abs(w), 0)
        met = jnp.all(lack <= model.goal + 64 * eps(g) * metric * jnp.abs(end) / weight)
        stride, yes, turns = t * jnp.linalg.norm(move), jnp.bool_(True), state.turns + 1
        return _State(u + t * move, g + t * w, centre, end, weight, stride, yes, turns, met)

    near = jnp.sum(error**2) <= jnp.sum(proximal * (d - centre) ** 2)
    near &= state.moved & ~state.finished
    lighter = jnp.maximum(weight / 3, _least_weight(g))
    recentred = state._replace(centre=d, d=d, weight=lighter, moved=jnp.bool_(False))
    return when(~near, newton, recentred)


def _shrunk(model: _Model, state: _State, size: int) -> _State:
    """Iterate on `size` entries for as long as the others stay put, if that is for a while."""
    room, d = model.room, state.d
    slope = state.g + model.ridge * d + state.weight * model.diagonal * (d - state.centre)
    held = (d <= room.lower) | (d >= room.upper)
    distance = jnp.where(held, jnp.abs(slope) * lax.rsqrt(model.diagonal), 0).astype(jnp.float32)

    def search(_: _State) -> _State:
        nearness, index = lax.top_k(-distance, size)
        part, radius = model.only(index, d), -nearness[-1].astype(d.dtype)
        g, centre, kept = (take(v, index) for v in (state.g, state.centre, d))

        def going(now: _State) -> Array:
            return _is_going(now) & (jnp.linalg.norm(now.u - state.u) <= radius)

        end = lax.while_loop(
            going, lambda now: _iterate(part, now), state._replace(g=g, centre=centre, d=kept)
        )
        g = state.g + matmul(model.columns, model.root * (end.u - state.u))
        return end._replace(
            g=g.at[index].set(end.g),
            centre=d.at[index].set(end.centre),
            d=d.at[index].set(end.d),
        )

    reach = _REACH * state.stride.astype(jnp.float32)
    return when(jnp.sum(distance <= reach) < size, search, state)


def _face_gram(room: Domain, columns: Array, metric: Array, d: Array) -> Array:
    """`columns' J columns`."""
    free, width = (d > room.lower) & (d < room.upper), columns.shape[1]

    def gram(index: Array, real: Array) -> Array:
        part, weights = take(columns, index), jnp.where(real, 1 / take(metric, index), 0)
        return matmul(part.T, weights[:, None] * part)

    matrix = sum_over(free, gram, jnp.zeros((width, width), d.dtype))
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
