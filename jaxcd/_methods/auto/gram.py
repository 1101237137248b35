"""The Hessian of a tall least-squares problem, formed once in single precision."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import (
    DENSE_LIMIT,
    anywhere,
    divide,
)
from jaxcd._methods.base import Setting
from jaxcd._objectives.base import Point
from jaxcd._objectives.linear_model import RowModel
from jaxcd._objectives.rounded import Rounded


class Gram(NamedTuple):
    """The rough Hessian of a least-squares problem without its ridge, if it was worth forming."""

    formed: Array
    matrix: Rounded
    diagonal: Array  # with the ridge


def rough_gram(setting: Setting, point: Point) -> Gram | None:
    """For a tall least-squares problem, one product with this replaces two with its matrix."""
    model = setting.rough
    if not (isinstance(model, RowModel) and model.is_quadratic and isinstance(model.A, Rounded)):
        return None
    A, size = model.A, model.A.shape[1]
    if size > min(A.shape[0], DENSE_LIMIT):
        return None
    # Forming it costs about a hundred products. Curvature far above the diagonal's shows
    # correlated columns, which will need many more.
    diagonal = model.diagonal(point)
    z = divide(point.grad, diagonal)
    formed = anywhere(jnp.sum(A.dot(z) ** 2) > 5 * jnp.sum(diagonal * z * z))
    matrix = lax.cond(formed, lambda: A.gram(), lambda: jnp.zeros((size, size), A.array.dtype))
    return Gram(formed, Rounded(matrix, matrix), diagonal)
