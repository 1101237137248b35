"""Pairs of entries, drawn at random within each block that has one equation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcd._core.numerics import when
from jaxcd._core.tree import pytree
from jaxcd._kernels.step import nearest
from jaxcd._kernels.sweep import Turns
from jaxcd._methods.base import Setting
from jaxcd._methods.scalings import Newton, check_dense_blocks, check_stored_blocks, definite
from jaxcd._methods.sweep import SweepMethod
from jaxcd._objectives.base import Point
from jaxcd._sets.domain import ON_FACE


@pytree
class Pairwise(SweepMethod):
    """Coordinate descent within a simplex or a section: a move changes two entries.

    A step visits the blocks in turn. One with bounds and a single equation makes as many moves as
    it has entries, each a scaled step on a pair that is drawn uniformly from all its pairs. Any
    other block, and any that `blocks` has joined, takes one step as in `Cyclic`.

    `scaling` defaults to `Newton()`, which is the curvature along the move. Of any other, a pair
    takes its own part of `T^-1`. `step` defaults to `Armijo()`. Needs a `key`.

    >>> import jax, jaxcd
    >>> fun, key = jaxcd.Quadratic([[1, 0], [0, 3]]), jax.random.key(0)
    >>> sol = jaxcd.solve(fun, [1, 0], jaxcd.Simplex(), method=jaxcd.Pairwise(), key=key)
    >>> print(sol.x)
    [0.75 0.25]
    """

    _is_random = True

    def _paired(self, setting: Setting) -> tuple[bool, ...]:
        def is_section(parts: tuple[tuple[int, int], ...]) -> bool:
            group = setting.domain.groups[parts[0][0]]
            alone = len(parts) == 1 and parts[0][1] == 1
            return alone and group.m > 1 and group.k == group.equations == 1

        return tuple(is_section(family.parts) for family in setting.partition().families)

    def _stored(self, setting: Setting, point: Point) -> list[Any]:
        if not isinstance(self.scaling, Newton):
            return super()._stored(setting, point)
        # A pair reads its own curvature, so its block may be of any size.
        blocks, model = setting.partition(), setting.model
        kinds = list(zip(blocks.families, self._paired(setting), strict=True))
        whole = blocks._replace(families=tuple(family for family, paired in kinds if not paired))
        if whole.families:
            (check_stored_blocks if model.is_quadratic else check_dense_blocks)(whole)
        return [
            None
            if paired or not model.is_quadratic
            else jax.vmap(definite)(model.hessian_blocks(point, jnp.asarray(family.entries)))
            for family, paired in kinds
        ]

    def _moves(self, setting: Setting) -> np.ndarray:
        """How many moves each block makes in a step."""
        blocks = setting.partition()
        widths = [family.entries.shape[1] for family in blocks.families]
        return np.where(self._paired(setting), widths, 1).astype(np.int32)[blocks.family]

    def _turns(self, setting: Setting, key: Any) -> Turns:
        moves = self._moves(setting)
        blocks = np.repeat(np.arange(len(moves), dtype=np.int32), moves)
        if not any(self._paired(setting)):
            return Turns(jnp.asarray(blocks))
        choices = np.maximum(moves[blocks], 2)[:, None] - np.arange(2, dtype=np.int32)
        first, other = jax.random.randint(key, choices.shape, 0, choices, "i4").T
        second = jnp.where(other < first, other, other + 1)
        return Turns(jnp.asarray(blocks), jnp.stack([first, second], axis=1))

    def _checked(self, setting: Setting, point: Point) -> Point:
        """Moves keep `a'x` only to rounding, which adds up. Put back a point that has drifted."""
        if not any(self._paired(setting)):
            return point
        domain, x = lax.stop_gradient((setting.domain.hard(), point.x))

        def put_back(point: Point) -> Point:
            step = nearest(domain, x)
            return setting.evaluate(jnp.where(step.solved, step.y, x) + (point.x - x))

        return when(~domain.contains(x, ON_FACE / 2) & jnp.all(jnp.isfinite(x)), put_back, point)

    def _patience(self, setting: Setting, count: Array) -> tuple[Array, Array]:
        # One pair in a block of m entries is drawn every (m - 1) / 2 steps, on average.
        extra = 10 * (int(self._moves(setting).max()) - 1)
        near, final = super()._patience(setting, count)
        return near + extra, final + extra
