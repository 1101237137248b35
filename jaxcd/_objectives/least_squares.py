"""The least-squares objective."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._core.inputs import as_array
from jaxcd._core.tree import assign, pytree, replace
from jaxcd._linalg.matrix import apply, check_columns, operator, read_matrix, read_vector
from jaxcd._objectives.base import Objective
from jaxcd._objectives.form import Form
from jaxcd._objectives.linear_model import RowModel, fit_terms


@pytree
class LeastSquares(Objective):
    """`|A x - b|^2 / 2 + q'x + ridge |x|^2 / 2` on the flattened `x`.

    `A` is dense, a SciPy sparse matrix or a BCOO. `ridge` is a scalar, or has one weight a
    variable.
    """

    A: Any
    b: Any
    q: Any
    ridge: Any

    def __init__(self, A: Any, b: Any, q: Any = None, ridge: Any = 0.0) -> None:
        assign(
            self,
            A=read_matrix(A, "A"),
            b=as_array(b, "b"),
            q=as_array(0.0 if q is None else q, "q"),
            ridge=as_array(ridge, "ridge"),
        )

    def _fitted(self, size: int, dtype: Any) -> "LeastSquares":
        check_columns(self.A, size, "A")
        b = read_vector(self.b, self.A.shape[0], dtype, "b")
        return replace(self, b=b, **fit_terms(self, size, dtype))

    def _value(self, x: Array) -> Array:
        error = apply(self.A, x) - self.b
        return jnp.sum(error * error) / 2 + self._penalty(x)

    def _penalty(self, x: Array) -> Array:
        return jnp.sum(x * (self.q + self.ridge * x / 2))

    def _slopes(self, z: Array) -> Array:
        return z - self.b

    def _form(self) -> Form:
        return Form(self.A, self.q, self.b, None, self.ridge, squares=True)

    def _model(self) -> "SquaresModel":
        return SquaresModel(operator(self.A), _SquaredError(), (self.b,), self.q, self.ridge)


@pytree
class _SquaredError:
    def __call__(self, z: Array, b: Array) -> Array:
        return (z - b) ** 2 / 2


@pytree
class SquaresModel(RowModel):
    """Rows whose curvature is 1 everywhere."""

    is_quadratic = True

    def curvatures(self, z: Array, data: tuple[Array, ...]) -> Array:
        return jnp.ones_like(z)
