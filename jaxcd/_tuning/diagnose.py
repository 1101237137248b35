"""`diagnose`: why a method is slow on a problem, and what to change."""

import dataclasses
import math
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_number, is_traced
from jaxcd._core.numerics import DENSE_LIMIT, finite_part
from jaxcd._core.tree import replace
from jaxcd._core.variables import Variables
from jaxcd._methods.base import Method
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.greedy import Greedy
from jaxcd._methods.jacobi import Jacobi
from jaxcd._methods.randomized import Randomized
from jaxcd._methods.scalings import Newton
from jaxcd._rates.api import rate_of, read_rate_arguments
from jaxcd._rates.local.site import evaluate_inside
from jaxcd._rates.results import Rate
from jaxcd._sets.partition import Partition, partition
from jaxcd._solve.problem import Arguments
from jaxcd._tuning.blocks import can_merge, heaviest, merge
from jaxcd._tuning.draws import slowest
from jaxcd._tuning.tune import tuned

_WORTHWHILE = 0.9
"""A change is proposed if it leaves at most this share of the passes."""

_COSTLY = 256
"""Above this size the exact rate of `Randomized` would take far longer than all the rest."""

_SHOWN = 5


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `diagnose`. `str` gives the report.

    Attributes:
        rate: The `Rate` of the method as it was given.
        method: With `blocks`, the fastest change that was found. Pass both to `solve`.
        blocks: The `blocks` to use. Both are as they were given if no change is worth making.
    """

    rate: Rate
    method: Any
    blocks: Any
    _report: str

    def __str__(self) -> str:
        return self._report

    def __repr__(self) -> str:
        return "Diagnosis(rate=..., method=..., blocks=...)"


def diagnose(
    fun: Callable[..., Any],
    x: Any,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
    accuracy: float = 1e-6,
) -> Diagnosis:
    """Print why `method` is as slow as it is near the minimiser `x`, and what to change.

    The report gives the face, the rates of `method` and of the block methods, the passes that
    shrink the error in `x` by `accuracy`, and the variables in the slowest mode. It tries `tune`,
    and merging the blocks that hold that mode, and proposes only what lowers the rate. The other
    arguments are those of `rate`. For one problem, outside `jit` and `vmap`.
    """
    method = Cyclic() if method is None else method
    arguments = read_rate_arguments(fun, x, constraint, args, method, blocks)
    rate = rate_of(arguments)
    if is_traced((rate, accuracy)):
        raise TypeError("`diagnose` needs values: call it outside jit and vmap, or use `rate`.")
    if np.ndim(as_number(accuracy, "accuracy", 0, 1)):
        raise ValueError(f"`accuracy` must be one number, not {accuracy}.")
    accuracy, variables = float(accuracy), arguments.product.variables
    groups = jax.eval_shape(Arguments.problem, arguments).domain.groups
    parts = partition(groups, arguments.merging)

    others, shares, host = {}, None, jax.device_get(rate)
    if np.isfinite(host.transverse):
        others, shares = jax.device_get(_survey(arguments, rate.mode, _rivals(method, parts)))
    rows = {f"{type(method).__name__} (given)": jax.device_get(Row.of(rate)), **others}
    lines = [
        f"Face: dimension {host.dimension}, of {_count(variables.size, 'variable')} in "
        f"{_count(parts.num_blocks, 'block')}.",
        "",
        f"{'method':28}{'iterate':>12}{'objective':>12}{f'passes to {accuracy:g}':>18}",
        *(row.line(name, accuracy) for name, row in rows.items()),
        "",
    ]
    if shares is not None and shares.any():
        lines += [_name_mode(variables, shares), ""]
    if host.singular:
        lines += ["The Hessian is singular on the face: the rates are across its null space.", ""]
    if not host.valid:
        lines += ["The given method's figures are not valid:", *map(_item, host.reasons()), ""]

    if shares is not None and host.optimal and host.strictly_complementary:
        count = sum(group.n for group in groups)
        advice, best = _advise(method, arguments, rows, heaviest(parts, shares), count, accuracy)
        lines += ["What to change:", *map(_item, advice)]
        method, blocks = best.method, blocks if best.blocks is None else best.blocks
    else:
        lines.append("No change is proposed until that is mended.")
    report = "\n".join(lines)
    print(report)
    return Diagnosis(rate, method, blocks, report)


class Row(NamedTuple):
    """What the table needs of a `Rate`. `factor` is what a run does to `f - f*`."""

    iterate: Any
    objective: Any
    factor: Any
    unit_steps: Any
    is_bound: Any
    trusted: Any

    @staticmethod
    @jax.jit
    def of(rate: Rate) -> "Row":
        factor = slowest(replace(rate, objective=rate.bound))
        factor = jnp.where(rate.unit_steps, slowest(rate), factor)
        trusted = rate.trusted & rate.definite_scaling
        return Row(rate.transverse, rate.objective, factor, rate.unit_steps, rate.is_bound, trusted)

    def passes(self, accuracy: float) -> float:
        factor = float(self.factor)
        if not factor < 1:
            return math.inf
        return max(1, 2 * math.log(accuracy) / math.log(factor)) if factor > 0 else 1

    def line(self, name: str, accuracy: float) -> str:
        passes = self.passes(accuracy)
        text = "never" if passes == math.inf else _whole(passes)
        if self.is_bound or not self.unit_steps:
            text = "unknown" if passes == math.inf else f"at most {text}"
        text = "unknown" if np.isnan(self.factor) else text
        note = "  not trusted" if not self.trusted else "  steps cut" if not self.unit_steps else ""
        return f"{name:28}{_digits(self.iterate):>12}{_digits(self.objective):>12}{text:>18}{note}"


class Option(NamedTuple):
    method: Any
    blocks: Any  # None for those given
    passes: float


def _rivals(method: Any, parts: Partition) -> tuple[type, ...]:
    """The block methods with their defaults, but for `method` and those that cost too much."""
    if max(family.entries.shape[1] for family in parts.families) > DENSE_LIMIT:
        return ()

    def is_given(default: Any) -> bool:
        (a, tree), (b, other) = jax.tree.flatten(method), jax.tree.flatten(default)
        return type(method) is type(default) and tree == other and all(map(np.array_equal, a, b))  # type: ignore[operator]

    size = sum(family.entries.size for family in parts.families)
    kinds = [Cyclic, Greedy, Jacobi] + [Randomized] * (not _COSTLY < size <= DENSE_LIMIT)
    return tuple(kind for kind in kinds if not is_given(kind()))


@partial(jax.jit, static_argnums=2)
def _survey(arguments: Arguments, mode: Any, rivals: tuple[type, ...]) -> tuple[Any, Array]:
    """The rivals' rows, and each entry's share of the mode in units that give it curvature 1."""
    rows = {f"{k.__name__}()": Row.of(rate_of(replace(arguments, method=k()))) for k in rivals}
    problem = arguments.problem()
    setting, entries = problem.setting(), jnp.arange(len(problem.x), dtype=jnp.int32)
    diagonal = setting.model.hessian_blocks(evaluate_inside(setting, problem.x), entries[:, None])
    weights = finite_part(jnp.abs(diagonal.ravel()) * problem.variables.flatten(mode) ** 2)
    return rows, finite_part(weights / jnp.sum(weights))


def _advise(
    method: Any,
    arguments: Arguments,
    rows: dict[str, Row],
    chosen: list[int],
    count: int,
    accuracy: float,
) -> tuple[list[str], Option]:
    """Try each change, and describe those that help."""
    own = next(iter(rows.values()))
    options, advice = [Option(method, None, own.passes(accuracy))], []

    def consider(text: str, method: Any, blocks: Any, rival: Option) -> bool:
        merging = arguments.merging if blocks is None else blocks
        row = Row.of(rate_of(replace(arguments, method=method, merging=merging)))
        passes = row.passes(accuracy)
        helps = bool(row.trusted and row.unit_steps) and passes < _WORTHWHILE * rival.passes
        if helps:
            options.append(Option(method, blocks, passes))
            advice.append(f"{text}: {_count(math.ceil(passes), 'pass', 'es')}.")
        return helps

    def best() -> Option:
        return min(options, key=lambda option: option.passes)

    closed = arguments.method
    if (better := tuned(closed, arguments)) is not closed:
        consider(f"Use {_change(closed, better)}, from `tune`", better, None, options[0])
    if chosen and can_merge(method):
        joined, blocks = merge(method, arguments.merging, count, chosen)
        text = f"Merge the blocks {_some([str(i) for i in chosen])}"
        if consider(text, joined, blocks, options[0]) and not isinstance(method, Randomized):
            better = tuned(joined, replace(arguments, method=joined, merging=blocks))
            consider(f"Merge them and use {_change(joined, better)}", better, blocks, best())
    if len(options) > 1:
        advice.append("The result's `method` and `blocks` hold the best of these.")

    exact = {n: row for n, row in rows.items() if row.trusted and row.unit_steps and row is not own}
    name = min(exact, key=lambda name: exact[name].passes(accuracy), default=None)
    if name is not None and exact[name].passes(accuracy) < _WORTHWHILE * best().passes:
        advice.append(f"{name} is faster{' still' * (len(options) > 1)}.")
    if best().passes > 100:
        advice.append("If only the answer matters, Auto() finishes on the face with Newton steps.")
    return advice or ["Nothing that was tried saves a tenth of the passes."], best()


def _change(old: Any, new: Any) -> str:
    if isinstance(new, Randomized):
        same = jax.tree.all(jax.tree.map(np.allclose, old.scaling, new.scaling))
        return "other probabilities" if same else "shorter steps and other probabilities"
    if isinstance(new.scaling, Newton):
        return f"Newton(relaxation={float(new.scaling.relaxation):.5g})"
    before, after = (np.abs(jax.tree.leaves(m.scaling)[0]).max() for m in (old, new))
    return f"{after / before:.4g} times the scaling"


def _name_mode(variables: Variables, shares: np.ndarray) -> str:
    places = variables.tree.unflatten(range(len(variables.shapes)))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(places)]
    starts = np.cumsum([0, *map(math.prod, variables.shapes)])
    order = np.argsort(-shares, kind="stable")
    needed = int(np.searchsorted(np.cumsum(shares[order]), 0.95)) + 1
    lines = [f"Slowest mode: 95% of it is in {_count(needed, 'variable')}."]
    for entry in order[: min(needed, _SHOWN)]:
        leaf = np.searchsorted(starts, entry, side="right") - 1
        index = np.unravel_index(entry - starts[leaf], variables.shapes[leaf])
        suffix = f"[{', '.join(map(str, index))}]" if index else ""
        lines.append(f"  {100 * shares[entry]:5.3g}%  x{paths[leaf]}{suffix}")
    return "\n".join(lines)


def _digits(rate: Any) -> str:
    """A rate with enough digits to show its distance from 1."""
    gap = abs(1 - float(rate))
    places = min(9, max(4, 2 - math.floor(math.log10(gap)))) if 0 < gap < 1 else 4
    return f"{rate:.3g}" if gap > 1000 else f"{rate:.{places}f}"


def _whole(passes: float) -> str:
    return str(math.ceil(passes)) if passes < 1e7 else f"{passes:.1e}"


def _count(number: int, noun: str, ending: str = "s") -> str:
    return f"{number} {noun}{ending * (number != 1)}"


def _some(names: list[str]) -> str:
    if len(names) > _SHOWN + 1:
        return f"{', '.join(names[:_SHOWN])} and {len(names) - _SHOWN} more"
    return f"{', '.join(names[:-1])} and {names[-1]}"


def _item(text: str) -> str:
    return textwrap.fill(text, 88, initial_indent="  - ", subsequent_indent="    ")
