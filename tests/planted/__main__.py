"""The long run: python -m tests.planted --count 100000

Each option takes a list with commas, or "all". Every set is tried with every objective and dtype.
The calls and modes take turns among those cases, unless --cross asks for every combination. The
exit status is 1 after a false success, a wrong status, or a wrong or NaN derivative.
"""

import argparse
import itertools
import os
import random
import sys

import jax

from . import CALLS, MODES, OBJECTIVES, SETS, Case, Report, run

CHOICES = {
    "set": tuple(SETS),
    "objective": OBJECTIVES,
    "dtype": ("float64", "float32"),
    "call": CALLS,
    "mode": MODES,
}
MOST_EAGER = 24
MOST_AT_ONCE = 5000


def read_options():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    for name, choices in CHOICES.items():
        parser.add_argument(f"--{name}", default="all", help=", ".join(choices))
    parser.add_argument("--backend", choices=["native", "jax"])
    parser.add_argument("--count", type=int, default=100_000, help="problems in all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--grow", type=int, default=1, help="250 gives some 1000 variables")
    parser.add_argument("--cross", action="store_true")
    parser.add_argument("--show", type=int, default=3, help="how many failing problems to print")
    options = parser.parse_args()
    for name, choices in CHOICES.items():
        text = getattr(options, name)
        chosen = choices if text == "all" else text.split(",")
        if not set(chosen) <= set(choices):
            parser.error(f"--{name} takes {', '.join(choices)}")
        setattr(options, name, chosen)
    return options


def list_cases(options):
    problems = list(itertools.product(options.set, options.objective, options.dtype))
    ways = list(itertools.product(options.call, options.mode))
    random.Random(options.seed).shuffle(ways)
    if options.cross:
        pairs = itertools.product(problems, ways)
    else:
        pairs = zip(problems, itertools.cycle(ways))
    return [Case(*problem, *way, options.grow) for problem, way in pairs]


def main():
    options = read_options()
    if options.backend and os.environ.get("JAXCD_BACKEND") != options.backend:
        # jaxcd has been imported by now, and has read the variable.
        os.execve(sys.executable, sys.orig_argv, os.environ | {"JAXCD_BACKEND": options.backend})
    jax.config.update("jax_enable_x64", True)
    cases, total = list_cases(options), Report()
    share = -(-options.count // max(1, sum(case.call != "eager" for case in cases)))
    for case in cases:
        count = min(share, MOST_EAGER) if case.call == "eager" else share
        batches = -(-count // max(1, MOST_AT_ONCE // case.grow**2))
        seeds = range(options.seed * batches, (options.seed + 1) * batches)
        report = sum((run(case, -(-count // batches), seed) for seed in seeds), Report())
        print(*list(vars(case).values())[:5], report, flush=True)
        total += report
        jax.clear_caches()
    for sample in sorted(total.samples, key=lambda text: "honest" in text[:9])[: options.show]:
        print(f"\n{sample}")
    print()
    for (kind, rule), count in sorted((+total.rules).items()):
        print(f"{count:7} {kind}: {rule}")
    print(total)
    return int(total.wrong > 0)


sys.exit(main())
