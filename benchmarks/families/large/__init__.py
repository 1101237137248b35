"""Single large problems on boxes and sections, and what their families share."""

from functools import partial

import jax
import numpy as np

import jaxcd


def solver(pose, *data, **options):
    """A run of `jaxcd.solve(*pose(*data))`, compiled, with the data on the device."""
    run = jax.jit(lambda *data: jaxcd.solve(*pose(*data), **options).x)
    return partial(run, *jax.device_put(data))


def ladder(run, first, last):
    """`run(tol)` at each power of ten from `10**-first` to `10**-last`."""
    return [partial(run, 10.0**-digits) for digits in range(first, last + 1)]


def within(x, lower, upper, slack=1e-9):
    return bool(np.all((x >= lower - slack) & (x <= upper + slack)))
