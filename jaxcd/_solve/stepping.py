"""One step at a time, with a state that can be stored."""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import on_any_mesh
from jaxcd._core.numerics import select
from jaxcd._core.status import Status
from jaxcd._methods.auto import Auto
from jaxcd._methods.base import Method, Setting
from jaxcd._objectives.base import Point
from jaxcd._solve.problem import Arguments, key_data, read_arguments, read_key
from jaxcd._solve.start import RUNNING, begin
from jaxcd._solve.trace import residual, take_step

_HINTS = 16
"""Part of the stored layout: it can never change."""


class State(NamedTuple):
    """What `init` and `step` return: plain arrays, in one layout for all methods.

    `value` and `residual` are those of `x`, on the data of the last call. `status` is `MAX_STEPS`
    if that call went well, as in a `Trace`. Otherwise it says why `x` did not move. `key` is the
    data of a random key. What `hints` holds is private, and zeros are always valid.
    """

    x: Any
    value: Array
    residual: Array
    status: Array
    key: Array
    hints: Array


def init(
    fun: Callable[..., Any],
    x0: Any,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
    key: Any = None,
) -> State:
    """The state at the projection of `x0`, ready for `step`. The arguments are those of `solve`."""
    method = Auto() if method is None else method
    arguments = read_arguments(fun, x0, constraint, args, method, blocks)
    key = read_key(key, method) if key is None else key_data(key)
    if key is None:
        key = key_data(jax.random.key(0))
    return _advance(
        arguments, key, jnp.zeros(_HINTS, arguments.product.variables.dtype), moving=False
    )


def step(
    fun: Callable[..., Any],
    state: State,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
) -> State:
    """Take one step from `state.x`. Repeated on one problem, it gives the iterates of `trace`.

    Nothing computed from the problem is kept, so the objective, its data, the set and the method
    may all change between calls. A step that fails leaves `x` in place and says why in `status`,
    and the next call starts afresh.

    >>> import jaxcd
    >>> fun, method = jaxcd.Quadratic([[2, -1], [-1, 2]], [0, 0]), jaxcd.Cyclic()
    >>> state = jaxcd.init(fun, [1, 1], method=method)
    >>> print(jaxcd.step(fun, state, method=method).x)
    [0.5  0.25]
    """
    if not isinstance(state, State):
        raise TypeError(f"`state` must be a State, as from `init`, not a {type(state).__name__}.")
    if jnp.shape(state.hints) != (_HINTS,):
        raise ValueError(
            f"`state.hints` has shape {jnp.shape(state.hints)}, not ({_HINTS},). For a batch of "
            "states, use vmap."
        )
    method = Auto() if method is None else method
    arguments = read_arguments(fun, state.x, constraint, args, method, blocks, "state.x")
    return _advance(arguments, key_data(state.key), state.hints, moving=True)


@partial(jax.jit, static_argnames="moving")
@on_any_mesh
def _advance(arguments: Arguments, key: Array, hints: Array, *, moving: bool) -> State:
    problem = arguments.problem()
    method = problem.method
    setting = problem.setting(differentiable=True)
    hints = lax.stop_gradient(hints).astype(problem.x.dtype)
    # hints[0] is the size of the start, hints[1] names the layout of the rest.
    setting = setting._replace(scale=jnp.where(hints[1] > 0, hints[0], setting.scale))
    point, status = begin(setting, problem.x)
    started = status == RUNNING
    memory = _recall(setting, method, point, key, hints)
    if moving:
        constants = method._constants(setting, point)
        point, after, status, _ = take_step(setting, method, constants, point, memory, status)
        memory = after if method._is_random else select(status == RUNNING, after, memory)
    key, memory = (memory, ()) if method._is_random else (key, memory)
    return State(
        x=problem.variables.restore(jnp.where(started, point.x, problem.x)),
        value=setting.total(point),
        residual=jnp.where(started, residual(setting, point), jnp.inf),
        status=jnp.where(status == RUNNING, jnp.int32(Status.MAX_STEPS.value), status),
        key=key,
        hints=_pack(setting, memory),
    )


def _recall(setting: Setting, method: Method, point: Point, key: Array, hints: Array) -> Any:
    """The method's memory: from hints that have its layout, and otherwise fresh."""
    if method._is_random:
        return key
    fresh = method._start(setting, point, None)
    tree: Any
    leaves, tree = jax.tree.flatten(fresh)
    for slot, i in enumerate(_kept(leaves), 2):
        known = (hints[1] == _layout(setting, fresh)) & jnp.isfinite(hints[slot])
        leaves[i] = jnp.where(known, hints[slot].astype(leaves[i].dtype), leaves[i])
    return tree.unflatten(leaves)


def _pack(setting: Setting, memory: Any) -> Array:
    scale, leaves = setting.scale, jax.tree.leaves(memory)
    values = [scale, _layout(setting, memory), *(leaves[i] for i in _kept(leaves))]
    hints = jnp.stack([jnp.asarray(value).astype(scale.dtype) for value in values])
    return lax.stop_gradient(jnp.pad(hints, (0, _HINTS - len(values))))


def _kept(leaves: list[Array]) -> list[int]:
    return [i for i, leaf in enumerate(leaves) if leaf.ndim == 0][: _HINTS - 2]


def _layout(setting: Setting, memory: Any) -> int:
    """A positive checksum, exact in float32, of all that gives a memory its meaning."""
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(memory)]
    kind = (type(setting.model).__name__, setting.model.is_sparse, setting.domain.groups)
    return zlib.crc32(repr((paths, kind)).encode()) % 2**23 + 1
