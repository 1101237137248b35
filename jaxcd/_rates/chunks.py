"""A batch of rates on a CPU, in chunks that stay in cache."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxcd._core.batching import Member, per_device, split_batch

_CHUNK_BYTES = 3 * 2**16
"""The most that the arguments of a chunk take. A rate holds several matrices of their size."""

_MOST_MEMBERS = 64


def in_chunks(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function of pytrees of arrays its own rule for `vmap`.

    Plain `vmap` streams the whole batch through memory at each operation, and runs each loop until
    the slowest member is done. The function must never be differentiated.
    """
    compiled = jax.jit(function)
    wrapped = jax.custom_batching.custom_vmap(compiled)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        result = _on_device(*split_batch(compiled, batched, args))
        return result, jax.tree.map(lambda _: True, result)

    return per_device(wrapped)


def _on_device(member: Member, own: list[Any], shared: list[Any]) -> Any:
    size, whole = len(own[0]), jax.vmap(member, (0, None))
    sizes = [leaf.size * leaf.dtype.itemsize for leaf in own]
    most = min(_MOST_MEMBERS, _CHUNK_BYTES * size // max(sum(sizes), 1))
    count = -(-size // max(most, 1))
    if count <= 1:
        return whole(own, shared)
    chunked = partial(_in_turn, member, count)
    return lax.platform_dependent(own, shared, cpu=chunked, default=whole)


def _in_turn(member: Member, count: int, own: list[Any], shared: list[Any]) -> Any:
    size = len(own[0])
    width = -(-size // count)
    if width == 1:
        return lax.map(lambda one: member(one, shared), own)
    run = jax.jit(jax.vmap(member, (0, None)))

    def chunk(start: Any) -> list[Any]:
        return [lax.dynamic_slice_in_dim(leaf, start, width) for leaf in own]

    def fill(i: Any, results: Any) -> Any:
        # The last chunk overlaps the one before, so that all have one shape.
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, i * width, 0),
            results,
            run(chunk(i * width), shared),
        )

    shapes = jax.eval_shape(run, chunk(0), shared)
    empty = jax.tree.map(lambda part: jnp.zeros((size, *part.shape[1:]), part.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)
