"""The two extreme faces at a minimiser without strict complementarity.

A constraint is doubtful if neither its slack nor its multiplier stands clear of its own error. A
run may end on it or beside it. One face holds all such constraints, and the other releases them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import eps
from jaxcd._kernels.step import step_within
from jaxcd._rates.local.margin import normal_part, outward
from jaxcd._rates.local.site import Site
from jaxcd._rates.local.verdict import Verdict
from jaxcd._rates.stage import stage
from jaxcd._sets.domain import Active

_MOST_ROUNDS = 16


class Doubts(NamedTuple):
    held: Active
    released: Active
    number: Array


@stage
def find_doubts(site: Site, verdict: Verdict) -> Doubts:
    held = Active(*(a | b for a, b in zip(site.active, verdict.close, strict=True)))
    released = _release(site, verdict)
    counts = [jnp.sum(a != b, dtype=jnp.int32) for a, b in zip(held, released, strict=True)]
    return Doubts(held, released, sum(counts[1:], counts[0]))


def _release(site: Site, verdict: Verdict) -> Active:
    """Push inwards at each constraint with the error of its multiplier, and drop those that give.

    That needs no choice among the many multipliers of dependent rows.
    """
    domain, unit, g = site.domain, site.diagonal**-0.5, normal_part(site, verdict.grad)
    rounding = 64 * eps(g) * domain.block_max(unit * g)
    entries, rows = verdict.errors
    if domain.has_rows:
        # The push must stand far above the rounding of the step that answers it.
        entries = entries + 64 * rounding / unit
        lengths = domain.absolute().rows(unit)
        rows += (
            64 * domain.absolute().rows(rounding * unit) / jnp.where(lengths > 0, lengths, 1) ** 2
        )

    def push(state: tuple[Array, Active, Array]) -> tuple[Array, Active, Array]:
        count, on, _ = state
        bounds, limits = outward(on, entries, rows)
        d = step_within(domain.cone(on), g + bounds + domain.normals(limits), site.diagonal).d
        least = rounding * unit + 64 * eps(g) * unit * domain.block_max(d / unit)
        moved, room = domain.rows(d), domain.absolute().rows(least)
        kept = Active(
            on.lower & (on.upper | ~(d > least)),
            on.upper & (on.lower | ~(d < -least)),
            on.lo & (on.hi | ~(moved > room)),
            on.hi & (on.lo | ~(moved < -room)),
        )
        return count + 1, kept, jnp.any(jnp.concatenate(on) != jnp.concatenate(kept))

    start = (jnp.int32(0), site.active, jnp.bool_(True))
    return lax.while_loop(lambda state: state[2] & (state[0] < _MOST_ROUNDS), push, start)[1]
