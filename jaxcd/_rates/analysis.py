"""From a problem to its `Rate` and its `LocalModel`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import DENSE_LIMIT, divide, finite_part, matmul, require_dense
from jaxcd._linalg.factors import forward_solve
from jaxcd._methods.base import Setting
from jaxcd._rates.dense import figures as dense
from jaxcd._rates.dense.reduced import Basis, Frame, earlier
from jaxcd._rates.local.margin import margin
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.site import Site, evaluate_inside, face_of, locate
from jaxcd._rates.local.verdict import Verdict, judge
from jaxcd._rates.matrix_free import figures as large
from jaxcd._rates.results import LocalModel, Rate
from jaxcd._solve.problem import Arguments, Problem

SPARSE_LIMIT = 1024
"""The most variables for which a sparse objective is analysed with dense matrices."""


class Analysis(NamedTuple):
    rate: Rate
    site: Site
    scheme: Scheme
    verdict: Verdict
    hessian: Array | None


def compute_rate(arguments: Arguments) -> Rate:
    problem = arguments.problem()
    setting = problem.setting()
    limit = SPARSE_LIMIT if setting.model.is_sparse else DENSE_LIMIT
    # Only dense matrices give all the figures of random draws.
    if problem.method._is_random:
        limit = DENSE_LIMIT
    return _analyse(problem, setting, len(problem.x) > limit).rate


def compute_local_model(arguments: Arguments) -> LocalModel:
    problem = arguments.problem()
    setting = problem.setting()
    require_dense(len(problem.x), "`local_model`", "`rate` needs none, and also gives the mode.")
    rate, site, scheme, verdict, H = _analyse(problem, setting, False)
    assert H is not None
    domain, on, ones = site.face.domain, site.active, jnp.ones_like(site.x)
    basis = Basis.of(setting.domain, face_of(domain, on, ones), ones, scheme)
    hessian, scaling = basis.reduce(H), Frame.of(basis, scheme).scaling()
    iteration = _iteration(scheme, basis, matmul(scaling, hessian))

    found = margin(site, verdict.grad, ones, jnp.ones_like(domain.lo))
    marks = arguments.product.multipliers
    lower = marks(-on.lower.astype(ones.dtype), (on.lo | on.hi).astype(ones.dtype))
    upper = marks(on.upper.astype(ones.dtype), (on.lo | on.hi).astype(ones.dtype))
    return LocalModel(
        active=jax.tree.map(lambda a, b: a + b != 0, lower, upper),
        multipliers=marks(jnp.where(site.face.free, 0, found.bound), found.row),
        margin=jnp.where(rate.strictly_complementary, found.value, 0),
        dimension=basis.dimension,
        basis=basis.matrix,
        block=basis.block,
        hessian=hessian,
        scaling=scaling,
        iteration=iteration,
        full_iteration=matmul(basis.matrix, matmul(iteration, basis.matrix.T)),
        rate=rate,
    )


def _analyse(problem: Problem, setting: Setting, matrix_free: bool) -> Analysis:
    point = evaluate_inside(setting, problem.x)
    scheme = Scheme.of(problem.method, setting, point)
    H = None if matrix_free else setting.model.dense_hessian(point)
    diagonal = setting.model.diagonal(point) if H is None else jnp.diagonal(H)
    if diagonal is None:
        diagonal = setting.model.gradient_terms(point, jnp.ones_like(point.x))[1]
    site = locate(setting.domain, problem.x, point, diagonal)
    if H is None:
        figures, curvature = large.analyse(setting, site, scheme)
    else:
        figures, curvature = dense.analyse(setting, site, scheme, H)
    model, domain, frozen = lax.stop_gradient((setting.model, setting.domain, site))
    verdict = judge(setting._replace(model=model, domain=domain), frozen, curvature)
    mode = finite_part(lax.stop_gradient(figures.mode))
    mode = divide(mode, mode[jnp.argmax(jnp.abs(mode))])
    # A NaN in the data can hide the face, which must not pass for a fast rate.
    failure = jnp.where(site.sound, jnp.zeros((), mode.dtype), jnp.nan)
    rate = Rate(
        iterate=figures.iterate + failure,
        objective=figures.objective + failure,
        one_step=figures.one_step + failure,
        transverse=figures.transverse + failure,
        bound=figures.bound + failure,
        optimal=verdict.optimal,
        strictly_complementary=verdict.strict,
        unit_steps=figures.unit_steps,
        definite_scaling=scheme.definite,
        trusted=figures.trusted & site.sound,
        singular=curvature.singular,
        is_bound=figures.is_bound,
        dimension=site.face.dimension(),
        mode=problem.variables.restore(mode),
        random=figures.random,
    )
    return Analysis(rate, site, scheme, verdict, H)


def _iteration(scheme: Scheme, basis: Basis, TH: Array) -> Array:
    """The matrix of one step, from the product of the reduced scaling and Hessian."""
    eye = basis.eye()
    if scheme.kind == "cyclic":
        L = jnp.where(earlier(basis.block), TH, 0)
        return forward_solve(L, eye - TH + L)
    if scheme.probabilities is not None:
        draw = eye - scheme.probabilities[basis.block][:, None] * TH
        with jax.default_matmul_precision("highest"):
            return jnp.linalg.matrix_power(draw, scheme.blocks.num_blocks)
    return eye - TH if scheme.kind == "joint" else jnp.full_like(eye, jnp.nan)
