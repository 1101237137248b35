"""The quadratic objective."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcd._core.inputs import as_array
from jaxcd._core.numerics import matmul, take
from jaxcd._core.tree import assign, pytree, replace
from jaxcd._linalg.dense import Dense
from jaxcd._linalg.matrix import (
    Matrix,
    apply,
    cast_matrix,
    check_columns,
    operator,
    read_matrix,
    read_vector,
)
from jaxcd._objectives.base import Model, Objective, Operator, Point, Restriction
from jaxcd._objectives.form import Form


@pytree
class Quadratic(Objective):
    """`x'Qx / 2 + q'x` on the flattened `x`.

    `Q` is dense, a SciPy sparse matrix or a BCOO. Only its symmetric part matters.
    """

    Q: Any
    q: Any

    def __init__(self, Q: Any, q: Any = None) -> None:
        q = as_array(0.0 if q is None else q, "q")
        assign(self, Q=read_matrix(Q, "Q", square=True), q=q)

    def _fitted(self, size: int, dtype: Any) -> "Quadratic":
        check_columns(self.Q, size, "Q")
        return replace(self, Q=cast_matrix(self.Q, dtype), q=read_vector(self.q, size, dtype, "q"))

    def _value(self, x: Array) -> Array:
        return jnp.sum(x * (apply(self.Q, x) / 2 + self.q))

    def _form(self) -> Form:
        return Form(self.Q, self.q)

    def _model(self) -> "QuadraticModel":
        return QuadraticModel(operator(self.Q, symmetric=True), self.q)


@pytree
class QuadraticModel(Model):
    """Block steps keep the gradient up to date."""

    Q: Matrix
    q: Array
    is_quadratic = True

    @property
    def is_sparse(self) -> bool:  # type: ignore[override]
        return not isinstance(self.Q, Dense)

    def evaluate(self, x: Array) -> Point:
        grad = self.Q.dot(x) + self.q
        return Point(x, jnp.sum(x * (grad + self.q)) / 2, grad, grad)

    def hessian(self, point: Point) -> Operator:
        return self.Q.dot

    def expansion(self, point: Point) -> Form:
        return Form(self.Q.stored, point.grad)

    def dense_hessian(self, point: Point) -> Array:
        return self.Q.array if isinstance(self.Q, Dense) else super().dense_hessian(point)

    def diagonal(self, point: Point) -> Array:
        return self.Q.diagonal()

    def gradient(self, x: Array, cache: Array) -> Array:
        return cache

    def gradient_terms(self, point: Point, weights: Array) -> tuple[Array, Array]:
        return jnp.abs(self.q), self.Q.abs_dot(weights)

    def restrict(self, x: Array, cache: Array, index: Array, scale: Array) -> Restriction:
        columns, hessian = self.Q.columns(index), self.Q.square(index)
        return Restriction(
            grad=take(cache, index),
            hessian=lambda: hessian,
            remainder=lambda y, d: jnp.sum(d * matmul(hessian, d)) / 2,
            advance=lambda d: columns.add(cache, columns.dot(d)),
        )

    def variants(self) -> list[Model]:
        return [replace(self, Q=variant) for variant in self.Q.variants()]

    def variant_of(self, index: Array) -> Array:
        return self.Q.variant_of(index)
