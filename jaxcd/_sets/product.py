"""A pytree of sets, matched against the pytree of variables."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.tree import pytree, static
from jaxcd._core.variables import Variables, read_variables
from jaxcd._sets.base import Blocks, Set
from jaxcd._sets.box import Box
from jaxcd._sets.domain import Domain


class Multipliers(NamedTuple):
    """The multipliers of one array of variables, such that

        grad f - lower + upper + A' inequality + A_eq' equality = 0.

    `lower` and `upper` have the shape of the array, `inequality` that of `b`, and `equality` that
    of `b_eq`, of a `BoxSection`'s `b` or of a `Simplex`'s `total`, all broadcast over the blocks.
    The last two are `None` for a set without such rows. All but `equality` are nonnegative, and a
    priced row's is at most its price. With `L1`, `upper - lower` includes the penalty's slope.
    """

    lower: Array
    upper: Array
    inequality: Array | None
    equality: Array | None


@pytree
class Product:
    """The set of each leaf of `x`. If it is known to be `bounded`, less code is compiled."""

    sets: tuple[Set, ...]
    variables: Variables = static()
    bounded: bool = static(default=False)

    def domain(self) -> Domain:
        return Domain.of(self._parts())

    def multipliers(self, bound: Array, row: Array) -> Any:
        """Arrange flat, signed multipliers like `x`."""
        leaves, start = [], 0
        bounds = self.variables.split(bound)
        for owner, part, signed in zip(self.sets, self._parts(), bounds, strict=True):
            rows = row[start : start + part.lo.size].reshape(part.lo.shape)
            start += part.lo.size
            cut = rows.shape[1] - part.equations
            equation_shape = owner._equation_shape(signed.shape, part.equations)
            inequality = owner._inequalities(rows[:, :cut])
            leaves.append(
                Multipliers(
                    jnp.where(signed < 0, -signed, 0),
                    jnp.where(signed >= 0, signed, 0),  # so that the difference is smooth at 0
                    inequality.reshape(*signed.shape[:-1], inequality.shape[1]) if cut else None,
                    rows[:, cut:].reshape(equation_shape) if part.equations else None,
                )
            )
        return self.variables.tree.unflatten(leaves)

    def _parts(self) -> list[Blocks]:
        pairs = zip(self.sets, self.variables.shapes, strict=True)
        return [owner._blocks(shape, self.variables.dtype) for owner, shape in pairs]


def read_sets(constraint: Any) -> tuple[list[Set | None], Any]:
    """The sets in `constraint`, and the tree that holds them."""
    sets, tree = jax.tree.flatten(constraint, lambda node: node is None or isinstance(node, Set))
    for item in sets:
        if not (item is None or isinstance(item, Set)):
            raise TypeError(
                "`constraint` must be None, a set such as Box, or a pytree of these, but it holds "
                f"a {type(item).__name__}. For SciPy's bounds and constraints, use from_scipy."
            )
    return sets, tree


def read_product(constraint: Any, x: Any, name: str) -> tuple[Product, list[Any]]:
    """Match `constraint` with the variables `x`, and return the leaves of `x` as float arrays."""
    sets, tree = read_sets(constraint)
    variables, leaves = read_variables(x, name, like=tree)
    if tree != variables.tree:
        pairs = zip(sets, tree.flatten_up_to(variables.tree.unflatten(leaves)), strict=True)
        sets = [item for item, subtree in pairs for _ in jax.tree.leaves(subtree)]
    per_leaf = tuple(_UNBOUNDED if item is None else item for item in sets)
    return Product(per_leaf, variables, all(item._is_bounded() for item in per_leaf)), leaves


_UNBOUNDED = Box()
