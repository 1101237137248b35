"""The best multiple of a scaling, among those whose unit steps are accepted.

If all blocks move at once, the two ends of the spectrum give it. Otherwise the rate has a kink at
its minimum, with an infinite slope on one side for `Cyclic`, so the search compares values only: a
grid below the largest multiple that keeps unit steps, then golden sections.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import anywhere, eps
from jaxcd._core.progress import Bar
from jaxcd._core.tree import replace
from jaxcd._methods.rules import Armijo, StepRule, scalar
from jaxcd._methods.scaled import JointMethod
from jaxcd._methods.scalings import Fixed, Newton
from jaxcd._rates.figures import Speed
from jaxcd._rates.local.scheme import descent
from jaxcd._rates.local.slopes import root
from jaxcd._rates.stage import stage
from jaxcd._rates.study import Study

T = TypeVar("T")

_GRID = (0.0, 0.03, 0.12, 0.3, 0.5, 0.7, 0.85, 0.95, 1.0)
"""Shares of the ceiling. The two ends are not tried."""

_TRIALS = 48
_JOINT_TRIALS = 6
_GOLDEN = 0.381966


def scaled(method: T, factor: Array) -> T:
    """The method with a multiple of its scaling, unless that is a function."""
    scaling = method.scaling  # type: ignore[attr-defined]
    if not isinstance(scaling, Newton | Fixed):
        return method
    return replace(method, scaling=_times(scaling, factor))


@stage
def _times(scaling: T, factor: Array) -> T:
    return jax.tree.map(lambda leaf: leaf * factor.astype(leaf.dtype), scaling)


def ceiling(rule: StepRule, top: Array) -> Array:
    """Just below the largest multiple whose unit steps are accepted, or for `UnitStep` descend."""
    sigma = scalar(rule.sigma, top.dtype, "sigma") if isinstance(rule, Armijo) else 0
    return 2 * (1 - sigma) * (1 - 2.0**-12) / top


def _run_speed(study: Study, multiple: Any = None) -> Speed:
    """The speed of runs on one face. Random moves count by the error's mean size, not its mean."""
    if not study.arguments.method._is_random:
        return study.face.speed(multiple)
    figures = study.face.figures(multiple)
    return figures.speed._replace(rate=root(figures.objective))


class Search(NamedTuple):
    """The first trial is the method as given. `low < best < high` are multiples."""

    trials: Array
    trial: Array  # the multiple to try next
    ceiling: Array
    low: Array
    best: Array
    high: Array
    least: Array  # the rate at `best`
    to_beat: Array
    going: Array


def best_factor(study: Study, bar: Bar | None) -> Array:
    """The best multiple, or 1 if none is surely better."""
    method: Any = study.arguments.method
    speed, verdict = _slowest_face(study), study.face.verdict
    record = partial(_record, joint=isinstance(method, JointMethod))
    width = jnp.inf if study.window is None else study.window.columns
    precision = 1e-5 if width <= 128 else 1e-3 if width <= 192 else 1e-2

    def attempt(search: Search) -> Search:
        search = record(search, speed(search.trial), method.step, verdict.optimal, precision)
        if bar is not None:
            bar.show(search.trials, jnp.minimum(search.least, search.to_beat), ~search.going)
        return search

    search = _begin(study.site.x[:0])
    if not study.is_known:
        return _answer(lax.while_loop(lambda search: search.going, attempt, search))
    while search.going:  # in Python, which reuses the compiled stages of `rate`
        search = attempt(search)
    return _answer(search)


def _slowest_face(study: Study) -> Callable[[Array], Speed]:
    """The speed at each multiple. With doubtful constraints, the worse of the two extreme faces."""

    def on(face: Study, multiple: Array) -> Speed:
        speed = _run_speed(face, multiple)
        return speed._replace(trusted=speed.trusted & face.face.verdict.clear & face.site.sound)

    if study.is_known:
        faces = study.extremes()
        return lambda multiple: reduce(_worse, (on(face, multiple) for face in faces))
    held, released, _ = study.doubts()
    both = jax.tree.map(lambda *pair: jnp.stack(pair), held, released)
    count = 1 + anywhere(~study.face.verdict.strict).astype(jnp.int32)

    def speed(multiple: Array) -> Speed:
        def include(i: Array, so_far: Speed) -> Speed:
            return _worse(so_far, on(study.holding(jax.tree.map(lambda v: v[i], both)), multiple))

        zero = jnp.zeros_like(multiple)
        start = Speed(zero, jnp.bool_(True), zero + jnp.inf, zero)
        return lax.fori_loop(jnp.int32(0), count, include, start)

    return speed


