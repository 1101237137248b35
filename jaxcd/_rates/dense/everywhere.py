"""The bounds on `Randomized` that hold from any feasible start."""

import jax.numpy as jnp

from jaxcd._core.numerics import eps, largest
from jaxcd._methods.rules import Armijo
from jaxcd._rates.dense.basis import Basis
from jaxcd._rates.dense.figures import Spectra
from jaxcd._rates.dense.reduced import Frame, Reduced
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.site import Site, face_of
from jaxcd._rates.results import RandomRate
from jaxcd._rates.stage import stage
from jaxcd._sets.domain import Active
from jaxcd._solve.problem import Arguments


@stage
def global_bounds(arguments: Arguments, site: Site, local: RandomRate) -> RandomRate:
    """Complete `local`, with the Hessian at the point as the bound on curvature."""
    setting = arguments.problem().setting()
    scheme, domain = Scheme.of(arguments.method, setting, site.point), setting.domain
    pinned, equations = domain.lower == domain.upper, domain.lo == domain.hi
    hull = face_of(site.domain, Active(pinned, pinned, equations, equations), site.scale)
    basis = Basis.of(domain, hull, site.scale, scheme)
    hessian = basis.cut_hessian(setting.model, site.point)
    spectra = Spectra.of(Reduced.of(Frame.of(basis, scheme), scheme, site, hessian), jnp.int32(0))

    count, floor = scheme.blocks.num_blocks, local.global_sublinear
    u = count * spectra.mean_draw()[1].minimum()
    slack = 64 * eps(u)
    holds = (largest(spectra.whole.values) <= 1 + slack) & (u >= -slack) & scheme.definite
    if isinstance(scheme.rule, Armijo):
        holds &= scheme.rule.sigma <= 0.5
    u = jnp.maximum(u, 0)
    return local._replace(
        global_linear=(1 - 2 * floor / count * u / (u + floor)) ** count,
        global_valid=holds & (setting.model.is_quadratic and not domain.has_kinks),
    )
