"""Refining an answer until each equation holds to its own rounding, for both operations.

Both take proximal steps, in which rows are slightly soft and moves slightly damped. That makes
every linear system definite. It changes the speed of the iteration, and not where it ends.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import eps, largest
from jaxcd._kernels.optimality import ROUNDINGS
from jaxcd._kernels.portable.model import Model

_FAST = 0.03
"""A round should cut an error to this share of the last."""


class Pace(NamedTuple):
    """The softness and the damping, and the errors that each left in the last round."""

    softness: Array
    damping: Array
    breach: Array
    drag: Array

    @classmethod
    def starting(cls, like: Array, softness: float, damping: float) -> "Pace":
        return cls(*(jnp.asarray(v, like.dtype) for v in (softness, damping, jnp.inf, jnp.inf)))

    def after(self, d: Array, dy: Array) -> "Pace":
        """With the errors of a round that moved the point by `d` and the multipliers by `dy`."""
        return self._replace(breach=self.softness * largest(dy), drag=self.damping * largest(d))

    def lags(self, before: "Pace") -> tuple[Array, Array]:
        """Whether the rows, and whether the gradient, gained too little."""
        return self.breach > _FAST * before.breach, self.drag > _FAST * before.drag

    def tightened(self, rows: Array, gradient: Array, factor: Any, x: Array, y: Array) -> "Pace":
        """Cut the softness, the damping or both.

        Noise in dependent rows moves `y` by `noise / softness` in each round. That sets the floor.
        """
        unit = eps(x)
        noise = jnp.minimum(4 * unit * largest(x), self.breach)
        floor = jnp.clip(noise / (largest(y) + unit**2), unit**3, 4 * unit)
        softness = jnp.clip(floor, self.softness / factor, self.softness)
        damping = jnp.maximum(self.damping / factor, unit**2)
        return self._replace(
            softness=jnp.where(rows, softness, self.softness),
            damping=jnp.where(gradient, damping, self.damping),
        )


def usual_softness(like: Array) -> float:
    """The level at which a round gains as many digits as its linear system keeps."""
    return 2 * eps(like) ** 0.5


def flushed(new: Array, old: Array, number: Array) -> Array:
    """`new`, with exact zeros in place of what looks like noise.

    An equation whose terms should all be 0 would never hold to its own rounding otherwise. An entry
    is noise if it is below the rounding of the largest, and is shrinking or lost in the last step.
    A true entry that is taken for noise comes back in the next step. So that it can stay, two
    of every four later rounds, counted by `number`, flush nothing.
    """
    size, step, own = largest(new), largest(new - old), jnp.abs(new)
    noise = (own <= 8 * eps(new) * size) & ((own <= step / 4) | (own <= 0.9 * jnp.abs(old)))
    noise |= (size <= step / 4) & (size * size <= 16 * eps(new) * step)
    return jnp.where(noise & ((number < 6) | (number & 2 == 0)), 0, new)


def carried_misfit(model: Model, x: Array, b: Any, misfit: Array, d: Array, number: Array) -> Array:
    """`weights (A x - b)` after a move by `d`, as a multiplier in its own right.

    Computed afresh, the misfit of a heavy row would be all rounding, and its force would hide the
    others. So it is updated, and only replaced where that has strayed beyond the row's rounding.
    """
    if not len(misfit):
        return misfit
    A, weights = model.A, model.weights
    fresh, carried = weights * (A.dot(x) - b), flushed(misfit + weights * A.dot(d), misfit, number)
    terms = jnp.abs(weights) * (A.abs_dot(jnp.abs(x)) + jnp.abs(b))
    return jnp.where(jnp.abs(carried - fresh) <= ROUNDINGS * eps(x) * terms, carried, fresh)


def allowance(terms: Array, calm: Array) -> Array:
    """The error that an equation may keep, after `calm` rounds that found little but rounding.

    It rises as refinement proves unable to do better, at last to the square of the rounding.
    """
    floor = jnp.where(calm >= 4, eps(terms) * largest(terms), 0)
    return ROUNDINGS * eps(terms) * jnp.clip(calm, 1, 4).astype(terms.dtype) * (terms + floor)


def is_rounding(error: Array, terms: Array) -> Array:
    """Whether an error is rounding when measured against the largest terms."""
    return largest(error) <= 64 * eps(terms) * largest(terms)
