"""Everyday input, turned into arrays or refused with the argument's name."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_READY = frozenset(map(np.dtype, ("float32", "float64")))


def is_traced(value: Any) -> bool:
    """Whether `value` holds anything whose numbers are unknown at trace time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_sparse(value: Any) -> bool:
    """Whether `value` is a SciPy or JAX sparse matrix."""
    return hasattr(value, "todense")


def as_array(value: Any, name: str, missing: float | None = None) -> Any:
    """Convert to a real array. Host data stays on the host, in its own precision.

    `None`, alone or as an entry, stands for `missing` where that is given.
    """
    if type(value) is float:
        return np.array(value)
    if (type(value) is np.ndarray or isinstance(value, jax.Array)) and value.dtype in _READY:
        return value
    if isinstance(value, list | tuple) and is_traced(value):
        items = [as_array(item, name, missing) for item in value]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"`{name}` must be a rectangular array.")
        widest = max((item.dtype for item in items), key=lambda dtype: dtype.itemsize)
        value = jnp.stack(items, dtype=jax.dtypes.canonicalize_dtype(widest))
    if not isinstance(value, jax.Array):
        value = _from_host(value, name, missing)
    if jnp.issubdtype(value.dtype, jnp.complexfloating):
        raise TypeError(f"`{name}` must be real, not {value.dtype}.")
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def _from_host(value: Any, name: str, missing: float | None) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"`{name}` has masked entries. Fill or drop them.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` must be a rectangular array: {error}") from None
    if array.dtype == object:
        entries = [missing if entry is None else entry for entry in array.flat]
        if all(map(_is_real, entries)):
            array = np.array(entries, float).reshape(array.shape)
    if array.dtype.kind in "OUSMm":
        raise TypeError(
            f"`{name}` must be a number or an array of numbers, but got a {type(value).__name__} "
            "that holds something else."
        )
    return native(array)


def _is_real(entry: Any) -> bool:
    if isinstance(entry, jax.Array | np.ndarray):
        return entry.ndim == 0 and entry.dtype.kind in "biuf"
    return isinstance(entry, numbers.Real | np.bool_)


def native(array: np.ndarray) -> np.ndarray:
    """In a dtype that JAX reads. A compiled function may misread a foreign byte order silently."""
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def broadcast(value: Any, shape: tuple[int, ...], dtype: Any, name: str) -> Array:
    """Broadcast an argument to the shape that it must fit."""
    try:
        return jnp.broadcast_to(jnp.asarray(value, dtype), shape)
    except ValueError:
        raise ValueError(
            f"`{name}` has shape {np.shape(value)}, which does not broadcast to {shape}."
        ) from None


def as_number(value: Any, name: str, above: float, below: float = np.inf) -> Any:
    """Convert a numerical option, and check that it is in an open interval if it is known."""
    value = as_array(value, name)
    if not is_traced(value):
        known = np.asarray(value)
        if not np.all((known > above) & (known < below)):
            raise ValueError(f"`{name}` must be strictly between {above} and {below}: {known}.")
    return value


def as_nonnegative(value: Any, name: str, missing: float | None = None) -> Any:
    """Convert, and check the sign if it is known. Only with `missing` may it be infinite."""
    value = as_array(value, name, missing)
    if not is_traced(value):
        known = np.asarray(value)
        if not np.all((known >= 0) & ((known < np.inf) | (missing is not None))):
            kind = "finite and nonnegative" if missing is None else "nonnegative"
            raise ValueError(f"`{name}` must be {kind}: {known}.")
    return value


def as_count(value: Any, name: str, least: int = 0) -> int:
    """Check an integer that must be known at trace time."""
    dtype = getattr(value, "dtype", type(value))
    integral = isinstance(value, int | np.integer | np.ndarray | jax.Array) and np.ndim(value) == 0
    if not integral or is_traced(value) or not np.issubdtype(dtype, np.integer):
        raise TypeError(f"`{name}` must be an int that is known at trace time, not {value!r}.")
    if value < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}.")
    return int(value)
