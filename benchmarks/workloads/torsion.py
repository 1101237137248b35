"""Elastic-plastic torsion of a square bar: a large, sparse, ill-conditioned quadratic in a box."""

from functools import partial

import numpy as np
import scipy.sparse

from benchmarks.spec import Contender, Ladder, Target, Workload
from benchmarks.workloads import common

ACCURACY = 1e-6


def generate(scale=1.0):
    """The 5-point Laplacian over `h²` on a 400×400 grid. `scale` multiplies the grid's points."""
    side = common.scaled(400, scale**0.5)
    h = 1 / (side + 1)
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    position = h * np.arange(1, side + 1)
    to_edge = np.minimum(position, 1 - position)
    return {
        "Q": scipy.sparse.csr_array(scipy.sparse.kronsum(line, line) / h**2),
        "q": np.full(side**2, -5.0),
        "bound": np.minimum.outer(to_edge, to_edge).ravel(),
    }


def check(data, answer):
    x, bound = answer["x"], data["bound"]
    return {"residual": common.box_residual(x, data["Q"] @ x + data["q"], -bound, bound)}


def ours(data, **options):
    import jax
    import jax.numpy as jnp

    import jaxcd

    @jax.jit
    def solve(fun, bound):
        box = jaxcd.Box(-bound, bound)
        return common.answer(jaxcd.solve(fun, jnp.zeros_like(bound), box, **options))

    q, bound = common.on_device(data, "q", "bound")
    return lambda: solve(jaxcd.Quadratic(data["Q"], q), bound)


def gradient(data):
    """The product with each row padded to the same length, so that it needs no scatter."""
    Q = data["Q"]
    lengths = np.diff(Q.indptr)
    used = np.arange(lengths.max()) < lengths[:, None]
    values, columns = np.zeros(used.shape), np.zeros(used.shape, np.int32)
    values[used], columns[used] = Q.data, Q.indices
    padded = {**data, "values": values.T.copy(), "columns": columns.T.copy()}
    return common.compiled_gradient(
        lambda values, columns, q, x: q + sum(values[k] * x[c] for k, c in enumerate(columns)),
        *common.on_device(padded, "values", "columns", "q", "bound"),
    )


def piqp_interior(data):
    import piqp

    Q = scipy.sparse.csc_matrix(data["Q"])

    def run(tol):
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tol
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 0.0
        solver.setup(Q, data["q"], x_l=-data["bound"], x_u=data["bound"])
        solver.solve()
        return {"x": np.array(solver.result.x), "steps": solver.result.info.iter}

    return run


def scipy_lbfgsb(data):
    from scipy.linalg.blas import ddot

    Q, q, bound = data["Q"], data["q"], data["bound"]

    def fun(x):
        product = Q @ x
        return ddot(x, product / 2 + q), product + q

    # Its stopping test is the workload's own residual, so no ladder is needed.
    return partial(common.lbfgsb(fun, q.size, -bound, bound, memory=5), ACCURACY)


PIQP_LADDER = Ladder("eps_abs", (1e-5, 1e-6, 1e-7, 1e-8, 1e-9), start=1e-7)

WORKLOAD = Workload(
    name="torsion",
    describe=lambda data: f"Torsion, {data['q'].size} variables and {data['Q'].nnz} nonzeros",
    generate=generate,
    check=check,
    limits={"residual": ACCURACY},
    contenders=(
        *common.ours_rows(ours, ACCURACY),
        Contender("PIQP", piqp_interior, ladder=PIQP_LADDER, compiles=False),
        Contender("L-BFGS-B", scipy_lbfgsb, compiles=False),
        common.gradient_row(gradient),
    ),
    targets=(Target("PIQP", 5, ("PIQP",)), Target("L-BFGS-B", 30, ("L-BFGS-B",))),
)
