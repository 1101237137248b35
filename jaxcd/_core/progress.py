"""An optional progress bar. It is the only host callback, and is absent unless asked for."""

import functools
import importlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.tree import pytree, static

_open: dict[str, Any] = {}


@pytree
class Bar:
    """A tqdm bar that compiled code can move. It holds no arrays, so it compiles only once."""

    title: str = static()
    measure: str = static()
    total: int | None = static()

    def show(self, count: Array, figure: Array, done: Array) -> None:
        """Report `count` steps and the current figure. A batch shows its worst member."""

        @jax.custom_batching.custom_vmap
        def worst(*values: Array) -> tuple[Array, ...]:
            return values

        @worst.def_vmap
        def rule(size: int, batched: list[bool], *values: Array) -> tuple[Any, Any]:
            return worst(*(jnp.max(v) if size else jnp.sum(v) for v in values)), (False,) * 3

        values = worst(*jax.lax.stop_gradient((count, figure, ~done)))
        jax.debug.callback(functools.partial(_draw, self), *values)


def read_progress(progress: Any, title: str, measure: str, total: int | None = None) -> Bar | None:
    """Check the `progress` argument, and that tqdm is there if it is on."""
    if not isinstance(progress, bool):
        raise TypeError(f"`progress` must be True or False, not {progress!r}.")
    if not progress:
        return None
    try:
        importlib.import_module("tqdm")
    except ImportError as error:
        raise ImportError("`progress` needs tqdm: pip install 'jaxcd[progress]'.") from error
    return Bar(title, measure, total)


def _draw(bar: Bar, count: Any, figure: Any, going: Any) -> None:
    from tqdm import tqdm

    shown = _open.pop(bar.title, None)
    if shown is not None and int(count) < shown.n:  # left by a run that was interrupted
        shown.close()
        shown = None
    if shown is None:
        shown = tqdm(desc=bar.title, total=bar.total, unit=" steps")
    shown.set_postfix_str(f"{bar.measure}={float(figure):.3g}", refresh=False)
    shown.update(int(count) - shown.n)
    if going:
        _open[bar.title] = shown
    else:
        shown.close()
