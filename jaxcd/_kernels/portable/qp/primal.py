"""A small primal active-set solver for boxes, and for boxes cut by one equation each.

Each round solves on the current face with one Cholesky factorisation. If a bound is in the way it
is added; otherwise the bounds whose multipliers have the wrong sign are released. On a plain box
the step is also tried clipped, which adds many bounds at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, matmul
from jaxcd._kernels.portable.qp.solve import QPResult
from jaxcd._linalg.factors import cholesky, cholesky_solve

_CLIPPED = (1.0, 0.5, 0.2, 0.05, 0.01, 1e-3, 1e-5)


class _State(NamedTuple):
    d: Array
    g: Array  # with the equations' multipliers added in, so that it stays small on the face
    row: Array
    held: Array
    turns: Array
    done: Array


@jax.jit
def solve_sections(
    metric: Array, g: Array, x: Array, lower: Array, upper: Array, C: Array, b: Array
) -> QPResult:
    """Minimise `g'd + d'Md / 2` with `y = x + d` in a box and `C y = b`.

    No two rows of `C` share an entry, and `x` is feasible up to rounding.
    """
    m, k, unit = len(x), len(b), eps(x)
    low, high = lower - x, upper - x
    eye, size = jnp.eye(m, dtype=x.dtype), jnp.abs(metric)
    drift = b - matmul(C, x)
    drift = jnp.where(jnp.abs(drift) > 8 * unit * matmul(jnp.abs(C), jnp.abs(x)), drift, 0)
    limit = 20 * m + 20

    def iterate(state: _State) -> _State:
        d, g, row, held = state[:4]
        free = ~held
        matrix = jnp.where(free[:, None] & free[None, :], metric, eye)
        force = jnp.where(free, g + matmul(metric, d), 0)
        if k:
            rows = jnp.where(free[None, :], C, 0)
            p, change = _solve_with_rows(matrix, force, rows, drift - matmul(C, d))
            g, row = g + matmul(change, C), row + change
        else:
            p = -cholesky_solve(cholesky(matrix), force)
        wall = jnp.where(p > 0, high, low)
        time = divide(wall - d, p, jnp.inf)
        first = jnp.minimum(jnp.min(time), 1)
        if k:
            # Holding one bound at a time leaves each equation a free entry to fix its multiplier.
            hit = (jnp.arange(m) == jnp.argmin(time)) & (first < 1)
            d = jnp.where(hit, wall, jnp.clip(d + first * p, low, high))
        else:
            lengths = jnp.maximum(jnp.array((0.0, *_CLIPPED), x.dtype), first)
            moves = jnp.where(
                time[None] <= lengths[:, None], (wall - d)[None], jnp.outer(lengths, p)
            )
            values = jnp.sum(moves * (force[None] + matmul(moves, metric) / 2), axis=1)
            length = lengths[jnp.argmin(values)]
            hit = (time <= length) & (first < 1)
            d = jnp.where(time <= length, wall, jnp.clip(d + length * p, low, high))
        force = g + matmul(metric, d)
        noise = 16 * unit * (jnp.abs(g) + matmul(size, jnp.abs(d)))
        wrong = held & (((d > low) & (force > noise)) | ((d < high) & (force < -noise)))
        if k:
            # After many rounds, release by Bland's rule, which cannot cycle.
            wrong &= (state.turns < 2 * m) | (jnp.arange(m) == jnp.argmax(wrong))
            # A large change of multiplier leaves its rounding in the step: go round once more.
            settled = jnp.max(matmul(jnp.abs(change), jnp.abs(C))) * unit <= jnp.max(noise)
        else:
            settled = jnp.bool_(True)
        done = ~(first < 1) & ~jnp.any(wrong) & (settled | (state.turns >= limit - 1))
        held = jnp.where(first < 1, held | hit, held & ~wrong)
        return _State(d, g, row, held, state.turns + 1, done | jnp.any(jnp.isnan(d)))

    held = (low >= 0) | (high <= 0) if k else ((low >= 0) & (g >= 0)) | ((high <= 0) & (g <= 0))
    start = _State(
        jnp.zeros_like(x), g, 0 * b, held | (low == high), jnp.int32(0), jnp.bool_(False)
    )
    end = lax.while_loop(lambda state: ~state.done & (state.turns < limit), iterate, start)
    d = end.d
    y = jnp.where(d <= low, lower, jnp.where(d >= high, upper, jnp.clip(x + d, lower, upper)))
    bound = jnp.where(end.held, -(end.g + matmul(metric, d)), 0)
    return QPResult(y, d, bound, end.row, jnp.bool_(True), end.done & jnp.all(jnp.isfinite(d)))


def _solve_with_rows(matrix: Array, force: Array, rows: Array, miss: Array) -> tuple[Array, Array]:
    """`p` and `t` with `matrix p + force + rows' t = 0` and `rows p = miss`."""
    diagonal = jnp.diagonal(matrix)
    inverse = divide(1, jnp.sqrt(jnp.sum(rows * rows / diagonal[None], axis=1)))
    unit, miss = rows * inverse[:, None], miss * inverse
    # A penalty on the rows changes no answer, but repairs a matrix that is only sound on the face.
    factor = cholesky(matrix + matmul(unit.T, unit))
    solved = jax.vmap(cholesky_solve, (None, 0), 1)(factor, jnp.concatenate([force[None], unit]))
    schur = matmul(unit, solved[:, 1:]) + jnp.diag((inverse == 0).astype(rows.dtype))
    target = -miss - matmul(unit, solved[:, 0])
    t = target / schur[0] if len(rows) == 1 else cholesky_solve(cholesky(schur), target)
    p = -solved[:, 0] - matmul(solved[:, 1:], t)
    # Meet the rows to the rounding of p itself. A lone free entry then has nowhere to go.
    p += matmul(miss - matmul(unit, p), unit) / diagonal
    alone = (jnp.sum(rows != 0, axis=1) == 1) & (miss == 0)
    return jnp.where(jnp.any(alone[:, None] & (rows != 0), axis=0), 0, p), (t + miss) * inverse
