"""All blocks at once."""

from jaxcd._core.tree import pytree
from jaxcd._methods.scaled import JointMethod


@pytree
class Jacobi(JointMethod):
    """Every block takes its scaled step from the same point, with one step size for all.

    `scaling` defaults to `Newton()` and `step` to `Armijo()`.
    """
