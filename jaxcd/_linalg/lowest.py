"""The least eigenvalue of a symmetric operator, by locally optimal conjugate gradients."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, finite_part
from jaxcd._core.progress import Bar
from jaxcd._linalg.factors import eigh

Operator = Callable[[Array], Array]


class Lowest(NamedTuple):
    """An eigenvalue lies within `residual` of `value`. `norm` is at most the operator's."""

    value: Array
    vector: Array
    residual: Array
    norm: Array


class _State(NamedTuple):
    x: Array
    image: Array
    p: Array
    p_image: Array
    norm: Array
    steps: Array
    going: Array


def lowest(
    product: Operator,
    start: Array,
    accuracy: float,
    limit: int,
    precondition: Operator = lambda r: r,
    bar: Bar | None = None,
) -> Lowest:
    """Minimise the Rayleigh quotient until the residual is `accuracy` times the value.

    Each step searches the span of the vector, its residual and the last move. `precondition` must
    map into the subspace that is searched. The result is checked with a fresh product.
    """

    def step(state: _State) -> _State:
        x, image, p, p_image, norm, steps, _ = state
        value = _dot(x, image)
        w = precondition(image - value * x)
        w = _unit(w - _dot(x, w) * x - _dot(p, w) * p)
        w = w - _dot(x, w) * x - _dot(p, w) * p
        # Little is left of a direction that was only rounding.
        w = jnp.where(_dot(w, w) > 0.5, _unit(w), 0)
        w_image = product(w)
        ww, pp = _dot(w, w_image), _dot(p, p_image)
        norm = jnp.maximum(norm, jnp.maximum(jnp.abs(ww), jnp.abs(value)))
        ww, pp = (jnp.where(_dot(v, v) > 0, own, 2 * norm) for v, own in ((w, ww), (p, pp)))
        xw, xp, wp = _dot(x, w_image), _dot(p, image), _dot(p, w_image)
        small = jnp.array([[value, xw, xp], [xw, ww, wp], [xp, wp, pp]])
        values, vectors = eigh(finite_part(small))
        a, b, c = vectors[:, 0]
        # The new vector and the new move are a rotation of x and the unit move.
        sine = jnp.hypot(b, c)
        b, c = divide(b, sine), divide(c, sine)
        move, move_image = b * w + c * p, b * w_image + c * p_image
        x, p = a * x + sine * move, a * move - sine * x
        image, p_image = a * image + sine * move_image, a * move_image - sine * image
        error = image - values[0] * x
        goal = accuracy * jnp.abs(values[0]) + eps(x) * norm
        going = (_dot(error, error) > goal**2) & (sine > 0) & (steps < limit)
        going &= jnp.abs(values[0]) > eps(x) * norm
        if bar is not None:
            report = partial(bar.show, steps, jnp.sqrt(_dot(error, error)), jnp.bool_(False))
            lax.cond(steps % 32 == 0, report, lambda: None)
        return _State(x, image, p, p_image, norm, steps + 1, going)

    def restart(pair: tuple[_State, Lowest]) -> tuple[_State, Lowest]:
        """Check with a fresh product, and drop the rounding that the recurrences gathered."""
        state = pair[0]
        x = _unit(state.x)
        image, zero = product(x), jnp.zeros_like(x)
        value = _dot(x, image)
        residual = jnp.sqrt(_dot(image - value * x, image - value * x))
        going = residual > accuracy * jnp.abs(value) + 2 * eps(x) * state.norm
        going &= (state.steps < limit) & (state.going | (residual < pair[1].residual / 2))
        going &= (state.steps == 0) | (jnp.abs(value) > 2 * eps(x) * state.norm)
        found = Lowest(value, x, residual, jnp.maximum(state.norm, jnp.abs(value)))
        stop = state.steps + _between_restarts(x)
        fresh = _State(x, image, zero, zero, state.norm, state.steps, going)
        state = lax.while_loop(lambda s: s.going & (s.steps < stop), step, fresh)
        if bar is not None:
            bar.show(state.steps, residual, ~going)
        return state._replace(steps=jnp.where(going, state.steps, -1)), found

    zero = jnp.zeros((), start.dtype)
    state = _State(start, start, start, start, zero, jnp.int32(0), jnp.bool_(True))
    first = (state, Lowest(zero, start, zero + jnp.inf, zero))
    return lax.while_loop(lambda pair: pair[0].steps >= 0, restart, first)[1]


def _between_restarts(x: Array) -> int:
    return 500 if eps(x) > 1e-10 else 20_000


def _dot(a: Array, b: Array) -> Array:
    return jnp.vdot(a, b, precision=lax.Precision.HIGHEST)


def _unit(v: Array) -> Array:
    return v * divide(1, jnp.sqrt(_dot(v, v)))
