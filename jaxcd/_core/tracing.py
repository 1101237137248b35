"""User functions as pytrees: their code is the structure, all they close over is leaves.

A function is traced on every call and compiled once for each distinct program. So a new closure
over new arrays compiles nothing, a closure over a changed value is never served stale, and
derivatives reach whatever was captured.
"""

import os
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxcd._core.inputs import native
from jaxcd._core.tree import pytree, static
from jaxcd._core.varying import Axes, axes_of, retyped


class Program:
    """A jaxpr that is equal to any other with the same operations and derivative rules."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: Any, origin: Any) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        rules: list[str] = []
        operations = _describe(jaxpr, rules)
        # JAX's own rules are known by their place in its source. A user's may close over anything.
        known = all(os.path.dirname(jax.__file__) + os.sep in source for source in rules)
        self._key = (operations, outputs, None if known else _describe_derivative(jaxpr, origin))
        self._hash = hash(self._key)
        results = (var for eqn in jaxpr.eqns for var in eqn.outvars)
        meshes = _meshes(var.aval for var in (*jaxpr.constvars, *jaxpr.invars, *results))
        self.is_tied_to_mesh = bool(meshes)  # if so, it cannot be run inside a new `shard_map`
        self.is_explicit = any(mesh.explicit_axes for mesh in meshes)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


@pytree
class Traced:
    """A function of arrays with fixed shapes. `captured` holds every array that it reads."""

    captured: list[Any]
    program: Program = static()

    def __call__(self, *inputs: Any) -> Any:
        jaxpr = self.program.jaxpr
        types: list[Any] = [var.aval for var in (*jaxpr.constvars, *jaxpr.invars)]
        pairs = zip((*self.captured, *inputs), types, strict=True)
        run = partial(_evaluate, jaxpr)
        if self.program.is_explicit and jax.sharding.get_abstract_mesh().auto_axes:
            specs = tuple(aval.sharding.spec for aval in types)
            run = jax.sharding.explicit_axes(run, in_sharding=specs)
        outputs = run(*(retyped(x, axes_of(aval)) for x, aval in pairs))
        return self.program.outputs.unflatten([retyped(y, frozenset()) for y in outputs])

    def _varies(self) -> Axes:
        return _output_axes(self.program.jaxpr)


def trace_function(function: Callable[..., Any], origin: Any, *inputs: Any) -> Traced:
    """Trace `function`, a wrapper of the user's `origin`, on arrays shaped like `inputs`.

    The program is kept free of any mesh, unless the function itself reaches for one.
    """
    types = [jax.typeof(x) if isinstance(x, jax.Array) else None for x in inputs]
    context = jax.sharding.get_abstract_mesh()
    if not context.manual_axes and (_meshes(types) or not context.empty):
        bare = [
            x if t is None else jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)
            for x, t in zip(inputs, types, strict=True)
        ]
        # An error here that is not for want of the mesh is raised again below.
        with suppress(Exception), jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            free = _trace(function, origin, *bare)
            if not free.program.is_tied_to_mesh:
                return free
    return _trace(function, origin, *inputs)


def _meshes(types: Iterable[Any]) -> set[Any]:
    """The meshes of these types, but for one that the caller's `shard_map` manages."""
    meshes = {aval.sharding.mesh for aval in types if isinstance(aval, jax.core.ShapedArray)}
    return {mesh for mesh in meshes if not mesh.empty and not mesh.manual_axes}


def _trace(function: Callable[..., Any], origin: Any, *inputs: Any) -> Traced:
    def traced(axes: Axes) -> tuple[Any, Any]:
        def run(*xs: Any) -> Any:
            ours = (isinstance(shape, jax.ShapeDtypeStruct) for shape in inputs)
            return function(
                *(retyped(x, axes) if on else x for x, on in zip(xs, ours, strict=True))
            )

        return jax.make_jaxpr(run, return_shape=True)(*inputs)

    closed, shapes = traced(frozenset())
    # Inside `shard_map`, a function that differs between devices has its own `x` on each.
    if axes := _output_axes(closed.jaxpr):
        closed, shapes = traced(axes)
    captured = [c if isinstance(c, jax.Array) else native(np.asarray(c)) for c in closed.consts]
    return Traced(captured, Program(_open(closed), jax.tree.structure(shapes), origin))


def _output_axes(jaxpr: core.Jaxpr) -> Axes:
    return frozenset().union(*(axes_of(var.aval) for var in jaxpr.outvars))


def _open(closed: Any) -> core.Jaxpr:
    """The jaxpr without its constants, which a compilation cache must not keep alive."""
    return closed.with_consts([]) if hasattr(closed, "with_consts") else closed.jaxpr


def _evaluate(jaxpr: core.Jaxpr, *operands: Any) -> list[Any]:
    split = len(jaxpr.constvars)
    return jax.core.eval_jaxpr(jaxpr, operands[:split], *operands[split:])


def _describe_derivative(jaxpr: core.Jaxpr, origin: Any) -> Hashable:
    """The operations and constants of the derivative, which show what the rules now do."""

    def pull(*operands: Any) -> Any:
        outputs, backward = jax.vjp(partial(_evaluate, jaxpr), *operands)
        return backward(outputs)

    try:
        closed = jax.make_jaxpr(pull)(*(var.aval for var in (*jaxpr.constvars, *jaxpr.invars)))
        constants = tuple(np.asarray(constant).tobytes() for constant in closed.consts)
    except Exception:
        # It is not differentiable in all that it reads: make it unlike any other program.
        return _Same(origin), object()
    return _describe(_open(closed), []), constants


def _describe(jaxpr: Any, rules: list[str]) -> Hashable:
    """The operations, as nested tuples. The source of each derivative rule is added to `rules`."""
    names: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return names.setdefault(atom, len(names))

    inputs = tuple((name(var), var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
    operations = tuple(
        (
            eqn.primitive,
            tuple(map(name, eqn.invars)),
            tuple(map(name, eqn.outvars)),
            tuple((key, _parameter(value, rules)) for key, value in eqn.params.items()),
        )
        for eqn in jaxpr.eqns
    )
    return inputs, operations, tuple(map(name, jaxpr.outvars))


def _parameter(value: Any, rules: list[str]) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        constants = tuple(_Same(constant) for constant in getattr(value, "consts", ()))
        return _describe(getattr(value, "jaxpr", value), rules), constants
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, rules) for item in value)
    if hasattr(value, "call_wrapped") or getattr(value, "__name__", "") == "out_trees":
        # A derivative rule, opaque and wrapped anew by each trace.
        rules.append(getattr(getattr(value, "debug_info", None), "func_src_info", None) or "")
        return rules[-1]
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


class _Same:
    """Compares by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value
