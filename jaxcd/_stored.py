"""The names under which objects are pickled.

A pickle names the module of each class and function. So the public ones take a public module, and
the private classes that they hold take this one: code can then move freely. A field that is added
to such a class needs a default in the class body, which older pickles fall back on.
"""

import importlib
import sys
from types import ModuleType

from jaxcd._core.variables import Variables
from jaxcd._linalg.sparse_input import Compressed
from jaxcd._methods.scalings import Custom
from jaxcd._objectives.linear_model import _Code
from jaxcd._rates.results import RandomRate, RateBounds
from jaxcd._sets.polyhedron import TwoSided

_HELD = (Compressed, Custom, RandomRate, RateBounds, TwoSided, Variables, _Code)

_FIRST_RELEASE = {
    "_methods.auto.method": "Auto",
    "_methods.cyclic": "Cyclic",
    "_methods.gradient_projection": "GradientProjection",
    "_methods.greedy": "Greedy",
    "_methods.jacobi": "Jacobi",
    "_methods.randomized": "Randomized",
    "_methods.rules": "Armijo UnitStep",
    "_methods.scalings": "Custom Fixed Newton",
    "_methods.taylor_newton": "TaylorNewton",
    "_objectives.least_squares": "LeastSquares",
    "_objectives.linear_model": "LinearModel _Code",
    "_objectives.quadratic": "Quadratic",
    "_objectives.sparse_input": "Compressed",
    "_rates.api": "local_model rate",
    "_rates.bounds": "rate_bounds",
    "_rates.diagnose": "Diagnosis diagnose",
    "_rates.results": "LocalModel RandomRate Rate RateBounds",
    "_rates.tune": "tune",
    "_sets.box": "Box NonNegative",
    "_sets.box_section": "BoxSection",
    "_sets.from_scipy": "from_scipy",
    "_sets.polyhedron": "Polyhedron",
    "_sets.product": "Multipliers",
    "_sets.simplex": "Simplex",
    "_solve.results": "Solution Status Trace",
    "_solve.solve": "project solve",
    "_solve.trace": "trace",
    "_stochastic.covariance": "Covariance covariance",
    "_stochastic.minimize": "Run minimize",
    "_stochastic.sizes": "schedule",
    "_training.projected": "projected",
    "_training.stepping": "init step",
    "_variables": "Variables",
}
"""Where pickles of version 0.1 look for each name."""


def fix_names(*public: ModuleType) -> None:
    """Give each name its lasting module, and let it be found where version 0.1 had it."""
    homes = [(held, __name__) for held in _HELD]
    homes += [(getattr(home, name), home.__name__) for home in public for name in home.__all__]
    named = {item.__name__: item for item, _ in homes}
    for item, home in homes:
        if not isinstance(item, ModuleType):
            item.__module__ = home
    for path, names in _FIRST_RELEASE.items():
        module = _module(f"jaxcd.{path}")
        for name in names.split():
            vars(module).setdefault(name, named[name])


def _module(path: str) -> ModuleType:
    """The module at `path`, or an empty one that stands in for it."""
    try:
        return importlib.import_module(path)
    except ModuleNotFoundError:
        _module(path.rpartition(".")[0])
        return sys.modules.setdefault(path, ModuleType(path))
