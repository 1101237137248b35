"""Time jaxcd beside its peers, and write results.json, results.md and results.png."""

import argparse
import json
import sys
from pathlib import Path

from tqdm import tqdm

from benchmarks import machine, report
from benchmarks.measure import measure
from benchmarks.spec import Unavailable
from benchmarks.workloads import WORKLOADS


def parse(argv):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", metavar="workload", help=f"{', '.join(WORKLOADS)} (default: all)")
    add("--ours-only", action="store_true", help="leave out the peers")
    add("--scale", type=float, default=1.0, help="size factor; the targets are for 1")
    add("--out", type=Path, default=machine.OUT, help="folder for the results")
    add("--repeats", type=int, default=5, help="timed runs of each contender, at most")
    add("--budget", type=float, default=2.0, help="seconds of runs after which repeats stop")
    add("--timeout", type=float, default=300.0, help="seconds allowed for one call")
    options = parser.parse_args(argv)
    if unknown := [name for name in options.workloads if name not in WORKLOADS]:
        parser.error(f"unknown workload {unknown[0]!r}: choose from {', '.join(WORKLOADS)}")
    if min(options.scale, options.repeats, options.timeout) <= 0:
        parser.error("--scale, --repeats and --timeout must be positive")
    return options


def main(argv=None):
    """Run the benchmark. The exit status is 1 if jaxcd failed or missed an accuracy."""
    options = parse(argv)
    machine.configure()
    options.out.mkdir(parents=True, exist_ok=True)
    plan = [
        (workload, [c for c in workload.contenders if c.role != "peer" or not options.ours_only])
        for name in options.workloads or WORKLOADS
        for workload in WORKLOADS[name]
    ]
    results = {"machine": machine.describe(), "scale": options.scale, "workloads": []}
    total = 2 * sum(len(contenders) for _, contenders in plan)
    with tqdm(total=total, bar_format="{percentage:3.0f}%|{bar:20}| {elapsed} {desc}") as progress:
        for workload, contenders in plan:
            try:
                result = measure(workload, contenders, options, progress)
            except Unavailable as reason:
                result = {"name": workload.name, "skipped": str(reason)}
                progress.update(2 * len(contenders))
            results["workloads"].append(result)
            (options.out / "results.json").write_text(json.dumps(results, indent=1))
    text = report.markdown(results)
    (options.out / "results.md").write_text(text, encoding="utf-8")
    report.plot(results, options.out / "results.png")
    print(text)
    rows = [row for result in results["workloads"] for row in result.get("rows", ())]
    return int(any(row["role"] != "peer" and row["status"] != "passed" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
