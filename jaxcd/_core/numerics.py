"""Small numerical and control-flow helpers."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")

DENSE_LIMIT = 2048
"""The most variables that a dense Hessian, scaling or polyhedral block may span."""


def eps(x: Any) -> float:
    """The spacing of floats at 1, in the precision of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def huge(x: Any) -> float:
    """A number beyond the scale of any problem, whose square is still finite."""
    return float(jnp.finfo(x.dtype).max) ** 0.4


def largest(x: Array, axis: int | None = None, keepdims: bool = False) -> Array:
    """The max norm, 0 for an empty array. It is NaN if an entry is, which `jnp.max` may not be."""
    return _peak(jnp.abs(x), axis, keepdims)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _peak(sizes: Array, axis: int | None, keepdims: bool) -> Array:
    """Sizes are ordered as their bits are, with NaN on top.

    On a CPU, JAX 0.10 skips NaN in the maximum of floats once they are a few thousand.
    """
    bits = lax.bitcast_convert_type(sizes, jnp.dtype(f"uint{8 * sizes.dtype.itemsize}"))
    return lax.bitcast_convert_type(jnp.max(bits, axis, keepdims=keepdims, initial=0), sizes.dtype)


@_peak.defjvp
def _peak_jvp(axis: int | None, keepdims: bool, primals: Any, moves: Any) -> tuple[Array, Array]:
    plain = partial(jnp.max, axis=axis, keepdims=keepdims, initial=0)
    return _peak(primals[0], axis, keepdims), jax.jvp(plain, primals, moves)[1]


def divide(a: Any, b: Array, otherwise: Any = 0) -> Array:
    """`a / b`, or `otherwise` where `b` is zero, with finite derivatives there."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def finite_part(x: Array) -> Array:
    """`x` with zeros in place of infinities and NaN."""
    return jnp.where(jnp.isfinite(x), x, 0)


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision, which is not the default on accelerators."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def times(matrix: Array, v: Array) -> Array:
    """Multiply by a square matrix, or by a diagonal one held as a vector."""
    return matrix * v if matrix.ndim == 1 else matmul(matrix, v)


def entry(array: Array, i: Array) -> Array:
    """`array[i]` for one index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def take(v: Array, index: Array) -> Array:
    """`v[index]` for indices that are known to be in range."""
    if index.size == 0:
        return jnp.zeros(index.shape + v.shape[1:], v.dtype)
    return v.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(array: Array, i: Array, value: Array) -> Array:
    """`array.at[i].set(value)` for one index that is known to be in range."""
    return lax.dynamic_update_index_in_dim(array, value, i, 0, allow_negative_indices=False)


def select(condition: Array, a: T, b: T) -> T:
    """`a if condition else b`, leaf by leaf."""
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)


@jax.custom_batching.custom_vmap
def anywhere(condition: Array) -> Array:
    """The condition, or under `vmap` whether it holds for any member of the batch."""
    return condition


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(condition)), False


def when(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value) if condition else value`.

    Under `vmap`, a plain `lax.cond` always runs its branches. This one is skipped unless some
    member of the batch needs it.
    """
    return lax.cond(
        anywhere(condition), lambda: select(condition, update(value), value), lambda: value
    )


def probes(count: int, size: int, dtype: Any, seed: Array | int = 0) -> Array:
    """Fixed, random-looking rows with entries of either sign and a magnitude in [0.5, 1.5]."""
    first = jnp.asarray(seed * count + 1).astype(jnp.uint32) * jnp.uint32(size)
    bits = first + jnp.arange(count * size, dtype=jnp.uint32).reshape(count, size)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    uniform = (bits >> 8).astype(dtype) / 2**23 - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5).astype(dtype)


def require_dense(size: int, what: str, advice: str) -> None:
    """Refuse, before anything is allocated, a dense matrix that is too large."""
    if size > DENSE_LIMIT:
        raise ValueError(
            f"{what} needs a dense matrix on {size} variables, and the limit is "
            f"{DENSE_LIMIT}. {advice}"
        )
