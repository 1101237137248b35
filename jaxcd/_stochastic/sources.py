"""Where samples come from. Sample number `l` depends on the key and on `l` alone."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_count, native
from jaxcd._core.tracing import Traced, trace_function
from jaxcd._core.tree import pytree
from jaxcd._core.variables import is_list_of_numbers

Draw = Callable[[Array], list[Array]]
"""From the numbers of some samples to their stacked leaves."""

_WIDEST_CHUNK = 1024
_CHUNK_ENTRIES = 2**22


@pytree
class Sampler:
    """The user's function from a key to one sample."""

    traced: Traced

    def draw(self, key: Array) -> Draw:
        return jax.vmap(lambda n: jax.tree.leaves(self.traced(jax.random.fold_in(key, n))))


@pytree
class DataSet:
    """Samples stacked along the first axis of each leaf."""

    leaves: list[Any]

    @property
    def count(self) -> int:
        return len(self.leaves[0])

    def rows(self, numbers: Array) -> list[Array]:
        return [jnp.asarray(leaf)[numbers] for leaf in self.leaves]

    def draw(self, key: Array) -> Draw:
        """Rows drawn with replacement."""

        def row(number: Array) -> Array:
            return jax.random.randint(jax.random.fold_in(key, number), (), 0, self.count, "i4")

        return lambda numbers: self.rows(jax.vmap(row)(numbers))

    def shuffled(self, key: Array) -> Draw:
        """Each row once, in a random order."""
        order = jax.random.permutation(key, jnp.arange(self.count, dtype=jnp.int32))
        return lambda numbers: self.rows(order[numbers])


def read_sampler(sample: Any) -> tuple[Sampler, Any]:
    """The sampler, and the shapes of one sample."""
    if not callable(sample):
        raise TypeError(
            f"`sample` must be a function of a key, not a {type(sample).__name__}. Pass a data set "
            "as `samples`."
        )
    key = jax.eval_shape(jax.random.key, 0)
    traced = trace_function(lambda key: jax.tree.map(jnp.asarray, sample(key)), sample, key)
    shapes = jax.eval_shape(traced.__call__, key)
    if not jax.tree.leaves(shapes):
        raise ValueError("`sample` must return an array or a pytree of arrays, but it gave none.")
    return Sampler(traced), shapes


def read_samples(samples: Any) -> tuple[DataSet, Any]:
    """The data set, and the shapes of one sample."""
    if callable(samples):
        raise TypeError("`samples` must hold arrays. A function of a key is passed as `sample`.")
    tree: Any
    leaves, tree = jax.tree.flatten(samples, is_list_of_numbers)
    leaves = [leaf if isinstance(leaf, jax.Array) else native(np.asarray(leaf)) for leaf in leaves]
    if any(isinstance(leaf, np.ndarray) and leaf.dtype.kind in "OUSMm" for leaf in leaves):
        raise TypeError("`samples` must be an array of numbers, or a pytree of such arrays.")
    lengths = {leaf.shape[:1] for leaf in leaves}
    if lengths <= {(0,)}:
        raise ValueError("`samples` is empty.")
    if len(lengths) > 1 or () in lengths:
        raise ValueError(
            "Each array in `samples` needs the same leading sample axis, but the shapes are "
            f"{[leaf.shape for leaf in leaves]}."
        )
    shapes = jax.eval_shape(lambda leaves: [leaf[0] for leaf in leaves], leaves)
    return DataSet(leaves), tree.unflatten(shapes)


def chunk_width(chunk_size: Any, shapes: Any, num_variables: int) -> int:
    """How many samples to hold at once: by default fewer where a sample or a gradient is large."""
    if chunk_size is not None:
        return as_count(chunk_size, "chunk_size", 1)
    entries = num_variables + sum(leaf.size for leaf in jax.tree.leaves(shapes))
    return max(1, min(_WIDEST_CHUNK, _CHUNK_ENTRIES // entries))
