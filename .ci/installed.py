"""The main job, run on an installed copy from outside the checkout."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxcd

package = Path(jaxcd.__file__).parent
assert package.is_relative_to(Path(sys.prefix).resolve()) and (package / "py.typed").exists()


def member(coupling: jax.Array) -> tuple[jax.Array, jax.Array]:
    fun = jaxcd.Quadratic([[1, coupling], [coupling, 1]], [-1, -1])
    x = jaxcd.solve(fun, [0, 0], jaxcd.NonNegative()).x
    return x[0], jaxcd.rate(fun, x, jaxcd.NonNegative()).iterate


couplings = np.linspace(0.1, 0.8, 100)
x, rates = jax.jit(jax.vmap(member))(couplings)
np.testing.assert_allclose(x, 1 / (1 + couplings), rtol=1e-4)
np.testing.assert_allclose(rates, couplings**2, rtol=1e-4)
print(f"The installed jaxcd {jaxcd.__version__} solves and rates a batch.")
