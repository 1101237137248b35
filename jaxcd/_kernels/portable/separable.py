"""A diagonal Hessian, under which each block is a problem of its own. Projections are such."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, largest
from jaxcd._core.status import Status
from jaxcd._kernels.portable.general import Found, is_same, minimise_general
from jaxcd._kernels.portable.model import fits_dense
from jaxcd._kernels.portable.section import Section, balance
from jaxcd._kernels.task import Task
from jaxcd._linalg.blockwise import join
from jaxcd._linalg.sparse_input import Compressed
from jaxcd._objectives.form import Form
from jaxcd._sets.box import box_step, clip
from jaxcd._sets.domain import Domain, Group, Span


def each_block(
    function: Callable[..., Any], domain: Domain, span: Span, entries: Any, rows: Any
) -> Any:
    """Map `function(block, entries, rows)` over a group, given trees of vectors over the domain.

    A group without rows is taken as one block.
    """
    group = span.group
    weighted = (domain.weight, domain.kink) if group.k == 0 else (None, None)
    price = domain.price if group.is_polyhedral else None
    entries = jax.tree.map(span.entries, (domain.lower, domain.upper, *weighted, entries))
    rows = jax.tree.map(span.rows, (domain.lo, domain.hi, price, rows))
    shape = Group(1, group.n * group.m, 0, 0) if group.k == 0 else group._replace(n=1)

    def one(matrix: Any, entries: Any, rows: Any) -> Any:
        (lower, upper, weight, kink, own), (lo, hi, price, own_rows) = entries, rows
        block = Domain(lower, upper, lo, hi, (matrix,), (shape,), weight, kink, price)
        return function(block, own, own_rows)

    if group.k == 0:
        matrix = jnp.zeros((1, 0, shape.m), domain.lower.dtype)
        return one(matrix, *jax.tree.map(lambda v: join([v]), (entries, rows)))
    if group.n == 1:
        return one(span.matrix, *jax.tree.map(lambda v: v[0], (entries, rows)))
    if isinstance(span.matrix, Compressed) or len(span.matrix) == 1:
        return jax.vmap(partial(one, span.matrix))(entries, rows)
    return jax.vmap(one)(span.matrix[:, None], entries, rows)


def minimise_separable(task: Task, wanted: Array) -> Found:
    """Solve a task whose form is diagonal, if that is `wanted`."""

    def one(block: Domain, entries: tuple[Array, ...], _: None) -> Found:
        h, q, start = entries
        own = task._replace(form=Form(h, q), domain=block, start=start)
        if block.is_polyhedral:
            return minimise_general(own, fits_dense(own.form, block), wanted)
        return _on_section(own) if block.has_rows else _on_box(own)

    entries = task.form.matrix, task.form.q, task.start
    parts = [each_block(one, task.domain, span, entries, None) for span in task.domain.spans()]
    x, bound, row, statuses, iterations = (join(field) for field in zip(*parts, strict=True))
    # A ray in one block counts only if every other block has a point.
    status = jnp.max(jnp.where(statuses == Status.UNBOUNDED.value, 0, statuses))
    endless = jnp.any(statuses == Status.UNBOUNDED.value) & jnp.all(jnp.isfinite(x))
    status = jnp.where(endless, Status.UNBOUNDED.value, status)
    return Found(x, bound, row, status, jnp.max(iterations))


def simple_step(domain: Domain, q: Array, h: Array) -> tuple[Array, Array]:
    """The minimiser over boxes and sections for a positive `h`, and the multipliers of the rows."""

    def one(block: Domain, entries: tuple[Array, Array], _: Any) -> tuple[Array, Array]:
        (h, q), limits = entries, (block.lower, block.upper)
        zero = jnp.zeros_like(q)
        if not block.has_rows:
            return box_step(h, q, zero, *limits, block.weight, block.kink)[0], block.lo
        x, _, t = balance(Section(1 / h, *limits, block.matrices[0][0, 0], block.hi[0]), q, zero)
        return x, t[None]

    x, row = zip(*(each_block(one, domain, s, (h, q), None) for s in domain.spans()), strict=True)
    return join(x), join(row)


def _on_box(task: Task) -> Found:
    (h, q), box = (task.form.matrix, task.form.q), task.domain
    limits, zero = (box.lower, box.upper), jnp.zeros_like(q)
    weight = zero if box.weight is None else box.weight
    inside = clip(task.start, *limits)
    kink = inside if box.kink is None else jnp.where(weight > 0, clip(box.kink, *limits), inside)

    def downhill(x: Array) -> Array:
        """Where the slope at `x` leads, without curvature to stop it."""
        slope = q + jnp.where(h == 0, 0, h * x)
        return jnp.where(slope < -weight, box.upper, jnp.where(slope > weight, box.lower, kink))

    x, _, bound = box_step(h, q, zero, *limits, box.weight, box.kink)
    flat = downhill(kink)
    x, bound = jnp.where(h > 0, x, flat), jnp.where(h > 0, bound, -(q + h * flat))
    status = jnp.where(jnp.any(h > 0, where=jnp.isinf(x)), Status.NONFINITE.value, jnp.int32(0))
    status = jnp.where(jnp.any(h <= 0, where=jnp.isinf(x)), Status.UNBOUNDED.value, status)
    idle = (task.max_steps == 0) & ~is_same(inside, x)
    status = jnp.where(idle, Status.MAX_STEPS.value, status)
    solved = status == Status.CONVERGED.value
    x, bound = jnp.where(solved, x, inside), jnp.where(solved, bound, 0)
    return Found(x, bound, box.lo, status, jnp.int32(0))


def _on_section(task: Task) -> Found:
    """An entry without curvature is given so little, around its start, that rounding hides it."""
    (h, q), block, start = (task.form.matrix, task.form.q), task.domain, task.start
    a, s, unit = block.matrices[0][0, 0], block.hi[0], eps(q)
    section, flat = Section(1 / h, block.lower, block.upper, a, s), h <= 0
    least, most = section.reach()
    cost = -divide(q, a)
    floor, ceiling = (
        jnp.max(jnp.where(flat & jnp.isinf(end), sign * cost, -jnp.inf))
        for end, sign in ((most, 1), (least, -1))
    )
    loose = flat & (a == 0) & (q != 0) & jnp.isinf(jnp.where(q > 0, block.lower, block.upper))
    endless = (floor + ceiling > 8 * unit * jnp.abs(floor)) | jnp.any(loose)

    extent = jnp.abs(s) + largest(a * start)
    slight = unit**2 * divide(largest(cost), extent, largest(cost))
    slight = jnp.where(a == 0, unit**2 * jnp.abs(q), slight * a * a)
    metric = jnp.where(flat, jnp.where(slight > 0, slight, unit**2), h)
    centred = jnp.where(flat, q + (h - metric) * start, q)
    idle = endless | (task.max_steps == 0)
    metric, centred = jnp.where(idle, 1, metric), jnp.where(idle, -start, centred)
    x, shifted, t = balance(section._replace(inverse=1 / metric), centred, start)
    held = (x <= block.lower) | (x >= block.upper)
    bound = jnp.where(held & ~idle, -(shifted + metric * x), 0)
    bound = jnp.where(x > block.lower, jnp.maximum(bound, 0), bound)
    bound = jnp.where(x < block.upper, jnp.minimum(bound, 0), bound)

    t = jnp.where(idle, 0, t)
    terms = jnp.abs(q) + jnp.abs(h * x) + jnp.abs(t * a)
    solved = jnp.all(jnp.abs(q + h * x + t * a + bound) <= 8 * unit * terms, where=flat | idle)
    on_plane = jnp.abs(jnp.sum(a * x) - s) <= 64 * unit * jnp.sum(jnp.abs(a * x))
    failure = jnp.where(task.max_steps == 0, Status.MAX_STEPS.value, jnp.int32(Status.STALLED))
    status = jnp.where(solved & on_plane, Status.CONVERGED.value, failure)
    status = jnp.where(endless & (task.max_steps > 0), Status.UNBOUNDED.value, status)
    status = jnp.where(section.is_empty(), Status.INFEASIBLE.value, status)
    x = jnp.where(on_plane & ~section.is_empty(), x, jnp.nan)
    return Found(x, bound, t[None], status, jnp.int32(0))
