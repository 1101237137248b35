"""The best probabilities for `Randomized`, by Adam on their logarithms.

The rate on the face alone would starve the blocks that are at rest there, though a run must draw
them to reach the face. So the figure to lower is the larger of `objective` and `undrawn`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcd._core.numerics import eps, finite_part, select
from jaxcd._core.progress import Bar
from jaxcd._methods.scalings import Fixed, Newton
from jaxcd._rates.stage import SEARCH, stage
from jaxcd._rates.study import OnFace, Study
from jaxcd._tuning.factor import ceiling

_EXACT = 128
"""The largest face for descent on the exact rate, which takes many products of dense matrices.

Above it the square of the mean's rate stands in, and `objective` only judges the outcome.
"""

_UNIFORM = 0.01
"""The share of the draws that stays uniform, so that no block is ever left out."""


class Trial(NamedTuple):
    """A multiple of the scaling and some probabilities, with their figures."""

    factor: Array
    probabilities: Array
    iterate: Array
    objective: Array
    slowest: Array  # the factor of `f - f*`, counting the wait for blocks to be drawn
    top: Array
    unit_steps: Array
    trusted: Array

    @classmethod
    def of(cls, face: OnFace, factor: Array, probabilities: Array, exact: bool) -> "Trial":
        figures = face.figures(factor, probabilities)
        assert figures.random is not None
        speed, objective = figures.speed, figures.objective if exact else figures.speed.rate**2
        trusted = (speed.trusted if exact else face.definite) & face.verdict.clear
        slowest = jnp.maximum(objective, figures.random.undrawn)
        flags = figures.unit_steps, trusted
        return cls(factor, probabilities, speed.rate, objective, slowest, speed.top, *flags)

    @property
    def is_too_long(self) -> Array:
        return ~self.unit_steps | (self.objective >= 1)

    def improves(self, best: "Trial", given: "Trial", optimal: Array) -> Array:
        """Whether it is surely faster than `best`, and no slower than `given` on the face."""
        least = jnp.where(best.is_too_long, 1, best.slowest)
        limit = jnp.where(given.is_too_long, 1, given.objective)
        faster = (self.slowest < least - 8 * eps(least)) & (self.objective <= limit)
        # Away from a minimiser, only refused steps are a reason to change a method.
        return faster & self.unit_steps & self.trusted & (optimal | ~given.unit_steps)


def best_draws(study: Study, bar: Bar | None) -> tuple[Trial, Trial]:
    """The method as given, and the best trial. Its factor is 1 unless the steps were too long."""
    method: Any = study.arguments.method
    optimal = study.face.verdict.optimal
    # A run may leave any doubtful constraint, and its block must then be drawn like the others.
    study = study.extremes()[-1] if study.is_known else study.holding(study.doubts().released)
    width = jnp.inf if study.window is None else study.window.columns
    steps = 160 if width <= 256 else 40
    return _best(study.face, method, optimal, bar, study.blocks.num_blocks, steps, width <= _EXACT)


@partial(stage, limit=SEARCH, static_argnums=(4, 5, 6))
def _best(
    face: OnFace, method: Any, optimal: Array, bar: Any, count: int, steps: int, exact: bool
) -> tuple[Trial, Trial]:
    own = method._probabilities(count, face.verdict.grad.dtype)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.3, steps), b1=0.7, b2=0.95)

    def loss(logits: Array, factor: Array, is_first: Array) -> tuple[Array, Trial]:
        mixed = (1 - _UNIFORM) * jax.nn.softmax(logits) + _UNIFORM / count
        # The first trial is the method as given, with the derivative of the mixture.
        p = jnp.where(is_first, own + (mixed - lax.stop_gradient(mixed)), mixed)
        trial = Trial.of(face, factor, p, exact)
        return -jnp.log(-jnp.log(trial.slowest)), trial

    def advance(number: Array, state: Any) -> Any:
        logits, memory, factor, given, best = state
        slope, trial = jax.grad(loss, has_aux=True)(logits, factor, number == 0)
        given = select(number == 0, trial, given)
        best = select((number == 0) | trial.improves(best, given, optimal), trial, best)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes its counts with floats
            move, memory = optimizer.update(finite_part(slope), memory)
        if isinstance(method.scaling, Newton | Fixed):
            factor = jnp.where(given.is_too_long, ceiling(method.step, given.top) / 2, factor)
        if bar is not None:
            bar.show(number + 1, jnp.sqrt(best.slowest), number + 1 == steps)
        return logits + jnp.asarray(move, logits.dtype), memory, factor, given, best

    logits, one, no = jnp.log(own), jnp.ones((), own.dtype), jnp.bool_(False)
    blank = Trial(one, own, one, one, one, one, no, no)
    start = (logits, optimizer.init(logits), one, blank, blank)
    given, best = lax.fori_loop(jnp.int32(0), jnp.int32(steps), advance, start)[3:]
    if exact:
        return given, best
    both = jax.tree.map(lambda *pair: jnp.stack(pair), given[:2], best[:2])
    trials = lax.map(lambda numbers: Trial.of(face, numbers[0], numbers[1], exact=True), both)
    given, best = (Trial(*(field[i] for field in trials)) for i in range(2))
    return given, select(best.improves(given, given, optimal), best, given)
