"""Scalings `T`. A step uses the metric `T^-1`, held as a diagonal or as a dense block."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.inputs import as_array, as_number, is_traced
from jaxcd._core.numerics import divide, eps, finite_part, largest, matmul, require_dense, when
from jaxcd._core.tracing import trace_function
from jaxcd._core.tree import assign, pytree, replace, static
from jaxcd._core.variables import Variables, is_list_of_numbers
from jaxcd._linalg.factors import cholesky, eigh, inverse
from jaxcd._methods.rules import scalar
from jaxcd._sets.partition import Partition

Metrics = list[Array]
"""For each family of blocks, `(n, m)` diagonals or `(n, m, m)` matrices."""

_STORED_LIMIT = 2**27
_SMALLER = "Use smaller blocks, a diagonal Fixed scaling, or Auto, which needs no such matrix."


class Scaling:
    """Gives each block its metric."""

    def _closed(self, variables: Variables) -> "Scaling":
        return self


@pytree
class Newton(Scaling):
    """`relaxation` times the inverse of the block's Hessian.

    Eigenvalues that are negative or lost in rounding are replaced by safe positive ones. A
    well-conditioned positive definite Hessian is used exactly as it is.
    """

    relaxation: Any

    def __init__(self, relaxation: Any = 1.0) -> None:
        assign(self, relaxation=as_number(relaxation, "relaxation", 0))

    def _metric(self, hessian: Array, g: Array, x: Array) -> Array:
        """The metric of one block, from the output of `definite`."""
        relaxation = scalar(self.relaxation, x.dtype, "relaxation")
        diagonal = hessian if hessian.ndim == 1 else jnp.diagonal(hessian)
        extra = lax.stop_gradient(curvature_floor(diagonal, g, x, 1024.0) - diagonal)
        metric = hessian + (extra if hessian.ndim == 1 else jnp.diag(extra))
        return metric / jnp.where(relaxation > 0, relaxation, jnp.nan)


def definite(hessian: Array) -> Array:
    """One block's Hessian with its eigenvalues made safe, judged after scaling its diagonal to 1.

    A scalar block comes back as a diagonal. Entries without any curvature keep their zero.
    """
    hessian = finite_part(hessian)
    if len(hessian) == 1:
        return jnp.abs(hessian[0])
    require_dense(len(hessian), "`method`: Newton scaling", _SMALLER)
    fixed, floor = lax.stop_gradient(hessian), eps(hessian) ** 0.7
    root = jnp.sqrt(jnp.abs(jnp.diagonal(fixed)))
    outer = root[:, None] * root[None, :]
    unit = divide(fixed, outer, jnp.eye(len(fixed), dtype=fixed.dtype))

    def repair(_: Array) -> Array:
        values, vectors = eigh(unit)
        safe = jnp.maximum(jnp.abs(values), floor * largest(values))
        return matmul(vectors * safe[None, :], vectors.T) * outer - fixed

    shifted = unit - floor * jnp.eye(len(unit), dtype=unit.dtype)
    sound = jnp.isfinite(cholesky(shifted)[-1, -1])
    sound &= jnp.all((outer > 0) | (fixed == 0))
    return hessian + when(~sound, repair, jnp.zeros_like(fixed))


def curvature_floor(diagonal: Array, g: Array, x: Array, reach: float) -> Array:
    """Raise curvature that is too small to give a finite step.

    An entry with none gets enough to move by about `reach` times the size of `x`.
    """
    size = jnp.where(largest(x) > 0, largest(x), 1)
    slope = largest(g)
    flat = jnp.where(slope > 0, slope / (reach * size), jnp.maximum(largest(diagonal), 1))
    least = jnp.abs(g) * eps(x) ** 2 / jnp.maximum(size, 1)
    return jnp.where(diagonal > 0, jnp.maximum(diagonal, least), flat)


def check_dense_blocks(blocks: Partition) -> None:
    """Refuse blocks that are too large for a dense metric."""
    width = max(family.entries.shape[1] for family in blocks.families)
    require_dense(width, "`method`: a block in a dense scaling", _SMALLER)


def check_stored_blocks(blocks: Partition) -> None:
    """Refuse blocks whose dense metrics are too large to hold all at once."""
    check_dense_blocks(blocks)
    shapes = [family.entries.shape for family in blocks.families]
    total = sum(n * m * m for n, m in shapes if m > 1)
    if total > _STORED_LIMIT:
        raise ValueError(
            f"`method`: the dense scalings of all blocks have {total} entries, and the limit is "
            f"{_STORED_LIMIT}. {_SMALLER}"
        )


class Explicit(Scaling, abc.ABC):
    """A scaling that the user spells out."""

    @abc.abstractmethod
    def _at(self, x: Array) -> Any:
        """`T` at the flattened `x`, in any of the forms that `Fixed` takes."""

    def _metrics(self, x: Array, variables: Variables, blocks: Partition) -> Metrics:
        T, dtype, size = self._at(x), variables.dtype, variables.size
        tables = [family.entries for family in blocks.families]
        leaves, tree = jax.tree.flatten(T)
        shapes = [np.shape(leaf) for leaf in leaves]
        if tree == variables.tree and all(
            shape in ((), own) for shape, own in zip(shapes, variables.shapes, strict=True)
        ):
            T = variables.join(list(map(jnp.broadcast_to, leaves, variables.shapes)))
        elif type(T) in (list, tuple) and len(T) == blocks.num_blocks:
            return [
                _invert(_stack(T, f.numbers, f.entries.shape[1], dtype)) for f in blocks.families
            ]
        elif not jax.tree_util.treedef_is_leaf(tree):
            raise ValueError("`scaling`: T must match the tree of x, or list a matrix a block.")
        T = jnp.asarray(T, dtype)
        if T.shape in ((), (size,)):
            diagonal = jnp.broadcast_to(1 / jnp.where(T > 0, T, jnp.nan), (size,))
            return [diagonal[table] for table in tables]
        if T.shape == (size, size):
            owner = jnp.asarray(blocks.block_of_entry())
            coupled = jnp.any((T != 0) & (owner[:, None] != owner[None, :]))
            T = jnp.where(coupled, jnp.nan, T)
            return [_invert(T[table[:, :, None], table[:, None, :]]) for table in tables]
        m, count = tables[0].shape[1], blocks.num_blocks
        alike = all(table.shape[1] == m for table in tables)
        if alike and T.shape[-2:] == (m, m) and T.size in (m * m, count * m * m):
            check_stored_blocks(blocks)
            T = jnp.broadcast_to(T.reshape(-1, m, m), (count, m, m))
            return [_invert(T[family.numbers]) for family in blocks.families]
        raise ValueError(
            f"`scaling`: T has shape {T.shape}. It must be a scalar, a diagonal shaped like x, one "
            f"matrix for each of the {count} blocks, or a block diagonal {size} x {size} matrix."
        )


@pytree
class Fixed(Explicit):
    """A constant, positive definite scaling.

    `T` is a scalar; a diagonal, shaped like `x` or like the flattened `x`; one matrix for all
    blocks, or a stack or list of one for each; or a block diagonal matrix on the flattened `x`.
    `GradientProjection` also takes any full matrix.
    """

    T: Any

    def __init__(self, T: Any) -> None:
        T = jax.tree.map(lambda leaf: as_array(leaf, "T"), T, is_leaf=_is_array_as_list)
        for leaf in jax.tree.leaves(T):
            if leaf.ndim < 2 and not is_traced(leaf):
                as_number(leaf, "T", 0)
        assign(self, T=T)

    def _at(self, x: Array) -> Any:
        return self.T


@pytree
class Custom(Explicit):
    """The user's function from `x` to `T`."""

    traced: Any
    function: Callable[[Any], Any] | None = static()

    def _closed(self, variables: Variables) -> "Custom":
        function = self.function
        if function is None:
            return self
        x = jax.ShapeDtypeStruct((variables.size,), variables.dtype)
        traced = trace_function(lambda x: function(variables.unflatten(x)), function, x)
        return replace(self, traced=traced, function=None)

    def _at(self, x: Array) -> Any:
        return self.traced(x)


