"""A fixed number of steps, with their history."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import on_any_mesh
from jaxcd._core.inputs import as_count
from jaxcd._core.numerics import largest, select
from jaxcd._core.status import Status
from jaxcd._methods.auto import Auto
from jaxcd._methods.base import Method, Setting
from jaxcd._objectives.base import Point
from jaxcd._sets.domain import Domain
from jaxcd._solve.problem import Arguments, read_arguments, read_key
from jaxcd._solve.results import Trace
from jaxcd._solve.start import RUNNING, begin, is_finite
from jaxcd._solve.stopping import tolerance


def trace(
    fun: Callable[..., Any],
    x0: Any,
    constraint: Any = None,
    *,
    num_steps: int,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
    key: Any = None,
    keep_x: bool = True,
) -> Trace:
    """Take exactly `num_steps` steps and record each. The other arguments are those of `solve`.

    With a named method the result is differentiable through the steps, so that a scaling or a
    relaxation can be learned. `keep_x=False` leaves the iterates out, to save memory.

    >>> import jaxcd
    >>> fun = jaxcd.Quadratic([[2, -1], [-1, 2]], [0, 0])
    >>> print(jaxcd.trace(fun, [1, 1], num_steps=2, method=jaxcd.Cyclic()).x[-1])
    [0.125  0.0625]
    """
    method = Auto() if method is None else method
    arguments = read_arguments(fun, x0, constraint, args, method, blocks)
    num_steps = as_count(num_steps, "num_steps")
    return _trace(arguments, read_key(key, method), num_steps=num_steps, keep_x=bool(keep_x))


def take_step(
    setting: Setting, method: Method, constants: Any, point: Point, memory: Any, status: Array
) -> tuple[Point, Any, Array, Array]:
    """One step, unless the run has failed: the point, memory, status and step size after it."""
    goal = lax.stop_gradient(tolerance(setting, lax.stop_gradient(point), 0.0).tight)
    move = method._step(setting, constants, point, memory, goal)
    failed = (status == RUNNING) & ~is_finite(move.point)
    status = jnp.where(failed, jnp.int32(Status.NONFINITE.value), status)
    going = status == RUNNING
    return select(going, move.point, point), move.memory, status, jnp.where(going, move.size, 0)


def residual(setting: Setting, point: Point) -> Array:
    """`max|x - project(x - grad)|`, differentiable if the setting is."""
    zero = jnp.zeros_like(point.x)
    step = setting.scaled_step(setting.domain.around(point.x), zero, point.grad, zero + 1)
    return jnp.where(step.solved, largest(step.d), jnp.nan)


def count_active(domain: Domain, x: Array) -> Array:
    """The number of bounds, inequalities and kinks that `x` lies on."""
    on = domain.active(x)
    held = on.lower | on.upper
    if domain.weight is not None:
        held |= (x == domain.kink) & (domain.weight > 0)
    rows = jnp.sum((on.lo | on.hi) & (domain.lo < domain.hi), dtype=jnp.int32)
    return jnp.sum(held, dtype=jnp.int32) + rows


@partial(jax.jit, static_argnames=("num_steps", "keep_x"))
@on_any_mesh
def _trace(arguments: Arguments, key: Array | None, *, num_steps: int, keep_x: bool) -> Trace:
    problem = arguments.problem()
    method, domain = problem.method, problem.domain
    setting = problem.setting(differentiable=True)
    point, status = begin(setting, problem.x)
    constants = method._constants(setting, point)
    started = status == RUNNING

    def advance(state: tuple[Any, ...], turn: Array) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        *state, size = lax.cond(  # type: ignore[assignment]
            turn == 0,
            lambda: (*state, jnp.zeros_like(point.value)),
            lambda: take_step(setting, method, constants, *state),
        )
        here = state[0]
        active = count_active(domain, here.x)
        gap = jnp.where(started, residual(setting, here), jnp.inf)
        return tuple(state), (here.x if keep_x else None, setting.total(here), gap, size, active)

    state = (point, method._start(setting, point, key), status)
    (_, _, status), (x, *history) = lax.scan(advance, state, jnp.arange(num_steps + 1))
    status = jnp.where(status == RUNNING, jnp.int32(Status.MAX_STEPS.value), status)
    return Trace(problem.variables.restore(x) if keep_x else None, *history, status)  # type: ignore[call-arg]
