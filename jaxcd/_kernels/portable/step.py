"""The scaled projection: minimise `g'd + d'Md / 2` with `x + d` in the set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import as_cpu_kernel
from jaxcd._core.numerics import finite_part, times
from jaxcd._kernels.portable.qp import QPResult, solve_qp, solve_sections
from jaxcd._kernels.portable.section_step import section_step
from jaxcd._sets.box import box_step
from jaxcd._sets.domain import Domain, Span, join

_SMALL_SECTION = 64
"""On a CPU, blocks up to this size are fastest one after another, each stopping on its own."""

_small_section_step, _section_step = as_cpu_kernel(section_step), jax.jit(section_step)


class Step(NamedTuple):
    """The minimiser `y = x + d`, where `g + M d + C' row + bound = 0`.

    Multipliers are positive at an upper limit and negative at a lower one.
    """

    y: Array
    d: Array
    bound: Array
    row: Array
    feasible: Array
    solved: Array


def scaled_step(domain: Domain, x: Array, g: Array, metric: Array) -> Step:
    """The exact step in a diagonal metric (one axis), or from a feasible `x` in a dense one."""
    if metric.ndim == 1 or (domain.size == 1 and not domain.is_polyhedral):
        return _in_groups(domain, x, g, metric.ravel())
    rows = domain.dense_rows()
    if not domain.is_polyhedral:
        return Step(*solve_sections(metric, g, x, domain.lower, domain.upper, rows, domain.hi))
    return Step(*solve_qp(metric, g, x, domain.lower, domain.upper, rows, domain.lo, domain.hi))


def step_within(room: Domain, g: Array, metric: Array) -> Step:
    """The step from 0 in a diagonal metric, on a set that is known to hold 0. It costs less."""
    return _in_groups(room, None, g, metric)


def nearest(domain: Domain, x: Array) -> Step:
    """The Euclidean projection of `x`."""
    return scaled_step(domain, x, jnp.zeros_like(x), jnp.ones_like(x))


def model_terms(domain: Domain, x: Array, metric: Array, step: Step) -> tuple[Array, Array]:
    """`d'Md`, and the `gap >= 0` in `-g'd = d'Md + gap`.

    The gap is what the constraints that the step ran into are worth. Computing `g'd` directly
    would lose a short step in the rounding of the part of `g` that is normal to the face.
    """
    gap = jnp.sum(jnp.abs(step.bound * step.d))
    if domain.is_polyhedral:
        room = domain.around(x)
        gap += jnp.sum(jnp.abs(step.row * finite_part(jnp.where(step.row > 0, room.hi, room.lo))))
    return jnp.sum(step.d * times(metric, step.d)), gap


def _in_groups(domain: Domain, x: Array | None, g: Array, metric: Array) -> Step:
    parts = [_group_step(span, domain, x, g, metric) for span in domain.spans()]
    y, d, bound, row, feasible, solved = (join(field) for field in zip(*parts, strict=True))
    return Step(y, d, bound, row, jnp.all(feasible), jnp.all(solved))


def _group_step(span: Span, domain: Domain, x: Array | None, g: Array, metric: Array) -> QPResult:
    group = span.group
    if x is None and (group.k == 0 or group.is_polyhedral):
        x = jnp.zeros_like(g)
    entries = jax.tree.map(span.entries, [metric, g, x, domain.lower, domain.upper])
    lo, hi = span.rows(domain.lo), span.rows(domain.hi)
    if group.k == 0:
        yes = jnp.ones(1, bool)
        return QPResult(*box_step(*(v.ravel() for v in entries)), lo, yes, yes)

    def one(entries: list[Array], rows: Array, lo: Array, hi: Array) -> QPResult:
        metric, g, x, lower, upper = entries
        if group.is_polyhedral:
            return solve_qp(metric, g, x, lower, upper, rows, lo, hi)
        data = metric, g, x, lower, upper, rows[0], hi[0]
        if group.m > _SMALL_SECTION:
            return section_step(*data)
        return lax.platform_dependent(*data, cpu=_small_section_step, default=_section_step)

    if group.n == 1:
        return one(jax.tree.map(lambda v: v[0], entries), span.matrix[0], lo[0], hi[0])
    if len(span.matrix) == 1:
        return jax.vmap(one, (0, None, 0, 0))(entries, span.matrix[0], lo, hi)
    return jax.vmap(one)(entries, span.matrix, lo, hi)
