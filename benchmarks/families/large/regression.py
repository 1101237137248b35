"""Non-negative least squares and the lasso, against scikit-learn, skglm and SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import jaxcd
from benchmarks.families import Case, Family
from benchmarks.families.large import ladder, solver, within

PASSES = sorted({round(1.3**k) for k in range(5, 36)})


def correlated(n, correlation):
    """Twice as many rows as columns, which have about unit length. A third of them are used."""
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((n, 2 * n)) / np.sqrt(2 * n)
    for j in range(1, n):
        columns[j] = correlation * columns[j - 1] + np.sqrt(1 - correlation**2) * columns[j]
    truth = np.abs(rng.standard_normal(n)) * (rng.random(n) < 0.3)
    return np.ascontiguousarray(columns.T), truth @ columns + 0.01 * rng.standard_normal(2 * n)


def blurred(n):
    """Spikes under a Gaussian blur five samples wide."""
    rng = np.random.default_rng(0)
    A = np.exp(-((np.subtract.outer(np.arange(n), np.arange(n)) / 5) ** 2) / 2) / 12.5
    return A, A @ (10 * rng.random(n) * (rng.random(n) < 0.05)) + 0.01 * rng.standard_normal(n)


def nnls(generate, n):
    from skglm.datafits import Quadratic
    from skglm.penalties import PositiveConstraint
    from skglm.solvers import AndersonCD
    from sklearn.linear_model import Lasso

    A, b = generate(n)
    by_columns = np.asfortranarray(A)

    def pose(A, b):
        return jaxcd.LeastSquares(A, b), jnp.zeros(n), jaxcd.NonNegative()

    def scikit_learn(gram, passes):
        # Without a penalty its duality gap is no guide, so it is stopped by a count of passes.
        precompute = by_columns.T @ by_columns if gram else False
        options = {"fit_intercept": False, "copy_X": False, "tol": 0.0, "max_iter": passes}
        model = Lasso(alpha=0.0, positive=True, precompute=precompute, **options)
        return model.fit(by_columns, b, check_input=False).coef_

    def skglm(tol):
        method = AndersonCD(
            tol=tol / len(b), fit_intercept=False, p0=n, max_iter=2, max_epochs=1000
        )
        return method.solve(by_columns, b, Quadratic(), PositiveConstraint())[0]

    def score(x):
        x = np.asarray(x)
        return np.sum((A @ x - b) ** 2) / 2 if within(x, 0, np.inf) else np.inf

    peers = {
        "SciPy nnls": lambda: scipy.optimize.nnls(A, b, maxiter=50 * n)[0],
        "scikit-learn": [partial(scikit_learn, False, k) for k in PASSES if k < 500],
        "scikit-learn, Gram": [partial(scikit_learn, True, k) for k in PASSES if k < 3000],
        "skglm": ladder(skglm, 2, 6),
    }
    variants = {"tol=1e-5": solver(pose, A, b, tol=1e-5)}
    return Case(solver(pose, A, b), peers, score, variants)


def wide(shape, density, positive=False):
    """Gaussian features, and a noisy response to a tenth as many of them as there are rows."""
    rng, (m, n) = np.random.default_rng(0), shape
    if density == 1:
        A, noise = rng.standard_normal(shape), 0.5
    else:
        options = {"density": density, "rng": rng, "data_sampler": rng.standard_normal}
        A, noise = scipy.sparse.random_array(shape, format="csc", **options), 0.1
    truth = rng.standard_normal(n) * (rng.random(n) < m / n / 10)
    return A, A @ (abs(truth) if positive else truth) + noise * rng.standard_normal(m)


def lasso(shape, sparse, shares, positive=False):
    """Solves, each from the last, at these shares of the weight that makes the answer 0."""
    from skglm.datafits import Quadratic
    from skglm.penalties import L1
    from skglm.solvers import AndersonCD
    from sklearn.linear_model import lasso_path

    (m, n), lower = shape, 0.0 if positive else -np.inf
    A, b = wide(shape, 20 / m if sparse else 1, positive)
    by_columns = scipy.sparse.csc_matrix(A) if sparse else np.asfortranarray(A)
    weights = np.asarray(shares) * np.abs(A.T @ b).max()

    def ours(**options):
        def path(fun, weights):
            def step(x, weight):
                x = jaxcd.solve(fun, x, jaxcd.L1(weight, lower), **options).x
                return x, x

            return jax.lax.scan(step, jnp.zeros(n), weights)[1]

        return partial(jax.jit(path), *jax.device_put((jaxcd.LeastSquares(A, b), weights)))

    def scikit_learn(tol):
        options = {"precompute": False, "copy_X": False, "check_input": False, "max_iter": 10**5}
        return lasso_path(by_columns, b, alphas=weights / m, tol=tol, positive=positive, **options)[
            1
        ].T

    def skglm(tol):
        method = AndersonCD(tol=tol * weights[-1] / m, fit_intercept=False, max_iter=200)
        return method.path(by_columns, b, Quadratic(), L1(1.0, positive), weights / m)[1].T

    def score(path):
        path = np.asarray(path)
        values = np.sum((A @ path.T - b[:, None]) ** 2, 0) / 2 + weights * np.abs(path).sum(1)
        return values if within(path, lower, np.inf) else np.inf

    peers = {"scikit-learn": ladder(scikit_learn, 2, 9), "skglm": ladder(skglm, 1, 7)}
    variants = {"tol=weight/1000": ours(tol=weights[-1] / 1000)}
    return Case(ours(), peers, score, variants)


DENSE = (200, 2000), (500, 5000), (1000, 10_000)
SPARSE = (2000, 10_000), (5000, 50_000), (20_000, 100_000)
PATH = np.geomspace(1, 0.01, 100)

FAMILIES = (
    Family(
        "nnls",
        "Non-negative least squares, independent columns",
        2,
        (400, 800, 1500),
        partial(nnls, partial(correlated, correlation=0.0)),
    ),
    Family(
        "nnls-correlated",
        "Non-negative least squares, correlation 0.9 between neighbouring columns",
        2,
        (400, 800, 1500),
        partial(nnls, partial(correlated, correlation=0.9)),
    ),
    Family(
        "nnls-blur", "Deconvolution without a ridge", 2, (300, 600, 1000), partial(nnls, blurred)
    ),
    Family(
        "lasso-nonnegative",
        "Non-negative lasso, 20 nonzeros a column",
        2,
        SPARSE,
        partial(lasso, sparse=True, shares=[0.02], positive=True),
    ),
    Family("lasso", "Lasso, dense and wide", 3, DENSE, partial(lasso, sparse=False, shares=[0.02])),
    Family(
        "lasso-sparse",
        "Lasso, 20 nonzeros a column",
        3,
        SPARSE,
        partial(lasso, sparse=True, shares=[0.02]),
    ),
    Family(
        "lasso-path",
        "A path of 100 lassos, dense and wide",
        3,
        ((100, 1000), *DENSE[:2]),
        partial(lasso, sparse=False, shares=PATH),
    ),
    Family(
        "lasso-path-sparse",
        "A path of 100 lassos, 20 nonzeros a column",
        3,
        ((500, 2000), (1000, 5000), SPARSE[0]),
        partial(lasso, sparse=True, shares=PATH),
    ),
)
