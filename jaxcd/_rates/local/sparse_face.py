"""A face of sparse rows that are too many for a dense basis. Each projection is a sparse solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import DENSE_LIMIT, eps, largest, probes
from jaxcd._kernels.operations import solve_on_face
from jaxcd._kernels.task import FaceSystem
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Active, Domain


def is_too_large_to_densify(domain: Domain) -> bool:
    return any(
        group.sparse and group.k * group.m > DENSE_LIMIT**2 * (1 if group.m > DENSE_LIMIT else 4)
        for group in domain.groups
    )


class SparseFace(NamedTuple):
    """What rates need of a `Face`, in the variables `u = x / scale`."""

    domain: Domain
    free: Array
    rows: Array
    scale: Array

    @classmethod
    def of(cls, domain: Domain, active: Active, scale: Array) -> "SparseFace":
        return cls(domain, ~(active.lower | active.upper), active.lo | active.hi, scale)

    def dimension(self) -> Array:
        """Whether it is 0 is measured. Beyond that it is too small if active rows are dependent."""
        probe = probes(1, len(self.scale), self.scale.dtype)[0]
        has_room = ~(largest(self.tangent(probe)) <= eps(probe) ** 0.5)
        count = jnp.sum(self.free, dtype=jnp.int32) - jnp.sum(self.rows, dtype=jnp.int32)
        return jnp.where(has_room, jnp.maximum(count, 1), 0)

    def tangent(self, v: Array) -> Array:
        """The orthogonal projection of `v` on the face."""
        return self._solve(v, jnp.zeros_like(self.domain.lo))[0]

    def lift(self, values: Array) -> Array:
        """The shortest move of the free entries that changes the active rows by `values`."""
        return self._solve(jnp.zeros_like(self.scale), values)[0]

    def _solve(self, force: Array, change: Array) -> tuple[Array, Array]:
        """`u + (C scale)'w = force` and `C scale u = change`: linear, and so differentiable."""
        domain, free, rows, scale = self

        def system(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            u, w = pair
            return u + scale * domain.normals(w), domain.rows(scale * u)

        def masked(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            return jax.tree.map(lambda on, v: jnp.where(on, v, 0), (free, rows), pair)

        def solve(_: object, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            force, change = masked(pair)
            form = Form(scale**-2)
            dx, w = solve_on_face(FaceSystem(form, domain, free, rows, force / scale, change))
            return dx / scale, w

        return lax.custom_linear_solve(system, (force, change), solve, symmetric=True)
