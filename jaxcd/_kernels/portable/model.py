"""The matrices of a problem in balanced units, in which entries can be compared with each other.

Each variable is scaled to unit curvature, and each row to about unit length. A variable without
curvature takes its unit from the rows that it shares with others. So the solvers take much the same
steps whatever units the problem came in. All factors are powers of two, and so add no rounding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import DENSE_LIMIT, divide, matmul
from jaxcd._kernels.portable.units import balance_units, power_of_two
from jaxcd._linalg.dense import Dense
from jaxcd._linalg.matrix import to_dense
from jaxcd._linalg.sparse import Sparse
from jaxcd._linalg.sparse_input import is_unsorted
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain

_MOST_DENSE_ENTRIES = 2**25


class Model(NamedTuple):
    """The Hessian `P + A' diag(weights) A + diag(ridge)` and the rows `C`.

    A variable is `column` times the model's, and a row of the model is `row` times the given one.
    `A` is kept apart, since its Gram matrix would lose what heavy rows leave of light ones.
    """

    P: Any  # or None
    A: Any
    weights: Array
    ridge: Array
    C: Any
    column: Array
    row: Array
    diagonal: Array  # of the Hessian, without its signs
    hessian: Any  # as one array without the ridge, or None if the problem is too large for that
    domain: Domain  # as given

    def product(self, v: Array) -> Array:
        return self.direct(v) + self.A.tdot(self.weights * self.A.dot(v))

    def direct(self, v: Array) -> Array:
        """The Hessian without the part from `A`, times `v`."""
        return self.ridge * v if self.P is None else self.P.dot(v) + self.ridge * v

    def direct_terms(self, v: Array) -> Array:
        terms = jnp.abs(self.ridge * v)
        return terms if self.P is None else terms + self.P.abs_dot(jnp.abs(v))

    def values(self, x: Array) -> Array:
        """What the limits apply to: the entries, and then the rows."""
        return jnp.concatenate([x, self.C.dot(x)])

    def value_terms(self, x: Array) -> Array:
        return jnp.concatenate([jnp.abs(x), self.C.abs_dot(jnp.abs(x))])

    def normals(self, y: Array) -> Array:
        """The transpose of `values`."""
        n = len(self.ridge)
        return y[:n] + self.C.tdot(y[n:])

    def force(self, x: Array, q: Array, misfit: Array, row: Array) -> tuple[Array, ...]:
        """The gradient plus `C'row`, its terms, and those of the gradient alone.

        It is given `misfit = weights (A x - b)`.

        The terms that may dwarf `x` come first, so that they cancel exactly if they can.
        """
        force = q + self.C.tdot(row) + self.A.tdot(misfit) + self.direct(x)
        own = jnp.abs(q) + self.A.abs_tdot(jnp.abs(misfit)) + self.direct_terms(x)
        return force, own + self.C.abs_tdot(jnp.abs(row)), own


class _Rows(NamedTuple):
    """The rows of a domain, as a matrix."""

    domain: Domain

    def dot(self, x: Array) -> Array:
        return self.domain.rows(x)

    def tdot(self, y: Array) -> Array:
        return self.domain.normals(y)

    def abs_dot(self, x: Array) -> Array:
        return self.domain.absolute().rows(x)

    def abs_tdot(self, y: Array) -> Array:
        return self.domain.absolute().normals(y)


class _Formed(NamedTuple):
    """A matrix small enough that its sizes may be held too, which makes their sums products."""

    array: Array

    def dot(self, x: Array) -> Array:
        return matmul(self.array, x)

    def tdot(self, y: Array) -> Array:
        return matmul(y, self.array)

    def abs_dot(self, x: Array) -> Array:
        return matmul(jnp.abs(self.array), x)

    def abs_tdot(self, y: Array) -> Array:
        return matmul(y, jnp.abs(self.array))


class _Scaled(NamedTuple):
    """`diag(left) matrix diag(right)`, without a copy of the matrix."""

    left: Array
    matrix: Any
    right: Array

    def dot(self, x: Array) -> Array:
        return self.left * self.matrix.dot(self.right * x)

    def tdot(self, y: Array) -> Array:
        return self.right * self.matrix.tdot(self.left * y)

    def abs_dot(self, x: Array) -> Array:
        return self.left * self.matrix.abs_dot(self.right * x)

    def abs_tdot(self, y: Array) -> Array:
        return self.right * self.matrix.abs_tdot(self.left * y)


def fits_dense(form: Form, domain: Domain, limit: int = DENSE_LIMIT) -> bool:
    """Whether the Hessian can be factorised, with any sparse matrix made dense."""
    if isinstance(form.matrix, Sparse) and is_unsorted(form.matrix.stored):
        return False  # every device would hold all of it
    rows = len(domain.lo) if domain.is_sparse or sum(g.n for g in domain.groups) > 1 else 0
    if form.squares and not isinstance(form.matrix, Dense):
        rows += form.matrix.shape[0]
    return domain.size <= limit and rows * domain.size <= _MOST_DENSE_ENTRIES


def is_finite(form: Form) -> Array:
    """Whether all the numbers of a form are."""
    numbers = [leaf for leaf in jax.tree.leaves(form) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    return jnp.all(jnp.stack([jnp.sum(0 * leaf) for leaf in numbers]) == 0)


def balanced(
    form: Form,
    domain: Domain,
    dense: bool,
    shift: Array,
    free: Any = True,
    softness: Any = 0.0,
    active: Any = True,
    share: Any = 1,
) -> Model:
    """The model of `share` times the Hessian of a laid out `form`, plus `shift`, on `free` entries.

    `share` is 1 or 0. Rows become 0 if not `active`, or without free entries and `softness`.
    """
    diagonal = jnp.where(free, jnp.abs(share * form.diagonal() + shift), 0)
    column = divide(1, jnp.sqrt(diagonal))
    row = jnp.ones_like(domain.lo)
    if domain.has_rows:
        column, length = balance_units(domain, column, free, active)
        length = jnp.maximum(length, jnp.sqrt(softness))
        row = jnp.where(active & ((length > 0) | (free is True)), power_of_two(1 / length), 0)
    column = jnp.where(free, power_of_two(column), 0)

    def scaled(left: Array, matrix: Any) -> Any:
        if not dense:
            return _Scaled(left, matrix, column)
        array = matrix.domain.dense_rows() if isinstance(matrix, _Rows) else to_dense(matrix)
        kept = (left != 0)[:, None] & (column != 0)[None]
        array = jnp.where(kept, left[:, None] * array * column[None], 0)
        return _Formed(array)

    empty = jnp.zeros((0, len(column)), column.dtype)
    P, A, weights, own = None, _Formed(empty), empty[:, 0], 0
    if form.squares:
        ones = jnp.ones(form.matrix.shape[0], column.dtype)
        A, own = scaled(ones, form.matrix), form.ridge
        weights = share * (ones if form.weights is None else form.weights)
    elif form.is_diagonal:
        own = form.matrix
    else:
        P = scaled(share * column, form.matrix)
    ridge = jnp.where(free, column * (share * own + shift) * column, 1)
    C = scaled(row, _Rows(domain)) if domain.has_rows else _Formed(empty)
    hessian = None
    if dense:
        hessian = gram(A.array, weights) if P is None else P.array
    diagonal = jnp.where(free, column * diagonal * column, 1)
    return Model(P, A, weights, ridge, C, column, row, diagonal, hessian, domain)


def gram(matrix: Array, weights: Array) -> Array:
    """`matrix' diag(weights) matrix`."""
    return matmul(matrix.T, weights[:, None] * matrix)
