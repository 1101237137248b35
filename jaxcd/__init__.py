"""Gradient projection and block coordinate descent over products of polyhedra, in JAX."""

import sys as _sys

from jaxcd import _stored, plot, stochastic
from jaxcd._core.status import Status
from jaxcd._kernels import backend
from jaxcd._methods.auto import Auto
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.gradient_projection import GradientProjection
from jaxcd._methods.greedy import Greedy
from jaxcd._methods.jacobi import Jacobi
from jaxcd._methods.pairwise import Pairwise
from jaxcd._methods.randomized import Randomized
from jaxcd._methods.rules import Armijo, UnitStep
from jaxcd._methods.scalings import Fixed, Newton
from jaxcd._methods.taylor_newton import TaylorNewton
from jaxcd._objectives.least_squares import LeastSquares
from jaxcd._objectives.linear_model import LinearModel
from jaxcd._objectives.quadratic import Quadratic
from jaxcd._optax import ProjectedState, projected
from jaxcd._rates.api import local_model, rate
from jaxcd._rates.bounds import rate_bounds
from jaxcd._rates.results import LocalModel, Rate
from jaxcd._sets.box import Box, NonNegative
from jaxcd._sets.box_section import BoxSection
from jaxcd._sets.from_scipy import from_scipy
from jaxcd._sets.l1 import L1
from jaxcd._sets.polyhedron import Polyhedron
from jaxcd._sets.product import Multipliers
from jaxcd._sets.simplex import Simplex
from jaxcd._solve.results import Solution, Trace
from jaxcd._solve.solve import project, solve
from jaxcd._solve.stepping import State, init, step
from jaxcd._solve.trace import trace
from jaxcd._tuning.diagnose import Diagnosis, diagnose
from jaxcd._tuning.tune import tune

__version__ = "0.2.0"

__all__ = [
    "L1",
    "Armijo",
    "Auto",
    "Box",
    "BoxSection",
    "Cyclic",
    "Diagnosis",
    "Fixed",
    "GradientProjection",
    "Greedy",
    "Jacobi",
    "LeastSquares",
    "LinearModel",
    "LocalModel",
    "Multipliers",
    "Newton",
    "NonNegative",
    "Pairwise",
    "Polyhedron",
    "ProjectedState",
    "Quadratic",
    "Randomized",
    "Rate",
    "Simplex",
    "Solution",
    "State",
    "Status",
    "TaylorNewton",
    "Trace",
    "UnitStep",
    "backend",
    "diagnose",
    "from_scipy",
    "init",
    "local_model",
    "plot",
    "project",
    "projected",
    "rate",
    "rate_bounds",
    "solve",
    "step",
    "stochastic",
    "trace",
    "tune",
]

_stored.fix_names(_sys.modules[__name__], stochastic)
