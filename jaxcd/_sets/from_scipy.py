"""SciPy's descriptions of a feasible set."""

from typing import Any

import numpy as np

from jaxcd._core.inputs import as_array
from jaxcd._sets.base import Set
from jaxcd._sets.box import Box
from jaxcd._sets.polyhedron import Polyhedron, dense_rows


def from_scipy(bounds: Any = None, constraints: Any = ()) -> Set:
    """Turn the `bounds` and `constraints` of `scipy.optimize.minimize` into a set.

    `bounds` is a `Bounds` or a sequence of `(low, high)` pairs, with `None` for no bound.
    `constraints` is a `LinearConstraint` or a sequence of them; they may also come first, alone
    or in a list with a `Bounds`. The result is a `Box` if there are no rows, and a `Polyhedron`
    whose inequalities are the finite upper limits, then the finite lower limits, otherwise.
    """
    from scipy.optimize import Bounds, LinearConstraint  # slow to import, and rarely needed

    items = _as_list(constraints)
    first = _as_list(bounds)
    if any(isinstance(item, Bounds | LinearConstraint) for item in first):
        items = first + items
    elif bounds is not None:
        items.append(Bounds(*_read_pairs(bounds)))
    for item in items:
        if not isinstance(item, Bounds | LinearConstraint):
            raise TypeError(
                f"`constraints` must be LinearConstraint objects, not {type(item).__name__}. "
                "Write a linear constraint as LinearConstraint(A, lb, ub); nonlinear ones are "
                "not supported."
            )
    lower, upper = np.array(-np.inf), np.array(np.inf)
    for box in (item for item in items if isinstance(item, Bounds)):
        # Bounds stores a scalar as an array of one entry.
        lower = np.maximum(lower, np.squeeze(as_array(box.lb, "bounds", -np.inf)))
        upper = np.minimum(upper, np.squeeze(as_array(box.ub, "bounds", np.inf)))
    linear = [item for item in items if isinstance(item, LinearConstraint)]
    if not linear:
        return Box(lower, upper)
    matrices = [dense_rows(item.A, "constraints") for item in linear]
    if len({matrix.shape[1] for matrix in matrices}) > 1:
        raise ValueError("`constraints` have different numbers of columns.")
    A = np.concatenate(matrices)
    lo = np.concatenate([item.lb for item in linear])
    hi = np.concatenate([item.ub for item in linear])
    equal = lo == hi
    below, above = ~equal & (hi != np.inf), ~equal & (lo != -np.inf)
    rows, limits = np.concatenate([A[below], -A[above]]), np.concatenate([hi[below], -lo[above]])
    return Polyhedron(rows, limits, A[equal], hi[equal], lower, upper)


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _read_pairs(bounds: Any) -> tuple[Any, Any]:
    pairs = np.array(bounds, dtype=object)
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2:
        raise ValueError("`bounds` must be a Bounds object or a sequence of (low, high) pairs.")
    return as_array(pairs[..., 0], "bounds", -np.inf), as_array(pairs[..., 1], "bounds", np.inf)
