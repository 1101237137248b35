"""Problems whose answers are planted, and so known exactly: the contract of both back ends.

`layouts` names the sets, `draw` plants problems in small integers, `exact` proves the planted
answers and derives their derivatives, `calls` poses them to jaxcd in other units, and `judge`
compares. `python -m tests.planted --help` describes the long run.
"""

from .layouts import CALLS, MODES, OBJECTIVES, SETS, Case
from .report import Report, run

__all__ = ["CALLS", "MODES", "OBJECTIVES", "SETS", "Case", "Report", "run"]
