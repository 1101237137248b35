"""Run one case, and describe what went wrong."""

import zlib
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from jaxcd import Status

from . import calls, exact, judge
from .draw import Dice, draw
from .layouts import GROUP


@dataclass
class Report:
    """How many problems and derivatives were judged, the faults by kind, and samples of each."""

    problems: int = 0
    derivatives: int = 0
    faults: Counter = field(default_factory=Counter)
    rules: Counter = field(default_factory=Counter)
    samples: list = field(default_factory=list)

    @property
    def wrong(self):
        """The number of faults other than a status that admits to failure."""
        return self.faults.total() - self.faults[judge.HONEST_FAILURE]

    @property
    def gave_up(self):
        return self.faults[judge.HONEST_FAILURE]

    def __add__(self, other):
        return Report(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def __str__(self):
        faults = ", ".join(f"{self.faults[kind]} {kind}" for kind in judge.KINDS)
        return f"{self.problems} problems, {self.derivatives} derivatives: {faults}"


def run(case, count, seed=0, samples=1):
    """Solve `count` problems of a case, and keep `samples` of each rule that is broken.

    The problems depend on the set, the objective, the dtype, `count` and `seed`, so each mode and
    each unshared call meets the same ones. Needs `jax_enable_x64` for float64.
    """
    count += -count % GROUP if case.call == "shared" else 0
    rng = np.random.default_rng([seed, zlib.crc32(f"{case.set} {case.objective}".encode())])
    planted, dice = draw(case, count, rng), Dice(case, count, rng)
    exact.prove(planted)
    truth = exact.derive(planted, dice)
    units = calls.draw_units(planted, dice)
    weights = _weights(planted, truth, dice)
    given = calls.inputs(planted, units, truth.direction, weights)
    patterns = {name: planted.data[name].any(0) for name in calls.MATRICES}
    results = calls.call(case, patterns, given)
    faults, judged, derivative = judge.judge(planted, truth, units, given, weights, results)

    report = Report(count, int(judged.sum()))
    for kind, rules in faults.items():
        report.faults[kind] = int(np.any(list(rules.values()), axis=0).sum())
        for rule, where in rules.items():
            report.rules[kind, rule] = int(where.sum())
            # The plainest problems first: those in the units in which they were planted.
            plainest = np.argsort(abs(np.log(units["outputs"])).sum(1), kind="stable")
            for i in plainest[where[plainest]][:samples]:
                lines = [f"# {kind} ({rule}): member {i} of run({case}, {count}, {seed})"]
                lines += _problem(case, given, i) + _answers(planted, truth, units, results, i)
                if rule.startswith("derivative"):
                    lines += _derivative(planted, truth, given, weights, derivative, i)
                report.samples.append("\n".join(lines))
    return report


def _weights(planted, truth, dice):
    """What reverse mode differentiates: one entry of x, or a sum over x, or over all outputs."""
    count, n = truth.expected[0].shape[1], planted.case.size
    of_x, many = np.arange(count) < n, dice.integers(-2, 2, count)
    weights = np.choose(dice.choice(range(3), 1), [dice.one_of(of_x), many * of_x, many])
    return weights * judge.differentiable(planted, truth)


def _text(array):
    if array.size > 400:
        return f"...  # of shape {array.shape}"
    if array.ndim == 0:
        return str(array + 0).removesuffix(".0").replace("inf", "np.inf")
    return "[" + ", ".join(map(_text, array)) + "]"


def _problem(case, given, i):
    """Code that solves member `i`."""
    data = {name: array[i] for name, array in given["data"].items()}
    lines = [f"# In {case.dtype}. Equations: rows {np.flatnonzero(case.is_equation).tolist()}."]
    for name, array in (data | {"x0": given["start"][i]}).items():
        unused = name in ("weight", "price") and np.all(array == (np.inf if name == "price" else 0))
        if array.size and not unused:
            lines.append(f"{name} = np.array({_text(array)}, np.{case.dtype})")
    if len(case.blocks) == 1 and not case.is_opaque:
        part, cut = case.parts[0], case.parts[0].inequalities
        wrap = "csc_array({})" if part.sparse else "{}"
        rows = [f"{wrap.format(f'C[{own}]')}, b[{own}]" for own in (f":{cut}", f"{cut}:")]
        price = f", price=price[:{cut}]" if np.isfinite(data["price"]).any() else ""
        constraint = {
            "box": "Box(lower, upper)",
            "l1": f"L1({'weight' if data['weight'].any() else 0}, lower, upper)",
            "simplex": "Simplex(b[0], upper > 0)",
            "section": "BoxSection(C[0], b[0], lower, upper)",
            "polyhedron": f"Polyhedron({rows[0]}, {rows[1]}, lower, upper{price})",
        }[part.kind]
        wrap = "csc_array({})" if case.objective.startswith("sparse") else "{}"
        fun = f"Quadratic({wrap.format('Q')}, q)"
        if case.has_squares:
            fun = f"LeastSquares({wrap.format('F')}, y, q, np.diag(Q))"
        if case.objective == "project":
            return [*lines, f"x = jaxcd.project(jaxcd.{constraint}, -q)"]
        lines.append(f"sol = jaxcd.solve(jaxcd.{fun}, x0, jaxcd.{constraint})")
    return lines


def _answers(planted, truth, units, results, i):
    n = planted.case.size
    both = {
        "planted": (truth.expected[0][i] * units["outputs"][i], planted.status[i]),
        "returned": (results[0][i].astype(planted.case.dtype), results[1][i]),
    }
    lines = []
    for name, (outputs, status) in both.items():
        x, bound, row, value = map(_text, np.split(outputs, [n, 2 * n, -1]))
        answer = f", x {x}, bound {bound}, row {row}, value {value}"
        known = name == "returned" or status == Status.CONVERGED
        lines.append(f"# {name}: {Status(int(status)).name}{answer if known else ''}")
    if planted.status[i] == Status.UNBOUNDED:
        lines.append(f"# ray: {_text(planted.ray[i] * units['lower'][i])}")
    return lines


def _derivative(planted, truth, given, weights, found, i):
    moves = [f"{name} {_text(d[i])}" for name, d in given["direction"].items() if d[i].any()]
    lines = [f"# direction: {', '.join(moves)}; rows independent: {truth.independent[i]}"]
    if "reverse" in planted.case.mode:
        lines.append(f"# weights of (x, bound, row, value): {_text(given['weights'][i])}")
    expected, _ = judge.expected_derivative(planted, truth, weights, planted.x)
    return [*lines, f"# derivative in planted units {_text(found[i])}, not {_text(expected[i])}"]
