"""The methods written plainly in NumPy, with DAQP for the scaled projection.

Nothing here imports jaxcd. A set is one flat polyhedron with a list of index arrays, its blocks.
"""

from typing import NamedTuple

import daqp
import numpy as np
import scipy.linalg


class Set(NamedTuple):
    """`lower <= x <= upper` and `lo <= C x <= hi`."""

    lower: np.ndarray
    upper: np.ndarray
    C: np.ndarray
    lo: np.ndarray
    hi: np.ndarray
    blocks: list

    def restricted(self, index):
        rows = np.any(self.C[:, index] != 0, axis=1)
        limits = self.lower[index], self.upper[index]
        return Set(*limits, self.C[rows][:, index], self.lo[rows], self.hi[rows], [])

    def merged(self, blocks):
        """The same set after the `blocks` argument of `solve`."""
        if blocks is None:
            return self
        if isinstance(blocks, int):
            count = len(self.blocks)
            blocks = [range(i, min(i + blocks, count)) for i in range(0, count, blocks)]
        return self._replace(blocks=[np.concatenate([self.blocks[i] for i in b]) for b in blocks])


def polyhedron(m, A=None, b=(), A_eq=None, b_eq=(), lower=-np.inf, upper=np.inf):
    """One block of `m` entries."""
    C = np.vstack([np.zeros((0, m)) if M is None else M for M in (A, A_eq)])
    lo, hi = np.r_[np.full(len(b), -np.inf), b_eq], np.r_[b, b_eq]
    return Set(np.zeros(m) + lower, np.zeros(m) + upper, C, lo, hi, [np.arange(m)])


def box(m, lower=-np.inf, upper=np.inf):
    return polyhedron(m, lower=lower, upper=upper)._replace(blocks=list(np.arange(m)[:, None]))


def section(a, b, lower, upper):
    return polyhedron(len(a), A_eq=[a], b_eq=[b], lower=lower, upper=upper)


def simplex(mask, total):
    return section(np.ones(len(mask)), total, 0, np.where(mask, np.inf, 0))


def product(*sets):
    starts = np.cumsum([0] + [len(s.lower) for s in sets[:-1]])
    lower, upper, lo, hi = (
        np.concatenate([getattr(s, name) for s in sets]) for name in ("lower", "upper", "lo", "hi")
    )
    blocks = [start + block for start, s in zip(starts, sets, strict=True) for block in s.blocks]
    return Set(lower, upper, scipy.linalg.block_diag(*(s.C for s in sets)), lo, hi, blocks)


def scaled_projection(X, x, g, metric):
    """Minimise `g'd + d' metric d / 2` with `x + d` in `X`: the point and signed multipliers."""
    low, high = np.r_[X.lower - x, X.lo - X.C @ x], np.r_[X.upper - x, X.hi - X.C @ x]
    sense = np.where(low == high, 5, 0).astype(np.int32)
    rows = np.vstack([np.eye(len(x)), X.C])
    limits = np.clip(high, -1e30, 1e30), np.clip(low, -1e30, 1e30)
    d, _, flag, info = daqp.solve(
        np.array(metric, order="C"), np.array(g), rows, *limits, sense, primal_tol=1e-12
    )
    assert flag == 1, f"DAQP failed with flag {flag}"
    return x + d, info["lam"][: len(x)], info["lam"][len(x) :]


def project(X, x):
    return scaled_projection(X, x, np.zeros(len(x)), np.eye(len(x)))[0]


class Quadratic(NamedTuple):
    Q: np.ndarray
    q: np.ndarray

    def value(self, x):
        return x @ self.Q @ x / 2 + self.q @ x

    def grad(self, x):
        return self.hessian(x) @ x + self.q

    def hessian(self, x):
        return (self.Q + self.Q.T) / 2


