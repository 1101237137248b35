"""Finding the compiled library, and calling it."""

import ctypes
import functools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

_TARGET = "jaxcd"
_INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


class Request(NamedTuple):
    """What the library is given: arrays by name, and whole numbers that describe them."""

    arrays: dict[str, Any]
    structure: Sequence[int]


@functools.cache
def load() -> Path | None:
    """Register the library with the widest vectors that the processor has, and say which it is."""
    # An editable install keeps the libraries apart from the source.
    folders = sys.modules[str(__package__)].__path__
    built = {
        level: path
        for level, name in enumerate(_INSTRUCTION_SETS)
        for folder in folders
        for path in Path(folder).glob(f"libjaxcd_{name}.*")
    }
    if not built:
        return None
    try:
        widest = ctypes.CDLL(str(built[min(built)])).jaxcd_widest_instructions()
        path = built[max(level for level in built if level <= widest)]
        handler = ctypes.CDLL(str(path)).jaxcd_handler
    except (OSError, ValueError):
        return None
    jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(handler), platform="cpu")
    return path


def call(
    operation: str,
    request: Request,
    splits: dict[str, int],
    batch: tuple[int, ...],
    results: dict[str, Any],
) -> Sequence[Array]:
    """Run an operation on a batch. Bit `i` of an array's split says that it has the axis `i`."""
    return jax.ffi.ffi_call(_TARGET, list(results.values()))(
        *request.arrays.values(),
        operation=operation,
        names="".join(f"{name} " for name in (*request.arrays, *results)),
        batch=np.array(batch, np.int64),
        splits=np.array([splits[name] for name in request.arrays], np.int64),
        structure=np.array(request.structure, np.int64),
    )
