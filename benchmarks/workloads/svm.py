"""A linear support vector machine with hinge loss and no bias, solved through its dual."""

from functools import partial

import numpy as np

from benchmarks.spec import Contender, Target, Workload, tolerances
from benchmarks.workloads import common


def generate(scale=1.0):
    """20000 samples of 100 features, with noisy labels. `scale` multiplies the samples."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((common.scaled(20_000, scale), 100)) / 10
    score = X @ rng.standard_normal(100) + 0.5 * rng.standard_normal(len(X))
    return {"X": X, "y": np.where(score > 0, 1.0, -1.0), "C": 1.0}


def primal(data, w):
    return w @ w / 2 + data["C"] * np.maximum(0.0, 1 - data["y"] * (data["X"] @ w)).sum()


def optimum(data):
    """A lower bound on the optimum from a feasible dual point, with a relative gap below 1e-9.

    The point comes from a primal-dual interior method. Its Newton matrix is diagonal plus `ZZ'`.
    """
    Z, C = data["y"][:, None] * data["X"], data["C"]
    alpha = np.full(len(Z), C / 2)
    room, low, high = alpha.copy(), np.ones(len(Z)), np.ones(len(Z))
    for _ in range(200):
        w = alpha @ Z
        dual = alpha.sum() - w @ w / 2
        if primal(data, w) - dual <= 1e-9 * dual:
            return {"optimum": dual}
        mu = 0.1 * np.mean(alpha * low + room * high) / 2
        weight = 1 / (low / alpha + high / room)
        rhs = weight * (1 - Z @ w + mu / alpha - mu / room)
        inner = np.eye(Z.shape[1]) + Z.T @ (weight[:, None] * Z)
        move = rhs - weight * (Z @ np.linalg.solve(inner, rhs @ Z))
        now = np.stack([alpha, room, low, high])
        change = np.stack(
            [move, -move, (mu - low * move) / alpha - low, (mu + high * move) / room - high]
        )
        alpha, room, low, high = now + change / max(1.0, np.max(-change / now) / 0.99)
    raise RuntimeError("the reference solver did not converge")


def check(data, answer):
    return {"primal": abs(primal(data, answer["w"]) / data["optimum"] - 1)}


def ours(data, **options):
    import jax
    import jax.numpy as jnp

    import jaxcd

    @jax.jit
    def solve(X, y):
        A = (y[:, None] * X).T
        fun = jaxcd.LeastSquares(A, jnp.zeros(len(A)), q=-jnp.ones_like(y))
        solution = jaxcd.solve(fun, jnp.zeros_like(y), jaxcd.Box(0.0, data["C"]), **options)
        return {"w": (y * solution.x) @ X, "steps": solution.num_steps}

    return partial(solve, *common.on_device(data, "X", "y"))


def gradient(data):
    X, y = common.on_device(data, "X", "y")
    return common.compiled_gradient(lambda X, y, x: y * (X @ ((y * x) @ X)) - 1, X, y, abs(y))


def liblinear(data):
    from sklearn.svm import LinearSVC

    def run(tol):
        model = LinearSVC(
            loss="hinge", fit_intercept=False, C=data["C"], tol=tol, max_iter=10**6, random_state=0
        ).fit(data["X"], data["y"])
        return {"w": model.coef_[0], "steps": model.n_iter_}

    return run


WORKLOAD = Workload(
    name="svm",
    describe=lambda data: "Hinge-loss dual, {} samples of {} features".format(*data["X"].shape),
    generate=generate,
    reference=optimum,
    check=check,
    limits={"primal": 1e-5},
    contenders=(
        Contender("jaxcd", ours, "ours"),
        Contender("LIBLINEAR", liblinear, ladder=tolerances(0, 6, start=2)),
        common.gradient_row(gradient),
    ),
    targets=(Target("LIBLINEAR", 1, ("LIBLINEAR",)),),
)
