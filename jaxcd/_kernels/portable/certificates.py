"""Proofs that a problem has no minimiser, checked term by term against the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import eps, finite_part, largest, matmul
from jaxcd._kernels.optimality import ROUNDINGS
from jaxcd._kernels.portable.limits import Limits
from jaxcd._kernels.portable.model import Model


class Problem(NamedTuple):
    """A task in balanced units. `b` is the target of the rows of `model.A`."""

    model: Model
    limits: Limits
    q: Array
    b: Array


def main_part(v: Array) -> Array:
    """A candidate for a certificate, at unit size and without the noise in its zeros."""
    v = v / largest(v)
    return jnp.where(jnp.abs(v) > eps(v) ** 0.7, v, 0)


def leftover(model: Model, v: Array) -> Array:
    """`C'v`, with zeros where the rows cancel to rounding."""
    total = model.C.tdot(v)
    return jnp.where(jnp.abs(total) <= 32 * eps(v) * model.C.abs_tdot(jnp.abs(v)), 0, total)


def proves_empty(problem: Problem, x: Array, v: Array) -> Array:
    """Whether the rows, summed with the weights `v`, contradict the bounds by more than rounding."""
    model, (low, high, _), n = problem.model, problem.limits.corners, len(x)
    v = main_part(jnp.where(jnp.isfinite(jnp.where(v > 0, high[n:], low[n:])), v, 0))
    weights = jnp.concatenate([-leftover(model, v), v])
    # On the set, 0 = weights' values(x) is at most the sum of these.
    terms = jnp.where(weights == 0, 0, weights * jnp.where(weights > 0, high, low))
    rounding = jnp.sum(jnp.abs(terms) + jnp.abs(weights) * model.value_terms(x))
    return jnp.sum(terms) < -ROUNDINGS * eps(x) * rounding


def proves_endless(problem: Problem, d: Array) -> Array:
    """Whether the set has no end along `d`, and the objective falls there without bending up."""
    model, limits, d = problem.model, problem.limits, main_part(d)
    unit, size = ROUNDINGS * eps(d), jnp.abs(d)
    w, terms = model.values(d), model.value_terms(d)
    w = jnp.where(jnp.abs(w) <= 2 * unit * terms, 0, w)
    ahead = jnp.where(w > 0, limits.corners.high, limits.corners.low)
    bend, bend_terms = model.direct(d), model.direct_terms(d)
    fit = model.A.dot(d)
    flat = jnp.all(jnp.abs(bend) <= unit * bend_terms)
    flat &= jnp.all((jnp.abs(fit) <= unit * model.A.abs_dot(size)) | (model.weights == 0))
    kinks = finite_part(jnp.where(w > 0, limits.right * w, limits.left * w))
    slope = matmul(problem.q, d) + jnp.sum(kinks)
    falls = slope < -8 * unit * (matmul(jnp.abs(problem.q), size) + jnp.sum(jnp.abs(kinks)))
    curvature = matmul(d, bend) + matmul(model.weights * fit, fit)
    concave = curvature < -(eps(d) ** 0.5) * matmul(size, bend_terms)
    return jnp.all((w == 0) | jnp.isinf(ahead)) & ((flat & falls) | concave)


def hides_a_slope(problem: Problem, x: Array) -> Array:
    """Whether `x` is so far along a flat direction that rounding hides the slope that led there."""
    model, size, unit = problem.model, jnp.abs(x), eps(x)
    if model.P is None:
        return jnp.bool_(False)
    terms, gain = matmul(size, model.direct_terms(x)), -matmul(problem.q, x)
    flat = jnp.abs(matmul(x, model.direct(x))) <= 2 * unit * terms
    return flat & (gain > 64 * unit * matmul(jnp.abs(problem.q), size)) & (gain < 64 * unit * terms)
