"""Families of workloads. Each module here has a tuple `FAMILIES`, which `benchmarks.run` finds."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Run = Callable[[], Any]
"""What is timed. JAX results are waited for. Data is made, and placed on the device, beforehand."""


class Unavailable(Exception):
    """Raised for a case whose data is not on this machine."""


@dataclass(frozen=True)
class Case:
    """One problem, or one batch, and the ways to solve it. Everything is in float64.

    `ours` is what a user would write, with the defaults and with set-up counted. Each peer is a
    run at its best settings, or a list of runs from the loosest setting to the tightest, of which
    the first that passes is timed. `variants` are jaxcd with an option set, such as a peer's `tol`.

    `score(answer)` uses NumPy alone. It gives the objective of each member, or infinity for one
    that is infeasible or otherwise wrong. A contender passes if each member's score is within
    `accuracy * max(1, |best|)` of the best that any contender reached.
    """

    ours: Run
    peers: Mapping[str, Run | Sequence[Run]]
    score: Callable[[Any], Any]
    variants: Mapping[str, Run] = field(default_factory=dict)
    accuracy: float = 1e-6
    traffic: int = 0  # bytes that `ours` must read, to report it against the memory bandwidth


@dataclass(frozen=True)
class Family:
    """`build(size)` makes the case of each size, and imports the peers that it needs.

    The best peer's time over ours should reach `target` at the worst size, or with `mean` in the
    geometric mean over the sizes that both solve.
    """

    name: str  # one word, or words with hyphens
    title: str
    target: float
    sizes: Sequence[Any]  # each is shown with str()
    build: Callable[[Any], Case]
    mean: bool = False
    backend: str = "native"


def reference_data(*parts: str) -> Path:
    """A file or folder of published problems, which are not part of the project."""
    folder = os.environ.get("JAXCD_REFERENCE_DATA")
    if not folder:
        raise Unavailable("JAXCD_REFERENCE_DATA does not name a folder of published problems")
    return Path(folder, *parts)
