"""The passes that each method needs at a point, as it is and tuned, and the best of them."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcd._core.numerics import DENSE_LIMIT
from jaxcd._core.progress import Bar
from jaxcd._core.tree import replace
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.greedy import Greedy
from jaxcd._methods.jacobi import Jacobi
from jaxcd._methods.pairwise import Pairwise
from jaxcd._methods.randomized import Randomized
from jaxcd._rates.study import Study
from jaxcd._tuning.blocks import can_merge, merge
from jaxcd._tuning.draws import Trial, best_draws
from jaxcd._tuning.factor import best_factor, scaled
from jaxcd._tuning.tune import has_factor

_COSTLY = 256
"""On a larger dense face the exact rate of `Randomized` would take far longer than all the rest."""


class Option(NamedTuple):
    """A method with its figures. `factor` is what a pass does to `f - f*` in a run."""

    method: Any
    iterate: float
    objective: float
    factor: float
    unit_steps: bool
    trusted: bool
    is_bound: bool
    base: Any = None  # the method that it was tuned from
    blocks: Any = None  # `None` for those given

    @classmethod
    def of(cls, study: Study, *changes: Any) -> "Option":
        figures, clear = jax.device_get((study.face.figures(*changes), study.face.verdict.clear))
        factor = figures.objective if figures.unit_steps else figures.bound
        if figures.random is not None:
            factor = np.maximum(factor, figures.random.undrawn)
        numbers = float(figures.speed.rate), float(figures.objective), float(factor)
        flags = (
            bool(figures.unit_steps),
            bool(figures.speed.trusted & clear),
            bool(figures.is_bound),
        )
        return cls(study.arguments.method, *numbers, *flags)

    @property
    def is_sound(self) -> bool:
        return self.trusted and self.unit_steps

    def passes(self, accuracy: float) -> float:
        if not self.factor < 1:
            return math.inf
        return max(1, 2 * math.log(accuracy) / math.log(self.factor)) if self.factor > 0 else 1


class Survey(NamedTuple):
    """Weighs methods at one point. With `cautious`, each by its slower extreme face."""

    study: Study
    cautious: bool
    bar: Bar | None

    def rivals(self) -> list[Any]:
        """The block methods with their defaults, but for the given one and any too costly."""
        study = self.study
        affordable = study.window is None or study.window.columns <= _COSTLY
        kinds: list[type] = [Cyclic, Greedy, Jacobi, *[Randomized] * affordable]
        if study.blocks.num_blocks == 1:  # all of these are then Newton's method
            group, *others = study.site.domain.groups
            is_section = not others and group.n == group.k == group.equations == 1
            kinds = [Pairwise] if is_section and affordable and study.window is not None else []
        elif max(family.entries.shape[1] for family in study.blocks.families) > DENSE_LIMIT:
            kinds = []
        methods = (kind() for kind in kinds)
        return [method for method in methods if not _is_same(method, study.arguments.method)]

    def weigh(self, study: Study, tune: bool = True) -> list[Option]:
        """The method as it is, and then tuned if that changes it."""
        method = study.arguments.method
        if tune and isinstance(method, Randomized):
            return self._weigh_draws(study)
        plain = self._plain(study)
        if not (tune and has_factor(method)) or (factor := best_factor(study, self.bar)) == 1:
            return [plain]
        better = scaled(method, factor)
        if method._is_random:
            return [plain, self._plain(study, factor)._replace(method=better, base=method)]
        speeds = jax.device_get([face.face.speed(factor) for face in self._faces(study)])
        rate, trusted = float(np.max([s.rate for s in speeds])), all(s.trusted for s in speeds)
        figures = rate, rate**2, rate**2, True, trusted, plain.is_bound
        return [plain, Option(better, *figures, base=method)]

    def merged(self, method: Any, chosen: list[int]) -> list[Option]:
        """The method with the `chosen` blocks joined, and then tuned too."""
        if not (chosen and can_merge(method)):
            return []
        count = sum(group.n for group in self.study.site.domain.groups)
        joined, blocks = merge(method, self.study.arguments.merging, count, chosen)
        options = self.weigh(self.study.of_method(joined, blocks), not method._is_random)
        return [option._replace(blocks=blocks) for option in options]

    def _weigh_draws(self, study: Study) -> list[Option]:
        method: Any = study.arguments.method
        given, best = jax.device_get(best_draws(study, self.bar))
        if given.unit_steps and study.face.verdict.strict:
            plain, tuned = (_drawn(study, method, trial) for trial in (given, best))
        else:  # the search was on the released face, where other methods are not judged
            plain, tuned = self._plain(study), self._plain(study, best.factor, best.probabilities)
        if best.slowest == given.slowest or not np.isfinite(best.slowest):
            return [plain]
        better = replace(scaled(method, best.factor), probabilities=best.probabilities)
        return [plain, tuned._replace(method=better, base=method)]

    def _faces(self, study: Study) -> list[Study]:
        return study.extremes() if self.cautious else [study]

    def _plain(self, study: Study, *changes: Any) -> Option:
        options = (Option.of(face, *changes) for face in self._faces(study))
        return max(options, key=lambda option: option.passes(0.1))


def _drawn(study: Study, method: Any, trial: Trial) -> Option:
    iterate, objective, factor = map(float, (trial.iterate, trial.objective, trial.slowest))
    flags = bool(trial.unit_steps), bool(trial.trusted), study.window is None
    return Option(method, iterate, objective, factor, *flags)


def _is_same(one: Any, other: Any) -> bool:
    (a, tree), (b, like) = map(jax.tree.flatten, jax.device_put((one, other)))
    return type(one) is type(other) and tree == like and all(map(np.array_equal, a, b))  # type: ignore[operator]
