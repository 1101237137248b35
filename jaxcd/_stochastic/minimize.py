"""A method applied along a sequence of sample averages."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import on_any_mesh
from jaxcd._core.inputs import as_count, is_traced
from jaxcd._core.numerics import select
from jaxcd._core.progress import Bar, read_progress
from jaxcd._core.status import Status
from jaxcd._core.tree import pytree, static
from jaxcd._derivatives.rules import along
from jaxcd._methods.base import Method, Setting
from jaxcd._methods.cyclic import Cyclic
from jaxcd._objectives.function import Function
from jaxcd._sets.partition import read_merging
from jaxcd._sets.product import read_product
from jaxcd._solve.problem import Arguments, key_data
from jaxcd._solve.results import Trace
from jaxcd._solve.start import RUNNING, begin
from jaxcd._solve.trace import count_active, residual, take_step
from jaxcd._stochastic.average import Average, read_loss
from jaxcd._stochastic.sizes import read_sizes
from jaxcd._stochastic.sources import DataSet, Sampler, chunk_width, read_sampler, read_samples


@pytree
class Run:
    """The result of `minimize`.

    `x` is the last iterate, or after a failure the last good one. `status` is `MAX_STEPS` if every
    step was taken. `sample_size` has one entry for each step. In `history`, a value and a residual
    are those of the sample average that gave the iterate; the start has those of the first.
    """

    x: Any
    status: Array
    sample_size: Array
    history: Trace

    @property
    def success(self) -> Array:
        """Whether every step was taken. A run on samples has no test of convergence."""
        return self.status == Status.MAX_STEPS.value


@pytree
class _Plan:
    """A run's arguments. The objective in `arguments` is the loss of one sample."""

    arguments: Arguments
    source: Sampler | DataSet
    sizes: Array
    key: Array
    bar: Bar | None
    width: int = static()
    one_chunk: bool = static()
    accumulate: bool = static()
    keep_x: bool = static()


class _State(NamedTuple):
    x: Array
    memory: Any
    status: Array


def minimize(
    loss: Callable[[Any, Any], Any],
    x0: Any,
    constraint: Any = None,
    *,
    sample: Callable[[Array], Any] | None = None,
    samples: Any = None,
    sample_size: Any,
    num_steps: int,
    key: Any = None,
    method: Method | None = None,
    blocks: Any = None,
    accumulate: bool = False,
    chunk_size: int | None = None,
    keep_x: bool = True,
    progress: bool = False,
) -> Run:
    """Minimise the expectation of `loss(x, sample)`, by one step on each of many sample averages.

    Works under `jit` and `vmap`. A NaN in a sample stops the run with the status `NONFINITE`.

    Args:
        loss: The cost of one sample.
        x0: The start, an array or a pytree of arrays.
        constraint: A set, `None`, or a pytree of these that is a prefix of `x0`.
        sample: Draws one sample from a key. Give this or `samples`.
        samples: A data set: arrays with a leading sample axis. Rows are drawn with replacement.
        sample_size: An int, or an optax schedule from the step number to the size.
        num_steps: How many steps to take.
        key: The random key. It is always needed.
        method: How to step. The default is `Cyclic()`.
        blocks: As in `solve`.
        accumulate: Keep the samples of earlier steps, and draw only those that growth adds. The
            rows of a data set are then used once each, and the size stops at their number.
        chunk_size: How many samples are in memory at once. It does not change which are drawn.
        keep_x: Whether the history holds the iterates.
        progress: Show a progress bar, which needs tqdm.

    >>> import jax, jaxcd
    >>> out = jaxcd.stochastic.minimize(
    ...     lambda x, w: (x - w) ** 2, 0.0, jaxcd.Box(2, 3),
    ...     sample=jax.random.uniform, sample_size=10, num_steps=2, key=jax.random.key(0),
    ... )
    >>> print(out.x)
    2.0
    """
    method = Cyclic() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be a method object such as Cyclic(), not {method!r}.")
    if (sample is None) == (samples is None):
        raise TypeError("Give either `sample`, a function of a key, or `samples`, a data set.")
    if key is None:
        raise ValueError("`key` is needed to draw samples: pass jax.random.key(seed).")
    num_steps = as_count(num_steps, "num_steps", 1)
    product, leaves = read_product(constraint, x0, "x0")
    variables = product.variables
    source, shapes = read_samples(samples) if sample is None else read_sampler(sample)
    most = source.count if accumulate and isinstance(source, DataSet) else None
    sizes = read_sizes(sample_size, num_steps, most)

    width = chunk_width(chunk_size, shapes, variables.size)
    one_chunk = not callable(sample_size) and not is_traced(sizes) and bool(sizes[0] <= width)
    if one_chunk:
        # Sizes up to the same power of two share their compiled code.
        width = min(width, 1 << (int(sizes[0]) - 1).bit_length())
    objective = Function(read_loss(loss, variables, shapes), [])
    method = method._closed(variables)
    arguments = Arguments(objective, product, method, leaves, read_merging(blocks))
    bar = read_progress(progress, "minimize", "value", num_steps)
    options = (width, one_chunk, bool(accumulate), bool(keep_x))
    return _compiled(_Plan(arguments, source, sizes, key_data(key), bar, *options))


