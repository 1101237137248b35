"""A problem at a point: its face, how that face is analysed, and the faces beside it.

The work is cut into stages that are compiled apart. Outside `jit` the values between them are
known, so matrices are only as large as the face, and a stage that is not needed is never compiled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.inputs import is_traced
from jaxcd._core.numerics import DENSE_LIMIT, anywhere
from jaxcd._core.progress import Bar
from jaxcd._core.tree import replace
from jaxcd._methods.pairwise import Pairwise
from jaxcd._rates.dense.basis import Window
from jaxcd._rates.dense.face import DenseFace
from jaxcd._rates.local.doubts import Doubts, find_doubts
from jaxcd._rates.local.site import Site, evaluate_inside, locate
from jaxcd._rates.local.sparse_face import SparseFace
from jaxcd._rates.matrix_free.face import LargeFace
from jaxcd._rates.matrix_free.operators import has_sparse_hessian
from jaxcd._rates.stage import stage
from jaxcd._sets.domain import Active
from jaxcd._sets.partition import Partition, partition
from jaxcd._solve.problem import Arguments

T = TypeVar("T")
OnFace = DenseFace | LargeFace

SPARSE_LIMIT = 1024
"""The most variables for which a sparse Hessian is made dense whatever the face."""

_SMALL = 64
"""Up to this many variables the window is all of `x`, so that every face shares its code."""

_BLIND = Window(1024, 512)
"""What is tried under `jit` on a large problem, whose face is not known in time."""


class Study(NamedTuple):
    arguments: Arguments
    site: Site
    window: Window | None  # `None` for products alone
    bar: Bar | None
    face: OnFace

    @classmethod
    def of(cls, arguments: Arguments, site: Site, window: Window | None, bar: Any) -> "Study":
        if window is None:
            return cls(arguments, site, window, bar, LargeFace.of(arguments, site, bar))
        return cls(arguments, site, window, bar, DenseFace.of(arguments, site, window))

    @property
    def is_known(self) -> bool:
        return not is_traced((self.site, self.face.verdict))

    @property
    def blocks(self) -> Partition:
        return partition(self.site.domain.groups, self.arguments.merging)

    def doubts(self) -> Doubts:
        return find_doubts(*lax.stop_gradient((self.site, self.face.verdict)))

    def extremes(self) -> list["Study"]:
        """For known values: the faces that hold and that release the doubtful constraints."""
        if self.face.verdict.strict or not self.face.verdict.optimal:
            return [self]
        return [self.holding(active) for active in self.doubts()[:2]]

    def holding(self, active: Active) -> "Study":
        """The study of another face at the same point."""
        if self.is_known and all(map(np.array_equal, active, self.site.active)):
            return self
        site, needed = _holding(self.site, active)
        window = self.window
        if self.is_known and window is not None and np.any(np.array(needed) > window):
            window = _fitted_window(self.arguments, site, needed) or window
        return Study.of(self.arguments, site, window, self.bar)

    def of_method(self, method: Any, merging: Any = None) -> "Study":
        """The study of another method, or of other blocks, on the same face."""
        merging = self.arguments.merging if merging is None else merging
        arguments = replace(self.arguments, method=method, merging=merging)
        return Study.of(arguments, self.site, self.window, self.bar)


def find_site(arguments: Arguments) -> tuple[Site, Array]:
    """The face, and the entries and columns that it and its neighbours need."""
    return _find_site(replace(arguments, method=None, merging=1))


def with_study(arguments: Arguments, use: Callable[[Study], T], bar: Bar | None = None) -> T:
    """`use(study)`. If the face is not known, each way to analyse it is a branch."""
    site, needed = find_site(arguments)
    if isinstance(site.face, SparseFace) and isinstance(arguments.method, Pairwise):
        raise ValueError("`constraint` has too many rows for the rate of Pairwise.")

    def by(window: Window | None) -> T:
        if window is None and isinstance(arguments.method, Pairwise):
            window = Window(*[min(_SMALL, len(site.x))] * 2)  # overflows: its rates need matrices
        return use(Study.of(arguments, site, window, bar))

    size = len(site.x)
    if not is_traced(needed):
        return by(_fitted_window(arguments, site, needed))
    if size <= _most_entries(arguments, site):
        return by(Window(size, size))
    if size <= _BLIND.entries or _most_entries(arguments, site) < _BLIND.entries:
        return by(None)
    blind = _BLIND if site.domain.has_rows else Window(_BLIND.columns, _BLIND.columns)
    overflows = anywhere(jnp.any(needed > np.array(blind, np.int32)))
    return lax.cond(overflows, lambda: by(None), lambda: by(blind))


def _most_entries(arguments: Arguments, site: Site) -> int:
    """How many entries may move on a face that is analysed with dense matrices."""
    if isinstance(site.face, SparseFace):
        return 0
    # Only dense matrices give all the figures of random draws.
    if arguments.method._is_random or not has_sparse_hessian(arguments.objective):
        return DENSE_LIMIT
    return SPARSE_LIMIT if len(site.x) <= SPARSE_LIMIT else SPARSE_LIMIT // 4


def _fitted_window(arguments: Arguments, site: Site, needed: Array) -> Window | None:
    size, most = len(site.x), _most_entries(arguments, site)
    entries, columns = (
        min(size, _rounded(count if size > _SMALL else size))
        for count in np.asarray(needed).tolist()
    )
    if entries > most:
        return None
    return Window(entries, min(entries, columns) if site.domain.has_rows else entries)


def _rounded(count: int) -> int:
    """Few sizes, so that like faces share their code: 32, 64, 96, 128, 192, 256, 384 and so on."""
    step = max(32, 2 ** (max(count - 1, 1).bit_length() - 2))
    return max(1, -(-count // step)) * step


@stage
def _find_site(arguments: Arguments) -> tuple[Site, Array]:
    problem = arguments.problem()
    setting = problem.setting()
    model, point = setting.model, evaluate_inside(setting, problem.x)
    diagonal = model.diagonal(point)
    if diagonal is None and len(point.x) <= DENSE_LIMIT:
        diagonal = jnp.diagonal(model.dense_hessian(point))
    elif diagonal is None:
        diagonal = model.gradient_terms(point, jnp.ones_like(point.x))[1]
    site = locate(setting.domain, problem.x, point, diagonal)
    # Releasing a bound in a block with a row can set two entries moving.
    return site, _needed(site) + site.faint * np.array([1 + site.domain.has_rows, 1], np.int32)


@stage
def _holding(site: Site, active: Active) -> tuple[Site, Array]:
    site = site.holding(active)
    return site, _needed(site)


def _needed(site: Site) -> Array:
    face = site.face
    moving = face.free if isinstance(face, SparseFace) else face.movable()
    return jnp.stack([jnp.sum(moving, dtype=jnp.int32), face.dimension()])
