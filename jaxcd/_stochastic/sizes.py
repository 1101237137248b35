"""Sample sizes."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_array, as_count, is_traced

_LIMIT = 2**31


def schedule(rate: Any, *, initial: int = 1, maximum: int) -> Callable[[Any], Array]:
    """The optax schedule `min(initial / rate**(2 k), maximum)`, rounded to whole samples.

    The noise in the iterates then shrinks as fast as the method's own error. Slower growth wastes
    steps, and faster growth wastes samples.

    Args:
        rate: The `Rate` of the method, or the factor by which a step shrinks `x - x*`. Of a `Rate`,
            `objective` stands for `rate**2`, which also suits `Randomized`.
        initial: The size at step 0.
        maximum: Where growth ends. It bounds the cost of a step, since a rate can be 0.

    >>> import jaxcd
    >>> size = jaxcd.stochastic.schedule(0.5, initial=10, maximum=500)
    >>> [int(size(k)) for k in range(4)]
    [10, 40, 160, 500]
    """
    initial = as_count(initial, "initial", 1)
    maximum = as_count(maximum, "maximum", initial)
    if maximum > _LIMIT // 2:
        raise ValueError(f"`maximum` must be at most 2**30, not {maximum}.")
    if hasattr(rate, "objective"):
        factor = rate.objective
    else:
        rate = as_array(rate, "rate")
        factor = rate * abs(rate)
    if np.ndim(factor) != 0:
        raise ValueError(f"`rate` must be one rate, not of shape {np.shape(factor)}. Use vmap.")
    if not is_traced(factor) and not 0 <= float(factor) < 1:
        raise ValueError(
            f"`rate` must be at least 0 and below 1, but its square is {float(factor):.6g}. No "
            "sample size keeps pace with a method that does not converge."
        )

    def size(count: Any) -> Array:
        shrink = jnp.asarray(factor, float)
        grown = jnp.round(initial / shrink ** jnp.asarray(count).astype(shrink.dtype))
        whole = jnp.where(grown < maximum, grown.astype(jnp.int32), maximum)
        return jnp.where((shrink >= 0) & (shrink < 1), whole, 0)

    return size


def read_sizes(sample_size: Any, num_steps: int, most: int | None) -> Any:
    """The size at each step, cut down to `most`. A bad one that is traced becomes 0."""
    if callable(sample_size):
        # Under jit too, a schedule that closes over no tracer is checked now.
        with jax.ensure_compile_time_eval():
            sizes = jax.vmap(sample_size)(jnp.arange(num_steps))
        if np.shape(sizes) != (num_steps,):
            raise ValueError("`sample_size`: a schedule must give one number for each step.")
    elif is_traced(sample_size) and np.ndim(sample_size) == 0:
        sizes = jnp.full(num_steps, sample_size)
    else:
        sizes = np.full(num_steps, as_count(sample_size, "sample_size", 1))
    module: Any = jnp if is_traced(sizes) else np
    sizes = module.asarray(sizes)
    sizes = module.round(sizes if most is None else module.minimum(sizes, most))
    good = (sizes >= 1) & (sizes.astype(float) < _LIMIT)
    if module is np and not good.all():
        step = int(np.argmin(good))
        raise ValueError(
            f"`sample_size` must be at least 1 and below 2**31, but it is {sizes[step]} at step "
            f"{step}."
        )
    return module.where(good, sizes, 0).astype(np.int32)
