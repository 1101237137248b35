"""The arguments that every entry point shares, checked and gathered into one pytree."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import finite_part, largest
from jaxcd._core.tree import pytree, static
from jaxcd._core.variables import Variables
from jaxcd._linalg.sparse_input import in_order
from jaxcd._methods.base import Method, Setting
from jaxcd._objectives.base import Objective
from jaxcd._objectives.function import read_objective
from jaxcd._sets.domain import Domain
from jaxcd._sets.partition import Merging, check_merging, read_merging
from jaxcd._sets.product import Product, read_product


@pytree
class Problem:
    """A problem on a flat vector, with all its data checked and in the working precision."""

    objective: Objective
    domain: Domain
    method: Method
    x: Array
    variables: Variables = static()
    merging: Merging = static()
    bounded: bool = static(default=False)

    def setting(self, differentiable: bool = False) -> Setting:
        """Lay the problem out for taking steps."""
        scale = jax.lax.stop_gradient(largest(finite_part(self.x)))
        model = self.objective._model()
        fixed = (self.domain, self.variables, self.merging, scale, differentiable)
        return Setting(model, *fixed, bounded=self.bounded)


@pytree
class Arguments:
    """A call's arguments as a pytree, ready to cross `jit`, where `problem` finishes the job."""

    objective: Objective
    product: Product
    method: Method
    leaves: list[Any]
    merging: Merging = static()

    def problem(self, by_columns: bool = True) -> Problem:
        """Unless its columns will be read, a sparse matrix that is split over devices stays so."""
        variables, domain = self.product.variables, self.product.domain()
        check_merging(domain.groups, self.merging)
        objective = self.objective._fitted(variables.size, variables.dtype)
        objective = in_order(objective) if by_columns else objective
        x = variables.join(self.leaves)
        return Problem(
            objective, domain, self.method, x, variables, self.merging, self.product.bounded
        )


def read_arguments(
    fun: Any, x: Any, constraint: Any, args: Any, method: Any, blocks: Any, name: str = "x0"
) -> Arguments:
    """Check what can be checked outside compiled code. `name` is what the caller calls `x`."""
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be a method object such as Cyclic(), not {method!r}.")
    product, leaves = read_product(constraint, x, name)
    objective = read_objective(fun, args, product.variables)
    method = method._closed(product.variables)
    return Arguments(objective, product, method, leaves, read_merging(blocks))


def read_key(key: Any, method: Method) -> Array | None:
    """The key of a random method as plain integers, which can be saved; `None` for the others."""
    if not method._is_random:
        return None
    if key is None:
        raise ValueError(f"`key` is needed by {type(method).__name__}: pass jax.random.key(seed).")
    return key_data(key)


def key_data(key: Any) -> Array:
    """Check one random key, and give it as plain integers."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key)
    if not ((typed and key.shape == ()) or (not typed and dtype == "uint32" and key.ndim == 1)):
        raise TypeError("`key` must be one random key, such as jax.random.key(0).")
    if not typed:
        width = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0))).shape
        if key.shape != width:
            raise TypeError(
                f"`key` is raw data of shape {key.shape}, from another generator than the default. "
                "Pass a typed key: jax.random.wrap_key_data(key, impl='rbg'), for example."
            )
        return key
    if jax.random.key_impl(key) != jax.random.key_impl(jax.random.key(0)):
        key = jax.random.key(jax.random.bits(key, dtype=jnp.uint32))
    return jax.random.key_data(key)
