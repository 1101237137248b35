"""The protocol of an objective.

An `Objective` holds the user's data and is differentiated by JAX. Its `Model` holds the same data
laid out for a solver, and knows what is cheap: products with the Hessian, and single blocks.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.batching import on_any_mesh
from jaxcd._core.numerics import eps, finite_part, largest, probes
from jaxcd._core.tree import replace
from jaxcd._core.variables import read_variables
from jaxcd._objectives.form import Form

T = TypeVar("T")
Operator = Callable[[Array], Array]


class Point(NamedTuple):
    """An evaluation. `cache` holds the products that block steps keep up to date."""

    x: Array
    value: Array
    grad: Array
    cache: Any


class Restriction(NamedTuple):
    """The objective along one block, with the other blocks fixed."""

    grad: Array
    hessian: Callable[[], Array]
    remainder: Callable[[Array, Array], Array]  # (y, d) -> f(y) - f(x) - grad'd
    advance: Callable[[Array], Any]  # d -> the cache after that move


class Objective(abc.ABC):
    """A function of the flattened variables."""

    def __call__(self, x: Any) -> Array:
        variables, leaves = read_variables(x, "x")

        @on_any_mesh
        def value(objective: Objective, leaves: list[Any]) -> Array:
            return objective._fitted(variables.size, variables.dtype)._value(variables.join(leaves))

        return value(self, leaves)

    @abc.abstractmethod
    def _fitted(self, size: int, dtype: Any) -> "Objective":
        """Check the shapes of the data and cast it."""

    def _closed(self, dtype: Any) -> "Objective":
        """Turn what any function inside closes over into leaves, outside the compiled code."""
        return self

    @abc.abstractmethod
    def _value(self, x: Array) -> Array:
        """The value of a fitted objective."""

    def _form(self) -> Form | None:
        """A fitted objective as the operations read it, if it is quadratic."""
        return None

    def _hessian(self, x: Array) -> Form | None:
        """The Hessian of a fitted objective at `x`, if it is more than a product."""
        form = self._form()
        return None if form is None else replace(form, q=None, b=None)

    @abc.abstractmethod
    def _model(self) -> "Model":
        """Lay a fitted objective out for a solver."""


class Model(abc.ABC):
    """What solvers ask of an objective."""

    is_quadratic = False
    is_sparse = False

    @abc.abstractmethod
    def evaluate(self, x: Array) -> Point: ...

    @abc.abstractmethod
    def hessian(self, point: Point) -> Operator:
        """The product with the Hessian."""

    @abc.abstractmethod
    def gradient_terms(self, point: Point, weights: Array) -> tuple[Array, Array]:
        """The sizes of what is summed in each entry of the gradient, which set its rounding.

        Returns the terms that do not grow with `x`, and `|H| weights`.
        """

    @abc.abstractmethod
    def restrict(self, x: Array, cache: Any, index: Array, scale: Array) -> Restriction:
        """The objective along the entries `index`. `scale` is a typical size of `x`."""

    def expansion(self, point: Point) -> Form | None:
        """A convex model of the change along a step, if the Hessian is more than a product."""
        return None

    def blank(self, x: Array) -> Point:
        """Zeros in the shape of an evaluation."""
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(self.evaluate, x))

    def diagonal(self, point: Point) -> Array | None:
        """The diagonal of the Hessian, if it costs no more than a gradient."""
        return None

    def gradient(self, x: Array, cache: Any) -> Array:
        """The gradient from an up-to-date cache."""
        return self.evaluate(x).grad

    def dense_hessian(self, point: Point) -> Array:
        return dense_operator(self.hessian(point), len(point.x), point.x.dtype)

    def remainder(self, point: Point, y: Array, d: Array, scale: Array) -> Array:
        """`f(y) - f(x) - grad'd`, accurate even when `d = y - x` is short."""
        if self.is_quadratic:
            return jnp.sum(d * self.hessian(point)(d)) / 2
        return remainder_between(point, self.evaluate(y), d, scale)

    def variants(self) -> list["Model"]:
        """Versions of the model whose `restrict` suits blocks of different cost."""
        return [self]

    def variant_of(self, index: Array) -> Array:
        return jnp.int32(0)

    def hessian_blocks(self, point: Point, entries: Array) -> Array:
        """The blocks of the Hessian on each row of `entries`."""
        diagonal = self.diagonal(point) if entries.shape[1] == 1 else None
        if diagonal is not None:
            return diagonal[entries][:, :, None]
        scale = largest(point.x)
        branches = [
            lambda index, model=model: model.restrict(point.x, point.cache, index, scale).hessian()
            for model in self.variants()
        ]
        if len(branches) == 1:
            return map_in_chunks(branches[0], entries, max(1, 64 // entries.shape[1]))
        return lax.map(lambda index: lax.switch(self.variant_of(index), branches, index), entries)


def map_in_chunks(function: Callable[[Array], T], items: Array, most: int) -> T:
    """`vmap` over at most `most` items at a time, compiled once."""
    if len(items) <= most:
        return jax.vmap(function)(items)
    count = -(-len(items) // most)
    width = -(-len(items) // count)
    places = jnp.minimum(jnp.arange(count * width), len(items) - 1).reshape(count, width)
    results = lax.map(jax.vmap(function), items[places])
    return jax.tree.map(lambda r: r.reshape(count * width, *r.shape[2:])[: len(items)], results)


def dense_operator(product: Operator, size: int, dtype: Any) -> Array:
    """The matrix of a symmetric operator."""
    numbers = jnp.arange(size)
    matrix = map_in_chunks(lambda i: product((numbers == i).astype(dtype)), numbers, 64)
    return (matrix + matrix.T) / 2


def estimate_diagonal(product: Operator, x: Array, turns: int = 6) -> Array:
    """A diagonal that balances the rows of the Hessian, from products with random vectors."""

    def balance(turn: Array, diagonal: Array) -> Array:
        root = jnp.sqrt(diagonal)
        responses = jax.vmap(product)(probes(8, len(x), x.dtype, turn) / root[None])
        peak = largest(finite_part(responses), axis=0) / root
        return jnp.where(peak > 0, diagonal * peak, diagonal)

    return lax.fori_loop(0, turns, balance, jnp.ones_like(x))


def remainder_between(old: Point, new: Point, d: Array, scale: Array) -> Array:
    """`f(new) - f(old) - grad'd`, infinite if the new point is not finite."""
    moved = d != 0
    before, after = jnp.where(moved, old.grad, 0), jnp.where(moved, new.grad, 0)
    size = jnp.abs(old.value) + jnp.sum(jnp.abs(before * old.x))
    short = largest(d) <= eps(d) ** (1 / 3) * scale
    change, linear = new.value - old.value, jnp.sum(before * d)
    result = choose_remainder(change, linear, jnp.sum((after - before) * d), size, short)
    return jnp.where(jnp.all(jnp.isfinite(after)), result, jnp.inf)


def choose_remainder(change: Array, linear: Array, bend: Array, size: Array, short: Array) -> Array:
    """The remainder from values, or from gradients where the values drown in rounding.

    `bend = (grad(y) - grad(x))'d` gives it by the trapezoid rule, with an error of third order.
    That is used when the two agree to within the rounding of a value of this `size`, and on a
    `short` step, since a function may round by far more than its value shows.
    """
    measured, trapezoid = change - linear, bend / 2
    drowned = short | (change == 0) | (jnp.abs(measured - trapezoid) <= 64 * eps(change) * size)
    result = jnp.where(drowned, trapezoid, measured)
    return jnp.where(jnp.isfinite(change) & jnp.isfinite(bend), result, jnp.inf)
