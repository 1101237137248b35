"""Timing one workload: find each peer's loosest setting, then interleave the runs."""

import math
import statistics
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks.worker import Worker, WorkerError, save

# A gradient is too short to time in one call on a processor that has just been idle.
GRADIENT_CALLS = 15


def loosest(passes, size, start):
    """The lowest index below `size` that passes, or None, in few trials when `start` is near it.

    Strides away from `start` double until the outcome changes, and bisection finishes.
    """
    failing, passing = -1, size
    index, stride = start, 1
    while passing - failing > 1:
        if passes(index):
            passing = index
        else:
            failing = index
        if passing == size:
            index = min(failing + stride, size - 1)
        elif failing == -1:
            index = max(passing - stride, 0)
        else:
            index = (failing + passing) // 2
        stride *= 2
    return passing if passing < size else None


class Entry:
    """One contender's process and everything measured on it."""

    def __init__(self, contender, judge):
        self.contender, self.judge = contender, judge
        self.trials = []  # The calls that chose the rung. The first is the process's first call.
        self.samples = []  # The calls whose median is reported.
        self.rung = self.worker = self.failure = None
        self.remaining = 0

    def call(self, rung, calls=1):
        reply = self.worker.call(*(() if rung is None else (rung,)), calls=calls)
        answer = reply.pop("answer")
        errors, excess = ({}, 0.0) if self.contender.role == "gradient" else self.judge(answer)
        steps = int(answer["steps"].max()) if "steps" in answer else None
        return {**reply, "rung": rung, "errors": errors, "excess": excess, "steps": steps}

    def calibrate(self, repeats, budget):
        """Choose the rung, and how many timed runs fit in `budget` seconds."""

        def passes(rung):
            self.trials.append(self.call(rung))
            return self.trials[-1]["excess"] <= 1

        if ladder := self.contender.ladder:
            rungs = ladder.rungs
            index = loosest(lambda i: passes(rungs[i]), len(rungs), rungs.index(ladder.start))
            if index is None:
                # Charge the peer nothing for tighter rungs that bought no accuracy.
                least = min(trial["excess"] for trial in self.trials)
                index = min(rungs.index(t["rung"]) for t in self.trials if t["excess"] <= 2 * least)
            self.rung = rungs[index]
        else:
            passes(None)
        chosen = next(trial for trial in self.trials if trial["rung"] == self.rung)
        warm = chosen is not self.trials[0] or not self.contender.compiles
        if warm and chosen["seconds"] > budget:
            self.samples.append(chosen)
        else:
            self.remaining = repeats

    def sample(self, budget):
        calls = GRADIENT_CALLS if self.contender.role == "gradient" else 1
        self.samples.append(self.call(self.rung, calls))
        self.remaining -= 1
        enough = 1 if self.contender.role == "peer" else 3
        if len(self.samples) >= enough and sum(s["seconds"] for s in self.samples) > budget:
            self.remaining = 0

    @contextmanager
    def recording_failure(self, progress):
        try:
            yield
        except WorkerError as error:
            self.failure, self.remaining = str(error), 0
            progress.write(f"{self.contender.name} failed:\n{error}")

    def row(self):
        row = {"name": self.contender.name, "role": self.contender.role}
        if self.failure:
            return {**row, "status": "failed", "failure": self.failure}
        first = self.trials[0]
        worst = max(self.samples, key=lambda sample: sample["excess"])
        times = [sample["seconds"] for sample in self.samples]
        return {
            **row,
            "status": "passed" if worst["excess"] <= 1 else "short",
            "seconds": statistics.median(times),
            "times": times,
            "errors": worst["errors"],
            "steps": worst["steps"],
            "option": self.contender.ladder.option if self.contender.ladder else None,
            "rung": self.rung,
            "first_call": first["seconds"],
            "first_rung": first["rung"],
            "peak_mb": first["peak_mb"],
            "added_mb": first["peak_mb"] - self.worker.resting_mb,
            "device_mb": first["device_mb"],
            "trials": [{k: t[k] for k in ("rung", "seconds", "errors")} for t in self.trials],
        }


def compare(rows, targets):
    """Each row of ours against each target's fastest peer, preferring the peers that passed."""
    timed = [row for row in rows if row["status"] != "failed"]
    comparisons = []
    for target in targets:
        peers = [row for row in timed if row["name"] in target.peers]
        if not peers:
            continue
        peer = min(peers, key=lambda row: (row["status"] != "passed", row["seconds"]))
        for ours in (row for row in timed if row["role"] in ("ours", "variant")):
            ratio = peer["seconds"] / ours["seconds"]
            comparisons.append(
                {
                    "ours": ours["name"],
                    "role": ours["role"],
                    "ours_passed": ours["status"] == "passed",
                    "against": target.label,
                    "peer": peer["name"],
                    "peer_passed": peer["status"] == "passed",
                    "peers_missing": sorted(set(target.peers) - {row["name"] for row in peers}),
                    "ratio": ratio,
                    "target": target.ratio,
                    "met": ours["status"] == "passed" and ratio >= target.ratio,
                }
            )
    return comparisons


def measure(workload, contenders, options, progress):
    """Time `contenders` on `workload`, advancing `progress` by two for each of them."""
    progress.set_description(f"{workload.name}: data")
    data = workload.generate(options.scale)
    known = {**data, **(workload.reference(data) if workload.reference else {})}

    def judge(answer):
        """The errors, and the largest as a multiple of its limit."""
        errors = {name: float(error) for name, error in workload.check(known, answer).items()}
        shares = [error / workload.limits[name] for name, error in errors.items()]
        return errors, math.inf if any(map(math.isnan, shares)) else max(shares)

    entries = [Entry(contender, judge) for contender in contenders]
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "data.pickle"
        save(data, path)
        for entry in entries:
            progress.set_description(f"{workload.name}: {entry.contender.name}")
            with entry.recording_failure(progress):
                entry.worker = Worker(entry.contender.prepare, path, options.timeout)
                stack.callback(entry.worker.close)
                entry.calibrate(options.repeats, options.budget)
            progress.update()
        progress.set_description(f"{workload.name}: timing")
        progress.update(sum(not entry.remaining for entry in entries))
        while waiting := [entry for entry in entries if entry.remaining]:
            for entry in waiting:
                with entry.recording_failure(progress):
                    entry.sample(options.budget)
                progress.update(int(not entry.remaining))
    rows = [entry.row() for entry in entries]
    return {
        "name": workload.name,
        "problem": workload.describe(data),
        "limits": dict(workload.limits),
        "rows": rows,
        "comparisons": compare(rows, workload.targets),
    }
