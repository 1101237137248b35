"""The words of `diagnose`."""

import math
import textwrap
from typing import Any

import jax
import numpy as np

from jaxcd._core.variables import Variables
from jaxcd._methods.randomized import Randomized
from jaxcd._methods.scalings import Newton
from jaxcd._rates.results import Rate, show_rate
from jaxcd._tuning.advice import Option

_SHOWN = 5


def headline(rate: Rate, given: Option, accuracy: float) -> str:
    """The one figure to read: what a pass does to the size of the error."""
    name, passes = type(given.method).__name__, given.passes(accuracy)
    if not rate.optimal or math.isnan(given.factor):
        return f"No rate for {name} at this x: see why below."
    if passes == math.inf and not given.unit_steps:
        return f"No rate for {name}: its unit steps are refused."
    figure = show_rate(math.sqrt(given.factor))
    if passes == math.inf:
        return f"Rate {figure} a pass: {name} does not converge."
    is_bound = given.is_bound or not given.unit_steps
    doubt = " (an estimate)" * (not rate.strictly_complementary)
    doubt = doubt if given.trusted else " (not trusted)"
    return (
        f"Rate {'at most ' * is_bound}{figure} a pass{doubt}: "
        f"{name} needs {'at most' if is_bound else 'about'} {_passes(passes)} to shrink the error "
        f"by {accuracy:g}."
    )


def table(options: list[Option], accuracy: float) -> list[str]:
    """A line for each method. The first is the given one."""
    lines = [f"{'method':28}{'iterate':>12}{'objective':>12}{f'passes to {accuracy:g}':>18}"]
    for option in options:
        name, given = type(option.method).__name__, options[0].method
        name += " (given)" if given is option.method or given is option.base else "()"
        name += ", tuned" * (option.base is not None)
        passes = option.passes(accuracy)
        text = "never" if passes == math.inf else _whole(passes)
        if option.is_bound or not option.unit_steps:
            text = "unknown" if passes == math.inf else f"at most {text}"
        text = "unknown" if math.isnan(option.factor) else text
        note = "  steps cut" * (not option.unit_steps) if option.trusted else "  not trusted"
        figures = (f"{show_rate(value):>12}" for value in (option.iterate, option.objective))
        lines.append(f"{name:28}{''.join(figures)}{text:>18}{note}")
    return lines


def change(option: Option, given: Any, chosen: list[int], accuracy: float) -> str:
    """How to get from the `given` method to this option, and the passes that it needs."""
    method, base = option.method, option.base
    parts = [] if base is None else [f"{_tuned_numbers(base, method)}, from `tune`"]
    is_rival = option.blocks is None and given is not method and given is not base
    if is_rival or type(method) is not type(given):
        parts.insert(0, type(method).__name__ + "()" * (base is None))
    text = f"use {' with '.join(parts)}" if parts else ""
    if option.blocks is not None:
        text = f"merge the blocks {_some([str(i) for i in chosen])}" + f" and {text}" * bool(text)
    return f"{text[0].upper()}{text[1:]}: {_passes(option.passes(accuracy))}."


def name_mode(variables: Variables, shares: np.ndarray) -> str:
    """The variables that hold most of the slowest mode."""
    places = variables.tree.unflatten(range(len(variables.shapes)))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(places)]
    starts = np.cumsum([0, *map(math.prod, variables.shapes)])
    order = np.argsort(-shares, kind="stable")
    needed = int(np.searchsorted(np.cumsum(shares[order]), 0.95)) + 1
    lines = [f"Slowest mode: 95% of it is in {count(needed, 'variable')}."]
    for entry in order[: min(needed, _SHOWN)]:
        leaf = np.searchsorted(starts, entry, side="right") - 1
        index = np.unravel_index(entry - starts[leaf], variables.shapes[leaf])
        suffix = f"[{', '.join(map(str, index))}]" if index else ""
        lines.append(f"  {100 * shares[entry]:5.3g}%  x{paths[leaf]}{suffix}")
    return "\n".join(lines)


def count(number: Any, noun: str) -> str:
    return f"{number} {noun}{'s' * int(number != 1)}"


def item(text: str) -> str:
    return textwrap.fill(text, 88, initial_indent="  - ", subsequent_indent="    ")


def _tuned_numbers(old: Any, new: Any) -> str:
    if isinstance(new, Randomized):
        same = jax.tree.all(jax.tree.map(np.allclose, old.scaling, new.scaling))
        return "other probabilities" if same else "shorter steps and other probabilities"
    if isinstance(new.scaling, Newton):
        return f"Newton(relaxation={float(new.scaling.relaxation):.5g})"
    before, after = (np.abs(jax.tree.leaves(m.scaling)[0]).max() for m in (old, new))
    return f"{after / before:.4g} times the scaling"


def _whole(passes: float) -> str:
    return str(math.ceil(passes)) if passes < 1e7 else f"{passes:.1e}"


def _passes(passes: float) -> str:
    return f"{_whole(passes)} pass{'es' * (passes > 1)}"


def _some(names: list[str]) -> str:
    if len(names) > _SHOWN + 1:
        return f"{', '.join(names[:_SHOWN])} and {len(names) - _SHOWN} more"
    return f"{', '.join(names[:-1])} and {names[-1]}"
