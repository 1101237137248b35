"""A basis of the whole space that is fitted to a working set, and its rank-one updates.

Each of the `m` slots holds a vector `b` and is either free or owned by a working constraint:

- the free vectors span the face, `a'b = 0` for each working normal `a`, and are orthonormal in `M`;
- an owned vector has `a'b = 1` for its owner and 0 for the other working normals, and is
  orthogonal in `M` to the face.

These are the operators of Goldfarb and Idnani's dual method, with the triangular factor
multiplied out. Every solve is then a product, and a constraint leaves without reordering any slot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._qp.problem import combine, metric_times, normals, times


class Basis(NamedTuple):
    vectors: Array  # (m, m) one vector a row
    owner: Array  # (m,) the constraint that owns each slot, or m + k where it is free


def to_slots(basis: Basis, a: Array) -> Array:
    """The entry of `a` that belongs to each slot's owner, and 0 in the free slots."""
    return a.at[basis.owner].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def from_slots(basis: Basis, a: Array, size: int) -> Array:
    """The entry of `a` in each constraint's slot, and 0 off the working set."""
    return jnp.zeros(size, a.dtype).at[basis.owner].set(a, mode="drop", wrap_negative_indices=False)


def factorise(metric: Array, fixed: Array, size: int) -> Basis:
    """The basis for a working set of bounds alone, those marked in `fixed`."""
    m = fixed.shape[0]
    owner = jnp.where(fixed, jnp.arange(m, dtype=jnp.int32), size)
    if metric.ndim == 1:
        return Basis(jnp.diag(jnp.where(fixed, 1, lax.rsqrt(metric))), owner)
    # With L L' the free part of M, the free vectors are the rows of Z = 1/L, and the vector of
    # bound i is e_i - M_i Z'Z. The ridge is of the size of the rounding of M.
    eye = jnp.eye(m, dtype=metric.dtype)
    free = ~fixed[:, None] & ~fixed[None, :]
    ridged = metric * (1 + 4 * jnp.finfo(metric.dtype).eps * eye)
    factor = lax.linalg.cholesky(jnp.where(free, ridged, eye), symmetrize_input=False)
    inverse = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)
    coupling = jnp.where(fixed[:, None] & ~fixed[None, :], metric, 0)
    return Basis(inverse - combine(combine(coupling, inverse.T), inverse), owner)


def express(basis: Basis, C: Array, normal: Array, margin: Array) -> tuple[Array, Array, Array]:
    """Split a normal into working normals and a part that acts on the face.

    Returns its product with each vector of the basis; the same with zeros for the entries that
    are within `margin` roundings of 0; and whether the working normals were seen to span it.
    """
    size = sum(C.shape)
    eps = jnp.finfo(normal.dtype).eps
    free = basis.owner == size
    first = times(basis.vectors, normal)
    # One step of refinement measures the error that the basis has gathered.
    weights = from_slots(basis, first, size)
    rest = normal - normals(C, weights)
    terms = jnp.abs(normal) + normals(jnp.abs(C), jnp.abs(weights))
    second = times(basis.vectors, rest) + jnp.where(free, 0, first)
    noise = margin * eps * times(jnp.abs(basis.vectors), terms + eps * jnp.max(terms))
    clear = jnp.abs(second) > noise + 4 * jnp.abs(second - first)
    spanned = jnp.max(jnp.abs(rest)) <= 256 * eps * jnp.max(terms)
    return second, jnp.where(clear, second, 0), spanned


def exchange(
    basis: Basis,
    metric: Array,
    product: Array,
    slot: Array,
    owner: Array,
    add: Array,
    drop: Array,
    size: int,
) -> Basis:
    """Give a free `slot` to `owner`, or free an owned one, or do neither.

    `product` is that of the new normal with each vector, and must be largest at `slot` among the
    free slots: this pivoting keeps the short vectors accurate beside the long ones.
    """
    vectors = basis.vectors
    free = basis.owner == size
    here = jnp.arange(free.shape[0]) == slot
    old = lax.dynamic_index_in_dim(vectors, slot, keepdims=False, allow_negative_indices=False)

    # Add: a reflection of the free vectors leaves `slot` the only one not orthogonal to the normal.
    pivot = product[slot]
    ratios = jnp.where(free, product / pivot, 0)
    length = jnp.sqrt(jnp.sum(ratios**2))
    direction = combine(ratios, vectors) / length
    mirror = (direction + old) / (length + 1)
    added = direction / (length * pivot)

    # Drop: the vector joins the face, and the owned ones are made orthogonal to it.
    overlap = times(vectors, metric_times(metric, old))
    square = overlap[slot]

    new = jnp.where(add, added, old * lax.rsqrt(square))
    weights = jnp.where(add, jnp.where(free, ratios, product), jnp.where(free, 0, overlap / square))
    along = jnp.where(free[:, None], mirror[None, :], added[None, :])
    updated = vectors - weights[:, None] * jnp.where(add, along, old[None, :])
    updated = jnp.where(here[:, None], new[None, :], updated)
    return Basis(
        jnp.where(add | drop, updated, vectors),
        jnp.where(here & (add | drop), jnp.where(add, owner, size), basis.owner),
    )
