"""Proofs that a problem has no minimiser, checked term by term against the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import divide, eps, finite_part, largest, matmul
from jaxcd._kernels.optimality import ROUNDINGS
from jaxcd._kernels.portable.limits import Limits
from jaxcd._kernels.portable.model import Model


class Problem(NamedTuple):
    """A task in balanced units. `b` is the target of the rows of `model.A`."""

    model: Model
    limits: Limits
    q: Array
    b: Array


def main_part(v: Array, number: Array) -> Array:
    """A candidate for a certificate, at unit size and without the noise in its zeros.

    A small entry may be noise or not. Rounds, counted by `number`, try both in turn.
    """
    v = v / largest(v)
    return jnp.where(jnp.abs(v) > jnp.where(number % 3 == 0, eps(v), eps(v) ** 0.7), v, 0)


def leftover(model: Model, v: Array) -> Array:
    """`C'v`, with zeros where the rows cancel to rounding."""
    total = model.C.tdot(v)
    return jnp.where(jnp.abs(total) <= 32 * eps(v) * model.C.abs_tdot(jnp.abs(v)), 0, total)


def proves_empty(problem: Problem, x: Array, v: Array, number: Array) -> Array:
    """Whether the rows, summed with weights `v`, contradict the bounds beyond rounding."""
    model, (low, high, _), n = problem.model, problem.limits.corners, len(x)
    v = main_part(jnp.where(jnp.isfinite(jnp.where(v > 0, high[n:], low[n:])), v, 0), number)
    weights = jnp.concatenate([-leftover(model, v), v])
    # On the set, 0 = weights' values(x) is at most the sum of these.
    terms = jnp.where(weights == 0, 0, weights * jnp.where(weights > 0, high, low))
    rounding = jnp.sum(jnp.abs(terms) + jnp.abs(weights) * model.value_terms(x))
    return jnp.sum(terms) < -ROUNDINGS * eps(x) * rounding


def proves_endless(problem: Problem, d: Array, number: Array) -> tuple[Array, Array]:
    """Whether the set has no end along `d`, and the objective falls there without bending up.

    Also whether that is nearly so, and a cleaner `d` might prove it.
    """
    model, limits, d = problem.model, problem.limits, main_part(d, number)
    unit, loose, size = ROUNDINGS * eps(d), eps(d) ** 0.3, jnp.abs(d)
    w, terms = model.values(d), model.value_terms(d)
    w = jnp.where(jnp.abs(w) <= 4 * unit * terms, 0, w)
    ahead = jnp.where(w > 0, limits.corners.high, limits.corners.low)
    blocked = largest(jnp.where(jnp.isinf(ahead), 0, w))
    bend, bend_terms, fit = model.direct(d), model.direct_terms(d), model.A.dot(d)
    misfit = jnp.where(model.weights == 0, 0, divide(fit, model.A.abs_dot(size)))
    bent = jnp.maximum(largest(divide(bend, bend_terms)), largest(misfit))
    kinks = finite_part(jnp.where(w > 0, limits.right * w, limits.left * w))
    slope = matmul(problem.q, d) + jnp.sum(kinks)
    falls = slope < -8 * unit * (matmul(jnp.abs(problem.q), size) + jnp.sum(jnp.abs(kinks)))
    curvature = matmul(d, bend) + matmul(model.weights * fit, fit)
    concave = curvature < -(eps(d) ** 0.5) * (matmul(size, bend_terms) + 1)
    # An error in `d` shows in `bent`, but only its square does in the curvature.
    flat = (bent <= unit * min(len(d), 8)) & (
        matmul(d, bend) <= unit / 2 * matmul(size, bend_terms)
    )
    nearly = falls & (blocked <= loose) & (curvature <= unit) & (largest(misfit) <= loose)
    return (blocked == 0) & ((falls & flat) | concave), nearly


def hides_a_slope(model: Model, q: Array, x: Array) -> Array:
    """Whether `x` is so far along a flat direction that rounding hides the slope that led there."""
    size, unit = jnp.abs(x), eps(x)
    if model.P is None:  # the misfit is carried, so it takes the rounding of a rounding
        return (largest(x) > unit**-1.5) & (len(model.weights) > 0)
    terms, gain = matmul(size, model.direct_terms(x)), -matmul(q, x)
    flat = jnp.abs(matmul(x, model.direct(x))) <= 2 * unit * terms
    return flat & (gain > 64 * unit * matmul(jnp.abs(q), size)) & (gain < 64 * unit * terms)
