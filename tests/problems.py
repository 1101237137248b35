"""Random quadratic programmes built around a known solution."""

from typing import NamedTuple

import numpy as np

import jaxcd

KINDS = ("plain", "ill conditioned", "badly scaled", "degenerate", "rank deficient", "linear")


class Planted(NamedTuple):
    """Minimise `x'Qx/2 + q'x` with bounds, `A x <= b` and `E x = e`; `x` is a minimiser."""

    Q: np.ndarray
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray
    e: np.ndarray
    x: np.ndarray
    units: np.ndarray

    def constraint(self):
        if len(self.A) or len(self.E):
            return jaxcd.Polyhedron(self.A, self.b, self.E, self.e, self.lower, self.upper)
        return jaxcd.Box(self.lower, self.upper)

    def value(self, x):
        return x @ self.Q @ x / 2 + self.q @ x


def planted(seed, kind, n, inequalities=0, equations=0, digits=16):
    """Choose the solution and its multipliers, then the linear term that makes them optimal."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    rank = {"rank deficient": n // 3, "linear": 0}.get(kind, n)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0][:, :rank]
    spread = 0.6 * digits if kind == "ill conditioned" else 1
    Q = basis * np.logspace(0, -spread, rank) @ basis.T
    x, side = rng.normal(size=n), rng.choice([-1, 0, 0, 1], n)

    def room(size):
        return np.where(rng.random(size) < 0.3, np.inf, rng.uniform(0.1, 2, size))

    def weights(size):
        return rng.uniform(0.1, 2, size) * (rng.random(size) < (0.5 if kind == "degenerate" else 1))

    lower, upper = x - np.where(side < 0, 0, room(n)), x + np.where(side > 0, 0, room(n))
    A, E = rng.normal(size=(inequalities, n)), rng.normal(size=(equations, n))
    tight = rng.random(inequalities) < (0.9 if kind == "degenerate" else 0.3)
    if kind == "degenerate" and inequalities > 3:
        A[0], A[1], A[2] = 0, 2 * A[3], A[3] + A[-1]
        E[1:] = 4 * E[:1]
    b = A @ x + np.where(tight, 0, rng.uniform(0.1, 2, inequalities))
    q = -Q @ x - side * weights(n) - (tight * weights(inequalities)) @ A - weights(equations) @ E
    span = digits / 4 if kind == "badly scaled" else 0
    u, r = (10 ** rng.uniform(-span, span, size) for size in (n, inequalities))
    return Planted(
        Q / np.outer(u, u), q / u, lower * u, upper * u, r[:, None] * A / u, r * b, E / u, E @ x,
        x * u, u,
    )  # fmt: skip


def emptied(problem, seed):
    """Make the rows contradict the bounds or each other."""
    rng = np.random.default_rng(seed)
    if len(problem.A) > 2:
        A, b, weights = problem.A.copy(), problem.b.copy(), rng.uniform(0.5, 2, 2)
        A[-1] = -weights @ A[:2]
        b[-1] = -weights @ b[:2] - 0.01 * abs(A[-1]) @ problem.units
        return problem._replace(A=A, b=b)
    lower, upper = problem.x - problem.units, problem.x + problem.units
    return problem._replace(
        lower=lower, upper=upper, e=problem.e + 1.01 * abs(problem.E) @ problem.units
    )


def opened(problem, seed):
    """Give the problem a ray without curvature, along which the objective falls."""
    rng = np.random.default_rng(seed)
    n = len(problem.x)
    ray = rng.normal(size=n) * (rng.random(n) < 0.7)
    ray[:2] = 1, -1
    ray /= np.linalg.norm(ray)
    across = np.eye(n) - np.outer(ray, ray)
    A, E = problem.A @ across, problem.E @ across
    A -= np.outer(rng.random(len(A)) < 0.5, ray)
    return problem._replace(
        Q=across @ problem.Q @ across,
        q=across @ problem.q - 0.5 * ray,
        lower=np.where(ray < 0, -np.inf, problem.lower),
        upper=np.where(ray > 0, np.inf, problem.upper),
        A=A,
        b=A @ problem.x + 0.5,
        E=E,
        e=E @ problem.x,
    )
