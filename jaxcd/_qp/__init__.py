"""A dense active-set solver for strictly convex quadratic programmes."""

from jaxcd._qp.solve import QPResult, solve_qp

__all__ = ["QPResult", "solve_qp"]
