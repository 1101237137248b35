"""How a batch is run under `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_CACHE_BYTES = 2**18
_MOST_MEMBERS = 32


def in_chunks(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function of pytrees of arrays its own rule for `vmap`.

    Plain `vmap` streams the whole batch through memory at each iteration of each loop, and runs
    until the slowest member is done. On a CPU the batch is instead cut into chunks that stay in
    cache and stop on their own. The function must never be differentiated.
    """
    compiled = jax.jit(function)
    wrapped = jax.custom_batching.custom_vmap(compiled)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        leaves, tree = jax.tree.flatten(args)
        flags = jax.tree.leaves(batched)

        def member(own: list[Any]) -> Any:
            mine = iter(own)
            pairs = zip(leaves, flags, strict=True)
            return compiled(*tree.unflatten([next(mine) if on else leaf for leaf, on in pairs]))

        result = _map(member, [leaf for leaf, on in zip(leaves, flags, strict=True) if on])
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def _map(member: Callable[[list[Any]], Any], batch: list[Any]) -> Any:
    size = len(batch[0])
    if size == 0:
        return jax.vmap(member)(batch)
    weight = sum(leaf.size * leaf.dtype.itemsize for leaf in batch) // size
    count = -(-size // max(1, min(_MOST_MEMBERS, _CACHE_BYTES // max(weight, 1))))
    width = -(-size // count)
    if count == 1:
        return jax.vmap(member)(batch)
    run = jax.jit(jax.vmap(member))

    def chunk(start: Any) -> list[Any]:
        return [lax.dynamic_slice_in_dim(leaf, start, width) for leaf in batch]

    def fill(i: Any, results: Any) -> Any:
        # The last chunk overlaps the one before, so that all have one shape.
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, i * width, 0),
            results,
            run(chunk(i * width)),
        )

    shapes = jax.eval_shape(run, chunk(0))
    empty = jax.tree.map(lambda part: jnp.zeros((size, *part.shape[1:]), part.dtype), shapes)
    return lax.fori_loop(0, count, fill, empty)
