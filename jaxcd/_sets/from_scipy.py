"""SciPy's descriptions of a feasible set."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import scipy.sparse

from jaxcd._core.inputs import as_array, is_sparse
from jaxcd._sets.base import Set
from jaxcd._sets.box import Box
from jaxcd._sets.polyhedron import Polyhedron, TwoSided, read_rows


def from_scipy(bounds: Any = None, constraints: Any = ()) -> Set:
    """Turn the `bounds` and `constraints` of `scipy.optimize.minimize` into a set.

    `bounds` is a `Bounds` or a sequence of `(low, high)` pairs, with `None` for no bound.
    `constraints` is a `LinearConstraint` or a sequence of them; they may also come first, alone
    or in a list with a `Bounds`. The result is a `Box` if there are no rows, and a `Polyhedron`
    whose inequalities are the finite upper limits, then the finite lower limits, otherwise.
    Sparse rows stay sparse, and are held once even if they have two limits.
    """
    from scipy.optimize import Bounds, LinearConstraint  # slow to import, and rarely needed

    items = _as_list(constraints)
    first = _as_list(bounds)
    if any(isinstance(item, Bounds | LinearConstraint) for item in first):
        items = first + items
    elif bounds is not None:
        items.append(Bounds(*_read_pairs(first)))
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
    sparse = any(is_sparse(item.A) for item in linear)
    matrices = [
        scipy.sparse.csr_array(item.A) if sparse else read_rows(item.A, "constraints")
        for item in linear
    ]
    if len({matrix.shape[1] for matrix in matrices}) > 1:
        raise ValueError("`constraints` have different numbers of columns.")
    lo = np.concatenate([item.lb for item in linear])
    hi = np.concatenate([item.ub for item in linear])
    equal = lo == hi
    below, above = ~equal & (hi != np.inf), ~equal & (lo != -np.inf)
    if sparse:
        A, used = scipy.sparse.vstack(matrices, format="csr"), below | above
        return TwoSided(A[used], lo[used], hi[used], A[equal], hi[equal], lower, upper)
    A = np.concatenate(matrices)
    rows, limits = np.concatenate([A[below], -A[above]]), np.concatenate([hi[below], -lo[above]])
    return Polyhedron(rows, limits, A[equal], hi[equal], lower, upper)


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    if hasattr(value, "shape"):
        return list(np.atleast_1d(value))
    is_sequence = isinstance(value, Iterable) and not isinstance(value, Mapping | str)
    return list(value) if is_sequence else [value]


def _read_pairs(bounds: list[Any]) -> tuple[Any, Any]:
    """A lone pair of numbers bounds every variable. A bound may be an array of size 1."""
    pairs = [_as_list(item) for item in bounds]
    if len(pairs) == 2 and all(len(pair) < 2 for pair in pairs):
        pairs = [bounds]
    if not pairs or any(
        len(pair) != 2 or np.size(pair[0]) * np.size(pair[1]) != 1 for pair in pairs
    ):
        raise ValueError("`bounds` must be a Bounds object or a sequence of (low, high) pairs.")
    low, high = ([np.asarray(pair[side]).item() for pair in pairs] for side in (0, 1))
    return as_array(low, "bounds", -np.inf), as_array(high, "bounds", np.inf)
