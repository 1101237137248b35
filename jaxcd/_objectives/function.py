"""Any JAX function of a pytree as an objective."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_array, native
from jaxcd._core.numerics import finite_part, largest, probes
from jaxcd._core.tracing import Traced, trace_function
from jaxcd._core.tree import pytree
from jaxcd._core.variables import Variables
from jaxcd._core.varying import Axes
from jaxcd._objectives.base import (
    Model,
    Objective,
    Operator,
    Point,
    Restriction,
    dense_operator,
    remainder_between,
)


@pytree
class Function(Objective, Model):
    """A function known only through automatic differentiation."""

    traced: Traced
    args: list[Any]

    def _fitted(self, size: int, dtype: Any) -> "Function":
        return self

    def _value(self, x: Array) -> Array:
        return self.traced(x, *self.args)

    def _varies(self) -> Axes:
        return self.traced._varies()

    def _model(self) -> "Function":
        return self

    def evaluate(self, x: Array) -> Point:
        return Point(x, *jax.value_and_grad(self._value)(x), ())

    def hessian(self, point: Point) -> Operator:
        return jax.linearize(jax.grad(self._value), point.x)[1]

    def gradient_terms(self, point: Point, weights: Array) -> tuple[Array, Array]:
        # Random signs keep the terms from cancelling, and the largest of four is rarely small.
        directions = probes(4, len(weights), weights.dtype) * weights[None]
        responses = jax.vmap(self.hessian(point))(directions)
        return jnp.abs(point.grad), 2 * largest(finite_part(responses), axis=0)

    def restrict(self, x: Array, cache: Any, index: Array, scale: Array) -> Restriction:
        def along(y: Array) -> Array:
            return self._value(x.at[index].set(y))

        def at(y: Array) -> Point:
            return Point(y, *jax.value_and_grad(along)(y), ())

        here = at(x[index])
        return Restriction(
            grad=here.grad,
            hessian=lambda: dense_operator(
                jax.linearize(jax.grad(along), here.x)[1], len(index), x.dtype
            ),
            remainder=lambda y, d: remainder_between(here, at(y), d, scale),
            advance=lambda d: (),
        )


def read_objective(fun: Any, args: Any, variables: Variables) -> Objective:
    """The user's `fun` and `args` as a pytree that holds every array they depend on."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, not {type(fun).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, not {type(args).__name__}. For one argument, write (value,)."
        )
    if isinstance(fun, Objective):
        if args:
            raise TypeError(f"`args` must be empty: a {type(fun).__name__} holds its own data.")
        return fun._closed(variables.dtype)
    leaves, tree = jax.tree.flatten(tuple(args))
    leaves = [as_array(leaf, "args") if hasattr(leaf, "iloc") else leaf for leaf in leaves]
    leaves = [native(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    arrays = (jax.Array, np.ndarray, np.number, float)
    try:
        return _trace(fun, leaves, tree, variables, (*arrays, int))
    except (TypeError, IndexError, ValueError):
        if not any(isinstance(leaf, int) for leaf in leaves):
            raise
    # Some int is a shape or a flag, and must be part of the program.
    return _trace(fun, leaves, tree, variables, arrays)


def _trace(
    fun: Callable[..., Any], leaves: list[Any], tree: Any, variables: Variables, moving: Any
) -> Function:
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, moving)]

    def flat(x: Array, *values: Any) -> Array:
        given = dict(zip(places, values, strict=True))
        args = tree.unflatten([given.get(i, leaf) for i, leaf in enumerate(leaves)])
        value = fun(variables.unflatten(x), *args)
        if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
            raise TypeError(f"`fun` must return a scalar, not a {type(value).__name__}.")
        if np.shape(value) != () or jnp.iscomplexobj(value):
            raise ValueError(f"`fun` must return a real scalar, not {jax.typeof(value)}.")
        return jnp.asarray(value, x.dtype)

    values = [leaves[i] for i in places]
    x = jax.ShapeDtypeStruct((variables.size,), variables.dtype)
    return Function(trace_function(flat, fun, x, *values), values)
