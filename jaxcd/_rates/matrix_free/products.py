"""What the matrix-free figures share: products, quadratic forms and the low end of a spectrum."""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import eps, finite_part, matmul, probes
from jaxcd._linalg.lowest import Lowest, lowest
from jaxcd._methods.base import Setting
from jaxcd._rates.dense.spectrum import NULL
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.site import Site, follow_rows
from jaxcd._rates.local.slopes import with_slope
from jaxcd._rates.matrix_free.operators import Operator, Whitening, by_blocks

_MOST_PRODUCTS = 30_000


class Products:
    """Frozen operators for the searches, and forms with derivatives for the slopes."""

    def __init__(self, setting: Setting, site: Site, scheme: Scheme) -> None:
        self.setting, self.site, self.scheme = setting, site, scheme
        self.model, self.point = lax.stop_gradient((setting.model, site.point))
        self.hessian = self.model.hessian(self.point)
        self.whitening = Whitening.of(site, scheme)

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
            (B[:, 0], jnp.ones_like(B)) if B.shape[1] == 1 else tuple(jnp.linalg.eigh(B))
            for B in blocks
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


def refine(product: Operator, restrict: Operator, start: Array) -> Lowest:
    return lowest(product, start, min(eps(start) ** (1 / 3), 2e-3), _MOST_PRODUCTS, restrict)


def low_end(product: Operator, restrict: Operator, like: Array) -> End:
    """Search once. If that finds a null vector, search again from within the operator's range."""
    probe = restrict(probes(1, len(like), like.dtype)[0])

    def search(state: tuple[End, Array]) -> tuple[End, Array]:
        (before, null, again), _ = state
        lifted = before.norm * null
        start = jnp.where(again, product(probe), probe)
        found = refine(lambda z: product(z) + jnp.sum(null * z) * lifted, restrict, start)
        is_null = ~again & (jnp.abs(found.value) <= End(found, null, again).noise)
        return End(found, jnp.where(is_null, found.vector, null), again | is_null), is_null

    zero, nothing = jnp.zeros((), like.dtype), jnp.zeros_like(like)
    start = End(Lowest(zero, nothing, zero, zero), nothing, jnp.bool_(False))
    return lax.while_loop(lambda state: state[1], search, (start, jnp.bool_(True)))[0]
