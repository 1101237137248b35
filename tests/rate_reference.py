"""Rates straight from their definitions, in NumPy, and problems with a known solution."""

import numpy as np
from scipy.linalg import block_diag, eigh, null_space


def tridiagonal(n, diagonal=2.0):
    return diagonal * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)


def definite(rng, n, extra=3):
    A = rng.standard_normal((n + extra, n))
    return A.T @ A / n


def box_problem(rng, n, active):
    """`H`, `q` and the minimiser on `x >= 0`, which has this many zeros."""
    H, held = definite(rng, n), rng.permutation(n) < active
    x, multipliers = rng.uniform(0.5, 2, (2, n)) * [~held, held]
    return H, multipliers - H @ x, x


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max(initial=0.0)


class OnFace:
    """The block updates on a face. `normals[i]` holds the active rows of the `i`-th block."""

    def __init__(self, H, blocks, normals, metric=None, relaxation=1.0):
        bases = [
            null_space(rows) if len(rows) else np.eye(len(block))
            for block, rows in zip(blocks, normals, strict=True)
        ]
        self.E = block_diag(*bases)[np.argsort(np.concatenate(blocks))]
        self.H = self.E.T @ H @ self.E
        self.owner = np.repeat(np.arange(len(blocks)), [basis.shape[1] for basis in bases])
        same = self.owner[:, None] == self.owner
        inverse = self.H * same / relaxation if metric is None else self.E.T @ metric @ self.E
        self.T, eye = np.linalg.inv(inverse), np.eye(len(self.H))
        self.joint = eye - self.T @ self.H
        self.G = [eye - (self.owner == i)[:, None] * (self.T @ self.H) for i in range(len(blocks))]

    @classmethod
    def of_box(cls, H, x, **options):
        normals = [np.ones((int(entry == 0), 1)) for entry in x]
        return cls(H, np.arange(len(x))[:, None], normals, **options)

    def sweep(self, order=None):
        S = np.eye(len(self.H))
        for i in range(len(self.G)) if order is None else order:
            S = self.G[i] @ S
        return S

    def worst(self, after):
        return eigh(after, self.H, eigvals_only=True)[-1]

    def draws(self, p):
        """Per draw: the radius of the mean, the rate of the objective, and the worst draw."""
        pairs = list(zip(p / np.sum(p), self.G, strict=True))
        return np.array(
            [
                radius(sum(p * G for p, G in pairs)),
                radius(sum(p * np.kron(G, G) for p, G in pairs)),
                self.worst(sum(p * G.T @ self.H @ G for p, G in pairs)),
            ]
        )


def central_difference(function, h=1e-6):
    return (function(h) - function(-h)) / (2 * h)
