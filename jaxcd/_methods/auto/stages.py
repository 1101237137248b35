"""The ways in which Auto minimises a quadratic model, and which suit which problem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._methods.auto.conjugate import Proposal, Task, conjugate_search
from jaxcd._methods.base import Setting
from jaxcd._methods.scalings import curvature_floor
from jaxcd._numerics import DENSE_LIMIT, eps, finite_part, largest, probes
from jaxcd._objectives.base import Operator, Point
from jaxcd._sets.step import model_terms, scaled_step

_TINY = 6
"""With this few variables, a dense solve is the fastest."""

_SPARSE_AS_DENSE = 256
"""A sparse objective's Hessian is only ever formed up to this size, or beside dense rows."""


class Request(NamedTuple):
    """What a stage is told."""

    setting: Setting
    point: Point
    goal: Array
    damping: Array
    forcing: Array
    age: Array


Stage = Callable[[Request], Proposal]


def choose_stages(setting: Setting) -> list[Stage]:
    """The stages to try in turn, from the cheapest to the most robust."""
    domain, model, size = setting.domain, setting.model, setting.variables.size
    rows = len(domain.lo)
    fits = size <= DENSE_LIMIT and (rows <= DENSE_LIMIT or len(domain.groups) == 1)
    widest = max((group.m for group in domain.groups if group.is_polyhedral), default=0)
    if fits and (size <= _TINY or 4 * widest >= size or (widest and size <= 128)):
        return [dense_stage]
    if fits and (size <= _SPARSE_AS_DENSE or not model.is_sparse):
        return [conjugate_stage, dense_stage]
    return [conjugate_stage]


def conjugate_stage(request: Request) -> Proposal:
    """Projected conjugate gradients, which need only products with the Hessian."""
    setting, point = request.setting, request.setting.nudged(request.point)
    product = setting.model.hessian(point)
    diagonal = setting.model.diagonal(point)
    if diagonal is None:
        # A problem that is still unsolved after several steps earns a finer estimate.
        diagonal = estimate_diagonal(product, point.x, jnp.where(request.age < 8, 1, 6))
    task = make_task(request, diagonal)
    budget = jnp.minimum(2 * len(point.x) + 50, 20_000)
    if not setting.model.is_quadratic:
        return conjugate_search(
            task, lambda v: finite_part(product(v)) + request.damping * v, budget
        )
    return conjugate_search(task, product, budget)


def dense_stage(request: Request) -> Proposal:
    """An active-set solve on the dense Hessian, shifted just enough to be positive definite."""
    setting, point = request.setting, request.point
    hessian = finite_part(setting.model.dense_hessian(request.setting.nudged(request.point)))
    scale = make_task(request, jnp.diagonal(hessian)).diagonal

    def shifted(shift: Array) -> Array:
        return hessian + jnp.diag(shift * scale + request.damping)

    def raise_shift(state: tuple[Array, Array]) -> tuple[Array, Array]:
        definite = jnp.all(jnp.isfinite(jnp.linalg.cholesky(shifted(state[0] / 2))))
        return jnp.where(definite, state[0], 10 * state[0]), ~definite & (state[0] < 1e20)

    least = jnp.asarray(eps(scale) ** 0.75, scale.dtype)
    shift, _ = lax.while_loop(lambda state: state[1], raise_shift, (least, jnp.bool_(True)))

    def attempt(state: tuple[Array, Proposal]) -> tuple[Array, Proposal]:
        metric = shifted(state[0])
        step = scaled_step(setting.domain, point.x, point.grad, metric)
        norm, gap = model_terms(setting.domain, point.x, metric, step)
        y = jnp.where(step.solved, step.y, jnp.nan)
        return 1000 * state[0], Proposal(y, step.d, -norm - gap, step.solved | (state[0] > 1))

    start = Proposal(point.x, point.x, shift, jnp.bool_(False))
    return lax.while_loop(lambda state: ~state[1].finished, attempt, (shift, start))[1]


def make_task(request: Request, diagonal: Array) -> Task:
    """The model at the current point, with a safe version of the Hessian's diagonal."""
    setting, point = request.setting, request.point
    diagonal = jnp.abs(finite_part(diagonal)) + request.damping
    diagonal = curvature_floor(diagonal, point.grad, point.x, 1.0)
    forcing = 0.0 if setting.model.is_quadratic else request.forcing
    return Task(setting.domain, point.x, point.grad, diagonal, request.goal / 4, forcing)


def estimate_diagonal(product: Operator, x: Array, turns: Array | int) -> Array:
    """A diagonal that balances the rows of the Hessian, from products with random vectors."""

    def balance(turn: Array, diagonal: Array) -> Array:
        root = jnp.sqrt(diagonal)
        responses = jax.vmap(product)(probes(8, len(x), x.dtype, turn) / root[None])
        peak = largest(finite_part(responses), axis=0) / root
        return jnp.where(peak > 0, diagonal * peak, diagonal)

    return lax.fori_loop(0, turns, balance, jnp.ones_like(x))
