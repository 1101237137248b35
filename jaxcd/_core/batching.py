"""How a batch is run under `vmap`, on one device or many."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.sharding import AxisType, PartitionSpec

from jaxcd._core.varying import without_axes

Member = Callable[[list[Any], list[Any]], Any]
"""One member of a batch, as a function of its own leaves and of those that all share."""


def per_device(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under `vmap` of data on a mesh, let each device run its own share of the batch.

    Otherwise every loop would wait for all devices, and XLA would gather the data for a native
    call. The function must never be differentiated.
    """
    shared_out = jax.custom_batching.custom_vmap(function)

    @shared_out.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        member, own, shared = split_batch(function, batched, args)
        run, mesh = jax.vmap(member, (0, None)), mesh_of(own)
        result = run(own, shared) if mesh is None else _on_mesh(run, mesh, own, shared)
        return result, jax.tree.map(lambda _: True, result)

    return lambda *args: (function if mesh_of(jax.tree.leaves(args)) is None else shared_out)(*args)


def as_cpu_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run small loops as one piece of machine code, and under `vmap` one member after another.

    XLA does that by itself from JAX 0.12 on; before, it has to be asked. The function may only use
    arithmetic, slices, small reductions and products of a small matrix with a vector.
    """

    @jax.jit
    def with_witness(*args: Any) -> Any:
        # XLA aborts on a kernel with an operand that it has simplified away, so each is read.
        corners = [leaf[(0,) * leaf.ndim].astype(jnp.float32) for leaf in jax.tree.leaves(args)]
        return function(*args), sum(corners)

    def kernel(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        plain = mesh_of(leaves) is not None or any(leaf.size == 0 for leaf in leaves)
        if plain or jax.__version_info__ >= (0, 11):
            return function(*args)
        result = with_witness(*args)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")[0]

    wrapped = jax.custom_batching.custom_vmap(kernel)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        member, own, shared = split_batch(function, batched, args)
        each = as_cpu_kernel(lambda own, shared: lax.map(lambda one: member(one, shared), own))
        result = each(own, shared)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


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
        mesh = mesh_of([leaf for leaf in leaves if any(jax.typeof(leaf).sharding.spec)])
        with mesh_context(leaves):
            if mesh is None:
                return without_axes(run, *args)
            specs = PartitionSpec() if like is None else jax.tree.map(_spec, like(*args))
            return jax.sharding.auto_axes(run, out_sharding=specs)(*args)

    return placed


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
    if AxisType.Explicit in mesh.axis_types:
        specs = [jax.typeof(leaf).sharding.spec for leaf in own]
        spec = PartitionSpec(next((s[0] for s in specs if s[0] is not None), None))
    elif size % mesh.size:
        extra = math.ceil(size / mesh.size) * mesh.size - size
        own = [jnp.concatenate([leaf, jnp.repeat(leaf[:1], extra, axis=0)]) for leaf in own]
    specs = (spec, PartitionSpec())  # type: ignore[assignment]
    result = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=spec, check_vma=False)(
        own, shared
    )
    return jax.tree.map(lambda leaf: leaf[:size], result)
