"""Which stages of Auto suit which problem."""

from jaxcd._core.numerics import DENSE_LIMIT
from jaxcd._linalg.dense import Dense
from jaxcd._methods.auto.stages import (
    Stage,
    blind_stage,
    colours,
    conjugate_stage,
    dense_stage,
    dual_stage,
    pivot_stage,
    relaxed_stage,
)
from jaxcd._methods.base import Setting
from jaxcd._objectives.linear_model import RowModel
from jaxcd._objectives.quadratic import QuadraticModel

_TINY = 6
"""With this few variables, a dense solve alone is fast enough, and compiles sooner."""

_SMALL = 64
"""With this few, the dense Hessian fits in the fastest cache."""

_SPARSE_AS_DENSE = 256
"""A sparse objective's Hessian is only ever formed up to this size, or beside dense rows."""


def choose_stages(setting: Setting) -> list[Stage]:
    """The stages to try in turn, from the cheapest to the most robust."""
    domain, size = setting.domain, setting.variables.size
    fits = size <= DENSE_LIMIT and (len(domain.lo) <= DENSE_LIMIT or len(domain.groups) == 1)
    widest = max((group.m for group in domain.groups if group.is_polyhedral), default=0)
    small = size <= _TINY or (widest and size <= 256)
    if fits and (small or 4 * widest >= size):
        return [dense_stage]
    if size <= _SMALL and not domain.is_polyhedral:
        return [pivot_stage, dense_stage]
    if colours(setting) is not None:
        return [relaxed_stage, conjugate_stage]
    first: list[Stage] = [dual_stage] if _is_wide(setting) else [conjugate_stage]
    if fits and (size <= _SPARSE_AS_DENSE or not setting.model.is_sparse):
        return [*first, dense_stage]
    if _is_wide(setting):
        return [dual_stage, conjugate_stage]
    return [
        conjugate_stage if isinstance(setting.model, RowModel | QuadraticModel) else blind_stage
    ]


def _is_wide(setting: Setting) -> bool:
    model, domain = setting.model, setting.domain
    wide = isinstance(model, RowModel) and isinstance(model.A, Dense) and model.A.is_wide
    return wide and not domain.is_polyhedral and len(domain.lo) <= 32
