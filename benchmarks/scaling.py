"""How time and memory grow at ten times the size. Each size is run in a fresh process.

    python -m benchmarks.scaling

Memory is how far the first solve raises the process's peak, so it includes compiling.
"""

import json
import subprocess
import sys

import numpy as np
import scipy.sparse

from benchmarks import machine, report
from benchmarks.measure import timed

PASSES = 200


def dense(scale):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((round(1200 * scale**0.5), round(600 * scale**0.5)))
    return "LeastSquares", A, rng.standard_normal(len(A))


def sparse(scale):
    shape, rng = (20_000 * scale, 10_000 * scale), np.random.default_rng(0)
    A = scipy.sparse.random_array(shape, density=20 / shape[0], rng=rng, data_sampler=rng.normal)
    return "LeastSquares", A.tocsc(), rng.standard_normal(shape[0])


def grid(scale):
    n = round(200 * scale**0.5)
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    load = np.sin(9 * np.linspace(0, 1, n))
    return (
        "Quadratic",
        scipy.sparse.kronsum(line, line).tocsc(),
        np.outer(load, load).ravel() / n**2,
    )


PROBLEMS = {"dense NNLS": dense, "sparse NNLS": sparse, "obstacle": grid}


def measure(name, scale):
    import jax

    import jaxcd

    kind, matrix, vector = PROBLEMS[name](scale)
    fun, x0 = jax.device_put((getattr(jaxcd, kind)(matrix, vector), np.zeros(matrix.shape[1])))

    def solve(**options):
        return jaxcd.solve(fun, x0, jaxcd.NonNegative(), **options)

    def passes(count):
        seconds, sol = timed(lambda: solve(method=jaxcd.Cyclic(), tol=0, max_steps=count), 3)
        return np.array([seconds, sol.num_steps])

    before = machine.peak_memory()
    solve().raise_if_failed()
    memory = machine.peak_memory() - before
    seconds, taken = passes(PASSES) - passes(1)  # which leaves out the checks around the passes
    data = sum(leaf.nbytes for leaf in jax.tree.leaves(fun)) / 1e6
    return matrix.size, seconds / taken, timed(solve, 3)[0], data, memory


def main(name=None, scale=None):
    machine.configure()
    if name is not None:
        print(json.dumps(measure(name, int(scale))))
        return
    rows = []
    for name in PROBLEMS:
        for scale in ("1", "10"):
            output = subprocess.check_output(
                [sys.executable, "-m", "benchmarks.scaling", name, scale]
            )
            entries, each, whole, data, memory = json.loads(output)
            seconds = map(report.duration, (each, whole))
            rows.append([name, f"{entries:,}", *seconds, f"{data:.0f} MB", f"{memory:.0f} MB"])
    print(report.table(["problem", "entries", "a pass", "solve", "data", "memory"], rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
