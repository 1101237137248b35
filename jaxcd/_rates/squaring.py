"""The dominant eigenvalue of a sweep."""

import jax.numpy as jnp
from jax import Array

from jaxcd._rates.radius import Dominant, dominant
from jaxcd._rates.spectrum import Spectrum


def sweep_eigenvalue(A: Array, hessian: Array, block: Array) -> tuple[Dominant, Array]:
    """The dominant eigenvalue across the null space, and whether there is a null space."""
    nullity = Spectrum.of(hessian, jnp.sum(block >= 0, dtype=jnp.int32)).nullity()
    return dominant(A, block, nullity), nullity > 0
