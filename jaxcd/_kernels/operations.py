"""Minimise a quadratic over a domain, and solve a linear system on one of its faces."""

from typing import Any

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxcd._kernels.native import requests
from jaxcd._kernels.operation import Operation
from jaxcd._kernels.task import Answer, FaceSystem, Task


def minimise(task: Task) -> Answer:
    """Solve a `Task`. It has no derivative."""
    tol = jnp.asarray(task.tol, task.start.dtype)
    return Answer(*_MINIMISE(task._replace(tol=tol, max_steps=jnp.int32(task.max_steps))))


def solve_on_face(system: FaceSystem) -> tuple[Array, Array]:
    """`dx` and `drow` of a `FaceSystem`. They have no derivative."""
    dx, drow = _SOLVE_ON_FACE(system)
    return dx, drow


def _like(array: Array) -> ShapeDtypeStruct:
    return ShapeDtypeStruct(array.shape, array.dtype)


def _answer(task: Task) -> dict[str, ShapeDtypeStruct]:
    x, figure, count = _like(task.start), _like(task.tol), _like(task.max_steps)
    shapes = x, x, _like(task.domain.lo), figure, figure, count, count
    return dict(zip(Answer._fields, shapes, strict=True))


def _moves(system: FaceSystem) -> dict[str, ShapeDtypeStruct]:
    return {"dx": _like(system.force), "drow": _like(system.change)}


def _portable_minimise(task: Task) -> Any:
    from jaxcd._kernels.portable.minimise import minimise

    return minimise(task)


def _portable_face(system: FaceSystem) -> Any:
    from jaxcd._kernels.portable.face import solve_on_face

    return solve_on_face(system)


_MINIMISE = Operation("minimise", _answer, requests.minimise, _portable_minimise)
_SOLVE_ON_FACE = Operation("solve_on_face", _moves, requests.solve_on_face, _portable_face)
