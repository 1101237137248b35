"""A quadratic function in the terms that the operations read."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import matmul
from jaxcd._core.tree import pytree, replace, static
from jaxcd._linalg.dense import Dense
from jaxcd._linalg.matrix import apply, operator, to_dense
from jaxcd._linalg.sparse import Sparse


@pytree
class Form:
    """`x'Mx / 2 + q'x`, or with `squares`, `sum(weights (Mx - b)^2) / 2 + q'x + ridge'x^2 / 2`.

    `matrix` is a dense array or a `Compressed`. Without `squares` it may be a vector, for a
    diagonal; only the symmetric part of a dense one counts, and a sparse one is symmetric.
    `weights` of `None` are ones. A form that only stands for its Hessian has no `q` and no `b`.
    """

    matrix: Any
    q: Any = None
    b: Any = None
    weights: Any = None
    ridge: Any = None
    squares: bool = static(default=False)

    @property
    def is_diagonal(self) -> bool:
        return len(self.matrix.shape) == 1

    def laid_out(self) -> "Form":
        """The form with its matrix ready for products. Do this once, before a loop."""
        if self.is_diagonal or isinstance(self.matrix, Dense | Sparse):
            return self
        return replace(self, matrix=operator(self.matrix, symmetric=not self.squares))

    def product(self, v: Array) -> Array:
        """The Hessian times `v`."""
        M = self.laid_out().matrix
        if self.squares:
            return M.tdot(self._weighted(M.dot(v))) + self.ridge * v
        return M * v if self.is_diagonal else M.dot(v)

    def gradient(self, x: Array) -> Array:
        if not self.squares:
            return self.product(x) + self.q
        M = self.laid_out().matrix
        return M.tdot(self._weighted(M.dot(x) - self.b)) + self.ridge * x + self.q

    def value(self, x: Array) -> Array:
        if not self.squares:
            return jnp.sum(x * (self.product(x) / 2 + self.q))
        error = self.laid_out().matrix.dot(x) - self.b
        return jnp.sum(self._weighted(error) * error) / 2 + jnp.sum(
            x * (self.ridge * x / 2 + self.q)
        )

    def terms(self, x: Array) -> Array:
        """The sum of the sizes of the terms in each entry of the gradient."""
        M, size = self.laid_out().matrix, jnp.abs(x)
        if self.squares:
            rows = jnp.abs(self._weighted(M.abs_dot(size) + jnp.abs(self.b)))
            return M.abs_tdot(rows) + jnp.abs(self.ridge) * size + jnp.abs(self.q)
        return (jnp.abs(M) * size if self.is_diagonal else M.abs_dot(size)) + jnp.abs(self.q)

    def diagonal(self) -> Array:
        """The diagonal of the Hessian."""
        M = self.laid_out().matrix
        if self.squares:
            return (
                M.square_tdot(self._weighted(jnp.ones(M.shape[0], self.ridge.dtype))) + self.ridge
            )
        return M if self.is_diagonal else M.diagonal()

    def dense(self) -> Array:
        """The Hessian as a symmetric array."""
        if self.is_diagonal:
            return jnp.diag(self.matrix)
        M = to_dense(self.laid_out().matrix)
        if not self.squares:
            return M
        gram = matmul(M.T, M if self.weights is None else self.weights[:, None] * M)
        return (gram + gram.T) / 2 + jnp.diag(self.ridge)

    def centred_at(self, centre: Array) -> "Form":
        """The function of `y` that this is of `y - centre`, but for a constant."""
        if not self.squares:
            return replace(self, q=self.q - self.product(centre))
        return replace(self, b=self.b + apply(self.matrix, centre), q=self.q - self.ridge * centre)

    def stiffened(self, extra: Array) -> "Form":
        """Add `extra` to the diagonal of the Hessian of squares, or of a dense matrix."""
        if self.squares:
            return replace(self, ridge=self.ridge + extra)
        return replace(self, matrix=self.matrix + jnp.diag(extra))

    def _weighted(self, rows: Array) -> Array:
        return rows if self.weights is None else self.weights * rows
