"""How a batch is run under `vmap`, on one device or many."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

from jaxcd._core.tracing import Traced
from jaxcd._core.varying import without_axes

Member = Callable[[list[Any], list[Any]], Any]
"""One member of a batch, as a function of its own leaves and of those that all share."""

# `vmap` keeps an explicit mesh axis from `shard_map`, even in code where the axis is automatic.
# JAX has no public way to release it. Without this one, only `vmap` over an explicit axis can fail.
try:
    from jax._src.core import remove_explicit_mesh_axis_names as _release_axes
except ImportError:
    _release_axes = nullcontext  # type: ignore[assignment, misc]


def per_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap` of data on a mesh, let each device run its own share of the batch.

    Otherwise every loop would wait for all devices, and XLA would gather the data for a native
    call. The function must never be differentiated. A user's function that is tied to the mesh
    stays outside, and only the operations around it are shared out.
    """
    shared_out = jax.custom_batching.custom_vmap(function)

    @shared_out.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        member, own, shared = split_batch(function, batched, args)
        run, mesh = jax.vmap(member, (0, None)), mesh_of(own)
        result = run(own, shared) if mesh is None else _on_mesh(run, mesh, own, shared)
        return result, jax.tree.map(lambda _: True, result)

    def call(*args: Any) -> Any:
        nodes = jax.tree.leaves(args, lambda node: isinstance(node, Traced))
        tied = any(isinstance(node, Traced) and node.program.is_tied_to_mesh for node in nodes)
        return (function if tied or mesh_of(jax.tree.leaves(args)) is None else shared_out)(*args)

    return call


def on_any_mesh(
    function: Callable[..., Any], like: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """Let an entry point take data on an explicit mesh, or inside `shard_map`.

    XLA places the intermediate arrays. The results of one problem are replicated, unless they are
    laid out like the arrays that `like` picks from the arguments.
    """

    @wraps(function)
    def placed(*args: Any, **static: Any) -> Any:
        leaves, run = jax.tree.leaves(args), partial(function, **static)
        mesh = mesh_of(leaves)
        with mesh_context(leaves):
            if mesh is None or AxisType.Explicit not in mesh.axis_types:
                return without_axes(run, *args)
            specs = PartitionSpec() if like is None else jax.tree.map(_spec, like(*args))
            return jax.sharding.auto_axes(run, out_sharding=specs)(*args)

    return placed


def may_be_split(array: Any) -> bool:
    """Whether each device may hold only a part. On automatic axes, a tracer does not say."""
    mesh = mesh_of([array]) if isinstance(array, jax.Array) else None
    if mesh is None:
        return False
    if not isinstance(array, jax.core.Tracer):
        return not array.is_fully_replicated
    return AxisType.Auto in mesh.axis_types or any(_spec(array))


def _spec(array: Any) -> PartitionSpec:
    return jax.typeof(array).sharding.spec


def mesh_context(tree: Any) -> AbstractContextManager[Any]:
    """Put new arrays on the explicit mesh of `tree`, as `jax.set_mesh` would."""
    mesh = mesh_of(jax.tree.leaves(tree))
    if mesh is None or AxisType.Explicit not in mesh.axis_types:
        # JAX's caches tell no mesh from the empty one that its own rules set, and trace again.
        mesh = jax.sharding.get_abstract_mesh()
    return jax.sharding.use_abstract_mesh(mesh)


def split_batch(
    function: Callable[..., Any], batched: list[Any], args: tuple[Any, ...]
) -> tuple[Member, list[Any], list[Any]]:
    """For a `custom_vmap` rule: one member, the leaves that are batched, and the others."""
    tree: Any
    leaves, tree = jax.tree.flatten(args)
    flags = jax.tree.leaves(batched)

    def member(own: list[Any], shared: list[Any]) -> Any:
        sources = iter(shared), iter(own)
        return function(*tree.unflatten([next(sources[on]) for on in flags]))

    pairs = list(zip(leaves, flags, strict=True))
    return member, [leaf for leaf, on in pairs if on], [leaf for leaf, on in pairs if not on]


def mesh_of(leaves: list[Any]) -> Any:
    """The mesh of several devices that some leaf lives on, unless the caller manages it."""
    for leaf in leaves:
        mesh = (leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)).sharding.mesh
        if mesh.size > 1 and AxisType.Manual not in mesh.axis_types:
            return mesh
    return None


def _on_mesh(run: Member, mesh: Any, own: list[Any], shared: list[Any]) -> Any:
    size, spec = len(own[0]), PartitionSpec(mesh.axis_names)
    if size % mesh.size:
        extra = math.ceil(size / mesh.size) * mesh.size - size
        own = [jnp.concatenate([leaf, jnp.repeat(leaf[:1], extra, axis=0)]) for leaf in own]
    with _release_axes(mesh.axis_names):
        specs = spec, PartitionSpec()
        mapped = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=spec, check_vma=False)
        result = mapped(own, shared)
    return jax.tree.map(lambda leaf: leaf[:size], result)
