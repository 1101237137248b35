"""Predicted and observed rates on real problems, and the steps that tuning saves.

    python -m benchmarks.real_rates [name ...]

The traffic and portfolio problems need `JAXCD_REFERENCE_DATA`. The others use the data sets that
come with scikit-learn. Every rate is for the size of the error, `sqrt(f - f*)`.
"""

import dataclasses
import sys
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxcd
from benchmarks.families import Unavailable, reference_data

KEYS, MOST_STEPS = 32, 20_000


class Problem(NamedTuple):
    fun: Any
    start: np.ndarray
    constraint: Any
    method: Any


def traffic():
    """The equilibrium of Sioux Falls in route flows, which are not unique."""
    with np.load(reference_data("traffic", "SiouxFalls.npz")) as file:
        data = dict(file)
    mask, places = data["mask"], (data["link"], data["path"])
    A = scipy.sparse.csr_array(
        (np.ones(len(data["link"])), places), (len(data["capacity"]), mask.size)
    )

    def link_cost(flow, free_time, capacity):
        return free_time * flow * (1 + 0.03 * (flow / capacity) ** 4)

    fun = jaxcd.LinearModel(A, link_cost, (data["free_time"], data["capacity"]))
    start = mask * (data["demand"] / mask.sum(axis=1))[:, None]
    return Problem(fun, start, jaxcd.Simplex(data["demand"], mask), jaxcd.Cyclic())


def portfolio():
    """The portfolio of least variance among the 98 assets of OR-Library's port4."""
    numbers = np.array(reference_data("portfolio", "port4.txt").read_text().split(), float)
    n = int(numbers[0])
    deviation, (i, j, value) = numbers[2 : 2 * n + 1 : 2], numbers[2 * n + 1 :].reshape(-1, 3).T
    i, j, correlation = i.astype(int) - 1, j.astype(int) - 1, np.zeros((n, n))
    correlation[i, j] = correlation[j, i] = value
    fun = jaxcd.Quadratic(correlation * np.outer(deviation, deviation))
    return Problem(fun, np.full(n, 1 / n), jaxcd.Simplex(), jaxcd.Pairwise())


def svm():
    """The dual of an SVM with a bias and a Gaussian kernel, on the Wisconsin breast cancer data."""
    from sklearn.datasets import load_breast_cancer
    from sklearn.metrics.pairwise import rbf_kernel

    X, label = load_breast_cancer(return_X_y=True)
    y = 2.0 * label - 1
    fun = jaxcd.Quadratic(rbf_kernel(_standardised(X)) * np.outer(y, y), -1.0)
    return Problem(fun, np.zeros(len(y)), jaxcd.BoxSection(y, 0.0, 0.0, 1.0), jaxcd.Pairwise())


def lasso():
    """The diabetes data with all products of two features, at 1% of the weight that gives 0."""
    from sklearn.datasets import load_diabetes

    X, y = load_diabetes(return_X_y=True, scaled=False)
    i, j = np.triu_indices(X.shape[1], 1)
    X, y = _standardised(X), y - y.mean()
    A = np.c_[X, _standardised(X[:, i] * X[:, j])]
    weight = np.abs(A.T @ y).max() / 100
    return Problem(jaxcd.LeastSquares(A, y), np.zeros(A.shape[1]), jaxcd.L1(weight), jaxcd.Cyclic())


def nnls():
    """One image of a digit as a nonnegative mixture of 200 others."""
    from sklearn.datasets import load_digits

    images = load_digits().data
    fun = jaxcd.LeastSquares(images[:200].T, images[200])
    return Problem(fun, np.zeros(200), jaxcd.NonNegative(), jaxcd.Cyclic())


def obstacle(side=48):
    """The elastic-plastic torsion of a square bar: a membrane below the distance to the edge."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    h = 1 / (side + 1)
    edge = h * np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1))
    fun = jaxcd.Quadratic(scipy.sparse.kronsum(line, line).tocsr(), -5 * h**2)
    box = jaxcd.Box(upper=np.minimum.outer(edge, edge).ravel())
    return Problem(fun, np.zeros(side**2), box, jaxcd.Cyclic())


def _standardised(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


PROBLEMS = {build.__name__: build for build in (traffic, portfolio, svm, lasso, nnls, obstacle)}


def measure(problem, method, length=None):
    """The method's own limit, its rate there, the rate of its runs, its steps and their most."""
    fun, start, constraint, _ = problem
    keys = jax.random.split(jax.random.key(0), KEYS if isinstance(method, jaxcd.Pairwise) else 1)
    ends = [
        jaxcd.solve(
            fun, start, constraint, method=method, key=k, max_steps=MOST_STEPS
        ).raise_if_failed()
        for k in keys
    ]
    steps = [int(end.num_steps) for end in ends]
    options = {"method": method, "num_steps": length or max(steps), "keep_x": False}
    runs = [jax.device_get(jaxcd.trace(fun, start, constraint, key=k, **options)) for k in keys]
    # Random runs are judged by their root mean square, and the last of them to find the face.
    mean = dataclasses.replace(
        runs[0],
        residual=np.sqrt(np.mean([run.residual**2 for run in runs], axis=0)),
        num_active=np.sum([run.num_active for run in runs], axis=0),
    )
    rate = jaxcd.rate(fun, ends[0].x, constraint, method=method)
    return ends[0].x, rate, float(mean.observed_rate()), round(np.mean(steps)), max(steps)


@jax.enable_x64(True)
def main(*names):
    print("| problem | method | face | predicted | observed | error in `1 − rate` | steps |")
    print("|---|---|---|---|---|---|---|")
    for name in names or PROBLEMS:
        try:
            problem = PROBLEMS[name]()
        except Unavailable as reason:
            print(f"| {name} | {reason} |")
            continue
        x, *given, length = measure(problem, problem.method)
        tuned = jaxcd.tune(problem.fun, x, problem.constraint, method=problem.method)
        labels = type(tuned).__name__, f"relaxation {tuned.scaling.relaxation:.3f}"
        for label, (rate, observed, steps) in zip(
            labels, (given, measure(problem, tuned, length)[1:4]), strict=True
        ):
            predicted = np.sqrt(float(rate.objective))
            error, note = (
                abs(observed - predicted) / (1 - observed),
                " (estimate)" * (not rate.valid),
            )
            cells = name, label, f"{rate.dimension} of {x.size}", f"{predicted:.5f}{note}"
            print(
                "|",
                " | ".join([*cells, f"{observed:.5f}", f"{error:.1%}", str(steps)]),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
