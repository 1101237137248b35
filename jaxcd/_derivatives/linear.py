"""The linear system of a derivative, for a Hessian that is a `Form` or only a product."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import per_device
from jaxcd._core.numerics import DENSE_LIMIT, divide, eps, finite_part, largest, select
from jaxcd._kernels import FaceSystem, solve_on_face
from jaxcd._objectives.base import Objective, Operator, estimate_diagonal
from jaxcd._objectives.form import Form

Pair = tuple[Array, Array]

FaceSolver = Callable[[Any, Array, FaceSystem], Pair]
"""Solves a system that lacks its form, with the Hessian that these data have at this point."""

DIRECT_LIMIT = 512
"""Up to this many variables, the Hessian of a plain function is formed and factorised."""


def solve_form(system: FaceSystem) -> Pair:
    """`solve_on_face`, in closed form where it is one division."""
    if system.domain.has_rows or not system.form.is_diagonal:
        return solve_on_face(system)
    diagonal = system.form.matrix + (0 if system.shift is None else system.shift)
    return jnp.where(system.free, system.force / diagonal, 0), system.change


def solve_objective(objective: Objective, x: Array, system: FaceSystem) -> Pair:
    """The `FaceSolver` of any objective."""
    form = objective._hessian(x)
    if form is not None:
        return solve_form(system._replace(form=form))
    if len(x) <= DIRECT_LIMIT:
        return _directly(objective, x, system)
    found = per_device(_from_products)(objective, x, system)
    return found if len(x) > DENSE_LIMIT else _rescued(found, objective, x, system)


def _directly(objective: Objective, x: Array, system: FaceSystem) -> Pair:
    model = objective._model()
    # Curvature on a bound may be anything.
    free = system.free[:, None] & system.free[None, :]
    hessian = jnp.where(free, model.dense_hessian(model.evaluate(x)), 0)
    return solve_on_face(system._replace(form=Form(hessian)))


@jax.custom_batching.sequential_vmap
def _rescued(found: Pair, *problem: Any) -> Pair:
    """Factorise after all if the iteration failed. A batch holds one such matrix at a time."""
    return lax.cond(jnp.any(jnp.isnan(found[0])), lambda: _directly(*problem), lambda: found)


def _from_products(objective: Objective, x: Array, system: FaceSystem) -> Pair:
    model = objective._model()
    whole = model.hessian(model.evaluate(x))

    def product(v: Array) -> Array:
        return jnp.where(system.free, whole(jnp.where(system.free, v, 0)), 0)

    diagonal = estimate_diagonal(product, x)
    limit = (len(x) + 50) * (20 if len(x) > DENSE_LIMIT else 1)
    return _conjugate_gradients(product, system._replace(form=Form(diagonal)), limit)


class _State(NamedTuple):
    solution: Pair
    left: Array  # of the force
    direction: Pair
    size: Array  # of `left`, in the metric of the preconditioner
    turns: Array
    going: Array


def _conjugate_gradients(product: Operator, system: FaceSystem, limit: int) -> Pair:
    """The preconditioner is `system` itself, so every direction keeps the equations of the rows."""
    domain, free, unit = system.domain, system.free, eps(system.force)
    shift = 0 if system.shift is None else system.shift
    scale = lax.rsqrt(system.form.matrix + shift)
    hard = True if system.softness is None else system.softness == 0

    def response(dx: Array, drow: Array) -> Array:
        return jnp.where(free, product(dx) + shift * dx + domain.normals(drow), 0)

    def iterate(state: _State) -> _State:
        dx, drow = solve_form(system._replace(force=state.left, change=0 * system.change))
        # What the rows take up leaves the residual at once, or its rounding would be solved for.
        taken = jnp.where(hard, drow, 0)
        left = state.left - jnp.where(free, domain.normals(taken), 0)
        size = jnp.sum(dx * left)
        ratio = divide(size, state.size)
        direction = jax.tree.map(lambda z, p: z + ratio * p, (dx, drow - taken), state.direction)
        bend = response(*direction)
        curvature = jnp.sum(direction[0] * bend)
        going = (largest(scale * left) > 4 * unit * load) & (curvature > 0)
        length = jnp.where(going, size / curvature, 0)
        solution = state.solution[0], state.solution[1] + taken
        solution = jax.tree.map(lambda u, p: u + length * p, solution, direction)
        turns = state.turns + 1
        return _State(
            solution, left - length * bend, direction, size, turns, going & (turns < limit)
        )

    force = jnp.where(free, system.force, 0)
    first = solve_form(system._replace(force=0 * force))
    left, still = force - response(*first), jax.tree.map(jnp.zeros_like, first)
    load = largest(scale * (jnp.abs(force) + jnp.abs(left) + jnp.abs(product(first[0]))))
    start = _State(first, left, still, 0 * load, jnp.int32(0), jnp.bool_(True))
    solution = lax.while_loop(lambda state: state.going, iterate, start).solution
    solved = largest(scale * (force - response(*solution))) <= unit**0.5 * finite_part(load)
    return select(solved, solution, jax.tree.map(lambda v: v + jnp.nan, still))
