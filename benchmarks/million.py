"""Solve and rate a million small problems in chunks. Writes million.json and million.md."""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks import machine
from benchmarks.report import duration, table
from benchmarks.workloads import batch, reference

ACCURACY = 1e-8
CHECKED_PER_CHUNK = 100


def compile_programs(chunk, n):
    """The solve and the rate of one chunk, compiled for its shape."""
    import jax

    import jaxcd

    def solve(Q, q):
        solution = batch.solve_one(Q, q)
        return solution.x, solution.success

    def rate(Q, q, x):
        result = jaxcd.rate(jaxcd.Quadratic(Q, q), x, jaxcd.Box(-1.0, 1.0))
        return result.iterate, result.valid

    Q, q = (jax.ShapeDtypeStruct(shape, np.float64) for shape in ((chunk, n, n), (chunk, n)))
    return (
        jax.jit(jax.vmap(solve)).lower(Q, q).compile(),
        jax.jit(jax.vmap(rate)).lower(Q, q, q).compile(),
    )


def sample_errors(data, x, rate):
    """The worst residual and error in the rate, by NumPy, on the first problems of a chunk."""
    x, rate = x[:CHECKED_PER_CHUNK], rate[:CHECKED_PER_CHUNK]
    sample = {name: value[: len(x)] for name, value in data.items()}
    expected = reference.cyclic_rates(sample["Q"], reference.minimisers(sample))
    return batch.check(sample, {"x": x})["residual"], np.max(np.abs(rate - expected))


def run(count, chunk, n):
    import jax

    seconds = dict.fromkeys(("compile", "generate", "solve", "rate", "check"), 0.0)

    def timed(stage, function, *args):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*args))
        seconds[stage] += time.perf_counter() - start
        return result

    solve, rate = timed("compile", compile_programs, chunk, n)
    converged = valid = checked = 0
    worst, peaks = np.zeros(2), []
    with tqdm(total=count, unit="problem", unit_scale=True) as progress:
        for seed, done in enumerate(range(0, count, chunk)):
            # The last chunk is full too, so that one program serves all. Its excess is dropped.
            size = min(chunk, count - done)
            data = timed("generate", batch.problems, chunk, n, seed)
            Q, q = timed("generate", jax.device_put, (data["Q"], data["q"]))
            solved = timed("solve", solve, Q, q)
            rated = timed("rate", rate, Q, q, solved[0])
            x, success, iterate, trusted = (np.asarray(part)[:size] for part in (*solved, *rated))
            worst = np.maximum(worst, timed("check", sample_errors, data, x, iterate))
            converged += int(success.sum())
            valid += int(trusted.sum())
            checked += min(size, CHECKED_PER_CHUNK)
            peaks.append(machine.peak_memory())
            progress.update(size)
    return {
        "count": count,
        "chunk": chunk,
        "variables": n,
        "seconds": seconds,
        "converged": converged,
        "valid": valid,
        "checked": checked,
        "residual": float(worst[0]),
        "rate_error": float(worst[1]),
        "peak_mb_by_chunk": peaks,
        "device_mb": machine.peak_device_memory(),
    }


def markdown(results):
    peaks = results["peak_mb_by_chunk"]
    rows = [
        *([f"time to {stage}", duration(time)] for stage, time in results["seconds"].items()),
        ["time in all", duration(sum(results["seconds"].values()))],
        ["solves that converged", f"{results['converged']:,}"],
        ["rates marked valid", f"{results['valid']:,}"],
        ["problems checked with NumPy", f"{results['checked']:,}"],
        ["worst residual among them", f"{results['residual']:.1e}"],
        ["worst error in the rate among them", f"{results['rate_error']:.1e}"],
        ["peak memory after the first chunk", f"{peaks[0]:.0f} MB"],
        ["peak memory at the end", f"{peaks[-1]:.0f} MB"],
    ]
    title = "# {count:,} problems of {variables} variables, in chunks of {chunk:,}"
    parts = [title.format(**results), machine.summary(results["machine"])]
    return "\n\n".join([*parts, table(["figure", "value"], rows)]) + "\n"


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.million", description=__doc__)
    add = parser.add_argument
    add("--count", type=int, default=1_000_000, help="number of problems")
    add("--chunk", type=int, default=10_000, help="problems held at once")
    add("--variables", type=int, default=8, help="variables of each problem")
    add("--out", type=Path, default=machine.OUT, help="folder for the results")
    options = parser.parse_args(argv)
    if min(options.count, options.chunk, options.variables) <= 0:
        parser.error("--count, --chunk and --variables must be positive")
    machine.configure()
    options.out.mkdir(parents=True, exist_ok=True)

    results = run(options.count, min(options.chunk, options.count), options.variables)
    results["machine"] = machine.describe()
    (options.out / "million.json").write_text(json.dumps(results, indent=1))
    (options.out / "million.md").write_text(text := markdown(results), encoding="utf-8")
    print(text)
    accurate = results["residual"] <= ACCURACY and results["rate_error"] <= ACCURACY
    return int(not accurate or results["converged"] < results["count"])


if __name__ == "__main__":
    sys.exit(main())
