"""The best probabilities for `Randomized`, by Adam on their logarithms.

The rate on the face alone would starve the blocks that are at rest there, though a run must draw
them to reach the face. So the figure to lower is the larger of `objective` and `undrawn`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcd._methods.scalings import Fixed, Newton
from jaxcd._numerics import eps, finite_part, select
from jaxcd._problem import Arguments
from jaxcd._rates.api import rate_of
from jaxcd._rates.results import Rate
from jaxcd._rates.tune_factor import LARGE, ceiling, is_sound, may_change, scaled
from jaxcd._tree import replace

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


@jax.jit
def best_draws(arguments: Arguments) -> tuple[Array, Array]:
    """A multiple of the scaling, which is 1 unless its steps are too long, and probabilities."""
    method: Any = arguments.method
    variables = arguments.product.variables
    count = arguments.problem().setting().partition().num_blocks
    given, one = method._probabilities(count, variables.dtype), jnp.ones((), variables.dtype)
    shorter = ceiling(arguments) / 2 if isinstance(method.scaling, Newton | Fixed) else one
    steps = 40 if variables.size > LARGE else 160
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7, b2=0.95)

    def loss(logits: Array, factor: Array, is_first: Array) -> tuple[Array, tuple[Array, Rate]]:
        mixed = (1 - _UNIFORM) * jax.nn.softmax(logits) + _UNIFORM / count
        # The first trial is the method as given, with the derivative of the mixture.
        p = jnp.where(is_first, given + (mixed - lax.stop_gradient(mixed)), mixed)
        trial = replace(scaled(method, factor), probabilities=p)
        rate = rate_of(replace(arguments, method=trial))
        return -jnp.log(-jnp.log(slowest(rate))), (p, rate)

    def advance(state: Any, is_first: Array) -> tuple[Any, None]:
        logits, memory, factor, best = state
        slope, (p, rate) = jax.grad(loss, has_aux=True)(logits, factor, is_first)
        too_long = ~rate.unit_steps | (rate.objective >= 1)
        least, limit = (jnp.where(too_long, 1, v) for v in (slowest(rate), rate.objective))
        first = Record(one, given, least, jnp.where(may_change(rate), limit, -1))
        better = is_sound(rate) & (rate.objective <= best.limit)
        better &= slowest(rate) < best.least - 8 * eps(one)
        best = select(better, Record(factor, p, slowest(rate), best.limit), best)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counts with floats
            move, memory = optimizer.update(finite_part(slope), memory)
        logits += jnp.asarray(move, logits.dtype)
        factor = jnp.where(is_first & too_long, shorter, factor)
        return (logits, memory, factor, select(is_first, first, best)), None

    logits = jnp.log(given)
    start = (logits, optimizer.init(logits), one, Record(one, given, one, one))
    best = lax.scan(advance, start, jnp.arange(steps) == 0)[0][3]
    return best.factor, best.probabilities
