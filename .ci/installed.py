"""The main job, on an installed copy: python installed.py BACKEND, where BACKEND must run."""

import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxcd

expected = sys.argv[1]
package = Path(jaxcd.__file__).resolve().parent
assert package.is_relative_to(Path(sys.prefix).resolve()), package
assert (package / "py.typed").exists()
assert jaxcd.backend() == expected, jaxcd.backend()


def member(coupling: jax.Array) -> tuple[jax.Array, jax.Array]:
    fun = jaxcd.Quadratic([[1, coupling], [coupling, 1]], [-1, -1])
    x = jaxcd.solve(fun, [0, 0], jaxcd.NonNegative()).x
    return x[0], jaxcd.rate(fun, x, jaxcd.NonNegative()).iterate


def nearest(point: jax.Array) -> jax.Array:
    return jaxcd.project(jaxcd.Polyhedron([[1, 2]], [2], lower=0), point)


couplings = np.linspace(0.1, 0.8, 100)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    x, rates = jax.jit(jax.vmap(member))(couplings)
    slopes = jax.jit(jax.jacobian(nearest))(np.array([3.0, 3.0]))
np.testing.assert_allclose(x, 1 / (1 + couplings), rtol=1e-4)
np.testing.assert_allclose(rates, couplings**2, rtol=1e-4)
np.testing.assert_allclose(slopes, [[0.8, -0.4], [-0.4, 0.2]], rtol=1e-4)

advice = [warning for warning in caught if "compiler" in str(warning.message)]
assert len(advice) == (expected == "jax"), advice
print(f"jaxcd {jaxcd.__version__} runs on JAX {jax.__version__}, with the {expected} back end.")
