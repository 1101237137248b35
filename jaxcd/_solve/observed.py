"""The rate that a run shows: the slope of the logarithm of its residual, once that has settled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps

_CLEARANCE = 100.0
"""A fit ends this many times above the rounding floor."""

_FEWEST = 4
"""The fewest points in a fit."""


class Line(NamedTuple):
    """A least-squares line: `scatter` is the root mean square of what it leaves."""

    slope: Array
    scatter: Array
    points: Array

    @classmethod
    def through(cls, y: Array, used: Array) -> "Line":
        count = jnp.sum(used.astype(y.dtype))

        def centred(v: Array) -> Array:
            v = jnp.where(used, v - v[jnp.argmax(used)], 0)
            return jnp.where(used, v - divide(jnp.sum(v), count), 0)

        k, y = centred(jnp.arange(len(y), dtype=y.dtype)), centred(y)
        slope = divide(jnp.sum(k * y), jnp.sum(k * k))
        return cls(slope, jnp.sqrt(divide(jnp.sum((y - slope * k) ** 2), count)), count)

    def moves(self) -> Array:
        """Whether the trend stands out from the scatter and from rounding."""
        return jnp.abs(self.slope) * self.points > 8 * self.scatter + 1000 * eps(self.slope)


@jax.jit
def observed_rate(residual: Array, value: Array, step_size: Array, num_active: Array) -> Array:
    """The rate of each run. The steps are on the last axis."""
    fields = lax.stop_gradient((residual, value, step_size, num_active))
    rows = (field.reshape(-1, residual.shape[-1]) for field in fields)
    return jax.vmap(_of_one_run)(*rows).reshape(residual.shape[:-1])


def _of_one_run(residual: Array, value: Array, step_size: Array, num_active: Array) -> Array:
    k = jnp.arange(len(residual), dtype=jnp.int32)
    # After a failure the last iterate is repeated, with a step size of 0.
    taken = jnp.isfinite(residual) & ((step_size > 0) | (k == 0))
    usable = taken & (residual > 0)
    size = jnp.where(usable, residual, 0)
    y, last = jnp.log(jnp.where(usable, residual, 1)), _last(usable)
    peak = jnp.argmax(size).astype(jnp.int32)
    changed = num_active != num_active[jnp.maximum(k - 1, 0)]

    def fit(end: Array) -> Array:
        plain = on_last_face(end)
        return jnp.where(jnp.isnan(plain), _slope_of_swings(y, usable, peak, end), plain)

    def on_last_face(end: Array) -> Array:
        """The slope over the later half of the steps on the last face, if it is steady there."""
        found = _last(changed & (k <= end))
        start = jnp.maximum(found, jnp.minimum((found + end) // 2, end + 1 - _FEWEST))
        window, early = usable & (start <= k) & (k <= end), 2 * k <= start + end
        line, first, second = (Line.through(y, window & part) for part in (True, early, ~early))
        noise = 4 * divide(first.scatter + second.scatter, line.points)
        steady = jnp.abs(first.slope - second.slope) <= 0.2 * jnp.abs(line.slope) + noise
        return jnp.where((line.points >= _FEWEST) & line.moves() & steady, line.slope, jnp.nan)

    # The rounding floor depends on data that a trace does not hold. It shows as a fall through
    # most of the digits, or as a tail that goes nowhere.
    low = taken & (residual <= eps(residual) ** 0.7 * jnp.max(size)) & (k > peak)
    flat = ~Line.through(y, usable & (k >= last - jnp.maximum(last // 8, _FEWEST - 1))).moves()
    floor = jnp.max(jnp.where(k >= last - last // 16, size, 0))
    clear = _first((size <= _CLEARANCE * floor) & usable & (k >= peak)) - 1
    whole, above = jax.vmap(fit)(jnp.stack([last, clear]))
    slope = jnp.where(jnp.any(low) | (flat & jnp.isnan(whole)), above, whole)
    return jnp.where(_terminates(size, value, low), 0, jnp.exp(slope))


def _slope_of_swings(y: Array, usable: Array, peak: Array, end: Array) -> Array:
    """The slope of a residual that swings, as past the best relaxation. NaN for any other.

    The swings may be slow, and may touch a constraint each time. So the fit is longer, takes no
    notice of the face, and asks that it falls by far more than it swings.
    """
    k = jnp.arange(len(y), dtype=jnp.int32)
    start = peak + (end - peak) // 3
    window, early = usable & (start <= k) & (k <= end), 2 * k <= start + end
    line, first, second = (Line.through(y, window & part) for part in (True, early, ~early))
    # A steady decay bends away from its line once. Swings cross it again and again.
    above = y - line.slope * k.astype(y.dtype)
    above = above > divide(jnp.sum(jnp.where(window, above, 0)), line.points)
    crossings = jnp.sum(window[1:] & window[:-1] & (above[1:] != above[:-1]), dtype=jnp.int32)
    fall, noise = -line.slope * line.points, 12 * divide(line.scatter, line.points)
    steady = jnp.abs(first.slope - second.slope) <= 0.2 * jnp.abs(line.slope) + noise
    clear = (fall > 6 * line.scatter + 1) & (line.scatter > eps(y) ** 0.25)
    return jnp.where((crossings >= 4) & clear & steady, line.slope, jnp.nan)


def _terminates(size: Array, value: Array, low: Array) -> Array:
    """Whether one step goes from far above rounding all the way down, and the run stays there."""
    at = _first(low)
    before, unit = jnp.maximum(at - 1, 0), eps(size)
    far = size[before] > unit**0.5 * jnp.max(size)
    far &= value[before] - value[at] > 100 * unit * jnp.abs(value[at])
    stays = jnp.all(low | (size == 0) | (jnp.arange(len(size), dtype=jnp.int32) < at))
    return jnp.any(low) & far & (size[at] <= unit**0.6 * size[before]) & stays


def _first(marked: Array) -> Array:
    return jnp.argmax(marked).astype(jnp.int32)


def _last(marked: Array) -> Array:
    return jnp.max(jnp.where(marked, jnp.arange(len(marked), dtype=jnp.int32), 0))