@jax.custom_jvp
def _minimize(plan: _Plan) -> Run:
    return _run(plan, differentiable=False)


def _minimize_jvp(primals: tuple[_Plan], moves: tuple[_Plan]) -> tuple[Run, Run]:
    """Differentiable steps cost more, so only a run that is differentiated takes them."""
    return along(partial(_run, differentiable=True), primals[0], moves[0])


_minimize.defjvp(_minimize_jvp, symbolic_zeros=True)
_compiled = jax.jit(on_any_mesh(_minimize))


def _run(plan: _Plan, differentiable: bool) -> Run:
    problem = plan.arguments.problem()
    base, method, dtype = problem.setting(differentiable), problem.method, problem.x.dtype
    sample_key, method_key = jax.random.split(jax.random.wrap_key_data(plan.key))
    if plan.accumulate and isinstance(plan.source, DataSet):
        kept = plan.source.shuffled(sample_key)
    else:
        kept = plan.source.draw(sample_key)

    def setting_at(number: Array, size: Array) -> Setting:
        draw = kept if plan.accumulate else plan.source.draw(jax.random.fold_in(sample_key, number))
        average = Average(plan.arguments.objective.traced, draw, size, plan.width)  # type: ignore[attr-defined]
        return base._replace(model=average.chunk(0, dtype) if plan.one_chunk else average)

    def advance(state: _State, turn: Array) -> tuple[_State, tuple[Any, ...]]:
        # Turn 0 only records the start. A run that has failed draws no more than a chunk.
        number, running = jnp.maximum(turn - 1, 0), state.status == RUNNING
        setting = setting_at(number, jnp.where(running, plan.sizes[number], 0))
        point, status = begin(setting, state.x)
        status = jnp.where(running, status, state.status)
        started = status == RUNNING
        point, memory, status, size = lax.cond(
            turn == 0,
            lambda: (point, state.memory, status, jnp.zeros((), dtype)),
            lambda: take_step(
                setting, method, method._constants(setting, point), point, state.memory, status
            ),
        )
        x = select(started | (turn == 0), point.x, state.x)
        gap = jnp.where(started, residual(setting, point), jnp.inf)
        if plan.bar is not None:
            plan.bar.show(turn, point.value, turn == len(plan.sizes))
        record = (
            x if plan.keep_x else None,
            setting.total(point),
            gap,
            size,
            count_active(base.domain, x),
        )
        return _State(x, memory, status), record

    first = setting_at(jnp.int32(0), plan.sizes[0])
    memory = method._start(first, first.model.blank(problem.x), jax.random.key_data(method_key))
    turns = jnp.arange(len(plan.sizes) + 1, dtype=jnp.int32)
    end, (x, *history) = lax.scan(advance, _State(problem.x, memory, jnp.int32(RUNNING)), turns)
    status = jnp.where(end.status == RUNNING, jnp.int32(Status.MAX_STEPS.value), end.status)
    restore = problem.variables.restore
    trace = Trace(restore(x) if plan.keep_x else None, *history, status)  # type: ignore[call-arg]
    return Run(restore(end.x), status, plan.sizes, trace)
