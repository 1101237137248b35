"""Working inside `shard_map`, where the type of an array names the axes along which it varies.

A loop's state must keep its type, and ours start from constants. So an entry point forgets those
names on the way in, and restores them on the way out. That is safe: we never communicate.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Axes = frozenset[Any]

_retype = Primitive("jaxcd_retype")


def axes_of(value: Any) -> Axes:
    """The axes along which an array, or an array of this type, varies."""
    if isinstance(value, jax.core.Tracer):
        value = jax.typeof(value)
    return (
        value.manual_axis_type.varying if isinstance(value, jax.core.ShapedArray) else frozenset()
    )


def retyped(x: Any, axes: Axes) -> Any:
    """`x`, said to vary along exactly these axes. Unlike a cast, its transpose sums nothing."""
    return x if axes_of(x) == axes else _retype.bind(x, axes=axes, before=axes_of(x))


def without_axes(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function` on arguments that seem the same on every device.

    A user's function answers for the arrays that it holds, through `_varies`. It may have summed
    over an axis, and the result then does not vary along it.
    """

    def answers(node: Any) -> bool:
        return hasattr(node, "_varies")

    def own(node: Any) -> Axes:
        return node._varies() if answers(node) else axes_of(node)

    if not any(map(axes_of, jax.tree.leaves(args))):
        return function(*args)
    whole: Axes = frozenset().union(*map(own, jax.tree.leaves(args, answers)))

    def forget(node: Any) -> Any:
        def leaf(x: Array) -> Array:
            # The cast makes the derivative in a shared array add up over the devices.
            missing = tuple(whole - own(node) - axes_of(x))
            return retyped(lax.pcast(x, missing, to="varying") if missing else x, frozenset())

        return jax.tree.map(leaf, node)

    results = function(*jax.tree.map(forget, args, is_leaf=answers))
    return jax.tree.map(lambda x: retyped(x, whole), results)


def _type(x: Any, *, axes: Axes, before: Axes) -> Any:
    sharding = x.sharding.update(mesh=jax.sharding.get_abstract_mesh()) if axes else x.sharding
    return x.update(sharding=sharding, manual_axis_type=x.manual_axis_type.update(varying=axes))


def _transpose(cotangent: Any, x: Any, *, axes: Axes, before: Axes) -> list[Any]:
    return [None if isinstance(cotangent, ad.Zero) else retyped(cotangent, before)]


_retype.def_impl(lambda x, **_: x)
_retype.def_abstract_eval(_type)
ad.deflinear2(_retype, _transpose)
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, x, **_: [x])
