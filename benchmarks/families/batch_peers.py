"""DAQP and moreau on a batch of quadratic programmes, each at its best settings."""

from typing import NamedTuple

import numpy as np

FEASIBLE = 1e-7


class Batch(NamedTuple):
    """Minimise `x'Qx / 2 + q'x` with `E x = e`, `G x <= h` and bounds on every entry.

    Vectors have a batch axis. The matrices have one too, or else all members share them.
    """

    Q: np.ndarray
    q: np.ndarray
    E: np.ndarray
    e: np.ndarray
    G: np.ndarray
    h: np.ndarray
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def shared(self):
        return self.Q.ndim == 2

    def score(self, x):
        """The objective of each member, or infinity where `x` is infeasible."""
        x = np.asarray(x)
        rows = [np.matvec(self.G, x) - self.h, np.abs(np.matvec(self.E, x) - self.e)]
        breach = np.hstack([*rows, self.lower - x, x - self.upper]).max(axis=1)
        value = np.vecdot(x, np.matvec(self.Q, x) / 2 + self.q)
        return np.where(breach <= FEASIBLE, value, np.inf)


def daqp_runs(batch):
    """From loose to tight. Shared matrices keep one workspace, with the last member's face."""
    import daqp

    Q, q, E, e, G, h, *bounds = batch
    count, n = q.shape
    bounded = n * int(np.isfinite(bounds).any())
    lower, upper = (np.full((count, bounded), np.clip(bound, -1e30, 1e30)) for bound in bounds)
    lower, upper = np.hstack([lower, e, np.full_like(h, -1e30)]), np.hstack([upper, e, h])
    rows = np.concatenate([E, G], axis=-2)
    sense = np.repeat(np.array([0, 5, 0], np.intc), [bounded, e.shape[1], h.shape[1]])
    Q, q = np.array(Q), np.array(q)
    costs_vary, limits_vary = np.ptp(q, axis=0).any(), np.ptp(upper, axis=0).any()
    changes = [
        ({"f": q[i]} if costs_vary else {})
        | ({"bupper": upper[i], "blower": lower[i]} if limits_vary else {})
        for i in range(count if batch.shared else 0)
    ]

    def apart(tol):
        members = zip(Q, q, rows, upper, lower, strict=True)
        return np.array([daqp.solve(*member, sense, primal_tol=tol)[0] for member in members])

    def together(tol):
        model, x = daqp.Model(), np.empty_like(q)
        model.settings = {"primal_tol": tol}
        model.setup(Q, q[0], rows, upper[0], lower[0], sense)
        for i, change in enumerate(changes):
            model.update(**change)
            x[i] = model.solve()[0]
        return x

    run = together if batch.shared else apart
    return [lambda tol=tol: run(tol) for tol in (1e-6, 1e-8, 1e-10, 1e-12)]


def moreau_runs(batch, method, weights=None):
    """From loose to tight. With `weights`, a run also gives the gradients of `weights'x`."""
    import moreau

    Q, q, E, e, G, h, lower, upper = batch
    count, n = q.shape
    signs = [sign for sign, bound in ((-1, lower), (1, upper)) if np.isfinite(bound)]
    sides = np.vstack([np.zeros((0, n)), *(sign * np.eye(n) for sign in signs)])
    limits = np.repeat([upper if sign > 0 else -lower for sign in signs], n)
    rows = np.concatenate([E, G, np.broadcast_to(sides, (*G.shape[:-2], *sides.shape))], axis=-2)
    b = np.hstack([e, h, np.broadcast_to(limits, (count, len(limits)))])
    m = b.shape[1]

    def compressed(matrix):
        pattern = (matrix != 0).reshape(-1, *matrix.shape[-2:]).any(axis=0)
        starts = np.concatenate([[0], pattern.sum(axis=1).cumsum()])
        return starts, pattern.nonzero()[1], np.ascontiguousarray(matrix[..., pattern])

    (*P, P_values), (*A, A_values) = compressed(Q), compressed(rows)
    cones = moreau.Cones(num_zero_cones=e.shape[1], num_nonneg_cones=m - e.shape[1])

    def make(tol):
        if method == "ipm":
            tolerances = {"tol_feas": tol, "tol_gap_abs": tol, "tol_gap_rel": tol}
            own = {"ipm_settings": moreau.IPMSettings(**tolerances)}
        else:
            own = {"active_set_settings": moreau.ActiveSetSettings(primal_tol=tol)}
        settings = moreau.Settings(
            solver=method, device="cpu", batch_size=count, enable_grad=weights is not None, **own
        )
        solver = moreau.CompiledSolver(n, m, *P, *A, cones, settings)

        def run():
            solver.setup(P_values, A_values)
            x = solver.solve(q, b).x
            if weights is None:
                return x
            return solver.backward(np.broadcast_to(weights, q.shape).copy())["dq"], x

        return run

    return [make(tol) for tol in (1e-6, 1e-8, 1e-10)]


def peers(batch):
    return {
        "DAQP": daqp_runs(batch),
        "moreau, active set": moreau_runs(batch, "active_set"),
        "moreau, interior": moreau_runs(batch, "ipm"),
    }
