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

from jaxcd._kernels.portable.qp.problem import metric_times, normals, times
from jaxcd._linalg.factors import back_substitute, inverse_factor, qr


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
    inverse = inverse_factor(jnp.where(free, ridged, eye))
    coupling = jnp.where(fixed[:, None] & ~fixed[None, :], metric, 0)
    return Basis(inverse - times(times(coupling, inverse.T), inverse), owner)


def load(basis: Basis, C: Array, queued: Array) -> tuple[Basis, Array]:
    """Put the clearly independent `queued` rows in the basis at once, and return the others.

    A first QR factorisation names the rows to leave out, and a second, if any were, does the work.
    """
    k, m = C.shape
    rank = min(k, m)
    eye = jnp.eye(m, dtype=C.dtype)

    def attempt(carry: tuple[Basis, Array, Array]) -> tuple[Basis, Array, Array]:
        _, wanted, _ = carry
        # Free slots go first, longest vector first, so that short vectors keep their accuracy.
        lengths = jnp.where(basis.owner == m + k, jnp.max(jnp.abs(basis.vectors), axis=1), 0)
        order = jnp.argsort(-lengths)
        vectors, owner = basis.vectors[order], basis.owner[order]
        free = (owner == m + k)[:, None]
        rows = jnp.argsort(~wanted)[:rank].astype(jnp.int32)
        products = jnp.where(wanted[rows][None, :], times(vectors, C[rows].T), 0)
        on_face = jnp.where(free, products, 0)
        q, r = qr(on_face)
        least = jnp.finfo(C.dtype).eps ** 0.25 * jnp.max(jnp.abs(on_face), axis=0)
        kept = jnp.abs(jnp.diagonal(r)) > least
        done = jnp.all(kept == wanted[rows])

        taken = jnp.pad(kept, (0, m - rank))
        r = jnp.where(taken[None, :], jnp.pad(r, ((0, 0), (0, m - rank))), eye)
        vectors = back_substitute(r, times(q.T, vectors))
        vectors -= times(jnp.where(free, 0, products), vectors[:rank])
        owner = jnp.where(taken, m + jnp.pad(rows, (0, m - rank)), owner)
        new = Basis(jnp.where(done, vectors, basis.vectors), jnp.where(done, owner, basis.owner))
        return new, jnp.zeros(k, bool).at[rows].set(kept), done

    # Each failed attempt leaves out at least one row for good.
    new, loaded, _ = lax.while_loop(
        lambda carry: jnp.any(carry[1]) & ~carry[2], attempt, (basis, queued[m:], jnp.bool_(False))
    )
    return new, queued & ~jnp.pad(loaded, (m, 0))


class Split(NamedTuple):
    """A normal as a combination of working normals and a part that acts on the face."""

    product: Array  # (m,) its product with each vector of the basis
    clear: Array  # (m,) the same, with zeros for entries that cannot be told from 0
    rest: Array  # (m,) the normal less the combination
    outside: Array  # (m,) the free slots whose product is more than the rounding of the data


def split(basis: Basis, C: Array, normal: Array, margin: Array) -> Split:
    """Split a normal, taking for 0 what is within `margin` roundings of it."""
    size = sum(C.shape)
    eps = jnp.finfo(normal.dtype).eps
    free = basis.owner == size
    first = times(basis.vectors, normal)
    weights = from_slots(basis, first, size)
    rest = normal - normals(C, weights)
    if C.shape[0] == 0:  # bounds never depend on each other
        return Split(first, first, rest, free)
    # One step of refinement measures the error that the basis has gathered.
    second = times(basis.vectors, rest) + jnp.where(free, 0, first)
    error = jnp.abs(second - first)
    terms = jnp.abs(normal) + normals(jnp.abs(C), jnp.abs(weights))
    rounding = eps * times(jnp.abs(basis.vectors), terms + eps)
    clear = jnp.where(jnp.abs(second) > margin * rounding + 4 * error, second, 0)
    return Split(second, clear, rest, free & (jnp.abs(second) > 64 * rounding + error / 16))


def exchange(
    basis: Basis, metric: Array, product: Array, free: Array, slot: Array, add: Array, drop: Array
) -> Array:
    """The vectors after a free `slot` is taken (`add`), an owned one is freed (`drop`), or neither.

    `product` is that of the new normal with each vector, and must be largest at `slot` among the
    `free` slots: this pivoting keeps the short vectors accurate beside the long ones.
    """
    vectors = basis.vectors
    here = jnp.arange(free.shape[0], dtype=slot.dtype) == slot
    old = lax.dynamic_index_in_dim(vectors, slot, keepdims=False, allow_negative_indices=False)

    # Add: a reflection of the free vectors leaves `slot` the only one not orthogonal to the normal.
    pivot = lax.dynamic_index_in_dim(product, slot, keepdims=False, allow_negative_indices=False)
    ratios = jnp.where(free, product / pivot, 0)
    length = jnp.sqrt(jnp.sum(ratios**2))
    direction = times(ratios, vectors) / length
    mirror = (direction + old) / (length + 1)
    added = direction / (length * pivot)

    # Drop: the vector joins the face, and the owned ones are made orthogonal to it.
    overlap = times(vectors, metric_times(metric, old))
    square = lax.dynamic_index_in_dim(overlap, slot, keepdims=False, allow_negative_indices=False)

    # Each vector loses a multiple of one of three: for the free slots, the owned ones, and `slot`.
    lines = jnp.where(add, jnp.stack([mirror, added]), old[None, :])
    weights = jnp.where(add, jnp.where(free, ratios, product), jnp.where(free, 0, overlap / square))
    weights = jnp.where(add | drop, weights, 0)
    new = jnp.where(add, added, jnp.where(drop, old * lax.rsqrt(square), old))
    updated = vectors - weights[:, None] * jnp.where(free[:, None], lines[:1], lines[1:])
    return jnp.where(here[:, None], new[None, :], updated)
