"""Single problems with sparse rows, against PIQP; and priced rows against hard ones."""

from typing import Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks.families import Case, Family, reference_data

MAROS_MESZAROS = """
    AUG2D AUG2DCQP AUG3D AUG3DCQP BOYD1 CONT-050 CONT-101 CONT-201 DTOC3 GOULDQP3 HUESTIS LASER
    LISWET3 LISWET5 LISWET7 LISWET9 LISWET10 LISWET12 MOSARQP2 PRIMAL1 PRIMAL3 PRIMALC8 QBANDM
    QCAPRI QFFFFF80 QGFRDXPN QGROW22 QPCBOEI1 QPILOTNO QSCFXM1 QSCFXM3 QSCRS8 QSCSD6 QSCTAP1
    QSCTAP3 QSHELL QSHIP04S QSHIP08S QSHIP12S QSTAIR STADAT1 STADAT3 STCQP2 YAO
""".split()  # noqa: SIM905
LARGE_FILL = ("CVXQP1_L", "CVXQP2_L", "CVXQP3_L")


class Programme(NamedTuple):
    """`x'Px / 2 + q'x + constant` with `lo <= C x <= hi` and `lower <= x <= upper`."""

    P: Any
    q: np.ndarray
    C: Any
    lo: np.ndarray
    hi: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    constant: float = 0.0

    def score(self, x):
        x = np.asarray(x)
        rows, room = self.C @ x, 1e-7 * (1 + abs(self.C) @ abs(x))
        holds = np.all((self.lo - rows < room) & (rows - self.hi < room))
        inside = np.all(np.maximum(self.lower - x, x - self.upper) < 1e-7 * (1 + abs(x)))
        return x @ (self.P @ x / 2 + self.q) + self.constant if holds and inside else np.inf


def published(name):
    data = scipy.io.loadmat(reference_data("maros-sparse", f"{name}.mat"), spmatrix=False)
    q, lo, hi, lb, ub, r = (
        data[key].ravel().astype(float) for key in ("q", "lo", "hi", "lb", "ub", "r")
    )
    P, C = (sp.csc_array(data[key], dtype=float) for key in "PC")
    return Programme(P, q, C, lo, hi, lb, ub, r[0])


def quadruped(name):
    data = np.load(reference_data("control", f"{name}.npz"))
    C = sp.csc_array(np.vstack([data["G"], data["A"]]))
    lo = np.concatenate([np.full_like(data["h"], -np.inf), data["b"]])
    hi = np.concatenate([data["h"], data["b"]])
    return Programme(sp.csc_array(data["P"]), data["q"], C, lo, hi, data["lb"], data["ub"])


def monotone(n):
    """Fit a rising curve to noisy points, with a penalty on its second differences."""
    y = np.linspace(0, 1, n) ** 2 + 0.1 * np.random.default_rng(0).standard_normal(n)
    falls = sp.csc_array(sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1))
    bends = falls[:-1, :-1] @ falls
    P, free = sp.csc_array(sp.eye_array(n) + 10 * bends.T @ bends), np.full(n, np.inf)
    return Programme(P, -y, falls, -free[1:], np.zeros(n - 1), -free, free, y @ y / 2)


def ours(problem, constraint):
    import jax

    import jaxcd

    fun = jaxcd.Quadratic(problem.P, problem.q)
    arguments = jax.device_put((fun, np.zeros_like(problem.q), constraint))
    solve = jax.jit(lambda *arguments: jaxcd.solve(*arguments).x)
    return lambda: solve(*arguments)


def piqp_runs(problem):
    import piqp

    equal, rows = problem.lo == problem.hi, sp.csr_matrix(problem.C)
    P, A, G = sp.csc_matrix(problem.P), rows[equal].tocsc(), rows[~equal].tocsc()
    data = P, problem.q, A, problem.hi[equal], G, problem.lo[~equal], problem.hi[~equal]

    def at(tol):
        def run():
            solver = piqp.SparseSolver()
            solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
            solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = min(tol, 1e-9)
            solver.setup(*data, problem.lower, problem.upper)
            solver.solve()
            return solver.result.x.copy()

        return run

    return [at(1e-7), at(1e-9), at(1e-11)]


def against_piqp(make):
    def build(size):
        from scipy.optimize import Bounds, LinearConstraint

        import jaxcd

        problem = make(size)
        constraint = jaxcd.from_scipy(
            Bounds(problem.lower, problem.upper),
            LinearConstraint(problem.C, problem.lo, problem.hi),
        )
        return Case(ours(problem, constraint), {"PIQP": piqp_runs(problem)}, problem.score)

    return build


def priced(size):
    """The price is above every multiplier, so both problems have the same answer."""
    import jaxcd

    problem = quadruped(size) if isinstance(size, str) else monotone(size)
    equal, rows = problem.lo == problem.hi, sp.csr_array(problem.C)
    data = rows[~equal], problem.hi[~equal], rows[equal], problem.hi[equal]
    hard, soft = (
        ours(problem, jaxcd.Polyhedron(*data, problem.lower, problem.upper, price=price))
        for price in (np.inf, 1e4)
    )
    return Case(soft, {"hard rows": hard}, problem.score)


FAMILIES = (
    Family(
        "maros-meszaros",
        "Sparse Maros-Meszaros problems",
        1.0,
        MAROS_MESZAROS,
        against_piqp(published),
        mean=True,
    ),
    Family(
        "large-fill",
        "Maros-Meszaros problems with large factors",
        1.0,
        LARGE_FILL,
        against_piqp(published),
        mean=True,
    ),
    Family("quadruped", "Control of a quadruped", 1.0, ("QUADCMPC",), against_piqp(quadruped)),
    Family(
        "monotone",
        "Monotone smoothing",
        1.0,
        (1_000, 10_000, 100_000),
        against_piqp(monotone),
        mean=True,
    ),
    Family("priced-sparse", "Priced sparse rows", 1 / 1.2, ("QUADCMPC", 1_000, 30_000), priced),
)