def read_scaling(scaling: Any) -> Scaling:
    """Check the `scaling` argument of a method."""
    if scaling is None:
        return Newton()
    if isinstance(scaling, Scaling):
        return scaling
    if callable(scaling) and not isinstance(scaling, type):
        return Custom(None, scaling)
    raise TypeError(f"`scaling` must be Newton(), Fixed(T) or a function of x, not {scaling!r}.")


def _is_array_as_list(value: Any) -> bool:
    return is_list_of_numbers(value) and len({len(np.shape(item)) for item in value}) == 1


def _stack(T: Any, numbers: np.ndarray, m: int, dtype: Any) -> Array:
    matrices = [jnp.atleast_2d(jnp.asarray(T[number], dtype)) for number in numbers]
    if any(matrix.shape != (m, m) for matrix in matrices):
        raise ValueError(f"`scaling`: T must list a {m} x {m} matrix for a block of {m} entries.")
    return jnp.stack(matrices)


def _invert(T: Array) -> Array:
    """The inverses of a stack of matrices; NaN for one that is not positive definite."""
    m = T.shape[-1]
    if m == 1:
        return 1 / jnp.where(T > 0, T, jnp.nan)[:, 0]
    require_dense(m, "`scaling`: T", _SMALLER)
    return jax.vmap(inverse)(T)
