"""A first guess at the face, from a fixed number of cheap iterations.

On a box they are projected gradient steps of Barzilai and Borwein's length. With rows they are
those of the alternating direction method of multipliers. Its one factorisation depends on the
matrices and the bounds alone, so a batch that shares those shares it too. Each iteration is then
three products, and costs a small part of a Newton step.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.numerics import matmul
from jaxcd._kernels.portable import newton
from jaxcd._kernels.portable.certificates import Problem
from jaxcd._kernels.portable.limits import Softened
from jaxcd._linalg.factors import inverse

ITERATIONS = 60
_BOX_ITERATIONS = 24
_LONGEST = 100.0
_RELAXATION = 1.6
_DAMPING = 1e-3
_INEQUALITY = 2.5
_EQUATION = 50.0


def guess(problem: Problem, start: Array) -> tuple[Array, Array, Array]:
    """A point, its multipliers and their pieces. They are NaN if the objective is too concave."""
    return (_by_splitting if problem.model.domain.has_rows else _by_gradients)(problem, start)


def _by_gradients(problem: Problem, start: Array) -> tuple[Array, Array, Array]:
    model, limits = problem.model, problem.limits
    low, high, kink = limits.corners
    linear = problem.q - model.A.tdot(model.weights * problem.b)

    def iterate(_: Array | int, state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, g, length = state
        y = x - length * g
        if kink is not None:
            y = jnp.clip(kink, y - length * limits.right, y - length * limits.left)
        y = jnp.clip(y, low, high)
        new = matmul(y, model.hessian) + model.ridge * y + linear
        move, change = y - x, new - g
        bend = jnp.sum(move * change)
        return (
            y,
            new,
            jnp.where(bend > 0, jnp.minimum(jnp.sum(move * move) / bend, _LONGEST), length),
        )

    # A first step of no length finds the gradient.
    state = iterate(0, (start, 0 * start, jnp.zeros((), start.dtype)))
    x, g, _ = lax.fori_loop(0, _BOX_ITERATIONS, iterate, (*state[:2], state[2] * 0 + 0.5))
    room = limits.corners.minus(x)
    y = jnp.clip(-g, *limits.slopes(room))
    return x, y, Softened(limits, y, room, 1).piece()


def _by_splitting(problem: Problem, start: Array) -> tuple[Array, Array, Array]:
    model, limits, n = problem.model, problem.limits, len(start)
    domain = model.domain
    limited = jnp.isfinite(domain.lower) | jnp.isfinite(domain.upper)
    if domain.weight is not None:
        limited |= domain.weight > 0
    rows = [
        np.tile(np.where(np.arange(g.k) < g.k - g.equations, _INEQUALITY, _EQUATION), g.n)
        for g in domain.groups
    ]
    entries = jnp.where(limited, 1, jnp.full_like(start, _DAMPING))
    stiffness = jnp.concatenate([entries, np.concatenate(rows).astype(start.dtype)])
    K = inverse(newton.matrix(model, entries, stiffness[n:]))
    pull = model.A.tdot(model.weights * problem.b) - problem.q

    def softened(v: Array) -> Softened:
        return Softened(limits, jnp.zeros_like(v), limits.corners.minus(v), 1 / stiffness)

    def iterate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        # v = z + y / stiffness holds both the feasible values z and their multipliers y.
        v, soft = state[1], softened(state[1])
        y = soft.change(soft.piece())
        x = matmul(K, pull + model.normals(stiffness * v - 2 * y))
        return x, v + _RELAXATION * (model.values(x) - v + y / stiffness)

    x, v = lax.fori_loop(0, ITERATIONS, iterate, (start, model.values(start)))
    piece = softened(v).piece()
    return x, softened(v).multipliers(piece), piece
