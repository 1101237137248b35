"""Custom derivative rules that survive higher orders, and that confine a failure to its member."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxcd._core.batching import mesh_context

T = TypeVar("T")


def with_rule(function: Callable[..., T], rule: Callable[..., Any]) -> Callable[..., T]:
    """`custom_jvp` with symbolic zeros, whose rule survives for higher derivatives.

    Reverse mode hoists constants out of a `scan`, and in doing so replaces a `custom_jvp` by its
    body. It leaves alone what is inside a checkpoint, so the body is a checkpoint, which
    recomputes nothing, around a second copy of the rule.
    """

    def placed(primals: Any, moves: Any) -> Any:
        with mesh_context(primals):
            return rule(primals, moves)

    def ruled(body: Callable[..., T]) -> Callable[..., T]:
        result = jax.custom_jvp(body)
        result.defjvp(placed, symbolic_zeros=True)
        return result

    policy = jax.checkpoint_policies.everything_saveable
    return ruled(jax.checkpoint(ruled(function), prevent_cse=False, policy=policy))


def no_tangent(value: Any) -> Any:
    """Zero tangents for outputs that have no derivative."""
    return jax.tree.map(lambda v: SymbolicZero(jax.typeof(v).to_tangent_aval()), value)


def along(function: Callable[[Any], T], primals: Any, moves: Any) -> tuple[T, T]:
    """`jax.jvp` of a function of one pytree, in which symbolic zeros cost nothing."""
    tree: Any
    leaves, tree = jax.tree.flatten(primals)
    moving = {i: move for i, move in enumerate(tree.flatten_up_to(moves)) if is_moving(move)}

    def changed(new: dict[int, Array]) -> T:
        return function(tree.unflatten([new.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(changed, ({i: leaves[i] for i in moving},), (moving,))


def is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _gate_jvp(primals: tuple[Any, Array], moves: tuple[Any, Any]) -> tuple[Any, Any]:
    gated = jax.tree.map(lambda m: jnp.where(primals[1], m, 0) if is_moving(m) else m, moves[0])
    return gate(*primals), gated


gate = with_rule(lambda tree, ok: tree, _gate_jvp)
"""The identity, but higher derivatives pass only if `ok`, whatever NaN a failure makes."""


def nan_if_failed(source: Array, anchor: Array, shape: tuple[int, ...], ok: Array) -> Array:
    """A map that is 0 if `ok`. Otherwise it is NaN, and its transpose is NaN except at 0.

    Multiplying by NaN would also turn the zero cotangent of a masked result into NaN. The
    operator is never applied, only differentiated: it ties each NaN to `anchor`, a function of the
    minimiser, so that the derivative of that NaN is NaN too.
    """
    return lax.custom_linear_solve(
        lambda v: jnp.where(v == 0, v, v + anchor),
        jnp.broadcast_to(source, shape),
        solve=lambda _, v: jnp.where(ok, jnp.zeros_like(v), jnp.nan),
        transpose_solve=lambda _, v: jnp.where(ok | (v == 0), jnp.zeros_like(v), jnp.nan),
        symmetric=True,
    )
