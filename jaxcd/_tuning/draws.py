"""The best probabilities for `Randomized`, by Adam on their logarithms.

The rate on the face alone would starve the blocks that are at rest there, though a run must draw
them to reach the face. So the figure to lower is the larger of `objective` and `undrawn`.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcd._core.numerics import eps, finite_part, select
from jaxcd._core.tree import replace
from jaxcd._methods.scalings import Fixed, Newton
from jaxcd._rates.api import rate_of
from jaxcd._rates.results import Rate
from jaxcd._solve.problem import Arguments
from jaxcd._tuning.factor import LARGE, ceiling, is_sound, may_change, scaled

_EXACT = 128
"""The most variables for descent on the exact rate, which takes many products of dense matrices.

Above it the square of the mean's rate stands in, and `objective` only judges the outcome.
"""

_UNIFORM = 0.01
"""The share of the draws that stays uniform, so that no block is ever left out."""


def slowest(rate: Rate) -> Array:
    """The factor of `f - f*` per step, counting the wait for blocks to be drawn."""
    if rate.random is None:
        return rate.objective
    return jnp.maximum(rate.objective, rate.random.undrawn)


class Record(NamedTuple):
    """The best trial so far. None may have an `objective` above `limit`."""

    factor: Array
    probabilities: Array
    least: Array
    limit: Array

    @classmethod
    def of(cls, given: Rate, factor: Array, probabilities: Array) -> "Record":
        least, limit = (
            jnp.where(_is_too_long(given), 1, v) for v in (slowest(given), given.objective)
        )
        return cls(factor, probabilities, least, jnp.where(may_change(given), limit, -1))

    def is_beaten_by(self, rate: Rate) -> Array:
        faster = slowest(rate) < self.least - 8 * eps(self.least)
        return is_sound(rate) & faster & (rate.objective <= self.limit)


@jax.jit
def best_draws(arguments: Arguments) -> tuple[Array, Array]:
    """A multiple of the scaling, which is 1 unless its steps are too long, and probabilities."""
    method: Any = arguments.method
    variables = arguments.product.variables
    count = arguments.problem().setting().partition().num_blocks
    given = jnp.ones((), variables.dtype), method._probabilities(count, variables.dtype)
    if variables.size <= _EXACT:
        return _descend(arguments, given[1], lambda rate: rate)

    def by_mean(rate: Rate) -> Rate:
        return replace(rate, objective=rate.transverse**2, trusted=jnp.bool_(True))

    found = _descend(arguments, given[1], by_mean)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), given, found)
    rates = lax.map(lambda trial: _rate(arguments, *trial), both)
    before, after = (jax.tree.map(operator.itemgetter(i), rates) for i in range(2))
    return select(Record.of(before, *given).is_beaten_by(after), found, given)


def _rate(arguments: Arguments, factor: Array, probabilities: Array) -> Rate:
    method = replace(scaled(arguments.method, factor), probabilities=probabilities)
    return rate_of(replace(arguments, method=method))


def _is_too_long(rate: Rate) -> Array:
    return ~rate.unit_steps | (rate.objective >= 1)


def _descend(
    arguments: Arguments, given: Array, view: Callable[[Rate], Rate]
) -> tuple[Array, Array]:
    """The best of Adam's trials, each judged by this `view` of its rate."""
    method: Any = arguments.method
    count, one = len(given), jnp.ones((), given.dtype)
    shorter = ceiling(arguments) / 2 if isinstance(method.scaling, Newton | Fixed) else one
    steps = 40 if arguments.product.variables.size > LARGE else 160
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7, b2=0.95)

    def loss(logits: Array, factor: Array, is_first: Array) -> tuple[Array, tuple[Array, Rate]]:
        mixed = (1 - _UNIFORM) * jax.nn.softmax(logits) + _UNIFORM / count
        # The first trial is the method as given, with the derivative of the mixture.
        p = jnp.where(is_first, given + (mixed - lax.stop_gradient(mixed)), mixed)
        rate = view(_rate(arguments, factor, p))
        return -jnp.log(-jnp.log(slowest(rate))), (p, rate)

    def advance(state: Any, is_first: Array) -> tuple[Any, None]:
        logits, memory, factor, best = state
        slope, (p, rate) = jax.grad(loss, has_aux=True)(logits, factor, is_first)
        trial = Record(factor, p, slowest(rate), best.limit)
        best = select(best.is_beaten_by(rate), trial, best)
        best = select(is_first, Record.of(rate, one, given), best)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counts with floats
            move, memory = optimizer.update(finite_part(slope), memory)
        logits += jnp.asarray(move, logits.dtype)
        factor = jnp.where(is_first & _is_too_long(rate), shorter, factor)
        return (logits, memory, factor, best), None

    logits = jnp.log(given)
    start = (logits, optimizer.init(logits), one, Record(one, given, one, one))
    best = lax.scan(advance, start, jnp.arange(steps) == 0)[0][3]
    return best.factor, best.probabilities
