"""How much longer a first call takes than the second. Each is timed in a fresh process.

python -m benchmarks.first_call
"""

import os
import subprocess
import sys

import numpy as np
import scipy.sparse

from benchmarks import machine, report
from benchmarks.measure import timed


def calls():
    """By name: the target in seconds, the back end, and the call."""
    import jax
    import jax.numpy as jnp

    import jaxcd

    rng, n = np.random.default_rng(0), 24
    A, C, qs = rng.normal(size=(2 * n, n)), rng.normal(size=(n, n)), rng.normal(size=(64, n))
    wide, y = rng.normal(size=(900, 300)), np.sign(rng.normal(size=900))
    Q, box, rows = A.T @ A, jaxcd.Box(-0.1, 0.1), jaxcd.Polyhedron(C, 0.1, np.ones(n), 0.1)
    steps = scipy.sparse.eye_array(999, 1000) - scipy.sparse.eye_array(999, 1000, k=1)

    def solve(constraint, q=qs[0], **options):
        return jaxcd.solve(jaxcd.Quadratic(Q, q), np.zeros(n), constraint, **options).x

    def fit(fun, constraint):
        return jaxcd.solve(fun, np.zeros(300), constraint).x

    def loss(z, y):
        return jnp.logaddexp(0, -y * z)

    batch = jax.jit(jax.vmap(lambda q: solve(rows, q)))
    slope = jax.jit(jax.grad(lambda q: jnp.sum(solve(rows, q) ** 2)))
    return {
        "`Quadratic` in a box": (1, "native", lambda: solve(box)),
        "a batch over a polyhedron": (1, "native", lambda: batch(qs)),
        "a lasso": (1, "native", lambda: fit(jaxcd.LeastSquares(wide, y), jaxcd.L1(10.0))),
        "`project` on sparse rows": (
            1,
            "native",
            lambda: jaxcd.project(jaxcd.Polyhedron(steps, 0), np.cos(np.arange(1000.0))),
        ),
        "a gradient": (2, "native", lambda: slope(qs[0])),
        "`Cyclic`": (2, "native", lambda: solve(box, method=jaxcd.Cyclic())),
        "`LinearModel`": (2, "native", lambda: fit(jaxcd.LinearModel(wide, loss, (y,)), box)),
        "a plain function": (3, "native", lambda: fit(lambda x: loss(wide @ x, y).sum(), box)),
        "a batch over a polyhedron, JAX back end": (6, "jax", lambda: batch(qs)),
    }


def main(name=None):
    machine.configure()
    if name is not None:
        run = calls()[name][2]
        print(timed(run)[0] - timed(run)[0])
        return
    rows = []
    for name, (target, backend, _) in calls().items():
        command = [sys.executable, "-m", "benchmarks.first_call", name]
        output = subprocess.check_output(command, env=os.environ | {"JAXCD_BACKEND": backend})
        rows.append([name, f"{float(output):.2f} s", f"{target} s"])
    print(report.table(["first call", "beyond the run", "target"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
