"""The user's pytree of variables and the flat vector that the solvers work on."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_array


class Variables(NamedTuple):
    """The structure of `x`: static and hashable."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        """The working precision: that of the widest leaf."""
        return max(self.dtypes, key=lambda dtype: dtype.itemsize)

    def join(self, leaves: Sequence[Any]) -> Array:
        """Concatenate leaves in the working precision."""
        return jnp.concatenate([jnp.asarray(leaf, self.dtype).ravel() for leaf in leaves])

    def flatten(self, x: Any) -> Array:
        return self.join(self.tree.flatten_up_to(x))

    def split(self, flat: Array) -> list[Array]:
        """Cut the last axis into leaves, keeping the dtype and any leading axes."""
        leaves, start = [], 0
        for shape in self.shapes:
            stop = start + math.prod(shape)
            leaves.append(flat[..., start:stop].reshape(flat.shape[:-1] + shape))
            start = stop
        return leaves

    def unflatten(self, flat: Array) -> Any:
        """The pytree in the dtype of `flat`, which is what an objective sees."""
        return self.tree.unflatten(self.split(flat))

    def restore(self, flat: Array) -> Any:
        """The pytree with each leaf in its own dtype, which is what the user gets back."""
        pairs = zip(self.split(flat), self.dtypes, strict=True)
        return self.tree.unflatten([leaf.astype(dtype) for leaf, dtype in pairs])


def is_list_of_numbers(value: Any) -> bool:
    """Whether `value` is an array written as nested lists, rather than a pytree of arrays."""
    return type(value) in (list, tuple) and (
        len(value) > 0
        and (
            all(isinstance(item, numbers.Number) for item in value)
            or all(is_list_of_numbers(item) and len(item) == len(value[0]) for item in value)
        )
    )


def read_variables(x: Any, name: str, like: Any = None) -> tuple[Variables, list[Any]]:
    """Split `x` into float arrays. A list of numbers is one array, unless `like` branches there."""

    def arrays(part: Any) -> Any:
        return jax.tree.map(lambda leaf: as_array(leaf, name), part, is_leaf=is_list_of_numbers)

    if isinstance(x, np.ndarray | jax.Array) and (like is None or like.num_nodes == 1):
        x = as_array(x, name)
    elif like is None:
        x = arrays(x)
    else:
        try:
            x = like.unflatten([arrays(part) for part in like.flatten_up_to(x)])
        except ValueError as error:
            if f"`{name}`" in str(error):
                raise
            raise ValueError(
                f"`constraint` must be a set, or a pytree of sets that is a prefix of `{name}`: "
                f"{error}"
            ) from None
    leaves, tree = jax.tree.flatten(x)
    dtypes = tuple(
        np.dtype(
            jax.dtypes.canonicalize_dtype("float64" if leaf.dtype.itemsize >= 8 else "float32")
        )
        for leaf in leaves
    )
    variables = Variables(tree, tuple(tuple(leaf.shape) for leaf in leaves), dtypes)
    if variables.size == 0:
        raise ValueError(f"`{name}` holds no variables.")
    return variables, leaves
