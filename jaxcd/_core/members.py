"""Control flow that looks across the members of a batch. None of it may be differentiated."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """`value`, or under `vmap` its largest in the batch, so that all members take one branch."""
    return value


@batch_max.def_vmap
def _batch_max(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(value, axis=0, initial=0)), False


def rarely(needed: Array, function: Callable[..., T], operands: tuple[Any, ...], usual: T) -> T:
    """`function(*operands) if needed else usual`. A batch runs it on those members alone."""
    function = jax.jit(function)

    @jax.custom_batching.custom_vmap
    def choose(needed: Array, operands: tuple[Any, ...], usual: T) -> T:
        return lax.cond(needed, lambda: function(*operands), lambda: usual)

    @choose.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        needed, operands, usual = jax.tree.map(
            lambda leaf, on: leaf if on else jnp.broadcast_to(leaf, (size, *leaf.shape)),
            list(args),
            list(batched),
        )

        def mend(state: tuple[Array, T]) -> tuple[Array, T]:
            left, results = state
            i = jnp.argmax(left)
            own = function(*jax.tree.map(lambda leaf: leaf[i], operands))
            return left.at[i].set(False), jax.tree.map(lambda r, v: r.at[i].set(v), results, own)

        if size:
            usual = lax.while_loop(lambda state: jnp.any(state[0]), mend, (needed, usual))[1]
        return usual, jax.tree.map(lambda _: True, usual)

    return choose(needed, operands, usual)
