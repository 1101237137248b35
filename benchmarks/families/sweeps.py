"""Passes of `Cyclic`, against the same passes by scikit-learn's loop.

Both make a fixed number of passes over a lasso from 0, so they end at the same point. jaxcd is
given a dense matrix by rows and copies it. scikit-learn is given it by columns, and checks nothing.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcd
from benchmarks.families import Case, Family

PASSES = 100


def lasso_passes(A, stored_bytes):
    from sklearn.linear_model import enet_path

    rng, (rows, columns) = np.random.default_rng(1), A.shape
    b = A @ (rng.normal(size=columns) * (rng.random(columns) < 0.5)) + rng.normal(size=rows)
    # So small a weight leaves most entries moving, and every pass must read their columns.
    weight = 1e-4 * np.abs(A.T @ b).max()
    fun, x0 = jax.device_put((jaxcd.LeastSquares(A, b), np.zeros(columns)))
    by_column = A if scipy.sparse.issparse(A) else np.asfortranarray(A)

    def ours():
        return jaxcd.solve(
            fun, x0, jaxcd.L1(weight), method=jaxcd.Cyclic(), tol=0, max_steps=PASSES
        ).x

    def theirs():
        options = {"precompute": False, "copy_X": False, "check_input": False, "tol": 0}
        with warnings.catch_warnings(action="ignore"):
            path = enet_path(
                by_column, b, l1_ratio=1, alphas=[weight / rows], max_iter=PASSES, **options
            )
        return path[1][:, 0]

    def score(x):
        x = np.asarray(x)
        return np.sum((A @ x - b) ** 2) / 2 + weight * np.abs(x).sum()

    return Case(ours, {"scikit-learn": theirs}, score, traffic=PASSES * stored_bytes)


def dense(shape):
    """Columns share a factor, so that the passes do not reach the minimiser."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=shape) + rng.normal(size=(shape[0], 1))
    return lasso_passes(A, A.nbytes)


def sparse(size):
    rows, columns, each = size
    rng = np.random.default_rng(0)
    places = rng.integers(rows, size=columns * each), np.repeat(np.arange(columns), each)
    places = tuple(index.astype(np.int32) for index in places)
    A = scipy.sparse.csc_array((rng.random(columns * each), places), (rows, columns))
    return lasso_passes(A, A.data.nbytes + A.indices.nbytes)


def routes(size):
    """Ten passes over simplices of routes, each of which loads a few links of a network."""
    count, width, links = size
    rng, length, passes = np.random.default_rng(0), 8, 10
    columns = count * width
    places = rng.integers(links, size=columns * length), np.repeat(np.arange(columns), length)
    A = scipy.sparse.csc_array((np.ones(columns * length), places), (links, columns))
    capacity = rng.uniform(0.5, 1.5, links) * count * length / links

    def delay(flow, capacity):
        return flow + 0.03 * capacity * (flow / capacity) ** 5

    fun = jax.device_put(jaxcd.LinearModel(A, delay, capacity))
    x0, method = jnp.full((count, width), 1 / width), jaxcd.Cyclic()

    def ours():
        return jaxcd.solve(fun, x0, jaxcd.Simplex(), method=method, tol=0, max_steps=passes).x

    def score(x):
        x = np.asarray(x)
        feasible = x.min() >= 0 and np.abs(x.sum(axis=1) - 1).max() < 1e-9
        return delay(A @ x.ravel(), capacity).sum() if feasible else np.inf

    return Case(ours, {}, score, traffic=passes * 12 * A.nnz)


FAMILIES = (
    Family(
        "dense-passes",
        f"{PASSES} passes of `Cyclic`, dense (rows, columns)",
        1.2,
        [(300, 200), (500, 4000), (8000, 2000)],
        dense,
    ),
    Family(
        "sparse-passes",
        f"{PASSES} passes of `Cyclic`, sparse (rows, columns, nonzeros a column)",
        1.2,
        [(2000, 2000, 10), (10_000, 50_000, 20), (50_000, 50_000, 100)],
        sparse,
    ),
    Family(
        "route-passes",
        "10 passes of `Cyclic` on a `LinearModel` (simplices, entries, rows)",
        1.0,
        [(140, 6, 100), (1400, 6, 900), (14_000, 6, 9000)],
        routes,
    ),
)
