"""`jax.jit` for the stages of a rate.

On a small problem a stage runs for milliseconds, mostly inside LAPACK, while optimising its many
small loops takes seconds. So outside any transformation XLA is asked to compile it plainly.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxcd._core.inputs import is_traced

F = TypeVar("F", bound=Callable[..., Any])

_PLAIN: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    _PLAIN["xla_cpu_use_fusion_emitters"] = False

SEARCH = 2**13
"""The `limit` of a stage that goes over its arrays thousands of times."""


def stage(function: F, limit: int = 2**20, **options: Any) -> F:
    """Compile plainly on a CPU if no argument is traced, or has more than `limit` numbers."""
    optimised = jax.jit(function, **options)
    plain = jax.jit(function, compiler_options=_PLAIN, **options)

    @functools.wraps(function)
    def run(*args: Any, **named: Any) -> Any:
        # Within an outer `jit`, even known arguments give a traced result.
        is_alone = not is_traced((args, jax.device_put(0))) and jax.default_backend() == "cpu"
        is_small = all(np.size(leaf) <= limit for leaf in jax.tree.leaves(args))
        return (plain if is_alone and is_small else optimised)(*args, **named)

    return cast(F, run)
