"""Derivatives of eigenvalues.

An eigenvalue is computed from frozen data. Its derivative is that of a Rayleigh quotient with the
eigenvectors held fixed, which stays finite whatever the rest of the spectrum does.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def with_slope(value: Array, quotient: Array) -> Array:
    """`value`, with the first derivative of `quotient`. Only a derivative evaluates `quotient`."""
    return _with_slope(lax.stop_gradient(value), quotient)


@jax.custom_jvp
def _with_slope(value: Array, quotient: Array) -> Array:
    return value


@_with_slope.defjvp
def _slope(primals: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[Array, Array]:
    return primals[0], moves[1] * _ones(primals[1])


@jax.custom_jvp
def _ones(quotient: Array) -> Array:
    """A factor that refuses a second derivative, which would miss how the eigenvectors turn."""
    return jnp.ones_like(quotient)


@_ones.defjvp
def _refuse(primals: Any, moves: Any) -> Any:
    raise NotImplementedError("A rate has first derivatives only.")


def root(value: Array) -> Array:
    """The square root of the positive part, with a finite derivative at 0."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))