class Squares(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    q: np.ndarray
    ridge: np.ndarray

    def value(self, x):
        return np.sum((self.A @ x - self.b) ** 2) / 2 + x @ (self.q + self.ridge * x / 2)

    def grad(self, x):
        return self.A.T @ (self.A @ x - self.b) + self.q + self.ridge * x

    def hessian(self, x):
        return self.A.T @ self.A + self.ridge * np.eye(len(x))


class Huber(NamedTuple):
    """Each row costs `sqrt(width + error**2)`. Far from the solution, Newton steps overshoot."""

    A: np.ndarray
    b: np.ndarray
    q: np.ndarray
    ridge: np.ndarray
    width: float = 1.0

    def losses(self, x):
        return np.sqrt(self.width + (self.A @ x - self.b) ** 2)

    def value(self, x):
        return np.sum(self.losses(x)) + x @ (self.q + self.ridge * x / 2)

    def grad(self, x):
        return self.A.T @ ((self.A @ x - self.b) / self.losses(x)) + self.q + self.ridge * x

    def hessian(self, x):
        weights = self.width / self.losses(x) ** 3
        return self.A.T @ (weights[:, None] * self.A) + self.ridge * np.eye(len(x))


# A scaling maps the point and a list of blocks to T on the whole space.


def newton(f, relaxation=1.0):
    def scaling(x, blocks):
        H, T = f.hessian(x), np.zeros((len(x), len(x)))
        for index in blocks:
            T[np.ix_(index, index)] = relaxation * np.linalg.inv(H[np.ix_(index, index)])
        return T

    return scaling


def fixed(T):
    return lambda x, blocks: T


def taylor(f, order):
    """The truncated series. An indefinite one gives way to the order below."""

    def scaling(x, blocks):
        root = scipy.linalg.sqrtm(newton(f)(x, blocks)).real
        Q = np.eye(len(x)) - root @ f.hessian(x) @ root
        terms = [root @ np.linalg.matrix_power(Q, k) @ root for k in range(order + 1)]
        return sum(terms) if np.linalg.eigvalsh(sum(terms))[0] > 0 else sum(terms[:-1])

    return scaling


def decrease(f, x, y):
    """`f(x) - f(y)`, by Simpson's rule on the gradient where the values would cancel."""
    if np.abs(y - x).max() > 1e-4:
        return f.value(x) - f.value(y)
    return (f.grad(x) + 4 * f.grad((x + y) / 2) + f.grad(y)) @ (x - y) / 6


def move(f, X, x, index, T, armijo):
    """A step on the entries `index`, and its size. `armijo` is `(sigma, beta)` or `None`."""
    part, g, metric = X.restricted(index), f.grad(x)[index], np.linalg.inv(T[np.ix_(index, index)])
    a, y = 1.0, x.copy()
    while True:
        y[index] = scaled_projection(part, x[index], g, metric / a)[0]
        d = (y - x)[index]
        if armijo is None or np.abs(d).max() < 1e-12:  # no step to judge, only rounding
            return y, a
        if decrease(f, x, y) >= armijo[0] * d @ metric @ d / a - 1e-15:
            return y, a
        a *= armijo[1]


def gradient_projection(f, X, x, scaling, armijo):
    whole = np.arange(len(x))
    return move(f, X, x, whole, scaling(x, [whole]), armijo)


def jacobi(f, X, x, scaling, armijo):
    return move(f, X, x, np.arange(len(x)), scaling(x, X.blocks), armijo)


def cyclic(f, X, x, scaling, armijo, order=None):
    sizes = []
    for number in range(len(X.blocks)) if order is None else order:
        x, size = move(f, X, x, X.blocks[number], scaling(x, X.blocks), armijo)
        sizes.append(size)
    return x, min(sizes)


def greedy(f, X, x, scaling, armijo):
    sizes = []
    for _ in X.blocks:
        T = scaling(x, X.blocks)
        steps = [move(f, X, x, index, T, None)[0] - x for index in X.blocks]
        best = np.argmin([f.grad(x) @ d + d @ np.linalg.solve(T, d) / 2 for d in steps])
        x, size = move(f, X, x, X.blocks[best], T, armijo)
        sizes.append(size)
    return x, min(sizes)


def run(step, f, X, x0, num_steps, scaling, armijo, **options):
    """The iterates and step sizes, the projected start first."""
    history = [(project(X, x0), 0.0)]
    for _ in range(num_steps):
        history.append(step(f, X, history[-1][0], scaling, armijo, **options))
    return tuple(map(np.array, zip(*history, strict=True)))


def minimise(f, X):
    """The minimiser, its value, and the signed multipliers of the bounds and of the rows."""
    x = project(X, np.zeros(len(X.lower)))
    for _ in range(100):
        y, bound, row = scaled_projection(X, x, f.grad(x), f.hessian(x))
        if np.max(np.abs(y - x)) < 1e-11:
            return y, f.value(y), bound, row
        x = gradient_projection(f, X, x, newton(f), (1e-3, 0.5))[0]
    raise AssertionError("Newton's method did not converge")


def pairwise(f, X, x, scaling, armijo, pairs):
    """`pairs` yields the two entries of each move. `scaling` is given the move's own block."""
    sizes = []
    for block in X.blocks:
        part = X.restricted(block)
        if len(part.lo) != 1 or part.lo[0] != part.hi[0]:
            next(pairs)
            x, size = move(f, X, x, block, scaling(x, [block]), armijo)
            sizes.append(size)
            continue
        for _ in block:
            pair = block[next(pairs)]
            held = X.C[:, pair] @ x[pair]
            alone = X._replace(lo=held, hi=held)
            x, size = move(f, alone, x, pair, scaling(x, [pair]), armijo)
            sizes.append(size)
    return x, min(sizes)


def lasso_pass(A, b, weight, x):
    """The classical soft-thresholding update of each entry in turn."""
    x = x.copy()
    for j, column in enumerate(A.T):
        pull = column @ (b - A @ x + column * x[j])
        x[j] = np.sign(pull) * max(abs(pull) - weight[j], 0) / (column @ column)
    return x
