"""One scaled projection on the whole set."""

import jax
import jax.numpy as jnp

from jaxcd._core.tree import pytree
from jaxcd._methods.base import Setting
from jaxcd._methods.scaled import JointMethod
from jaxcd._methods.scalings import Explicit
from jaxcd._sets.partition import Partition, partition


@pytree
class GradientProjection(JointMethod):
    """Minimise `grad'd + d'(aT)^-1 d / 2` with `x + d` in the set.

    `scaling` defaults to `Newton()`, which here is the inverse of the whole Hessian, and `step` to
    `Armijo()`. The classical projected gradient method is `GradientProjection(Fixed(t))`.
    """

    def _partition(self, setting: Setting) -> Partition:
        if isinstance(self.scaling, Explicit):
            size, dtype = setting.variables.size, setting.variables.dtype
            T = jax.eval_shape(self.scaling._at, jnp.zeros(size, dtype))
            if [leaf.shape[-2:] for leaf in jax.tree.leaves(T)] != [(size, size)]:
                return setting.partition()
        return one_block(setting)


def one_block(setting: Setting) -> Partition:
    """All variables as one block."""
    groups = setting.domain.groups
    return partition(groups, sum(group.n for group in groups))
