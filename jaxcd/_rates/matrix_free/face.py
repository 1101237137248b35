"""A method on a face that is too large for dense matrices."""

from typing import Any, NamedTuple

import jax
from jax import Array, lax

from jaxcd._core.progress import Bar
from jaxcd._rates.figures import Figures, Speed
from jaxcd._rates.local.scheme import Scheme
from jaxcd._rates.local.site import Site
from jaxcd._rates.local.verdict import Verdict, judge
from jaxcd._rates.matrix_free.figures import curvature_of, figures_of
from jaxcd._rates.matrix_free.products import End, Products
from jaxcd._solve.problem import Arguments


class LargeFace(NamedTuple):
    """It answers the same questions as a `DenseFace`."""

    arguments: Arguments
    site: Site
    bar: Bar | None
    low: End
    definite: Array
    verdict: Verdict

    @classmethod
    def of(cls, arguments: Arguments, site: Site, bar: Bar | None) -> "LargeFace":
        return cls(arguments, site, bar, *_judge(arguments, site, bar))

    def figures(self, multiple: Any = None, probabilities: Any = None) -> Figures:
        low = self.low if multiple is None and probabilities is None else None
        return _figures(self.arguments, self.site, self.bar, low, multiple, probabilities)

    def speed(self, multiple: Any = None) -> Speed:
        return _speed(self.arguments, self.site, self.low, multiple)


def _products(
    arguments: Arguments, site: Site, bar: Any, multiple: Any = None, probabilities: Any = None
) -> Products:
    setting = arguments.problem().setting()
    scheme = Scheme.of(arguments.method, setting, site.point)
    if scheme.kind == "cyclic" and scheme.blocks.num_blocks == 1:
        scheme = scheme._replace(kind="joint")
    if multiple is not None:
        scheme = scheme._replace(metrics=[metric / multiple for metric in scheme.metrics])
    if probabilities is not None:
        scheme = scheme._replace(probabilities=probabilities)
    return Products(setting, site, scheme, bar)


@jax.jit
def _judge(arguments: Arguments, site: Site, bar: Bar | None) -> tuple[End, Array, Verdict]:
    products = _products(*lax.stop_gradient((arguments, site)), bar)
    low = products.low_end()
    verdict = judge(products.setting, products.site, curvature_of(products, low))
    return low, products.scheme.definite, verdict


@jax.jit
def _figures(arguments: Arguments, site: Site, bar: Any, low: Any, *changes: Any) -> Figures:
    products = _products(arguments, site, bar, *changes)
    return figures_of(products, products.low_end() if low is None else low)


@jax.jit
def _speed(arguments: Arguments, site: Site, low: End, multiple: Any) -> Speed:
    """A multiple of the scaling multiplies the eigenvalues, and leaves their vectors."""
    low = low if multiple is None else low.times(multiple)
    return figures_of(_products(arguments, site, None, multiple), low).speed
