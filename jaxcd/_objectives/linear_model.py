"""A sum of scalar losses of linear predictions."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_array, native
from jaxcd._core.numerics import eps, finite_part, huge, largest, matmul, take, when
from jaxcd._core.tracing import trace_function
from jaxcd._core.tree import assign, pytree, replace, static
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
from jaxcd._objectives.base import (
    Model,
    Objective,
    Operator,
    Point,
    Restriction,
    choose_remainder,
)
from jaxcd._objectives.form import Form


@pytree
class LinearModel(Objective):
    """`sum_r loss((A x)[r], *data[r]) + q'x + ridge |x|^2 / 2` on the flattened `x`.

    `loss` maps a scalar prediction and one entry of each array in `data` to a scalar. `A` is
    dense, a SciPy sparse matrix or a BCOO. `ridge` is a scalar, or has one weight a variable.
    """

    A: Any
    loss: Any
    data: tuple[Any, ...]
    q: Any
    ridge: Any

    def __init__(
        self, A: Any, loss: Callable[..., Any], data: Any = (), q: Any = None, ridge: Any = 0.0
    ) -> None:
        if not callable(loss):
            raise TypeError(f"`loss` must be callable, not {type(loss).__name__}.")
        single = not isinstance(data, tuple | list) or (type(data) is list and _numbers(data))
        assign(
            self,
            A=read_matrix(A, "A"),
            loss=loss if isinstance(loss, jax.tree_util.Partial) else _Code(loss),
            data=tuple(_read_column(column) for column in ((data,) if single else data)),
            q=as_array(0.0 if q is None else q, "q"),
            ridge=as_array(ridge, "ridge"),
        )

    def _closed(self, dtype: Any) -> "LinearModel":
        def scalar(z: Array, *entries: Array) -> Array:
            value = self.loss(z, *entries)
            if not isinstance(value, jax.Array | float | int) or np.shape(value) != ():
                raise ValueError("`loss` must return a scalar for one row.")
            return jnp.asarray(value, dtype)

        rows = [jax.ShapeDtypeStruct(c.shape[1:], _column_dtype(c, dtype)) for c in self.data]
        origin = getattr(self.loss, "function", self.loss)
        traced = trace_function(scalar, origin, jax.ShapeDtypeStruct((), dtype), *rows)
        return replace(self, loss=traced)

    def _fitted(self, size: int, dtype: Any) -> "LinearModel":
        check_columns(self.A, size, "A")
        height = self.A.shape[0]
        for column in self.data:
            if column.shape[:1] not in ((), (height,)):
                raise ValueError(
                    f"`data` must hold one entry for each of the {height} rows of `A`, but has "
                    f"an array of shape {column.shape}."
                )
        data = tuple(
            jnp.broadcast_to(jnp.asarray(c, _column_dtype(c, dtype)), (height, *c.shape[1:]))
            for c in self.data
        )
        return replace(self, data=data, **fit_terms(self, size, dtype))

    def _value(self, x: Array) -> Array:
        losses = jax.vmap(self.loss)(apply(self.A, x), *self.data)
        return jnp.sum(losses) + jnp.sum(x * (self.q + self.ridge * x / 2))

    def _slopes(self, z: Array) -> Array:
        return jax.vmap(jax.grad(self.loss))(z, *self.data)

    def _hessian(self, x: Array) -> Form:
        weights = self._model().curvatures(apply(self.A, x), self.data)
        return Form(self.A, weights=weights, ridge=self.ridge, squares=True)

    def _model(self) -> "RowModel":
        return RowModel(operator(self.A), self.loss, self.data, self.q, self.ridge)


def fit_terms(objective: Any, size: int, dtype: Any) -> dict[str, Any]:
    """Cast the `A`, `q` and `ridge` of an objective."""
    return {
        "A": cast_matrix(objective.A, dtype),
        "q": read_vector(objective.q, size, dtype, "q"),
        "ridge": read_vector(objective.ridge, size, dtype, "ridge"),
    }


@pytree
class _Code:
    """A Python function as a pytree without leaves."""

    function: Callable[..., Any] = static()

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def _numbers(items: list[Any]) -> bool:
    return len(items) > 0 and all(isinstance(item, int | float | np.number) for item in items)


def _read_column(column: Any) -> Any:
    """Integers and flags stay what they are, since a loss may index with them."""
    checked = as_array(column, "data")
    if isinstance(column, jax.Array):
        return column
    is_whole = not isinstance(checked, jax.Array) and np.asarray(column).dtype.kind in "iub"
    return native(np.asarray(column)) if is_whole else checked


def _column_dtype(column: Any, dtype: Any) -> Any:
    floating = jnp.issubdtype(column.dtype, jnp.floating)
    return dtype if floating else jax.dtypes.canonicalize_dtype(column.dtype)


@pytree
class RowModel(Model):
    """Block steps keep the predictions `z = A x` up to date."""

    A: Matrix
    loss: Callable[..., Array]
    data: tuple[Array, ...]
    q: Array
    ridge: Array

    @property
    def is_sparse(self) -> bool:  # type: ignore[override]
        return not isinstance(self.A, Dense)

    def losses(self, z: Array, data: tuple[Array, ...]) -> tuple[Array, Array]:
        """Each row's loss and its slope."""
        return jax.vmap(jax.value_and_grad(self.loss))(z, *data)

    def curvatures(self, z: Array, data: tuple[Array, ...]) -> Array:
        """Each row's second derivative. An infinite one, on the edge of the domain, counts as 0."""
        return finite_part(jax.vmap(jax.grad(jax.grad(self.loss)))(z, *data))

    def evaluate(self, x: Array) -> Point:
        z = self.A.dot(x)
        losses, slopes = self.losses(z, self.data)
        value = jnp.sum(losses) + jnp.sum(x * (self.q + self.ridge * x / 2))
        return Point(x, value, self.A.tdot(slopes) + self.q + self.ridge * x, z)

    def gradient(self, x: Array, cache: Array) -> Array:
        return self.A.tdot(self.losses(cache, self.data)[1]) + self.q + self.ridge * x

    def hessian(self, point: Point) -> Operator:
        weights = self.curvatures(point.cache, self.data)
        return lambda v: self.A.tdot(weights * self.A.dot(v)) + self.ridge * v

    def expansion(self, point: Point) -> Form:
        """Each row keeps its own slope, which a heavy one would swamp in the gradient."""
        slopes = self.losses(point.cache, self.data)[1]
        weights = jnp.maximum(self.curvatures(point.cache, self.data), 0)
        curved = jnp.abs(slopes) < huge(slopes) ** 0.5 * weights
        straight = jnp.where(curved, 0, slopes)
        q = self.q + self.ridge * point.x
        q = when(jnp.any(straight != 0), lambda q: q + self.A.tdot(straight), q)
        targets = jnp.where(curved, -slopes / weights, 0)
        return Form(self.A.stored, q, targets, weights, self.ridge, squares=True)

    def dense_hessian(self, point: Point) -> Array:
        if not isinstance(self.A, Dense):
            return super().dense_hessian(point)
        weights = self.curvatures(point.cache, self.data)
        gram = matmul(self.A.array.T, weights[:, None] * self.A.array)
        return (gram + gram.T) / 2 + jnp.diag(self.ridge)

    def diagonal(self, point: Point) -> Array:
        return self.A.square_tdot(self.curvatures(point.cache, self.data)) + self.ridge

    def gradient_terms(self, point: Point, weights: Array) -> tuple[Array, Array]:
        slopes = jnp.abs(self.losses(point.cache, self.data)[1])
        reach = finite_part(self.A.abs_dot(weights))
        spread = jnp.abs(self.curvatures(point.cache, self.data)) * reach
        fixed = self.A.abs_tdot(slopes) + jnp.abs(self.q)
        return fixed, self.A.abs_tdot(spread) + jnp.abs(self.ridge) * weights

    def restrict(self, x: Array, cache: Array, index: Array, scale: Array) -> Restriction:
        columns, ridge = self.A.columns(index), take(self.ridge, index)
        z, data = columns.read(cache), tuple(columns.read(column) for column in self.data)
        losses, slopes = self.losses(z, data)

        def remainder(y: Array, d: Array) -> Array:
            shift, penalty = columns.dot(d), jnp.sum(ridge * d * d) / 2
            if self.is_quadratic:
                return columns.total(shift * shift) / 2 + penalty
            new_losses, new_slopes = self.losses(z + shift, data)
            return penalty + choose_remainder(
                change=columns.total(new_losses - losses),
                linear=columns.total(slopes * shift),
                bend=columns.total((new_slopes - slopes) * shift),
                size=columns.total(jnp.abs(losses) + jnp.abs(slopes * z)),
                short=largest(d) <= eps(d) ** (1 / 3) * scale,
            )

        return Restriction(
            grad=columns.tdot(slopes) + take(self.q, index) + ridge * take(x, index),
            hessian=lambda: columns.gram(self.curvatures(z, data)) + jnp.diag(ridge),
            remainder=remainder,
            advance=lambda d: columns.add(cache, columns.dot(d)),
        )

    def variants(self) -> list[Model]:
        return [replace(self, A=variant) for variant in self.A.variants()]

    def variant_of(self, index: Array) -> Array:
        return self.A.variant_of(index)
