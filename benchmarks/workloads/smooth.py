"""Logistic regression in a box, as a plain function and as a `LinearModel`."""

from functools import partial

import numpy as np
from scipy.special import expit

from benchmarks.spec import Contender, Target, Workload, tolerances
from benchmarks.workloads import common

ACCURACY = 1e-6


def generate(scale=1.0):
    """`A` is 5000×500, with columns of about unit norm. `scale` multiplies its entries.

    The bound is the spread of the true coefficients, so about a third of them end on it.
    """
    rng = np.random.default_rng(0)
    n = common.scaled(500, scale**0.5)
    A = rng.standard_normal((10 * n, n)) / np.sqrt(10 * n)
    bound = 6.0
    chance = expit(A @ (bound * rng.standard_normal(n)))
    return {"A": A, "y": np.where(rng.random(len(A)) < chance, 1.0, -1.0), "bound": bound}


def check(data, answer):
    A, y, bound, x = data["A"], data["y"], data["bound"], answer["x"]
    slope = A.T @ (-y / (1 + np.exp(y * (A @ x))))
    return {"residual": common.box_residual(x, slope, -bound, bound)}


def loss(score, label):
    import jax.numpy as jnp

    return jnp.logaddexp(0.0, -label * score)


def objective(x, A, y):
    return loss(A @ x, y).sum()


def ours(data, structured, **options):
    import jax
    import jax.numpy as jnp

    import jaxcd

    @jax.jit
    def solve(A, y):
        fun, args = (jaxcd.LinearModel(A, loss, (y,)), ()) if structured else (objective, (A, y))
        x0, box = jnp.zeros(A.shape[1]), jaxcd.Box(-data["bound"], data["bound"])
        return common.answer(jaxcd.solve(fun, x0, box, args=args, **options))

    return partial(solve, *common.on_device(data, "A", "y"))


def gradient(data):
    import jax

    A, y = common.on_device(data, "A", "y")
    return common.compiled_gradient(jax.grad(objective), A[0], A, y)


def scipy_lbfgsb(data):
    from scipy.linalg.blas import dgemv

    A, y, bound = np.asfortranarray(data["A"]), data["y"], data["bound"]

    def fun(x):
        margin = y * dgemv(1.0, A, x)
        return np.logaddexp(0.0, -margin).sum(), dgemv(-1.0, A, y * expit(-margin), trans=1)

    return common.lbfgsb(fun, A.shape[1], -bound, bound)


def jaxopt_solver(data, quasi_newton):
    import jax
    import jax.numpy as jnp
    import jaxopt

    @jax.jit
    def solve(A, y, tol):
        if quasi_newton:
            solver = jaxopt.LBFGSB(objective, tol=tol, maxiter=500)
        else:
            # Acceleration costs steps on a problem as well conditioned as this one.
            box = jaxopt.projection.projection_box
            solver = jaxopt.ProjectedGradient(
                objective, box, tol=tol, maxiter=2000, acceleration=False
            )
        bound = jnp.full(A.shape[1], data["bound"])
        x, state = solver.run(jnp.zeros_like(bound), (-bound, bound), A, y)
        return {"x": x, "steps": state.iter_num}

    return partial(solve, *common.on_device(data, "A", "y"))


LADDER = tolerances(4, 8, start=6)
PEERS = (
    Contender("L-BFGS-B", scipy_lbfgsb, ladder=tolerances(5, 8, 6, option="gtol")),
    Contender("jaxopt LBFGSB", partial(jaxopt_solver, quasi_newton=True), ladder=LADDER),
    Contender(
        "jaxopt ProjectedGradient", partial(jaxopt_solver, quasi_newton=False), ladder=LADDER
    ),
)

WORKLOAD = Workload(
    name="smooth",
    describe=lambda data: "Logistic loss in a box, {}×{}".format(*data["A"].shape),
    generate=generate,
    check=check,
    limits={"residual": ACCURACY},
    contenders=(
        *common.ours_rows(partial(ours, structured=False), ACCURACY, "jaxcd function"),
        *common.ours_rows(partial(ours, structured=True), ACCURACY, "jaxcd LinearModel"),
        *PEERS,
        common.gradient_row(gradient),
    ),
    targets=(Target("best", 2, tuple(peer.name for peer in PEERS)),),
)
