"""A method on a face that is small enough for dense matrices."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, matmul
from jaxcd._core.tree import replace
from jaxcd._linalg.eigen import start_vector
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.greedy import Greedy
from jaxcd._methods.jacobi import Jacobi
from jaxcd._methods.randomized import Randomized
from jaxcd._rates.dense.basis import Basis, Submatrix, Window
from jaxcd._rates.dense.figures import figures_of, speed_of
from jaxcd._rates.dense.pairs import Pairs
from jaxcd._rates.dense.reduced import Frame, Reduced
from jaxcd._rates.dense.spectrum import Spectrum
from jaxcd._rates.figures import Figures, Speed
from jaxcd._rates.local.scheme import Scheme, kind_of
from jaxcd._rates.local.site import Site
from jaxcd._rates.local.verdict import Curvature, Verdict, judge
from jaxcd._rates.stage import stage
from jaxcd._solve.problem import Arguments

_BY_BLOCKS = (Greedy, Jacobi, Randomized)


class DenseFace(NamedTuple):
    frame: Frame
    reduced: Reduced
    nullity: Array
    verdict: Verdict

    @classmethod
    def of(cls, arguments: Arguments, site: Site, window: Window) -> "DenseFace":
        method = arguments.method
        # These differ from a sweep only in how the blocks take turns, and so share its code.
        like = Cyclic(method.scaling, method.step) if isinstance(method, _BY_BLOCKS) else method
        frame, reduced = _reduce(replace(arguments, method=like), site, window)
        reduced = replace(reduced, kind=kind_of(method))
        if isinstance(method, Randomized):
            reduced = _with_draws(reduced, method)
        elif not isinstance(method, Greedy):  # nothing else depends on the number of blocks
            reduced = replace(reduced, resting=None)
        bare = replace(arguments, method=None, merging=1)
        return cls(frame, reduced, *_judge(bare, site, frame.basis, reduced.hessian))

    @property
    def definite(self) -> Array:
        return self.reduced.definite

    def figures(self, multiple: Any = None, probabilities: Any = None) -> Figures:
        """The figures with a multiple of the scaling, or with other probabilities."""
        figures = figures_of(self._changed(multiple, probabilities), self.nullity)
        return figures._replace(mode=_expand(self.frame, figures.mode))

    def speed(self, multiple: Any = None) -> Speed:
        return speed_of(self._changed(multiple, None), self.nullity)

    def _changed(self, multiple: Any, probabilities: Any) -> Reduced:
        changes = {"multiple": multiple, "probabilities": probabilities}
        return replace(self.reduced, **{k: v for k, v in changes.items() if v is not None})


def curvature_of(site: Site, basis: Basis, own: Spectrum) -> Curvature:
    """The curvature from the spectrum of the reduced Hessian."""
    kept, V = own.kept & (own.values > own.noise()), own.vectors

    def solve(b: Array, rounding: Array) -> Array:
        parts = divide(matmul(basis.gather(b / site.scale), V), jnp.where(kept, own.values, 0))
        return basis.expand(matmul(V, parts)) / site.scale

    least = jnp.min(jnp.where(kept, own.values, jnp.inf))
    null = jnp.where(own.kept & ~kept, start_vector(len(V), V.dtype), 0)
    return Curvature(
        solve=solve,
        least=least,
        null=basis.expand(matmul(V, null)) / site.scale,
        convex=own.values[0] >= -own.noise(),
        singular=own.nullity() > 0,
        clear=(least > 4 * own.noise()) & basis.fits & jnp.isfinite(own.values[0]),
    )


@partial(stage, static_argnums=2)
def _reduce(arguments: Arguments, site: Site, window: Window) -> tuple[Frame, Reduced]:
    setting = arguments.problem().setting()
    scheme = Scheme.of(arguments.method, setting, site.point)
    basis = Basis.of(setting.domain, site.face, site.scale, scheme, window)
    frame = Frame.of(basis, scheme)
    part = basis.cut_hessian(setting.model, site.point)
    reduced = Reduced.of(frame, scheme, site, part)
    if scheme.kind == "pairs":
        pairs = Pairs.of(arguments.method, setting, scheme, frame, part, site.scale)
        pairs = replace(pairs, top=jnp.where(basis.fits, pairs.top, jnp.nan))
        reduced = replace(reduced, pairs=pairs)
        frame = Frame(basis, basis.columns.live.astype(site.x.dtype))
    if window.entries == basis.size:
        return frame, reduced
    # Plain matrices let faces of all kinds share the later stages.
    hessian, whitened = (Submatrix(part.leading()) for part in (reduced.hessian, reduced.whitened))
    return frame, replace(reduced, hessian=hessian, whitened=whitened)


@stage
def _with_draws(reduced: Reduced, method: Randomized) -> Reduced:
    probabilities = method._probabilities(reduced.count, reduced.multiple.dtype)
    definite = reduced.definite & jnp.all(probabilities > 0)
    return replace(reduced, probabilities=probabilities, definite=definite)


@stage
def _judge(arguments: Arguments, site: Site, basis: Basis, hessian: Submatrix) -> tuple[Array, Any]:
    arguments, site, basis, hessian = lax.stop_gradient((arguments, site, basis, hessian))
    own = Spectrum.of(hessian.leading(), basis.columns.dimension)
    return own.nullity(), judge(arguments.problem().setting(), site, curvature_of(site, basis, own))


_expand = stage(Frame.expand)
