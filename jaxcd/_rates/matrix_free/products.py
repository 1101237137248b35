"""What the matrix-free figures share: products, quadratic forms and the low end of a spectrum."""

from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.numerics import eps, finite_part, matmul, probes
from jaxcd._core.progress import Bar
from jaxcd._linalg.factors import eigh
from jaxcd._linalg.lowest import Lowest, lowest
from jaxcd._methods.base import Setting
from jaxcd._objectives.function import Function
from jaxcd._rates.dense.spectrum import NULL
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.site import Site, follow_rows
from jaxcd._rates.local.slopes import with_slope
from jaxcd._rates.local.sparse_face import SparseFace
from jaxcd._rates.matrix_free.operators import Operator, Whitening, by_blocks, sparse_hessian

_BUDGET = 5e11
"""The most numbers that one search may read or write. Its products are limited to match."""


class End(NamedTuple):
    """The least eigenvalue across the null space. `null` is a unit vector of that space, or 0."""

    found: Lowest
    null: Array
    singular: Array

    @property
    def noise(self) -> Array:
        return NULL * eps(self.null) * self.found.norm

    def is_clear(self) -> Array:
        return self.found.value > 4 * self.noise

    def times(self, multiple: Array) -> "End":
        """The same end of a multiple of the operator."""
        value, vector, residual, norm = self.found
        found = Lowest(multiple * value, vector, multiple * residual, multiple * norm)
        return self._replace(found=found)


class Products:
    """Frozen operators for the searches, and forms with derivatives for the slopes."""

    def __init__(self, setting: Setting, site: Site, scheme: Scheme, bar: Bar | None) -> None:
        self.setting, self.site, self.scheme, self.bar = setting, site, scheme, bar
        self.model, self.point = lax.stop_gradient((setting.model, site.point))
        self.hessian = self.model.hessian(self.point)
        self.whitening = Whitening.of(site, scheme)
        self.weights = jnp.ones_like(site.x)
        if scheme.probabilities is not None:
            self.weights = scheme.probabilities[scheme.blocks.block_of_entry()]
        self.half = jnp.sqrt(lax.stop_gradient(self.weights))

    @property
    def work(self) -> int:
        """About how many numbers a product goes through."""
        data = sum(np.size(leaf) for leaf in jax.tree.leaves((self.model, self.site.face)))
        return data * (100 if isinstance(self.site.face, SparseFace) else 1) + 30 * len(self.half)

    @property
    def most_products(self) -> int:
        return int(np.clip(_BUDGET / self.work, 200, 30_000))

    @property
    def most_sweeps(self) -> int:
        """Sweeps are sequential, and so get through a tenth as much as products do."""
        count, model = self.scheme.blocks.num_blocks, self.model
        work = 10 * self.work
        if sparse_hessian(model) is None:  # each block is visited in turn
            work += count * (20_000 + self.work * isinstance(model, Function))
        return int(np.clip(_BUDGET / 10 / work, 60, 60_000))

    def refine(self, product: Operator, start: Array, limit: int) -> Lowest:
        accuracy = min(eps(start) ** (1 / 3), 2e-3)
        return lowest(product, start, accuracy, limit, self.whitening.restrict, self.bar)

    def low_end(self) -> End:
        """That of `A`, weighted by the probabilities of any draws."""
        return self.search(lambda z: self.half * self.A(self.half * z), self.most_products)

    def search(self, product: Operator, limit: int) -> End:
        """Search once. If that finds a null vector, search again from within the range."""
        like = self.site.x
        probe = self.whitening.restrict(probes(1, len(like), like.dtype)[0])

        def attempt(state: tuple[End, Array]) -> tuple[End, Array]:
            (before, null, again), _ = state
            lifted = before.norm * null
            start = jnp.where(again, product(probe), probe)
            found = self.refine(lambda z: product(z) + jnp.sum(null * z) * lifted, start, limit)
            is_null = ~again & (jnp.abs(found.value) <= End(found, null, again).noise)
            return End(found, jnp.where(is_null, found.vector, null), again | is_null), is_null

        zero, nothing = jnp.zeros((), like.dtype), jnp.zeros_like(like)
        start = End(Lowest(zero, nothing, zero, zero), nothing, jnp.bool_(False))
        return lax.while_loop(lambda state: state[1], attempt, (start, jnp.bool_(True)))[0]

    def A(self, z: Array) -> Array:
        return self.whitening.gather(self.hessian(self.whitening.expand(z)))

    def move(self, z: Array) -> Array:
        """The move in `x` with the coordinates `z`."""
        site = self.site
        return follow_rows(self.setting.domain, site.face, site.scale, self.whitening.expand(z))

    def curvature(self, u: Array, v: Array) -> Array:
        return jnp.sum(u * self.setting.model.hessian(self.site.point)(v))

    def metric(self, u: Array, v: Array) -> Array:
        return jnp.sum(u * by_blocks(self.scheme.blocks, self.scheme.metrics, v))

    @cached_property
    def hessian_blocks(self) -> list[Array]:
        model, point = self.setting.model, self.site.point
        tables = (jnp.asarray(family.entries) for family in self.scheme.blocks.families)
        return [finite_part(model.hessian_blocks(point, table)) for table in tables]

    @cached_property
    def block_spectra(self) -> list[tuple[Array, Array]]:
        """The frozen eigenvalues and eigenvectors of the diagonal blocks of `A`."""
        pairs = zip(self.whitening.factors, lax.stop_gradient(self.hessian_blocks), strict=True)
        blocks = [finite_part(matmul(F.mT, matmul(H, F))) for F, H in pairs]
        return [
            (B[:, 0], jnp.ones_like(B)) if B.shape[1] == 1 else jax.vmap(eigh)(B) for B in blocks
        ]

    def block_top(self) -> Array:
        """The largest eigenvalue of a diagonal block of `A`."""
        blocks, spectra = self.scheme.blocks, self.block_spectra
        top = jnp.max(jnp.stack([jnp.max(values) for values, _ in spectra]))
        z = jnp.zeros_like(self.site.x)
        for family, (values, vectors) in zip(blocks.families, spectra, strict=True):
            tied = values[:, -1:] >= top * (1 - 64 * eps(top))
            z = z.at[family.entries].set(jnp.where(tied, vectors[:, :, -1], 0))
        v = self.move(z)
        own = jnp.sum(v * by_blocks(blocks, self.hessian_blocks, v))
        return with_slope(top, own / jnp.where(top > 0, self.metric(v, v), 1))
