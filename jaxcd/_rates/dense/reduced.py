"""A Hessian and a method on a face, as small dense matrices that know nothing of the problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import entry, matmul, put, take
from jaxcd._core.tree import pytree, static
from jaxcd._linalg.factors import forward_solve, inverse_factor
from jaxcd._methods.rules import StepRule
from jaxcd._rates.dense.basis import Basis, Columns, Submatrix
from jaxcd._rates.local.scheme import Scheme, resting
from jaxcd._rates.local.site import Site

_SMALL = 64
"""Up to this size a loop over the rows solves a batch of triangles faster than LAPACK."""


class Frame(NamedTuple):
    """Coordinates on the face, block by block, in which the scaling is the identity."""

    basis: Basis
    factor: Array  # the reduced scaling is `factor' factor`; a vector if it is diagonal

    @classmethod
    def of(cls, basis: Basis, scheme: Scheme) -> "Frame":
        E, columns = basis.vectors, basis.columns
        if E.ndim == 1 and scheme.is_diagonal:
            metric = jnp.where(columns.live, take(scheme.diagonal(), basis.entries) * E**2, 1)
            return cls(basis, jnp.where(columns.live, lax.rsqrt(metric), 0))
        metric = basis.reduce(Submatrix(scheme.metric_on(basis.entries))).leading()
        return cls(basis, inverse_factor(metric + columns.padding(E)) - columns.padding(E))

    def whiten(self, reduced: Submatrix) -> Submatrix:
        """A reduced Hessian in these coordinates, where its eigenvalues are those of `TH`."""
        if self.factor.ndim == 1:
            return reduced._replace(weights=self.basis.vectors * self.factor)
        whitened = matmul(self.factor, matmul(reduced.leading(), self.factor.T))
        return Submatrix((whitened + whitened.T) / 2)

    def scaling(self) -> Array:
        factor = self.factor
        return jnp.diag(factor**2) if factor.ndim == 1 else matmul(factor.T, factor)

    def expand(self, z: Array) -> Array:
        """The move in `x` with these coordinates."""
        return self.basis.expand(
            self.factor * z if self.factor.ndim == 1 else matmul(z, self.factor)
        )


@pytree
class Reduced:
    """All that the figures of a method depend on. The scaling is taken `multiple` times."""

    hessian: Submatrix
    whitened: Submatrix
    columns: Columns
    multiple: Array
    rule: StepRule
    probabilities: Any
    resting: Any  # for each block, whether it lies on an inequality
    definite: Array
    kind: str = static()
    pairs: Any = None  # the `Pairs` of `Pairwise`, which has no one scaling

    @classmethod
    def of(cls, frame: Frame, scheme: Scheme, site: Site, part: Submatrix) -> "Reduced":
        """`part` is the Hessian on the entries of the basis."""
        hessian, one = frame.basis.reduce(part), jnp.ones((), part.matrix.dtype)
        numbers = scheme.rule, scheme.probabilities, resting(scheme, site), scheme.definite
        return cls(hessian, frame.whiten(hessian), frame.basis.columns, one, *numbers, scheme.kind)

    @property
    def count(self) -> int:
        """The number of blocks, with those that cannot move."""
        return len(self.resting)

    def matrix(self, size: int | None = None) -> Array:
        """The leading part of `A`, the Hessian in the coordinates of the `Frame`."""
        return self.multiple * self.whitened.leading(size)


def step_matrix(scheme: Scheme, columns: Columns, TH: Array) -> Array:
    """The matrix of one step, from the product of the reduced scaling and Hessian."""
    eye = columns.eye(TH)
    if scheme.kind == "cyclic":
        L = jnp.where(earlier(columns.block), TH, 0)
        return forward_solve(L, eye - TH + L)
    if scheme.probabilities is not None:
        draw = eye - scheme.probabilities[columns.block][:, None] * TH
        with jax.default_matmul_precision("highest"):
            return jnp.linalg.matrix_power(draw, scheme.blocks.num_blocks)
    return eye - TH if scheme.kind == "joint" else jnp.full_like(eye, jnp.nan)


def earlier(block: Array) -> Array:
    """Where a column belongs to a block that is updated before the row's."""
    places = jnp.arange(len(block))
    return (block[:, None] != block[None, :]) & (places[:, None] > places[None, :])


def sweep_matrix(A: Array, block: Array) -> Array:
    """`I - (I + L)^-1 A`, where `L` is the part of `A` below its diagonal blocks."""
    places = jnp.arange(len(A), dtype=jnp.int32)

    def split(rows: Array, i: Array, own: Array) -> tuple[Array, Array]:
        """Rows of `L` and of `I - A + L`."""
        before, unit = (block != own) & (places < i), (places == i) & (own >= 0)
        return jnp.where(before, rows, 0), jnp.where(before, 0, unit.astype(A.dtype) - rows)

    if len(A) > _SMALL:
        return forward_solve(*jax.vmap(split)(A, places, block))

    def substitute(S: Array, i: Array) -> tuple[Array, None]:
        lower, rest = split(entry(A, i), i, entry(block, i))
        return put(S, i, rest - matmul(lower, S)), None

    return lax.scan(substitute, jnp.zeros_like(A), places)[0]
