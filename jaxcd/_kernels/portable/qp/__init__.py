"""Dense active-set solvers for strictly convex quadratic programmes."""

from jaxcd._kernels.portable.qp.primal import solve_sections
from jaxcd._kernels.portable.qp.solve import QPResult, solve_qp

__all__ = ["QPResult", "solve_qp", "solve_sections"]
