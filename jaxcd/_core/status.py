"""How a solve ends."""

import enum


class Status(enum.IntEnum):
    """How a solve ended. Results hold it as an integer array: `Status(int(sol.status))`."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    INFEASIBLE = 3
    UNBOUNDED = 4
    NONFINITE = 5

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The optimality conditions hold.",
    Status.MAX_STEPS: (
        "The step limit came first. Raise `max_steps`, restart from `x`, or use Auto. "
        "`jaxcd.diagnose` explains a slow named method."
    ),
    Status.STALLED: (
        "Progress ended short of the tolerance, or the precision cannot tell whether `x` is a "
        "minimiser. Use float64 or Auto, raise `tol`, write a very heavy penalty as a constraint, "
        "and check that the objective is smooth and any unit step is safe."
    ),
    Status.INFEASIBLE: "The set is empty. Look for crossed bounds and rows that contradict.",
    Status.UNBOUNDED: (
        "The objective falls without end, to working precision. Add bounds or a penalty, and check "
        "its sign."
    ),
    Status.NONFINITE: (
        "A NaN or an infinity appeared. Check the data and the start, that the objective and its "
        "gradient are finite on the set, that no weight, price or smoothing is negative, and that "
        "the scaling is positive definite."
    ),
}
