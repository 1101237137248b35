"""The entry point: units, the first working set, and the result."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._kernels.portable.qp.problem import balance
from jaxcd._kernels.portable.qp.working_set import EMPTY, SOLVED, search


class QPResult(NamedTuple):
    """The answer of `solve_qp`, at which `M d + g + C' row + bound = 0`."""

    y: Array  # (m,) the minimiser, within its bounds exactly
    d: Array  # (m,) y - x, accurate even below the rounding of x
    bound: Array  # (m,) multipliers: > 0 at upper, < 0 at lower, 0 off the working set
    row: Array  # (k,) likewise
    feasible: Array  # False only if the set was shown to be empty
    solved: Array  # True only if the optimality conditions hold to rounding


@jax.jit
def solve_qp(
    metric: Array, g: Array, x: Array, lower: Array, upper: Array, C: Array, lo: Array, hi: Array
) -> QPResult:
    """Minimise `g'(y - x) + (y - x)'M(y - x)/2` over `lower <= y <= upper`, `lo <= C y <= hi`.

    `metric` is `M`, symmetric positive definite, or its diagonal. `C` has shape `(k, m)`, where `k`
    may be 0. Equal limits make an equation, any limit may be infinite, and `x` need not be
    feasible. All arguments have one floating dtype. The result has no useful derivative.

    The search starts from the constraints that are active at `x`. A row whose slack at `x` is
    within `8 eps (|C||x| + |b|)` of 0 is taken to have none, so that `M d` stays accurate however
    small `d` is. Unless `solved`, the multipliers are 0 and `y` is not to be used.
    """
    m = x.shape[0]
    limits = jnp.stack([jnp.concatenate([lower, lo]), jnp.concatenate([upper, hi])])
    problem, factor = balance(metric, g, x, C, limits)
    low, high = limits
    crossed = jnp.any((low > high) | (low == jnp.inf) | (high == -jnp.inf))
    finite = jnp.all(~jnp.isnan(problem.room)) & jnp.all(jnp.isfinite(problem.g + problem.x))
    finite &= jnp.all(jnp.isfinite(problem.metric))

    # Start on the equations, the rows without slack, and the bounds that are reached or passed.
    below, above = problem.room
    exact = (jnp.arange(low.shape[0]) < m) | (low == high)
    at_upper = jnp.where(exact, above <= 0, above == 0)
    at_lower = jnp.where(exact, below >= 0, below == 0)
    side = jnp.where(at_upper, 1, jnp.where(at_lower, -1, 0)).astype(x.dtype)
    end = search(problem, side, finite & ~crossed)

    solved = end.status == SOLVED
    multipliers = jnp.where(solved, end.multipliers * factor, 0)
    y = jnp.clip(end.y / factor[:m], lower, upper)
    return QPResult(
        jnp.where(multipliers[:m] > 0, upper, jnp.where(multipliers[:m] < 0, lower, y)),
        jnp.clip(end.d / factor[:m], lower - x, upper - x),
        multipliers[:m],
        multipliers[m:],
        ~crossed & (end.status != EMPTY),
        solved,
    )
