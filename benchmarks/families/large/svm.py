"""The duals of support vector machines, against LIBLINEAR and LIBSVM."""

import jax.numpy as jnp
import numpy as np

import jaxcd
from benchmarks.families import Case, Family
from benchmarks.families.large import ladder, solver, within


def linear(shape):
    """No bias. LIBLINEAR returns only the weights, so each answer is scored by the primal."""
    from sklearn.svm import LinearSVC

    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape) / np.sqrt(shape[1])
    y = np.sign(X @ rng.standard_normal(shape[1]) + 0.5 * rng.standard_normal(len(X)))

    def pose(X, y):
        fun = jaxcd.LeastSquares((y[:, None] * X).T, jnp.zeros(shape[1]), q=-jnp.ones_like(y))
        return fun, jnp.zeros_like(y), jaxcd.Box(0.0, 1.0)

    def liblinear(tol):
        options = {"fit_intercept": False, "max_iter": 10**6, "random_state": 0}
        return LinearSVC(loss="hinge", tol=tol, **options).fit(X, y).coef_[0]

    def score(answer):
        w = answer if len(answer) == shape[1] else (y * np.asarray(answer)) @ X
        return w @ w / 2 + np.maximum(0, 1 - y * (X @ w)).sum()

    return Case(solver(pose, X, y), {"LIBLINEAR": ladder(liblinear, 0, 6)}, score)


def samples(size):
    """Points, labels and the price of an error: scikit-learn's digits by parity, or Gaussians."""
    if size == "digits":
        from sklearn.datasets import load_digits

        X, digit = load_digits(return_X_y=True)
        return X, 2.0 * (digit % 2) - 1, 10.0
    rng = np.random.default_rng(0)
    X = rng.standard_normal((size, 20))
    return X, np.sign(X[:, 0] * X[:, 1] + X[:, 2] + 0.3 * rng.standard_normal(size)), 1.0


def kernel(size):
    """With a bias. Both sides are given the kernel matrix."""
    from sklearn.metrics.pairwise import rbf_kernel
    from sklearn.svm import SVC

    X, y, price = samples(size)
    K = rbf_kernel(X, gamma=1 / (X.shape[1] * X.var()))
    Q = K * np.outer(y, y)

    def pose(Q, y):
        fun = jaxcd.Quadratic(Q, -jnp.ones_like(y))
        return fun, jnp.zeros_like(y), jaxcd.BoxSection(y, 0.0, 0.0, price)

    def libsvm(tol):
        model, x = SVC(kernel="precomputed", C=price, tol=tol, cache_size=1000).fit(K, y), 0 * y
        x[model.support_] = np.abs(model.dual_coef_[0])
        return x

    def score(x):
        x = np.asarray(x)
        feasible = within(x, 0, price) and abs(y @ x) <= 1e-9 * x.sum()
        return x @ Q @ x / 2 - x.sum() if feasible else np.inf

    variants = {"tol=1e-3": solver(pose, Q, y, tol=1e-3)}
    peers = {"LIBSVM": ladder(libsvm, 1, 6)}
    return Case(solver(pose, Q, y), peers, score, variants)


FAMILIES = (
    Family("svm", "Linear SVM, dual", 1.5, ((5000, 50), (20_000, 100), (10_000, 400)), linear),
    Family("svm-kernel", "Kernel SVM with a bias, dual", 1.5, (1000, "digits", 4000), kernel),
)
