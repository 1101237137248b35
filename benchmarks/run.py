"""Time jaxcd beside its peers, and write results.json, results.md and pictures."""

import argparse
import fnmatch
import json
import os
import subprocess
import sys
from pathlib import Path

from tqdm import tqdm

from benchmarks import machine, report


def parse(argv):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.run", description=__doc__)
    add = parser.add_argument
    add("families", nargs="*", default=["*"], help="names or patterns (default: all)")
    add("--list", action="store_true", help="name the families, and time nothing")
    add("--backend", choices=["native", "jax"], help="only the families of this back end")
    add("--out", type=Path, default=machine.OUT, help="folder for the results")
    add("--budget", type=float, default=0.5, help="seconds of runs after which repeats stop")
    add("--timeout", type=float, default=900.0, help="seconds allowed for one family")
    return parser.parse_args(argv)


def run_family(family, options):
    """Each family has a process of its own, with its back end."""
    command = [sys.executable, "-m", "benchmarks.measure", family.name, str(options.budget)]
    env = os.environ | {"JAXCD_BACKEND": family.backend}
    result = {name: getattr(family, name) for name in ("name", "title", "target", "mean")}
    try:
        done = subprocess.run(command, env=env, capture_output=True, timeout=options.timeout)
        output = done.stdout
        if done.returncode:
            print(done.stderr.decode()[-2000:], file=sys.stderr)
            result["error"] = f"ended with status {done.returncode}"
    except subprocess.TimeoutExpired as late:
        output, result["error"] = late.stdout or b"", "ran out of time"
    lines = output.decode().splitlines()
    return result | {"rows": [json.loads(line) for line in lines if line.startswith('{"size"')]}


def main(argv=None):
    """The exit status is 1 if a family did not finish."""
    options = parse(argv)
    machine.configure()
    from benchmarks.measure import all_families

    chosen = [
        family
        for name, family in all_families().items()
        if any(fnmatch.fnmatch(name, pattern) for pattern in options.families)
        and options.backend in (None, family.backend)
    ]
    if not chosen:
        sys.exit("No family has such a name. --list shows them.")
    if options.list:
        print("\n".join(f"{family.name:24}{family.title}" for family in chosen))
        return 0
    options.out.mkdir(parents=True, exist_ok=True)
    results = {"machine": machine.describe(), "families": []}
    for family in (bar := tqdm(chosen, unit=" families", disable=None)):
        bar.set_description(family.name)
        results["families"].append(run_family(family, options))
        (options.out / "results.json").write_text(json.dumps(results, indent=1))
    parts = machine.summary(results["machine"]), report.summary(results), report.details(results)
    text = "\n\n".join(parts) + "\n"
    (options.out / "results.md").write_text(text, encoding="utf-8")
    report.plot(results, options.out / "results.png")
    for family in results["families"]:
        if family["mean"] and report.headline(family):
            report.profile(family, options.out / f"{family['name']}.png")
    print(text)
    return int(any("error" in family for family in results["families"]))


if __name__ == "__main__":
    sys.exit(main())
