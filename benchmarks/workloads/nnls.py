"""Dense non-negative least squares, with independent and with correlated columns."""

from functools import partial

import numpy as np

from benchmarks.spec import Contender, Ladder, Target, Workload, tolerances
from benchmarks.workloads import common

ACCURACY = 1e-6


def generate(scale=1.0, correlation=0.0):
    """`A` is 3000×1500, with AR(1) columns of about unit norm. `scale` multiplies its entries."""
    rng = np.random.default_rng(0)
    n = common.scaled(1500, scale**0.5)
    columns = rng.standard_normal((n, 2 * n)) / np.sqrt(2 * n)
    for j in range(1, n):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    A = np.ascontiguousarray(columns.T)
    truth = np.abs(rng.standard_normal(n)) * (rng.random(n) < 0.3)
    return {"A": A, "b": A @ truth + 0.01 * rng.standard_normal(2 * n)}


def check(data, answer):
    A, x = data["A"], answer["x"]
    return {"residual": common.box_residual(x, A.T @ (A @ x - data["b"]), 0.0, np.inf)}


def ours(data, **options):
    import jax
    import jax.numpy as jnp

    import jaxcd

    @jax.jit
    def solve(A, b):
        fun, x0 = jaxcd.LeastSquares(A, b), jnp.zeros(A.shape[1])
        return common.answer(jaxcd.solve(fun, x0, jaxcd.NonNegative(), **options))

    return partial(solve, *common.on_device(data, "A", "b"))


def gradient(data):
    A, b = common.on_device(data, "A", "b")
    return common.compiled_gradient(lambda A, b, x: (A @ x - b) @ A, A, b, A[0])


def sklearn_cd(data, gram):
    """Stopped by a count of passes: without a penalty, its duality gap is no guide."""
    from sklearn.linear_model import Lasso

    A, b = np.asfortranarray(data["A"]), data["b"]

    def run(passes):
        model = Lasso(
            alpha=0.0,
            positive=True,
            fit_intercept=False,
            precompute=A.T @ A if gram else False,
            copy_X=False,
            tol=0.0,
            max_iter=passes,
        ).fit(A, b, check_input=False)
        return {"x": model.coef_, "steps": model.n_iter_}

    return run


def skglm_cd(data):
    from skglm.datafits import Quadratic
    from skglm.penalties import PositiveConstraint
    from skglm.solvers import AndersonCD

    A, b = np.asfortranarray(data["A"]), data["b"]

    def run(tol):
        # skglm minimises the mean over the rows, so its tolerance is divided by their number.
        solver = AndersonCD(tol=tol / len(b), fit_intercept=False, p0=A.shape[1], max_iter=200)
        return {"x": solver.solve(A, b, Quadratic(), PositiveConstraint())[0]}

    return run


def scipy_lbfgsb(data):
    from scipy.linalg.blas import ddot, dgemv

    A, b = np.asfortranarray(data["A"]), data["b"]

    def fun(x):
        misfit = dgemv(1.0, A, x) - b
        return ddot(misfit, misfit) / 2, dgemv(1.0, A, misfit, trans=1)

    return common.lbfgsb(fun, A.shape[1], 0.0, np.inf)


def scipy_nnls(data):
    from scipy.optimize import nnls

    return lambda: {"x": nnls(data["A"], data["b"])[0]}


def workload(correlation):
    counts = tuple(sorted({round(1.1**k) for k in range(15, 90)}))
    passes = Ladder("max_iter", counts, start=round(1.1 ** (55 if correlation else 34)))
    iterative = (
        Contender("scikit-learn", partial(sklearn_cd, gram=False), ladder=passes),
        Contender("scikit-learn, Gram", partial(sklearn_cd, gram=True), ladder=passes),
        Contender("skglm", skglm_cd, ladder=tolerances(4, 9, start=6)),
        Contender("L-BFGS-B", scipy_lbfgsb, ladder=tolerances(5, 8, 6, option="gtol")),
    )
    problem = "Non-negative least squares, {}×{}, correlation {:g} between neighbouring columns"
    return Workload(
        name=f"nnls {correlation:g}",
        describe=lambda data: problem.format(*data["A"].shape, correlation),
        generate=partial(generate, correlation=correlation),
        check=check,
        limits={"residual": ACCURACY},
        contenders=(
            *common.ours_rows(ours, ACCURACY),
            *iterative,
            Contender("SciPy nnls", scipy_nnls, compiles=False),
            common.gradient_row(gradient),
        ),
        targets=(
            Target("best iterative", 1.5, tuple(peer.name for peer in iterative)),
            Target("SciPy nnls", 15, ("SciPy nnls",)),
        ),
    )
