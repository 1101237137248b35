"""Scaled steps and projections with derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxcd._core.numerics import times
from jaxcd._derivatives.implicit import Optimum, Pair, no_tangent, tangents, with_rule
from jaxcd._kernels.portable.face_old import solve_on_face
from jaxcd._kernels.portable.step import Step, scaled_step
from jaxcd._sets.domain import Active, Domain
from jaxcd._sets.face import Face


def _step(domain: Domain, x: Array, g: Array, metric: Array) -> Step:
    step = scaled_step(domain, x, g, metric)
    sound = ~domain.has_crossed_limits()
    return step._replace(feasible=step.feasible & sound, solved=step.solved & sound)


def _model(data: tuple[Array, Array, Array], y: Array) -> Array:
    x, g, metric = data
    return jnp.sum((y - x) * (g + times(metric, y - x) / 2))


def _solve(data: Any, domain: Domain, y: Array, active: Active, rhs: Pair) -> Pair:
    metric = data[2]
    if metric.ndim == 2:
        return solve_on_face(domain, active, metric, jnp.diagonal(metric), rhs)
    scale = jax.lax.rsqrt(metric)
    face = Face.of(domain, active, scale)
    shift = face.lift(rhs[1])
    dx = jnp.where(face.free, scale * (shift + face.tangent(scale * rhs[0])), rhs[0])
    return dx, jnp.where(face.rows, face.coefficients(scale * rhs[0] - shift), rhs[1])


def _step_jvp(primals: tuple[Any, ...], moves: tuple[Any, ...]) -> tuple[Step, Step]:
    step = differentiable_step(*primals)
    optimum = Optimum(step.y, jnp.zeros((), step.y.dtype), step.bound, step.row)
    ok = step.solved & jnp.all(jnp.isfinite(step.y)) & primals[0].is_well_formed()
    move = tangents(_model, _solve, (primals[1:], primals[0]), (moves[1:], moves[0]), optimum, ok)
    dd = move.x if isinstance(moves[1], SymbolicZero) else move.x - moves[1]
    return step, Step(move.x, dd, move.bound, move.row, *no_tangent(step[4:]))


differentiable_step = with_rule(_step, _step_jvp)
"""`scaled_step`, differentiable in all its arguments."""
