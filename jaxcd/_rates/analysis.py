"""From a problem to its `Rate`."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import DENSE_LIMIT, divide, eps, finite_part, when
from jaxcd._core.progress import Bar
from jaxcd._core.variables import Variables
from jaxcd._methods.pairwise import Pairwise
from jaxcd._rates.dense.everywhere import global_bounds
from jaxcd._rates.figures import Figures
from jaxcd._rates.local.site import Site
from jaxcd._rates.local.slopes import with_slope
from jaxcd._rates.local.verdict import Verdict
from jaxcd._rates.results import Rate
from jaxcd._rates.stage import stage
from jaxcd._rates.study import Study, with_study
from jaxcd._sets.domain import Active
from jaxcd._solve.problem import Arguments


class Estimates(NamedTuple):
    """The rates with the doubtful constraints held and released, and what the second face shows."""

    held: Array
    released: Array
    wanders: Array
    doubtful: Array


def compute_rate(arguments: Arguments, bar: Bar | None) -> Rate:
    if bar is not None:
        bar.show(jnp.int32(0), jnp.float32(jnp.nan), jnp.bool_(False))
    searches = None if bar is None else Bar("eigenvalue search", "residual", None)
    rate = with_study(arguments, rate_of_study, searches)
    if bar is not None:
        bar.show(jnp.int32(1), rate.transverse, jnp.bool_(True))
    return rate


def rate_of_study(study: Study) -> Rate:
    arguments, site, face = study.arguments, study.site, study.face
    figures = face.figures()
    if figures.random is not None and study.window is not None and len(site.x) <= DENSE_LIMIT:
        figures = figures._replace(random=global_bounds(arguments, site, figures.random))
    estimates = _estimates(study, figures.speed.rate)
    alone = study.blocks.num_blocks == 1 and not isinstance(arguments.method, Pairwise)
    variables = arguments.product.variables
    return _assemble(site, figures, face.verdict, face.definite, estimates, alone, variables)


def _estimates(study: Study, rate: Array) -> Estimates | None:
    """`None` if it is known that there is no doubt."""
    verdict = study.face.verdict

    def estimate(study: Study) -> Estimates:
        def beside(active: Active) -> tuple[Array, Array]:
            face = study.holding(active).face
            speed = face.speed()
            trusted = speed.trusted & face.verdict.clear
            return jnp.where(trusted, speed.rate, jnp.nan), face.verdict.wanders

        held, released, number = study.doubts()
        if study.is_known:
            return Estimates(beside(held)[0], *beside(released), number)
        both = jax.tree.map(lambda *pair: jnp.stack(pair), held, released)
        rates, wanders = lax.map(beside, both)
        return Estimates(rates[0], rates[1], wanders[1], number)

    if study.is_known:
        return estimate(study) if verdict.optimal and not verdict.strict else None
    arguments, site, face, rate = lax.stop_gradient((study.arguments, study.site, study.face, rate))
    frozen = study._replace(arguments=arguments, site=site, face=face)
    usual = Estimates(rate, rate, verdict.wanders, jnp.int32(0))
    return when(verdict.optimal & ~verdict.strict, lambda _: estimate(frozen), usual)


@partial(stage, static_argnums=(5, 6))
def _assemble(
    site: Site,
    figures: Figures,
    verdict: Verdict,
    definite: Array,
    estimates: Any,
    is_one_block: bool,
    variables: Variables,
) -> Rate:
    mode, dimension = finite_part(lax.stop_gradient(figures.mode)), site.face.dimension()
    mode = divide(mode, mode[jnp.argmax(jnp.abs(mode))])
    # A NaN in the data can hide the face, which must not pass for a fast rate.
    failure = jnp.where(site.sound, jnp.zeros((), mode.dtype), jnp.nan)
    rate = figures.speed.rate + failure
    held, released, wanders, doubtful = estimates or (rate, rate, verdict.wanders, jnp.int32(0))
    # The estimates have no slope, which must not pass for a slope of zero.
    held, released = (with_slope(v + failure, rate * jnp.nan) for v in (held, released))
    return Rate(
        iterate=figures.iterate + failure,
        objective=figures.objective + failure,
        one_step=figures.one_step + failure,
        transverse=rate,
        bound=figures.bound + failure,
        optimal=verdict.optimal,
        strictly_complementary=verdict.strict,
        unit_steps=figures.unit_steps,
        definite_scaling=definite,
        trusted=figures.speed.trusted & verdict.clear & site.sound,
        singular=verdict.singular,
        is_bound=figures.is_bound,
        dimension=dimension,
        mode=variables.restore(mode),
        random=figures.random,
        held=held,
        released=released,
        doubtful=doubtful,
        depends_on_minimiser=verdict.optimal & (verdict.wanders | wanders),
        one_block=is_one_block & (dimension > 1) & (rate <= eps(rate) ** 0.25),
    )
