"""The average of a loss over samples, as an objective."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.tracing import Traced, trace_function
from jaxcd._core.tree import pytree
from jaxcd._core.variables import Variables
from jaxcd._objectives.base import Model, Operator, Point, Restriction, remainder_between
from jaxcd._objectives.function import Function


@pytree
class Chunk(Function):
    """A weighted sum of losses. `args` is the weights, then the leaves of the stacked samples."""

    def _value(self, x: Array) -> Array:
        weights, *samples = self.args
        return jnp.sum(weights * jax.vmap(lambda *sample: self.traced(x, *sample))(*samples))


class Average(Model):
    """The mean loss of `size` samples, where `size` may be data. One chunk is in memory at a time.

    A loop of unknown length has no reverse-mode derivative, so each chunk is differentiated
    inside the loop. `draw` gives the samples with the numbers that it is passed.
    """

    def __init__(
        self, loss: Traced, draw: Callable[[Array], list[Array]], size: Any, width: int
    ) -> None:
        self.loss, self.draw, self.size, self.width = loss, draw, size, width

    def chunk(self, number: Array | int, dtype: Any) -> Chunk:
        """Spare places repeat the last sample, with no weight: one not asked for could be NaN."""
        places, first = jnp.arange(self.width, dtype=jnp.int32), number * self.width
        last = jnp.maximum(self.size - first - 1, 0)
        # Without samples the weights are NaN, and so is the objective.
        weights = jnp.where(places < self.size - first, 1 / jnp.asarray(self.size, dtype), 0)
        weights = jnp.where(self.size > 0, weights, jnp.nan)
        return Chunk(self.loss, [weights, *self.draw(first + jnp.minimum(places, last))])

    def total(self, part: Callable[[Chunk], Any], dtype: Any) -> Any:
        """The sum of `part` over the chunks."""
        one = jax.jit(lambda number: part(self.chunk(number, dtype)))
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, jnp.int32(0)))

        def add(number: Array, sums: Any) -> Any:
            # Kahan's summation: a plain sum of many like terms loses most of a float32.
            total, lost = sums
            term = jax.tree.map(jnp.subtract, one(number), lost)
            new = jax.tree.map(jnp.add, total, term)
            return new, jax.tree.map(_lost, total, term, new)

        count = abs(self.size - 1) // self.width + 1  # at least one, to carry the NaN of no samples
        return lax.fori_loop(np.int32(0), np.int32(0) + count, add, (zeros, zeros))[0]

    def evaluate(self, x: Array) -> Point:
        return Point(x, *self.total(lambda c: c.evaluate(x)[1:3], x.dtype), ())  # type: ignore[call-arg]

    def hessian(self, point: Point) -> Operator:
        return lambda v: self.total(lambda c: c.hessian(point)(v), v.dtype)

    def dense_hessian(self, point: Point) -> Array:
        return self.total(lambda c: c.dense_hessian(point), point.x.dtype)

    def gradient_terms(self, point: Point, weights: Array) -> tuple[Array, Array]:
        return self.total(lambda c: c.gradient_terms(c.evaluate(point.x), weights), weights.dtype)

    def restrict(self, x: Array, cache: Any, index: Array, scale: Array) -> Restriction:
        def at(y: Array) -> Point:
            whole = self.evaluate(x.at[index].set(y))
            return Point(y, whole.value, whole.grad[index], ())

        here = at(x[index])
        return Restriction(
            grad=here.grad,
            hessian=lambda: self.total(
                lambda c: c.restrict(x, (), index, scale).hessian(), x.dtype
            ),
            remainder=lambda y, d: remainder_between(here, at(y), d, scale),
            advance=lambda d: (),
        )


def _lost(total: Array, term: Array, new: Array) -> Array:
    return jnp.where(jnp.isfinite(new), (new - total) - term, 0)


def read_loss(loss: Any, variables: Variables, sample: Any) -> Traced:
    """`loss` as a function of the flattened `x` and the leaves of one sample, of these shapes."""
    if not callable(loss):
        raise TypeError(f"`loss` must be callable, not {type(loss).__name__}.")
    tree: Any
    shapes, tree = jax.tree.flatten(sample)

    def flat(x: Array, *leaves: Array) -> Array:
        value = loss(variables.unflatten(x), tree.unflatten(leaves))
        if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
            raise TypeError(f"`loss` must return a scalar, not a {type(value).__name__}.")
        if np.shape(value) != () or jnp.iscomplexobj(value):
            raise ValueError(
                f"`loss` must return a real scalar for one sample, not {jax.typeof(value)}."
            )
        return jnp.asarray(value, x.dtype)

    x = jax.ShapeDtypeStruct((variables.size,), variables.dtype)
    return trace_function(flat, loss, x, *shapes)
