"""A plain function whose derivatives multiply by its large matrices in single precision."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core

from jaxcd._core.tree import pytree
from jaxcd._objectives.function import Function


@pytree
class RoundedFunction(Function):
    """`single` holds a rounded copy of some of the operands, by position. Values stay exact."""

    single: dict[int, Array]

    def _value(self, x: Array) -> Array:
        jaxpr = self.traced.program.jaxpr
        names = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(names, operands(self, x), strict=True))
        single: dict[Any, Array] = {names[place]: matrix for place, matrix in self.single.items()}

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else values[atom]

        for eqn in jaxpr.eqns:
            inputs, kind = [read(atom) for atom in eqn.invars], eqn.primitive
            copies = [None if isinstance(a, core.Literal) else single.get(a) for a in eqn.invars]
            sides = [side for side, copy in enumerate(copies) if copy is not None]
            if kind.name == "dot_general" and len(sides) == 1 and _is_double(eqn):
                side, axes = sides[0], eqn.params["dimension_numbers"]
                result = _product(axes, side, inputs[side], copies[side], inputs[1 - side])
            else:
                result = kind.bind(*inputs, **kind.get_bind_params(eqn.params))
            if kind.name == "transpose" and sides:
                single[eqn.outvars[0]] = jnp.transpose(
                    single[eqn.invars[0]], eqn.params["permutation"]
                )
            values.update(
                zip(eqn.outvars, result if kind.multiple_results else [result], strict=True)
            )
        return read(jaxpr.outvars[0])


def operands(function: Function, x: Any) -> list[Any]:
    """The inputs of the function's program."""
    return [*function.traced.captured, x, *function.args]


def multiplied(function: Function) -> list[int]:
    """The positions of the operands that go straight into a product."""
    jaxpr = function.traced.program.jaxpr
    uses = [eqn for eqn in jaxpr.eqns if eqn.primitive.name in ("dot_general", "transpose")]
    used = {id(atom) for eqn in uses for atom in eqn.invars}
    return [i for i, name in enumerate([*jaxpr.constvars, *jaxpr.invars]) if id(name) in used]


def _is_double(eqn: Any) -> bool:
    return all(atom.aval.dtype == jnp.float64 for atom in (*eqn.invars, *eqn.outvars))


def _dot(axes: Any, side: int, matrix: Array, other: Array) -> Array:
    pair = (other, matrix) if side else (matrix, other)
    return lax.dot_general(*pair, axes, precision=lax.Precision.HIGHEST)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _product(axes: Any, side: int, matrix: Array, single: Any, other: Array) -> Array:
    return _dot(axes, side, matrix, other)


@_product.defjvp
def _product_jvp(axes: Any, side: int, primals: Any, moves: Any) -> tuple[Array, Array]:
    """The matrix is data, which the solver never differentiates."""
    move = _dot(axes, side, primals[1], moves[2].astype(jnp.float32))
    return _product(axes, side, *primals), move.astype(moves[2].dtype)
