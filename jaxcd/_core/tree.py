"""Immutable dataclasses that are pytrees."""

import copy
import dataclasses
import operator
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field as part of the tree's structure: changing it compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass and a pytree.

    JAX rebuilds trees around tracers, axis numbers and placeholders, so rebuilding bypasses
    `__init__`. Constructors are thus free to convert and check their arguments.
    """
    # A constructor written by hand, here or in a base class, is kept.
    own_init = getattr(getattr(cls.__init__, "__code__", None), "co_filename", "<")[0] != "<"
    cls = dataclasses.dataclass(frozen=True, eq=False, init=not own_init)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    moving = tuple(field.name for field in fields if field.name not in fixed)
    keys = tuple(jax.tree_util.GetAttrKey(name) for name in moving)
    # With two names or more, `attrgetter` always gives a tuple. Each eager call flattens several.
    read, cut = operator.attrgetter("__class__", "__class__", *moving, *fixed), 2 + len(moving)

    def flatten(self: T) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        values = read(self)
        return values[2:cut], values[cut:]

    def flatten_with_keys(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(self)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: Any, children: Iterable[Any]) -> T:
        self = object.__new__(cls)
        vars(self).update(zip(fixed + moving, (*structure, *children), strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def assign(self: object, **values: Any) -> None:
    """Set the fields of a frozen dataclass from its constructor."""
    vars(self).update(values)


def replace(self: T, **values: Any) -> T:
    """Copy a frozen dataclass with some fields changed, without running its constructor."""
    result = copy.copy(self)
    vars(result).update(values)
    return result
