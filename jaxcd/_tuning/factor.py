"""The best multiple of a scaling.

The rate has a kink at its minimum, with an infinite slope on one side for `Cyclic`, so the search
compares values only: a grid below the largest multiple that keeps unit steps, then golden sections.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.inputs import is_traced
from jaxcd._core.numerics import eps
from jaxcd._core.tree import replace
from jaxcd._methods.rules import Armijo, scalar
from jaxcd._methods.scaled import JointMethod
from jaxcd._methods.scalings import Fixed, Newton
from jaxcd._rates.api import rate_of
from jaxcd._rates.results import Rate
from jaxcd._solve.problem import Arguments

T = TypeVar("T")

LARGE = 1024
"""Above this many variables each rate is costly, and the searches settle for less."""

_SMALL = 128
"""Up to this size, compiling a search costs more than the unused figures of `rate` do."""

_GRID = (0.0, 0.03, 0.12, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0)
"""Shares of the ceiling. The two ends are not tried."""

_TRIALS = 48
_GOLDEN = 0.381966
_LENIENT = 1e-6
"""The `sigma` that stands for `UnitStep`, whose steps must at least descend."""


def scaled(method: T, factor: Array) -> T:
    """The method with a multiple of its scaling, unless that is a function."""
    scaling = method.scaling  # type: ignore[attr-defined]
    if not isinstance(scaling, Newton | Fixed):
        return method
    return replace(method, scaling=_times(scaling, factor))


@jax.jit
def _times(scaling: T, factor: Array) -> T:
    return jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), scaling)


def is_sound(rate: Rate) -> Array:
    """Whether a run near the point would show the figures, if the point is a solution."""
    return rate.unit_steps & rate.definite_scaling & rate.trusted


def may_change(given: Rate) -> Array:
    """Without a face that runs stay on, only refused steps are a reason to change a method."""
    return (given.optimal & given.strictly_complementary) | ~given.unit_steps


def ceiling(arguments: Arguments) -> Array:
    """Just below the largest multiple of the scaling whose unit steps are accepted."""
    method: Any = arguments.method
    dtype = arguments.product.variables.dtype
    if not isinstance(method.step, Armijo):
        method = replace(method, step=Armijo(_LENIENT))
    if isinstance(method.scaling, Newton) and not isinstance(method, JointMethod):
        sigma = scalar(method.step.sigma, dtype, "sigma")
        limit = 2 * (1 - sigma) / scalar(method.scaling.relaxation, dtype, "relaxation")
    else:

        def bisect(state: tuple[Array, Array]) -> tuple[Array, Array]:
            trial = scaled(method, _middle(state))
            return _halve(state, rate_of(replace(arguments, method=trial)).unit_steps)

        start = (jnp.asarray(-48, dtype), jnp.asarray(96, dtype))
        limit = 2 ** _loop(_is_wide, bisect, start, arguments)[0]
    return limit * (1 - 2.0**-12)


@jax.jit
def _middle(state: tuple[Array, Array]) -> Array:
    """The state is the start and the width of an interval of logarithms."""
    return 2 ** (state[0] + state[1] / 2)


@jax.jit
def _halve(state: tuple[Array, Array], accepted: Array) -> tuple[Array, Array]:
    return jnp.where(accepted, state[0] + state[1] / 2, state[0]), state[1] / 2


@jax.jit
def _is_wide(state: tuple[Array, Array]) -> Array:
    return state[1] > 2e-3


class Search(NamedTuple):
    """Trial 0 is the method as given. `low < best < high` are shares of the ceiling."""

    trials: Array
    low: Array
    best: Array
    high: Array
    least: Array  # the rate at `best`
    to_beat: Array


def best_factor(arguments: Arguments) -> Array:
    """The best multiple, or 1 if none is surely better."""
    is_small = arguments.product.variables.size <= _SMALL
    return (_search if is_small else _compiled_search)(arguments)


def _search(arguments: Arguments) -> Array:
    top = ceiling(arguments)
    precision = 1e-2 if arguments.product.variables.size > LARGE else 1e-5

    def attempt(search: Search) -> Search:
        method = scaled(arguments.method, _factor(search, top))
        return _record(search, rate_of(replace(arguments, method=method)))

    search = _loop(lambda search: _is_open(search, precision), attempt, _begin(top), arguments)
    return _answer(search, top)


_compiled_search = jax.jit(_search)


@jax.jit
def _begin(top: Array) -> Search:
    zero = jnp.zeros_like(top)
    return Search(jnp.int32(0), zero, zero + 0.5, zero + 1, zero + jnp.inf, zero + jnp.inf)


def _trial(search: Search) -> Array:
    count, low, best, high, _, _ = search
    section = best + _GOLDEN * jnp.where(high - best > best - low, high - best, low - best)
    return jnp.where(count < len(_GRID) - 1, _node(count, best), section)


def _node(i: Array, like: Array) -> Array:
    return jnp.asarray(_GRID, like.dtype)[jnp.clip(i, 0, len(_GRID) - 1)]


@jax.jit
def _factor(search: Search, top: Array) -> Array:
    return jnp.where(search.trials == 0, 1, top * _trial(search))


@jax.jit
def _record(search: Search, rate: Rate) -> Search:
    count, low, best, high, least, to_beat = search
    given = jnp.where(rate.unit_steps, rate.transverse, 1)
    given = jnp.where(may_change(rate) & (given >= 0), jnp.minimum(given, 1), -jnp.inf)

    trial, on_grid = _trial(search), count < len(_GRID) - 1
    better = (count > 0) & is_sound(rate) & (rate.transverse < least)
    # Off the grid, the worse of the two inner points becomes an end.
    winner, loser = jnp.where(better, trial, best), jnp.where(better, best, trial)
    low = jnp.where(on_grid, low, jnp.where(loser < winner, loser, low))
    high = jnp.where(on_grid, high, jnp.where(loser > winner, loser, high))
    return Search(
        count + 1,
        jnp.where(on_grid & better, _node(count - 1, best), low),
        winner,
        jnp.where(on_grid & better, _node(count + 1, best), high),
        jnp.where(better, rate.transverse, least),
        jnp.where(count == 0, given, to_beat),
    )


@jax.jit
def _is_open(search: Search, precision: float) -> Array:
    count, low, best, high, least, to_beat = search
    # An error in the multiple costs about as much in the rate, where `1 - rate` is what counts.
    enough = best * jnp.maximum(precision * jnp.clip(1 - least, 1e-3, 1), 8 * eps(best))
    return (to_beat > 0) & (count < _TRIALS) & ((count < len(_GRID)) | (high - low > enough))


@jax.jit
def _answer(search: Search, top: Array) -> Array:
    return jnp.where(search.least < search.to_beat - 8 * eps(top), top * search.best, 1)


def _loop(going: Callable[[T], Array], step: Callable[[T], T], state: T, data: Any) -> T:
    """A while loop. On known values it runs in Python, and reuses the program of `rate`."""
    if is_traced((data, going(state))):
        return lax.while_loop(going, step, state)
    while going(state):
        state = step(state)
    return state
