"""All blocks at once."""

from jaxcd._methods.scaled import JointMethod
from jaxcd._tree import pytree


@pytree
class Jacobi(JointMethod):
    """Every block takes its scaled step from the same point, with one step size for all.

    `scaling` defaults to `Newton()` and `step` to `Armijo()`.
    """
