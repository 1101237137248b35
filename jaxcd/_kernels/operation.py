"""An operation as one JAX primitive, whose back end is chosen when the program is lowered.

So the back end that does not run is never traced, and `jax.export` can be told from `jax.jit`.
Under `vmap` the primitive only notes which arguments have the new axis. The library then reads a
shared argument once, and the JAX back end is mapped in the usual way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxcd._core.batching import mesh_of, per_device
from jaxcd._kernels.choice import runs_natively
from jaxcd._kernels.native import library
from jaxcd._linalg.sparse_input import in_order_if_local

Levels = tuple[tuple[int, tuple[bool, ...]], ...]
"""For each `vmap`, the outermost first: its size, and which leaves it maps."""


@dataclass(frozen=True, repr=False)
class Operation:
    """A function of one pytree, written twice. It has no derivative.

    `results` gives the name, shape and dtype of each result, in the order of `portable`'s.
    """

    name: str
    results: Callable[[Any], dict[str, jax.ShapeDtypeStruct]]
    request: Callable[[Any], library.Request]
    portable: Callable[[Any], Any]

    def __call__(self, argument: Any) -> list[jax.Array]:
        return per_device(self._bind)(jax.tree.map(jnp.asarray, argument))

    def __repr__(self) -> str:
        return self.name

    def _bind(self, argument: Any) -> list[jax.Array]:
        leaves, tree = jax.tree.flatten(in_order_if_local(argument))
        results = tuple(self.results(argument).items())
        return _primitive.bind(*leaves, operation=self, tree=tree, results=results, levels=())


_primitive = Primitive("jaxcd")
_primitive.multiple_results = True
_eager = jax.jit(_primitive.bind, static_argnames=("operation", "tree", "results", "levels"))


@_primitive.def_impl
def _evaluate(*leaves: Any, **options: Any) -> Any:
    with jax.disable_jit(False):
        return _eager(*leaves, **options)


@_primitive.def_abstract_eval
def _shapes(*leaves: Any, results: Any, levels: Levels, **_: Any) -> list[Any]:
    """Inside `shard_map`, a result differs between devices if any argument does."""
    batch = tuple(size for size, _ in levels)
    varying = frozenset().union(*(leaf.manual_axis_type.varying for leaf in leaves))
    mesh = max((leaf.sharding.mesh for leaf in leaves), key=lambda mesh: not mesh.empty)
    placing = {
        "sharding": jax.NamedSharding(mesh, jax.sharding.PartitionSpec()),
        "manual_axis_type": leaves[0].manual_axis_type.update(varying=varying),
    }
    return [jax.core.ShapedArray(batch + one.shape, one.dtype, **placing) for _, one in results]


def _batch(leaves: Any, axes: Any, *, levels: Levels, **options: Any) -> tuple[Any, list[int]]:
    pairs = list(zip(leaves, axes, strict=True))
    size = next(leaf.shape[axis] for leaf, axis in pairs if axis is not None)
    leaves = [leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in pairs]
    level = size, tuple(axis is not None for axis in axes)
    results = _primitive.bind(*leaves, levels=(level, *levels), **options)
    return results, [0] * len(results)


def _portable(*leaves: Any, operation: Operation, tree: Any, levels: Levels, **_: Any) -> Any:
    def run(*leaves: Any) -> list[Any]:
        return list(operation.portable(tree.unflatten(leaves)))

    for _size, mapped in reversed(levels):
        run = jax.vmap(run, tuple(0 if on else None for on in mapped))
    return run(*leaves)


def _native(*leaves: Any, operation: Operation, tree: Any, results: Any, levels: Levels) -> Any:
    request = operation.request(tree.unflatten(leaves))
    split_of = {
        id(leaf): sum(mapped[i] << axis for axis, (_, mapped) in enumerate(levels))
        for i, leaf in enumerate(leaves)
    }
    splits = {name: split_of[id(array)] for name, array in request.arrays.items()}
    batch = tuple(size for size, _ in levels)
    shapes = {name: jax.ShapeDtypeStruct(batch + one.shape, one.dtype) for name, one in results}
    return library.call(operation.name, request, splits, batch, shapes)


def _lower(context: Any, *operands: Any, on_cpu: bool, **options: Any) -> Any:
    # An exported program may not hold our call, and XLA would gather sharded data for it.
    exported = context.module_context.lowering_parameters.for_export
    native = on_cpu and not exported and mesh_of(context.avals_in) is None and runs_natively()
    return mlir.lower_fun(_native if native else _portable)(context, *operands, **options)


batching.primitive_batchers[_primitive] = _batch
mlir.register_lowering(_primitive, partial(_lower, on_cpu=False))
mlir.register_lowering(_primitive, partial(_lower, on_cpu=True), platform="cpu")
