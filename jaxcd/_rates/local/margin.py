"""The margin of strict complementarity.

Let `s` be the sum of the outward normals of the active inequalities, each times a weight. There
are multipliers of at least `t` times the weights exactly when no feasible direction `d` has
`(g + t s)'d < 0`. So the margin is the least of `g'd / -s'd` over those directions. Dinkelbach's
iteration finds it in a few projections, whether or not the rows are dependent.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest
from jaxcd._kernels.step import step_within
from jaxcd._rates.local.site import Site
from jaxcd._sets.domain import Active

_MOST_PROJECTIONS = 50


class Margin(NamedTuple):
    """The largest `t`, and signed multipliers that reach it."""

    value: Array
    bound: Array
    row: Array


def normal_part(site: Site, g: Array) -> Array:
    """The part of a gradient that the active constraints can balance."""
    return g - site.face.tangent(site.scale * g) / site.scale


def outward(on: Active, entry_weights: Array, row_weights: Array) -> tuple[Array, Array]:
    """The weights of the active inequalities, with the signs of their multipliers."""
    lower, upper, lo, hi = (side.astype(entry_weights.dtype) for side in on)
    return (upper - lower) * entry_weights, (hi - lo) * row_weights


def margin(site: Site, g: Array, entry_weights: Array, row_weights: Array) -> Margin:
    """The margin for the part of the gradient `g` that is normal to the face."""
    domain, on, scale, g = site.domain, site.active, site.scale, normal_part(site, g)
    bounds, rows = outward(on, entry_weights, row_weights)
    if not domain.has_rows:
        return Margin(jnp.min(divide(-g, bounds, jnp.inf)), -g, rows)

    cone, s = domain.cone(on), bounds + domain.normals(rows)
    s_terms = jnp.abs(bounds) + domain.absolute().normals(jnp.abs(rows))

    def improve(state: tuple[Array, Margin, Array]) -> tuple[Array, Margin, Array]:
        count, (t, _, _), _ = state
        # The first direction is that for an infinite t. If there is none, any t will do.
        first = count == 0
        pull = jnp.where(jnp.isfinite(t), t, divide(largest(scale * g), largest(scale * s_terms)))
        own, pull = jnp.where(first, 0, g), jnp.where(first, 1, pull)
        step = step_within(cone, own + pull * s, scale**-2)
        terms = domain.block_max(scale * (jnp.abs(own) + jnp.abs(pull) * s_terms))
        moved = domain.block_max(step.d / scale) > 64 * eps(g) * terms
        d = jnp.where(moved, step.d, 0)
        leaving = -jnp.sum(s * d)
        ratio = jnp.where(leaving > 0, divide(jnp.sum(g * d), leaving), jnp.inf)
        value = jnp.where(step.solved, jnp.minimum(t, ratio), jnp.nan)
        found = Margin(value, step.bound + pull * bounds, step.row + pull * rows)
        return count + 1, found, step.solved & (first | (ratio < t))

    start = (jnp.int32(0), Margin(jnp.full((), jnp.inf, g.dtype), bounds, rows), jnp.bool_(True))
    _, found, going = lax.while_loop(lambda s: s[2] & (s[0] < _MOST_PROJECTIONS), improve, start)
    return found._replace(value=jnp.where(going, jnp.nan, found.value))
