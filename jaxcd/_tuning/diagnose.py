"""`diagnose`: why a method is slow on a problem, and what to change."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcd._core.batching import mesh_context
from jaxcd._core.inputs import as_number, is_traced
from jaxcd._core.progress import Bar, read_progress
from jaxcd._core.tree import replace
from jaxcd._methods.base import Method
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.greedy import Greedy
from jaxcd._rates.analysis import rate_of_study
from jaxcd._rates.api import read_rate_arguments
from jaxcd._rates.results import Rate, show_rate
from jaxcd._rates.study import Study, with_study
from jaxcd._solve.problem import Arguments
from jaxcd._solve.solve import solve
from jaxcd._tuning import report
from jaxcd._tuning.advice import Option, Survey
from jaxcd._tuning.blocks import heaviest

_WORTHWHILE = 0.9
"""A change is proposed if it leaves at most this share of the passes."""

_BUDGET = 2e10
"""The most numbers that the run to a method's own limit may read."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `diagnose`. `str` gives the report.

    Attributes:
        rate: The `Rate` of the method as it was given, at `x`.
        method: With `blocks`, the fastest choice that was found. Pass both to `solve`, with a
            `key` in case the method is random.
        blocks: The `blocks` to use. Both are as they were given if no change is worth making.
        x: The given minimiser, or where the method ends if the rate depends on the minimiser.
    """

    rate: Rate
    method: Any
    blocks: Any
    _report: str
    x: Any = None

    def __str__(self) -> str:
        return self._report

    def __repr__(self) -> str:
        return "Diagnosis(rate=..., method=..., blocks=..., x=...)"


def diagnose(
    fun: Callable[..., Any],
    x: Any,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
    accuracy: float = 1e-6,
    start: Any = None,
    progress: bool = False,
) -> Diagnosis:
    """Print why `method` is as slow as it is near the minimiser `x`, and what to change.

    The first line gives the rate, and the passes that shrink the error in `x` by `accuracy`. The
    rest compares the block methods, each as it is and tuned, names the variables in the slowest
    mode, tries merging their blocks, and proposes the fastest choice.

    If there are many minimisers and the rate depends on which, `method` is first run from `start`
    (by default the projection of 0), and the report is of the point where it ends. The other
    arguments are those of `rate`. For one problem, outside `jit` and `vmap`.
    """
    method = Cyclic() if method is None else method
    arguments = read_rate_arguments(fun, x, constraint, args, method, blocks)
    bar = read_progress(progress, "tune", "rate")
    if is_traced((arguments, accuracy, jax.device_put(0))):
        raise TypeError("`diagnose` needs values: call it outside jit and vmap, or use `rate`.")
    if np.ndim(as_number(accuracy, "accuracy", 0, 1)):
        raise ValueError(f"`accuracy` must be one number, not {accuracy}.")
    searches = read_progress(progress, "eigenvalue search", "residual")
    study, rate = _examine(arguments, searches)
    remarks, is_own_limit = [], False
    if rate.depends_on_minimiser:
        end = _run(fun, start, constraint, args, method, blocks, arguments, progress)
        there = replace(arguments, leaves=jax.tree.leaves(end.x))
        found = _examine(there, searches) if end.success else None
        is_own_limit = found is not None and bool(found[1].optimal)
        remarks.append(_on_the_limit(rate, is_own_limit, int(end.num_steps), start is None))
        if is_own_limit and found is not None:
            (study, rate), x = found, end.x

    with mesh_context(study.arguments):
        survey = Survey(study, not is_own_limit, bar)
        lines, best = _compare(survey, rate, remarks, float(accuracy))
    text = "\n".join(lines)
    print(text)
    if best is None:
        return Diagnosis(rate, method, blocks, text, x)
    return Diagnosis(rate, best.method, best.blocks or blocks, text, x)


def _examine(arguments: Arguments, bar: Bar | None) -> tuple[Study, Rate]:
    """Sharded data is gathered on one device, since every decision is taken on the host."""
    arguments = jax.device_put(jax.device_get(arguments))
    with mesh_context(arguments):
        return with_study(arguments, lambda study: (study, rate_of_study(study)), bar)


def _run(
    fun: Any,
    start: Any,
    constraint: Any,
    args: Any,
    method: Method,
    blocks: Any,
    arguments: Arguments,
    progress: bool,
) -> Any:
    """Run the method to its own limit, if the budget allows."""
    variables = arguments.product.variables
    if start is None:
        start = variables.tree.unflatten(map(np.zeros, variables.shapes, variables.dtypes))
    work = sum(np.size(leaf) for leaf in jax.tree.leaves(arguments)) + 100 * variables.size
    options: dict[str, Any] = {"max_steps": int(np.clip(_BUDGET / work, 100, 100_000))}
    options |= {"key": jax.random.key(0), "progress": progress}
    return solve(fun, start, constraint, args=args, method=method, blocks=blocks, **options)


def _on_the_limit(given: Rate, is_found: bool, steps: int, from_zero: bool) -> str:
    origin = "the projection of 0" if from_zero else "`start`"
    if not is_found:
        return (
            f"The rate depends on the minimiser, and the method reached none in {steps} steps from "
            f"{origin}. The figures are of the given x, and a run may show others."
        )
    return (
        f"The rate depends on the minimiser. The figures are of the method's own limit, reached in "
        f"{steps} steps from {origin}. At the given x the rate is {show_rate(given.transverse)}. "
        "Other methods may end elsewhere."
    )


def _compare(
    survey: Survey, rate: Rate, remarks: list[str], accuracy: float
) -> tuple[list[str], Option | None]:
    """The lines of the report, and the option to propose."""
    study, rate = survey.study, jax.device_get(rate)
    variables, may_advise = study.arguments.product.variables, bool(rate.optimal)
    options = survey.weigh(study, may_advise)
    if np.isfinite(rate.transverse):
        for rival in survey.rivals():
            options += survey.weigh(study.of_method(rival), may_advise)
    lines = [
        report.headline(rate, options[0], accuracy),
        "",
        f"Face: dimension {rate.dimension}, of {report.count(variables.size, 'variable')} in "
        f"{report.count(study.blocks.num_blocks, 'block')}.",
        "",
        *report.table(options, accuracy),
        "",
    ]
    # Each entry's share of the mode, in units that give it curvature 1.
    mode = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(rate.mode)])
    shares = np.nan_to_num(np.asarray(study.site.diagonal, float) * mode**2, posinf=0)
    if shares.any() and not rate.one_block:
        shares /= shares.sum()
        lines += [report.name_mode(variables, shares), ""]
    if remarks := remarks + _remarks(rate):
        lines += ["Before you rely on the figures:", *map(report.item, remarks), ""]
    if not may_advise:
        return [*lines, "No change is proposed until that is mended."], None

    chosen = heaviest(study.blocks, shares)
    options += survey.merged(options[0].method, chosen)
    advice, best = _advise(options, chosen, accuracy)
    if rate.one_block:
        advice = replace(rate, singular=False, doubtful=0, depends_on_minimiser=False).notes()
    return [*lines, "What to change:", *map(report.item, advice)], best


def _remarks(rate: Rate) -> list[str]:
    remarks = [f"The given method's rate is not valid. {reason}" for reason in rate.reasons()]
    if rate.doubtful:
        remarks.append(
            f"{report.count(rate.doubtful, 'constraint')} in doubt: the rate is estimated at "
            f"{show_rate(rate.held)} with all held, and {show_rate(rate.released)} with none."
        )
    if rate.singular:
        remarks.append("The Hessian is singular on the face: the rates are across its null space.")
    return remarks


def _advise(
    options: list[Option], chosen: list[int], accuracy: float
) -> tuple[list[str], Option | None]:
    """Describe the changes that help, the proposal first. A near tie goes to the earlier option."""
    given, advice = options[0], []
    to_beat, best = _WORTHWHILE * given.passes(accuracy), given
    for option in options[1:]:
        passes = option.passes(accuracy)
        if option.is_sound and passes < to_beat and not isinstance(option.method, Greedy):
            advice.append((passes, report.change(option, given.method, chosen, accuracy)))
            if best is given or passes < _WORTHWHILE * best.passes(accuracy):
                best = option
    lines = [text for _, text in sorted(advice)]
    if best is not given:
        first = report.change(best, given.method, chosen, accuracy)
        lines.remove(first)
        key = " It needs a `key`." * (best.method._is_random and not given.method._is_random)
        lines.insert(0, f"{first} The result's `method` and `blocks` hold this choice.{key}")
    if best.passes(accuracy) > 100:
        lines.append("If only the answer matters, Auto() finishes on the face with Newton steps.")
    lines = lines or ["Nothing that was tried saves a tenth of the passes."]
    return lines, None if best is given else best
