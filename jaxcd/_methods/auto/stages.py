"""The ways in which Auto minimises a quadratic model."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import (
    divide,
    eps,
    finite_part,
    largest,
    matmul,
    probes,
    when,
)
from jaxcd._kernels.portable.step import model_terms, scaled_step
from jaxcd._linalg.dense import Dense
from jaxcd._linalg.factors import cholesky
from jaxcd._linalg.sparse import Sparse
from jaxcd._methods.auto.conjugate import conjugate_search
from jaxcd._methods.auto.dual import dual_search
from jaxcd._methods.auto.gram import Gram
from jaxcd._methods.auto.relaxed import relaxed_search
from jaxcd._methods.auto.small import pivot_search
from jaxcd._methods.auto.task import Proposal, Task
from jaxcd._methods.base import Setting
from jaxcd._methods.scalings import curvature_floor
from jaxcd._objectives.base import Operator, Point
from jaxcd._objectives.linear_model import RowModel
from jaxcd._objectives.quadratic import QuadraticModel


class Request(NamedTuple):
    """What a stage is told."""

    setting: Setting
    gram: Gram | None
    point: Point
    goal: Array
    damping: Array
    forcing: Array
    rough: Array  # whether to use the cheap version of the stage, if it has one
    age: Array  # the steps that this stage has taken


Stage = Callable[[Request], Proposal]


def conjugate_stage(request: Request, estimate: bool = False) -> Proposal:
    """Projected conjugate gradients, which need only products with the Hessian."""
    setting, point = request.setting, request.setting.nudged(request.point)
    model, size = setting.model, len(point.x)
    rough = request.rough if setting.rough is not None else False
    if setting.rough is None:
        product, diagonal = model.hessian(point), model.diagonal(point)
    else:
        cheap, diagonal = _rough_curvature(request, point)
        diagonal = lax.cond(rough, lambda: diagonal, lambda: model.diagonal(point))

        def product(v: Array) -> Array:
            return lax.cond(rough, cheap, lambda v: model.hessian(point)(v), v)

    budget = jnp.int32(min(2 * size + 50, 20_000))
    if diagonal is None:
        g = divide(point.grad, largest(point.grad))
        diagonal = jnp.full_like(g, divide(largest(finite_part(product(g))), largest(g)))
        if estimate:
            budget = jnp.where(request.rough, 200, budget)
            diagonal = lax.cond(
                request.rough, lambda: diagonal, lambda: estimate_diagonal(product, point.x, 6)
            )
    task = make_task(request, diagonal)
    task = task._replace(forcing=jnp.maximum(task.forcing, jnp.where(rough, 3e-6, 0)))
    if model.is_quadratic:
        return conjugate_search(task, product, budget, rough)
    damping = request.damping
    return conjugate_search(task, lambda v: finite_part(product(v)) + damping * v, budget, rough)


def blind_stage(request: Request) -> Proposal:
    """For a plain function too large for a dense solve: if need be, estimate its diagonal."""
    return conjugate_stage(request, estimate=True)


def pivot_stage(request: Request) -> Proposal:
    """Pivots on a CPU, and conjugate gradients, which are wide and parallel, on an accelerator."""
    hessian = _dense_hessian(request)
    task = make_task(request, hessian.ravel()[:: len(hessian) + 1])
    if not request.setting.model.is_quadratic:
        hessian += request.damping * jnp.eye(len(hessian), dtype=hessian.dtype)

    def wide(task: Task, hessian: Array) -> Proposal:
        return conjugate_search(task, lambda v: matmul(hessian, v), 2 * len(hessian) + 50)

    return lax.platform_dependent(task, hessian, cpu=pivot_search, default=wide)


def relaxed_stage(request: Request) -> Proposal:
    """Over-relaxed sweeps on a large sparse quadratic, one colour at a time."""
    model, red = request.setting.model, colours(request.setting)
    assert isinstance(model, QuadraticModel)
    assert isinstance(model.Q, Sparse)
    assert red is not None
    return relaxed_search(make_task(request, model.Q.diagonal()), model.Q, red)


def dual_stage(request: Request) -> Proposal:
    """Newton's method on the dual of a linear model with far fewer rows than variables."""
    model, point = request.setting.model, request.point
    assert isinstance(model, RowModel)
    assert isinstance(model.A, Dense)
    root = jnp.sqrt(jnp.abs(model.curvatures(point.cache, model.data)))
    diagonal = model.diagonal(point)
    assert diagonal is not None
    task = make_task(request, diagonal)
    fresh = (request.age == 0) | (not model.is_quadratic)
    return dual_search(task, model.A.by_column, root, model.ridge + request.damping, fresh)


