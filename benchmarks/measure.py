"""Time one family in this process, and print a line of JSON for each size.

python -m benchmarks.measure NAME SECONDS
"""

import importlib
import json
import pkgutil
import statistics
import sys
import time
import warnings

import numpy as np

from benchmarks import families

TOO_SLOW_TO_REPEAT = 20.0
"""Longer than any contender compiles, so a first call of this length stands as its time."""

MOST_ROUNDS = 9
SHORTEST_SAMPLE = 0.01


def all_families():
    found = {}
    for module in pkgutil.walk_packages(families.__path__, families.__name__ + "."):
        for family in getattr(importlib.import_module(module.name), "FAMILIES", ()):
            found[family.name] = family
    return found


def timed(run, calls=1):
    """The median time of some calls in a row, and the last answer."""
    import jax

    times = []
    for _ in range(calls):
        start = time.perf_counter()
        answer = jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return statistics.median(times), answer


def wait_for_quiet():
    """OpenBLAS's threads spin for a tenth of a second after a call, and would take a core."""
    for _ in range(50):
        start = time.process_time()
        time.sleep(0.01)
        if time.process_time() - start < 0.001:
            return


def passing(case):
    """Each contender's first setting that passes the check, with the time of its first call."""
    ladders = {"jaxcd": [case.ours]} | {f"jaxcd, {n}": [r] for n, r in case.variants.items()}
    ladders |= {n: [r] if callable(r) else list(r) for n, r in case.peers.items()}
    tried, best = {name: [] for name in ladders}, np.inf

    def passes(score):
        with np.errstate(invalid="ignore"):
            return bool(np.all(score - best <= case.accuracy * np.maximum(1, np.abs(best))))

    # A later contender may lower the best score, and send an earlier one on to its next setting.
    for _ in range(2):
        for name, runs in ladders.items():
            while len(tried[name]) < len(runs) and not (tried[name] and passes(tried[name][-1][2])):
                run = runs[len(tried[name])]
                seconds, answer = timed(run)
                score = np.nan_to_num(case.score(answer), nan=np.inf, posinf=np.inf)
                tried[name].append((run, seconds, score))
                best = np.minimum(best, score)
    return {name: tries[-1][:2] if passes(tries[-1][2]) else None for name, tries in tried.items()}


def measure(case, budget):
    """Median seconds by contender, interleaved. `None` is a failure."""
    chosen = passing(case)
    times = {name: [] for name, entry in chosen.items() if entry}
    for _ in range(MOST_ROUNDS):
        for name, samples in times.items():
            run, first = chosen[name]
            if not samples and first > TOO_SLOW_TO_REPEAT:
                samples.append(first)
            elif sum(samples) < budget:
                wait_for_quiet()
                calls = min(int(SHORTEST_SAMPLE / samples[-1]) + 1, 200) if samples else 1
                samples.append(timed(run, calls)[0])
    return {
        name: statistics.median(times[name]) if entry else None for name, entry in chosen.items()
    }


def main(name, budget):
    # Peers warn when a loose setting stops them early. The check is what judges an answer.
    warnings.simplefilter("ignore")
    family = all_families()[name]
    for size in family.sizes:
        try:
            case = family.build(size)
            row = {"seconds": measure(case, float(budget)), "traffic": case.traffic}
        except families.Unavailable as reason:
            row = {"skipped": str(reason)}
        print("\n" + json.dumps({"size": str(size), **row}), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
