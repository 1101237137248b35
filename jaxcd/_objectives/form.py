"""A quadratic function in the terms that the operations read."""

from typing import Any

from jax import Array

from jaxcd._core.tree import pytree, static


@pytree
class Form:
    """`x'Mx / 2 + q'x`, or with `squares`, `sum(weights (Mx - b)^2) / 2 + q'x + ridge'x^2 / 2`.

    `matrix` is a dense array or a `Compressed`. Without `squares` it may be a vector, for a
    diagonal; only the symmetric part of a dense one counts, and a sparse one is symmetric.
    `weights` of `None` are ones. A form that only stands for its Hessian has no `q` and no `b`.
    """

    matrix: Any
    q: Array | None = None
    b: Array | None = None
    weights: Array | None = None
    ridge: Array | None = None
    squares: bool = static(default=False)