@stage
def _worse(a: Speed, b: Speed) -> Speed:
    # An empty face has no eigenvalues, and 0 for both ends.
    bottom = jnp.minimum(*(jnp.where(one.top > 0, one.bottom, jnp.inf) for one in (a, b)))
    rate, top = jnp.maximum(a.rate, b.rate), jnp.maximum(a.top, b.top)
    return Speed(rate, a.trusted & b.trusted, bottom, top)


@stage
def _begin(like: Array) -> Search:
    one, none = jnp.ones((), like.dtype), jnp.array(jnp.inf, like.dtype)
    return Search(jnp.int32(0), one, one, one, one, one, none, none, jnp.bool_(True))


@partial(stage, static_argnames="joint")
def _record(
    search: Search, speed: Speed, rule: StepRule, optimal: Array, precision: float, *, joint: bool
) -> Search:
    """Take in the speed at `search.trial`, and choose the next one."""
    first, accepted = search.trials == 0, descent(rule, speed.top)[0]
    # Away from a minimiser, only refused steps are a reason to change a method.
    given = jnp.where(accepted, jnp.minimum(speed.rate, 1), 1)
    given = jnp.where((optimal | ~accepted) & (speed.rate >= 0), given, -jnp.inf)
    better = ~first & accepted & speed.trusted & (speed.rate < search.least)
    search = search._replace(
        ceiling=jnp.where(first | joint, search.trial * ceiling(rule, speed.top), search.ceiling),
        least=jnp.where(better, speed.rate, search.least),
        to_beat=jnp.where(first, given, search.to_beat),
    )
    search = _balance(search, speed, better) if joint else _narrow(search, better, precision)
    return search._replace(trials=search.trials + 1, going=search.going & (search.to_beat > 0))


def _balance(search: Search, speed: Speed, better: Array) -> Search:
    """Put the ends at equal distances from 1. Products find them only once the scale is right."""
    trial = jnp.minimum(2 * search.trial / (speed.bottom + speed.top), search.ceiling)
    moves = (search.trials == 0) | (jnp.abs(trial / search.trial - 1) > eps(trial) ** 0.4)
    best = jnp.where(better, search.trial, search.best)
    return search._replace(trial=trial, best=best, going=moves & (search.trials < _JOINT_TRIALS))


def _narrow(search: Search, better: Array, precision: float) -> Search:
    count, trial, top, low, best, high, least, _, _ = search

    def node(i: Array) -> Array:
        return top * jnp.asarray(_GRID, top.dtype)[jnp.clip(i, 0, len(_GRID) - 1)]

    low, best, high = (
        jnp.where(count == 0, s * top, v) for s, v in [(0, low), (0.5, best), (1, high)]
    )
    # Off the grid, the worse of the two inner points becomes an end.
    on_grid = count < len(_GRID) - 1
    best, loser = jnp.where(better, trial, best), jnp.where(better, best, trial)
    low = jnp.where(
        on_grid & better, node(count - 1), jnp.where(~on_grid & (loser < best), loser, low)
    )
    high = jnp.where(
        on_grid & better, node(count + 1), jnp.where(~on_grid & (loser > best), loser, high)
    )
    section = best + _GOLDEN * jnp.where(high - best > best - low, high - best, low - best)
    # An error in the multiple costs about as much in the rate, where `1 - rate` is what counts.
    enough = best * jnp.maximum(precision * jnp.clip(1 - least, 1e-3, 1), 8 * eps(best))
    return search._replace(
        trial=jnp.where(count + 2 < len(_GRID), node(count + 1), section),
        low=low,
        best=best,
        high=high,
        going=(count + 1 < _TRIALS) & (on_grid | ((high - low > enough) & (least < jnp.inf))),
    )


@stage
def _answer(search: Search) -> Array:
    return jnp.where(search.least < search.to_beat - 8 * eps(search.best), search.best, 1)
