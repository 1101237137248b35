"""The Hessian and a method on a face, as products with vectors as long as `x`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.numerics import eps, finite_part, largest, matmul, take
from jaxcd._core.tree import replace
from jaxcd._linalg.factors import inverse_factor
from jaxcd._linalg.sparse import Sparse
from jaxcd._linalg.sparse_input import Compressed
from jaxcd._methods.scalings import check_dense_blocks
from jaxcd._objectives.base import Model, Objective, Point
from jaxcd._objectives.quadratic import Quadratic, QuadraticModel
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.site import Site, face_of
from jaxcd._sets.partition import Partition

Operator = Callable[[Array], Array]


def by_blocks(blocks: Partition, matrices: list[Array], v: Array) -> Array:
    """Multiply by a block diagonal matrix, held for each family as matrices or as diagonals."""
    places = np.concatenate([family.entries.ravel() for family in blocks.families])
    in_order = bool(np.all(np.diff(places) > 0))
    v, parts, start = v if in_order else take(v, jnp.asarray(places)), [], 0
    for family, matrix in zip(blocks.families, matrices, strict=True):
        own = v[start : start + family.entries.size].reshape(family.entries.shape)
        part = matrix * own if matrix.ndim == 2 else jnp.sum(matrix * own[:, None, :], axis=2)
        parts.append(part.ravel())
        start += own.size
    joined = jnp.concatenate(parts)
    return joined if in_order else take(joined, jnp.asarray(np.argsort(places)))


class Whitening(NamedTuple):
    """A block diagonal `F`, such that `F F'` is the scaling on the face. All of it is frozen."""

    expand: Operator  # F
    gather: Operator  # F'
    restrict: Operator  # the projection on the range of F'
    factors: list[Array]  # F for each family, unless the method is joint and its scaling diagonal

    @classmethod
    def of(cls, site: Site, scheme: Scheme) -> "Whitening":
        if scheme.kind == "joint" and scheme.is_diagonal:
            scale = lax.rsqrt(lax.stop_gradient(scheme.diagonal()))
            tangent = face_of(site.domain, site.active, scale).tangent
            return cls(lambda z: scale * tangent(z), lambda v: tangent(scale * v), tangent, [])
        blocks, metrics = scheme.blocks, lax.stop_gradient(scheme.metrics)
        check_dense_blocks(blocks)
        pairs = zip(blocks.families, metrics, strict=True)
        factors = [_factor(site, family.entries, metric) for family, metric in pairs]
        expand = partial(by_blocks, blocks, factors)
        gather = partial(by_blocks, blocks, [F.mT for F in factors])
        return cls(expand, gather, lambda z: gather(by_blocks(blocks, metrics, expand(z))), factors)


def _factor(site: Site, entries: np.ndarray, metric: Array) -> Array:
    """`F` on one family of blocks."""
    m, scale = entries.shape[1], site.scale[entries]
    metric = jax.vmap(jnp.diag)(metric) if metric.ndim == 2 else metric
    eye = jnp.eye(m, dtype=metric.dtype)[None]
    place = np.full(len(site.scale), -1)
    place[entries] = np.arange(m)
    columns = (jnp.arange(m)[:, None] == jnp.asarray(place)[None, :]).astype(metric.dtype)
    projector = jnp.moveaxis(jax.vmap(site.face.tangent)(columns)[:, entries], 0, 2)
    if m == 1:
        return jnp.where(projector > 0.5, lax.rsqrt(metric), 0)
    inner = matmul(projector, matmul(scale[:, :, None] * metric * scale[:, None, :], projector))
    size = jnp.max(jnp.abs(inner), axis=(1, 2), keepdims=True)
    has_room = jnp.trace(projector, axis1=1, axis2=2)[:, None, None] > 0.5
    inverse = jax.vmap(inverse_factor)(inner + jnp.where(has_room, size, 1) * (eye - projector))
    factor = scale[:, :, None] * matmul(inverse, projector).mT
    return jnp.where(has_room, factor, 0)


def has_sparse_hessian(objective: Objective) -> bool:
    return isinstance(objective, Quadratic) and isinstance(objective.Q, Compressed)


def sparse_hessian(model: Model) -> Compressed | None:
    """The nonzeros of the Hessian, where they are stored."""
    if isinstance(model, QuadraticModel) and isinstance(model.Q, Sparse):
        return model.Q.data
    return None


class Triangle:
    """The part `L` of the Hessian that couples each block to those updated before it."""

    def __init__(self, model: Model, point: Point, scheme: Scheme, backward: Any = False) -> None:
        self.model, self.point, self.blocks = model, point, scheme.blocks
        count = scheme.blocks.num_blocks
        order = jnp.arange(count) if scheme.turn is None else jnp.argsort(scheme.turn)
        self.order = jnp.where(backward, order[::-1], order).astype(jnp.int32)
        self.stored: Sparse | None = None
        data = sparse_hessian(model)
        if data is not None:
            turn = jnp.asarray(scheme.turn_of_entry())
            turn = jnp.where(backward, -turn, turn)
            # Without bands the fast product is the one with the transpose.
            late, early = (data.rows, data.columns)[:: -1 if data.offsets is None else 1]
            values = jnp.where(turn[late] > turn[early], data.values, 0)
            self.stored = Sparse.of(replace(data, values=values), symmetric=True)

    def times(self, v: Array) -> Array:
        """`L v`."""
        if self.stored is not None:
            return self.stored.dot(v)
        return self._visit(lambda family, place, index, pull: (take(v, index), pull))

    def solve(self, whitening: Whitening, r: Array) -> Array:
        """`(I + F'LF)^-1 r`."""
        if self.stored is None:

            def update(family: int, place: Array, index: Array, pull: Array) -> tuple[Array, Array]:
                F = take(whitening.factors[family], place)
                w = take(r, index) - matmul(pull, F)
                return matmul(F, w), w

            return self._visit(update)

        # All rows at once, again and again. This is exact after as many rounds as the longest
        # chain of couplings, and within rounding much sooner if the couplings are not strong.
        def relax(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            old = state[0]
            for _ in range(4):
                before, old = old, r - whitening.gather(self.times(whitening.expand(old)))
            going = (largest(old - before) > goal) & (state[1] < len(self.order))
            return old, state[1] + 4, going

        goal = eps(r) ** 0.85 * largest(r)
        return lax.while_loop(lambda s: s[2], relax, (r, jnp.int32(0), jnp.bool_(True)))[0]

    def _visit(self, update: Callable[[int, Array, Array, Array], tuple[Array, Array]]) -> Array:
        """Go through the blocks. From the pull of earlier moves, `update` gives (move, result)."""
        model, x, blocks = self.model, self.point.x, self.blocks
        scale = largest(x)

        def visit(family: int, state: tuple[Any, ...], place: Array) -> tuple[Any, ...]:
            dx, dcache, results = state
            index = blocks.families[family].index(place)
            pull = jax.jvp(
                lambda x, cache: model.restrict(x, cache, index, scale).grad,
                (x, self.point.cache),
                (dx, dcache),
            )[1]
            move, result = update(family, place, index, finite_part(pull))
            dcache = model.restrict(x, dcache, index, scale).advance(move)
            return dx.at[index].set(move), dcache, results.at[index].set(result)

        def turn(state: tuple[Any, ...], block: Array) -> tuple[tuple[Any, ...], None]:
            family, place = (take(jnp.asarray(v), block) for v in blocks[1:])
            branches = [partial(visit, number) for number in range(len(blocks.families))]
            return lax.switch(family, branches, state, place), None

        start = jax.tree.map(jnp.zeros_like, (x, self.point.cache, x))
        return lax.scan(turn, start, self.order)[0][2]
