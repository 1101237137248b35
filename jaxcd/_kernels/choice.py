"""Which back end runs on a CPU."""

import contextlib
import functools
import os
import warnings
from collections.abc import Iterator

import jax

from jaxcd._kernels.native import library

_ADVICE = "Install a C++17 compiler, then install jaxcd again."

_asked = os.environ.get("JAXCD_BACKEND", "")
if _asked not in ("", "native", "jax"):
    raise ValueError(f"JAXCD_BACKEND must be 'native' or 'jax', not {_asked!r}.")
if _asked == "native" and library.load() is None:
    raise ImportError(f"JAXCD_BACKEND is 'native', but the library was not built. {_ADVICE}")


def backend() -> str:
    """What runs on a CPU: `"native"`, the compiled library, or `"jax"`.

    The variable `JAXCD_BACKEND`, read at import, forces either. Accelerators, `jax.export` and data
    that is sharded within one problem always get `"jax"`.

    >>> import jaxcd
    >>> jaxcd.backend() in ("native", "jax")
    True
    """
    return _asked or ("jax" if library.load() is None else "native")


def runs_natively() -> bool:
    """Whether to compile for the library. The user is told once if it is missing."""
    if not _asked and library.load() is None:
        _warn_once()
    return backend() == "native"


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        f"jaxcd's native library was not built, so its slower JAX back end runs. {_ADVICE} Set "
        "JAXCD_BACKEND=jax to silence this.",
        stacklevel=2,
    )


@contextlib.contextmanager
def using(name: str) -> Iterator[None]:
    """Switch the back end, for tests. A change discards all compiled code."""
    global _asked
    if name == "native" and library.load() is None:
        raise ImportError(f"The native library was not built. {_ADVICE}")
    before, changes = _asked, name != backend()
    _asked = name
    try:
        if changes:
            jax.clear_caches()
        yield
    finally:
        _asked = before
        if changes:
            jax.clear_caches()