def dense_stage(request: Request) -> Proposal:
    """An active-set solve on the dense Hessian, shifted just enough to be positive definite."""
    setting, point = request.setting, request.point
    hessian = _dense_hessian(request)
    scale = make_task(request, jnp.diagonal(hessian)).diagonal
    least = eps(scale) ** 0.75

    def attempt(state: tuple[Array, Proposal]) -> tuple[Array, Proposal]:
        shift = state[0]
        metric = hessian + jnp.diag(shift * scale + request.damping)
        metric = when(shift > 1000 * least, lambda M: M + _across_face(request, hessian), metric)
        lesser = metric - jnp.diag(shift * scale / 2)
        definite = jnp.isfinite(cholesky(lesser)[-1, -1])
        # A NaN gradient makes the solver return at once.
        g = jnp.where(definite, point.grad, jnp.nan)
        step = scaled_step(setting.domain, point.x, g, metric)
        norm, gap = model_terms(setting.domain, point.x, metric, step)
        solved = step.solved & definite
        y = jnp.where(solved, step.y, jnp.nan)
        proposal = Proposal(y, step.d, -norm - gap, solved | (shift > 1e20))
        return jnp.where(definite, 1000 * shift, 4 * shift), proposal

    shift = jnp.asarray(least, scale.dtype)
    start = Proposal(point.x, point.x, shift, jnp.bool_(False))
    return lax.while_loop(lambda state: ~state[1].finished, attempt, (shift, start))[1]


def make_task(request: Request, diagonal: Array) -> Task:
    """The model at the current point, with a safe version of the Hessian's diagonal."""
    setting, point = request.setting, request.point
    diagonal = jnp.abs(finite_part(diagonal)) + request.damping
    diagonal = curvature_floor(diagonal, point.grad, point.x, 1.0)
    forcing = jnp.zeros_like(request.forcing) if setting.model.is_quadratic else request.forcing
    return Task(setting.domain, point.x, point.grad, diagonal, request.goal / 2, forcing)


def estimate_diagonal(product: Operator, x: Array, turns: int) -> Array:
    """A diagonal that balances the rows of the Hessian, from products with random vectors."""

    def balance(turn: Array, diagonal: Array) -> Array:
        root = jnp.sqrt(diagonal)
        responses = jax.vmap(product)(probes(8, len(x), x.dtype, turn) / root[None])
        peak = largest(finite_part(responses), axis=0) / root
        return jnp.where(peak > 0, diagonal * peak, diagonal)

    return lax.fori_loop(0, turns, balance, jnp.ones_like(x))


def _rough_curvature(request: Request, point: Point) -> tuple[Operator, Array | None]:
    model, gram = request.setting.rough, request.gram
    assert model is not None
    if gram is None or not isinstance(model, RowModel):
        return model.hessian(point), model.diagonal(point)
    branches = (lambda v: gram.matrix.dot(v) + model.ridge * v), model.hessian(point)
    return lambda v: lax.cond(gram.formed, *branches, v), gram.diagonal


def _dense_hessian(request: Request) -> Array:
    setting = request.setting
    hessian = setting.model.dense_hessian(setting.nudged(request.point))
    return hessian if setting.model.is_quadratic else finite_part(hessian)


def _across_face(request: Request, hessian: Array) -> Array:
    """Curvature across the equations and the binding bounds, to outweigh what is negative there."""
    domain, point = request.setting.domain, request.point
    on, weight = domain.active(point.x), 100 * largest(hessian)
    alone = domain.each(lambda span: jnp.full(span.group[:2], span.group.k == 0))
    binding = alone & ((on.lower & (point.grad > 0)) | (on.upper & (point.grad < 0)))
    rows = jnp.where((domain.lo == domain.hi)[:, None], domain.dense_rows(), 0)
    rows = divide(rows, largest(rows, axis=1, keepdims=True))
    return jnp.diag(jnp.where(binding, weight, 0)) + weight * matmul(rows.T, rows)


def colours(setting: Setting) -> Array | None:
    """Which entries are red, for a sparse quadratic in a box that has two colours."""
    model = setting.model
    if not isinstance(model, QuadraticModel) or setting.domain.has_rows:
        return None
    return model.Q.data.red if isinstance(model.Q, Sparse) else None
