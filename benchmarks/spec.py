"""What a workload declares: its data, its check, its contenders and its targets."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

Data = dict[str, Any]


class Unavailable(Exception):
    """Raised by a generator whose data is not on this machine."""


@dataclass(frozen=True)
class Ladder:
    """Values of one stopping option, loosest first, and the one to try first."""

    option: str
    rungs: tuple[float, ...]
    start: float


def tolerances(loosest: int, tightest: int, start: int, option: str = "tol") -> Ladder:
    """Tolerances from `10**-loosest` to `10**-tightest`, two a decade."""
    rungs = [float(f"{m}e-{k}") for k in range(loosest, tightest + 1) for m in (3, 1)]
    return Ladder(option, tuple(rungs[1:]), float(f"1e-{start}"))


@dataclass(frozen=True)
class Contender:
    """One way to solve a workload, run in a process of its own.

    `prepare(data)` is not timed: it imports the solver and places the data. It returns the
    function that is timed, which gives a dict of arrays. With a ladder, that function takes the
    rung as its argument. Imports belong inside `prepare`, so that a process holds one solver only.

    Roles: "ours" is held to the targets, "variant" is jaxcd with an option set, "peer" is another
    solver, "forward" is jaxcd without the derivative, and "gradient" is one gradient evaluation.
    """

    name: str
    prepare: Callable[[Data], Callable[..., Data]]
    role: Literal["ours", "variant", "peer", "forward", "gradient"] = "peer"
    ladder: Ladder | None = None
    compiles: bool = True


@dataclass(frozen=True)
class Target:
    """The best time among `peers` over ours should reach `ratio`."""

    label: str
    ratio: float
    peers: tuple[str, ...]


@dataclass(frozen=True)
class Workload:
    """A problem and everything needed to time it.

    `check(data, answer)` gives errors by name, each of which must be within `limits`.
    `reference(data)` gives entries that are added to the data for `check` alone.
    """

    name: str
    describe: Callable[[Data], str]
    generate: Callable[[float], Data]
    check: Callable[[Data, Data], dict[str, float]]
    limits: Mapping[str, float]
    contenders: tuple[Contender, ...]
    targets: tuple[Target, ...]
    reference: Callable[[Data], Data] | None = None
