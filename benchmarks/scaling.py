"""How time and memory grow at ten times the size. Writes scaling.json and scaling.md."""

import argparse
import json
import statistics
import sys
import tempfile
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse
from tqdm import tqdm

from benchmarks import machine
from benchmarks.report import duration, figure, table
from benchmarks.worker import Worker, WorkerError, save
from benchmarks.workloads import batch, common, torsion

PASSES = 20
ACCURACY = 1e-6
METHOD = f"""\
Work is the number of stored matrix entries. The time per pass is that of {PASSES} steps of `Cyclic`
over the steps taken. The solve uses the defaults, and counts building the objective. Buffers are
the compiled program's arguments, results and temporaries; the peak is that of a fresh process,
with JAX and its compiler. Each growth is the larger size's figure over the smaller's."""


def many_problems(scale):
    return {**batch.generate(scale), "bound": 1.0}


def dense_variables(scale):
    data = batch.problems(1, common.scaled(300, scale))
    return {"Q": data["Q"][0], "q": data["q"][0], "bound": 1.0}


def sparse_variables(scale):
    return torsion.generate(scale / 4)


def more_nonzeros(scale):
    """Least squares in a box, with a 10000×2500 matrix that grows only in density."""
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array(
        (10_000, 2500), density=min(0.002 * scale, 1.0), format="csr", rng=rng
    )
    A.data = rng.standard_normal(A.nnz) / np.sqrt(A.nnz / A.shape[1])
    return {"A": A, "b": rng.standard_normal(A.shape[0]), "bound": 1.0}


CASES = {
    "batch": many_problems,
    "dense": dense_variables,
    "sparse": sparse_variables,
    "nonzeros": more_nonzeros,
}


def _terms(data):
    return (data["A"], data["b"]) if "A" in data else (data["Q"], data["q"])


def residual(data, x):
    matrix, vector = _terms(data)
    if "A" in data:
        gradient = matrix.T @ (matrix @ x - vector)
    else:
        gradient = batch.gradient_at(data, x) if matrix.ndim == 3 else matrix @ x + vector
    return float(common.box_residual(x, gradient, -data["bound"], data["bound"]))


def prepare(data, passes):
    """The timed function: `PASSES` cyclic steps if `passes`, and otherwise the default solve."""
    import jax
    import jax.numpy as jnp

    import jaxcd

    objective = jaxcd.LeastSquares if "A" in data else jaxcd.Quadratic
    options = {"method": jaxcd.Cyclic(), "max_steps": PASSES, "tol": 0.0} if passes else {}
    matrix, vector = _terms(data)
    vector, bound = jax.device_put((vector, data["bound"]))

    def solve(fun, bound):
        x0 = jnp.zeros(matrix.shape[-1])
        return common.answer(jaxcd.solve(fun, x0, jaxcd.Box(-bound, bound), **options))

    def solve_dense(matrix, vector, bound):
        return solve(objective(matrix, vector), bound)

    sparse = scipy.sparse.issparse(matrix)
    if sparse:
        program = jax.jit(solve)
        args = objective(matrix, vector), bound
    else:
        program = jax.jit(jax.vmap(solve_dense, (0, 0, None)) if matrix.ndim == 3 else solve_dense)
        args = jax.device_put(matrix), vector, bound
    sizes = program.lower(*args).compile().memory_analysis()
    buffers = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes

    def run():
        inputs = (objective(matrix, vector), bound) if sparse and not passes else args
        return {**program(*inputs), "buffers_mb": buffers / 1e6}

    return run


def _time(path, passes, timeout):
    """The last reply with the median time: of three runs, or of one if that is long.

    `prepare` has compiled the program, so even the first call is a run and no more.
    """
    with closing(Worker(partial(prepare, passes=passes), path, timeout)) as worker:
        replies = [worker.call()]
        if replies[0]["seconds"] < 2:
            replies = [worker.call() for _ in range(3)]
    return {**replies[-1], "seconds": statistics.median(r["seconds"] for r in replies)}


def measure(data, timeout):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.pickle"
        save(data, path)
        passes, solve = _time(path, True, timeout), _time(path, False, timeout)
    matrix, _ = _terms(data)
    return {
        "shape": "×".join(map(str, matrix.shape)),
        "work": int(matrix.size),
        "pass_seconds": passes["seconds"] / max(int(passes["answer"]["steps"].max()), 1),
        "pass_buffers_mb": float(passes["answer"]["buffers_mb"]),
        "pass_peak_mb": passes["peak_mb"],
        "solve_seconds": solve["seconds"],
        "solve_steps": int(solve["answer"]["steps"].max()),
        "solve_buffers_mb": float(solve["answer"]["buffers_mb"]),
        "solve_peak_mb": solve["peak_mb"],
        "residual": residual(data, solve["answer"]["x"]),
    }


COLUMNS = {
    "work": ("work", figure),
    "pass_seconds": ("time per pass", duration),
    "pass_buffers_mb": ("pass buffers MB", figure),
    "pass_peak_mb": ("pass peak MB", figure),
    "solve_seconds": ("solve", duration),
    "solve_steps": ("steps", str),
    "solve_buffers_mb": ("solve buffers MB", figure),
    "solve_peak_mb": ("solve peak MB", figure),
}


def markdown(results):
    rows = []
    for name, (small, large) in results["cases"].items():
        for size in (small, large):
            cells = [show(size[key]) for key, (_, show) in COLUMNS.items()]
            flag = "" if size["residual"] <= ACCURACY else " **short of the accuracy**"
            rows.append([name, size["shape"], *cells, f"{size['residual']:.1e}{flag}"])
        growth = [f"**{figure(large[k] / small[k])}×**" if small[k] else "" for k in COLUMNS]
        rows.append([name, "growth", *growth, ""])
    header = ["case", "matrix", *(title for title, _ in COLUMNS.values()), "residual"]
    failures = [f"Failed: {name}: {reason}" for name, reason in results["failures"].items()]
    parts = ["# Scaling", machine.summary(results["machine"]), METHOD, table(header, rows)]
    return "\n\n".join(parts + failures) + "\n"


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", metavar="case", help=f"{', '.join(CASES)} (default: all)")
    add("--scale", type=float, default=1.0, help="size factor of the smaller size")
    add("--out", type=Path, default=machine.OUT, help="folder for the results")
    add("--timeout", type=float, default=300.0, help="seconds allowed for one call")
    options = parser.parse_args(argv)
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"unknown case {unknown[0]!r}: choose from {', '.join(CASES)}")
    if min(options.scale, options.timeout) <= 0:
        parser.error("--scale and --timeout must be positive")
    machine.configure()
    options.out.mkdir(parents=True, exist_ok=True)

    cases, failures = {}, {}
    for name in (progress := tqdm(options.cases or CASES, unit="case")):
        progress.set_description(name)
        try:
            cases[name] = [
                measure(CASES[name](factor * options.scale), options.timeout) for factor in (1, 10)
            ]
        except WorkerError as error:
            progress.write(f"{name} failed:\n{error}")
            failures[name] = str(error).splitlines()[-1]
    results = {"machine": machine.describe(), "cases": cases, "failures": failures}
    (options.out / "scaling.json").write_text(json.dumps(results, indent=1))
    (options.out / "scaling.md").write_text(text := markdown(results), encoding="utf-8")
    print(text)
    accurate = all(size["residual"] <= ACCURACY for sizes in cases.values() for size in sizes)
    return int(bool(failures) or not accurate)


if __name__ == "__main__":
    sys.exit(main())
