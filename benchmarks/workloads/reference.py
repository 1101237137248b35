"""NumPy answers for batches of quadratic programs in [−1, 1], used only to check contenders."""

import numpy as np

from benchmarks.workloads import batch


def solve_on_face(Q, free, rhs):
    """The solution of `Q y = rhs` on the free entries, and zero on the others."""
    padded = np.where(free[:, :, None] & free[:, None, :], Q, np.eye(Q.shape[-1]))
    return np.linalg.solve(padded, np.where(free, rhs, 0.0)[..., None])[..., 0]


def minimisers(data):
    """Coordinate descent to guess each face, then an exact solve on it, until that is optimal."""
    Q, q = data["Q"], data["q"]
    x, exact = np.zeros_like(q), np.empty_like(q)
    pending = np.arange(len(q))
    for _ in range(100):
        for i in np.tile(np.arange(q.shape[1]), 10):
            slope = np.einsum("bj,bj->b", Q[:, i], x) + q[:, i]
            x[:, i] = np.clip(x[:, i] - slope / Q[:, i, i], -1.0, 1.0)
        part, free = {"Q": Q, "q": q}, np.abs(x) < 1
        y = exact[pending] = x - solve_on_face(Q, free, batch.gradient_at(part, x))
        residual = np.abs(np.clip(batch.gradient_at(part, y), y - 1, y + 1)).max(axis=1)
        keep = ~(residual <= 1e-13)
        if not keep.any():
            return exact
        Q, q, x, pending = Q[keep], q[keep], x[keep], pending[keep]
    raise RuntimeError("the reference solver did not converge")


def cyclic_rates(Q, x):
    """The spectral radius of the product of the free entries' updates, applied one at a time."""
    free = np.abs(x) < 1
    sweep = np.eye(x.shape[1]) * free[:, None, :]
    for i in range(x.shape[1]):
        row = Q[:, i] * (free[:, i] / Q[:, i, i])[:, None]
        sweep[:, i] -= np.einsum("bj,bjk->bk", row, sweep)
    return np.abs(np.linalg.eigvals(sweep)).max(axis=1)
