"""Products with the rows of like blocks: a stack `(n, k, m)`, or one matrix that all share."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.tree import replace
from jaxcd._linalg.matrix import to_dense
from jaxcd._linalg.sparse import Sparse
from jaxcd._linalg.sparse_input import Compressed


def multiply(matrices: Any, v: Array) -> Array:
    """Each block's rows times its entries."""
    if isinstance(matrices, Compressed):
        return jax.vmap(Sparse.plain(matrices).dot)(v)
    return jnp.sum(matrices * v[:, None, :], axis=2)


def combine(matrices: Any, weights: Array) -> Array:
    """The weighted sum of each block's rows."""
    if isinstance(matrices, Compressed):
        return jax.vmap(Sparse.plain(matrices).tdot)(weights)
    terms = matrices * weights[:, :, None]
    return terms[:, 0] if terms.shape[1] == 1 else jnp.sum(terms, axis=1)


def stacked(matrices: Any) -> Array:
    """The rows as a dense stack."""
    return to_dense(matrices)[None] if isinstance(matrices, Compressed) else matrices


def values_of(matrices: Any) -> Array:
    """The numbers that are stored."""
    return matrices.values if isinstance(matrices, Compressed) else matrices


def with_values(matrices: Any, values: Array) -> Any:
    """The same pattern with other numbers."""
    return replace(matrices, values=values) if isinstance(matrices, Compressed) else values


def join(parts: Sequence[Array]) -> Array:
    """Flatten and concatenate."""
    filled = [part.ravel() for part in parts if part.size] or [jnp.zeros(0, parts[0].dtype)]
    return filled[0] if len(filled) == 1 else jnp.concatenate(filled)
