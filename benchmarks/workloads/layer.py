"""The batch of quadratic programs as a layer: the value and gradient of `Σx²` in `q`."""

from functools import partial

import numpy as np

from benchmarks.spec import Contender, Target, Workload
from benchmarks.workloads import batch, common, reference

generate = batch.generate


def exact(data):
    x = reference.minimisers(data)
    slope = -reference.solve_on_face(data["Q"], np.abs(x) < 1, 2 * x)
    return {"value": np.sum(x**2), "gradient": slope}


def check(data, answer):
    """The residual of `x`, and relative errors of the value and of the gradient in the 2-norm."""
    errors = batch.check(data, answer)
    for name in ("value", "gradient"):
        if name in answer:
            errors[name] = np.linalg.norm(answer[name] - data[name]) / np.linalg.norm(data[name])
    return errors


def _layer(solve, data, derivative=True):
    """The timed function for `solve(Q, q, *settings)`, which gives one problem's `x`."""
    import jax

    def loss(q, Q, *settings):
        x = jax.vmap(lambda Q, q: solve(Q, q, *settings))(Q, q)
        return (x**2).sum(), x

    def forward(*args):
        value, x = loss(*args)
        return {"x": x, "value": value}

    def both(*args):
        (value, x), slope = jax.value_and_grad(loss, has_aux=True)(*args)
        return {"x": x, "value": value, "gradient": slope}

    return partial(jax.jit(both if derivative else forward), *common.on_device(data, "q", "Q"))


def ours(data, derivative=True, **options):
    import jaxcd  # noqa: F401  Imported here so that the first call does not pay for it.

    return _layer(lambda Q, q: batch.solve_one(Q, q, **options).x, data, derivative)


def qpax_layer(data):
    import qpax

    def solve(Q, q, max_iter):
        # qpax differentiates a smoothed problem. Almost no smoothing keeps its
        # gradient close to the true one.
        rows = batch.inequalities(q.size)
        options = {"solver_tol": batch.QPAX_TOL, "target_kappa": 1e-16}
        return qpax.solve_qp_primal(Q, q, *rows, max_iter=max_iter, **options)

    return _layer(solve, data)


WORKLOAD = Workload(
    name="layer",
    describe=lambda data: f"Value and gradient of Σx² in q, through {batch.describe(data)}",
    generate=generate,
    reference=exact,
    check=check,
    limits={"residual": batch.ACCURACY, "value": 1e-8, "gradient": 1e-4},
    contenders=(
        *common.ours_rows(ours, batch.ACCURACY),
        common.sharded_row(ours),
        Contender("jaxcd, forward only", partial(ours, derivative=False), "forward"),
        Contender("qpax", qpax_layer, ladder=batch.QPAX_LADDER),
        common.gradient_row(batch.gradient),
    ),
    targets=(Target("qpax", 20, ("qpax",)),),
)
