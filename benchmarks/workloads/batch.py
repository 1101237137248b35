"""Many small quadratic programs in the box [−1, 1]."""

from functools import partial

import numpy as np

from benchmarks.spec import Contender, Ladder, Target, Workload, tolerances
from benchmarks.workloads import common

ACCURACY = 1e-8
# qpax's own stopping test either ends short of this accuracy or, with a tighter tolerance, is never
# met. So its ladder is the number of steps.
QPAX_TOL = 1e-9
QPAX_LADDER = Ladder("max_iter", (*range(10, 21), 25, 30), start=16)


def problems(count, n=32, seed=0):
    """`count` problems with `Q = A'A` for a normal `A` of `2n` rows, and a normal `q`."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((count, 2 * n, n))
    return {"Q": A.mT @ A / (2 * n), "q": rng.standard_normal((count, n))}


def generate(scale=1.0):
    """4096 problems of 32 variables. `scale` multiplies their number."""
    return problems(common.scaled(4096, scale))


def describe(data):
    return "{} quadratic programs of {} variables in a box".format(*data["q"].shape)


def gradient_at(data, x):
    return np.einsum("bij,bj->bi", data["Q"], x) + data["q"]


def check(data, answer):
    x = answer["x"]
    return {"residual": common.box_residual(x, gradient_at(data, x), -1.0, 1.0)}


def solve_one(Q, q, **options):
    import jax.numpy as jnp

    import jaxcd

    return jaxcd.solve(jaxcd.Quadratic(Q, q), jnp.zeros_like(q), jaxcd.Box(-1.0, 1.0), **options)


def ours(data, **options):
    import jax

    import jaxcd  # noqa: F401  Imported here so that the first call does not pay for it.

    Q, q = common.on_device(data, "Q", "q")
    solve = jax.jit(jax.vmap(lambda Q, q: common.answer(solve_one(Q, q, **options))))
    return lambda: solve(Q, q)


def gradient(data):
    import jax

    Q, q = common.on_device(data, "Q", "q")
    return common.compiled_gradient(jax.vmap(lambda Q, q, x: Q @ x + q), Q, q, q)


def jaxopt_cd(data):
    import jax
    import jax.numpy as jnp
    from jaxopt import BoxCDQP

    def one(Q, q, tol):
        ones = jnp.ones_like(q)
        x, state = BoxCDQP(tol=tol, maxiter=5000).run(jnp.zeros_like(q), (Q, q), (-ones, ones))
        return {"x": x, "steps": state.iter_num}

    solve = jax.jit(jax.vmap(one, in_axes=(0, 0, None)))
    return partial(solve, *common.on_device(data, "Q", "q"))


def inequalities(n):
    """The box as qpax takes it: no equations, and `Gx ≤ h`."""
    return np.zeros((0, n)), np.zeros(0), np.vstack([np.eye(n), -np.eye(n)]), np.ones(2 * n)


def qpax_interior(data):
    import jax
    import qpax

    def one(Q, q, max_iter):
        rows = inequalities(q.size)
        x, *_, steps = qpax.solve_qp(Q, q, *rows, solver_tol=QPAX_TOL, max_iter=max_iter)
        return {"x": x, "steps": steps}

    solve = jax.jit(jax.vmap(one, in_axes=(0, 0, None)))
    return partial(solve, *common.on_device(data, "Q", "q"))


def daqp_loop(data):
    import daqp

    n = data["q"].shape[1]
    rows, upper, lower = np.zeros((0, n)), np.ones(n), -np.ones(n)

    def run(tol):
        x = np.empty_like(data["q"])
        for i, (Q, q) in enumerate(zip(data["Q"], data["q"], strict=True)):
            x[i] = daqp.solve(Q, q, rows, upper, lower, primal_tol=tol)[0]
        return {"x": x}

    return run


WORKLOAD = Workload(
    name="batch",
    describe=describe,
    generate=generate,
    check=check,
    limits={"residual": ACCURACY},
    contenders=(
        *common.ours_rows(ours, ACCURACY),
        common.sharded_row(ours),
        Contender("jaxopt BoxCDQP", jaxopt_cd, ladder=tolerances(6, 11, start=8)),
        Contender("DAQP loop", daqp_loop, ladder=tolerances(4, 10, 6, option="primal_tol")),
        Contender("qpax", qpax_interior, ladder=QPAX_LADDER),
        common.gradient_row(gradient),
    ),
    targets=(
        Target("jaxopt BoxCDQP", 10, ("jaxopt BoxCDQP",)),
        Target("DAQP loop", 2, ("DAQP loop",)),
    ),
)
