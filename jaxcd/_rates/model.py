"""From a problem to its `LocalModel`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import matmul, require_dense
from jaxcd._rates.analysis import rate_of_study
from jaxcd._rates.dense.basis import Basis, Window
from jaxcd._rates.dense.pairs import Pairs
from jaxcd._rates.dense.pairwise import mean_step
from jaxcd._rates.dense.reduced import Frame, step_matrix
from jaxcd._rates.local.margin import margin
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.site import Site, face_of
from jaxcd._rates.local.sparse_face import SparseFace
from jaxcd._rates.results import LocalModel, Rate
from jaxcd._rates.stage import stage
from jaxcd._rates.study import Study, find_site
from jaxcd._sets.domain import Domain
from jaxcd._sets.product import Product
from jaxcd._solve.problem import Arguments


def compute_local_model(arguments: Arguments) -> LocalModel:
    size = arguments.product.variables.size
    require_dense(size, "`local_model`", "`rate` needs none, and also gives the mode.")
    site = find_site(arguments)[0]
    if isinstance(site.face, SparseFace):
        raise ValueError("`constraint` has too many rows for `local_model`. Use `rate`.")
    study = Study.of(arguments, site, Window(size, size), None)
    return _matrices(arguments, site, study.face.verdict.grad, rate_of_study(study))


@stage
def _matrices(arguments: Arguments, site: Site, grad: Array, rate: Rate) -> LocalModel:
    setting, ones = arguments.problem().setting(), jnp.ones_like(site.x)
    scheme = Scheme.of(arguments.method, setting, site.point)
    basis = Basis.of(setting.domain, face_of(site.domain, site.active, ones), ones, scheme)
    part, frame = basis.cut_hessian(setting.model, site.point), Frame.of(basis, scheme)
    E, hessian, scaling = basis.matrix(), basis.reduce(part).leading(), frame.scaling()
    iteration = step_matrix(scheme, basis.columns, matmul(scaling, hessian))
    if scheme.kind == "pairs":
        pairs = Pairs.of(arguments.method, setting, scheme, frame, part, ones)
        iteration, scaling = mean_step(pairs, hessian), jnp.full_like(scaling, jnp.nan)

    whole = jax.lax.stop_gradient(setting.domain)
    found, slopes = margin(site, grad, ones, jnp.ones_like(whole.lo)), site.piece.slopes(whole)
    bound, row = jnp.where(site.face.free, 0, found.bound) + slopes[0], found.row + slopes[1]
    return LocalModel(
        active=_active(arguments.product, whole, site),
        multipliers=arguments.product.multipliers(bound, row),
        margin=jnp.where(rate.strictly_complementary, found.value, 0),
        dimension=basis.columns.dimension,
        basis=E,
        block=basis.columns.block,
        hessian=hessian,
        scaling=scaling,
        iteration=iteration,
        full_iteration=matmul(E, matmul(iteration, E.T)),
        rate=rate,
    )


def _active(product: Product, whole: Domain, site: Site) -> Any:
    """Arranged like the multipliers. An entry on its kink is held from both sides."""
    on, one = site.active, jnp.ones((), site.x.dtype)
    if whole.weight is not None:
        bent = (on.lower | on.upper) & (whole.lower < site.y) & (site.y < whole.upper)
        on = on._replace(lower=on.lower | bent, upper=on.upper | bent)
    if site.piece.rows is not None:  # beyond its limit, a row has that limit as its lower one
        on = on._replace(lo=on.lo & ~site.piece.rows, hi=on.hi | (on.lo & site.piece.rows))
    below, above = (
        product.multipliers(jnp.where(entries, side, 0), jnp.where(rows, side, 0))
        for entries, rows, side in ((on.lower, on.lo, -one), (on.upper, on.hi, one))
    )
    return jax.tree.map(lambda a, b: (a != 0) | (b != 0), below, above)
