"""A matrix argument, dense or sparse, from the door to the solver."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_array, broadcast, is_sparse
from jaxcd._core.tree import replace
from jaxcd._linalg.dense import Dense
from jaxcd._linalg.sparse import Sparse
from jaxcd._linalg.sparse_input import Compressed, compress

Matrix = Dense | Sparse


def read_matrix(value: Any, name: str, square: bool = False) -> Any:
    """Convert and check. A dense matrix may have leading axes, to be mapped with `vmap`."""
    if not (isinstance(value, Compressed) or is_sparse(value)):
        value = as_array(value, name)
    shape = value.shape
    if len(shape) < 2 or 0 in shape[-2:] or (square and shape[-1] != shape[-2]):
        kind = "square matrix" if square else "matrix"
        raise ValueError(f"`{name}` must be a {kind} that is not empty, but has shape {shape}.")
    return compress(value, name, symmetrise=square) if is_sparse(value) else value


def check_columns(matrix: Any, size: int, name: str) -> None:
    """Raise unless `matrix` is one matrix that multiplies a vector of this size."""
    if len(matrix.shape) != 2 or matrix.shape[1] != size:
        raise ValueError(
            f"`{name}` has shape {matrix.shape}, but must be one matrix with a column for each of "
            f"the {size} variables. For a batch of problems, use jax.vmap."
        )


def read_vector(value: Any, size: int, dtype: Any, name: str) -> Array:
    """A scalar, or `size` numbers in any shape, as a vector."""
    flat = jnp.ravel(value) if np.size(value) == size else value
    return broadcast(flat, (size,), dtype, name)


def cast_matrix(matrix: Any, dtype: Any) -> Any:
    """The stored matrix with JAX arrays, and values of this dtype."""
    if isinstance(matrix, Compressed):
        matrix = jax.tree.map(jnp.asarray, matrix)
        return replace(matrix, values=matrix.values.astype(dtype))
    return jnp.asarray(matrix, dtype)


def operator(matrix: Any, symmetric: bool = False) -> Matrix:
    """Lay a stored matrix out for products. If `symmetric`, take its symmetric part."""
    if isinstance(matrix, Compressed):
        return Sparse.of(matrix, symmetric)
    if symmetric:
        # Without the barrier, XLA repeats this sum inside each operation that uses it.
        matrix = jax.lax.optimization_barrier((matrix + matrix.T) / 2)
    return Dense(matrix, matrix if symmetric else matrix.T)


def to_dense(matrix: Any) -> Array:
    """Any stored or laid out matrix as an array."""
    matrix = matrix.stored if isinstance(matrix, Dense | Sparse) else matrix
    if isinstance(matrix, Compressed):
        zeros = jnp.zeros(matrix.shape, matrix.values.dtype)
        return zeros.at[matrix.rows, matrix.columns].add(matrix.values)
    return matrix


def apply(matrix: Any, x: Array) -> Array:
    """One product with a stored matrix, without laying it out."""
    if isinstance(matrix, Compressed):
        return Sparse.plain(matrix).dot(x)
    return Dense(matrix, matrix.T).dot(x)
