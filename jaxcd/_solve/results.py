"""What the entry points return."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcd._core.inputs import is_traced
from jaxcd._core.status import Status
from jaxcd._core.tree import pytree
from jaxcd._solve.observed import observed_rate


@pytree
class Solution:
    """The result of `solve`. After a failure, `x` is the last good iterate.

    `residual` is `max|x - project(x - grad f(x))|`. `multipliers` has the structure of `x`, with
    a `Multipliers` in the place of each array.
    """

    x: Any
    value: Array
    residual: Array
    status: Array
    num_steps: Array
    multipliers: Any

    @property
    def success(self) -> Array:
        """Whether the optimality conditions hold at `x`."""
        return self.status == Status.CONVERGED.value

    def raise_if_failed(self) -> "Solution":
        """Raise `RuntimeError` unless every member succeeded. For use outside `jit`."""
        if is_traced(self.status):
            raise TypeError("`raise_if_failed` needs values: call it outside jit and vmap.")
        codes = np.asarray(self.status)
        failed = np.argwhere(np.atleast_1d(codes))
        if len(failed):
            status = Status(np.atleast_1d(codes)[tuple(failed[0])])
            place = failed[0].tolist()
            which = f"{len(failed)} of {codes.size} failed, first {place}. " if codes.ndim else ""
            raise RuntimeError(f"{which}{status.name}: {status.message}")
        return self

    def __repr__(self) -> str:
        if is_traced(self) or not isinstance(self.status, jax.Array | np.ndarray | np.integer):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        fields = {name: getattr(self, name) for name in ("x", "value", "residual", "num_steps")}
        lines = [f"  {name + ':':11}{show(value, 13)}" for name, value in fields.items()]
        return "\n".join(["Solution", f"  status:    {show_status(self.status)}", *lines])


@pytree
class Trace:
    """The result of `trace`: one entry for the projected start, then one for each step.

    `step_size` is the smallest step size within each step, and 0 for the start. `num_active`
    counts the bounds and inequalities that hold with equality. `x` is `None` unless it was kept.
    `status` is `MAX_STEPS` if every step was taken, or says why the iterates stopped moving.
    """

    x: Any
    value: Array
    residual: Array
    step_size: Array
    num_active: Array
    status: Array

    def observed_rate(self) -> Array:
        """The factor by which `residual` shrinks per step, to compare with `Rate.iterate`.

        It is fitted on the last face and above the rounding floor. It is 0 if the run ends in
        finitely many steps, and NaN if the run is too short, too noisy or has no steady slope.
        Works on a batch of runs and under `jit`.
        """
        return observed_rate(self.residual, self.value, self.step_size, self.num_active)


def show(value: Any, indent: int) -> str:
    """A pytree of arrays in a few lines."""
    with np.printoptions(precision=6, threshold=12, edgeitems=3, linewidth=100 - indent):
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            text = f"{value:.10g}" if value.ndim == 0 else str(np.asarray(value))
        else:
            text = str(jax.tree.map(np.asarray, value))
    return text.replace("\n", "\n" + " " * indent)


def show_status(status: Any) -> str:
    """One status with its advice, or the counts in a batch."""
    if np.ndim(status) == 0:
        one = Status(int(status))
        return one.name if one is Status.CONVERGED else f"{one.name}. {one.message}"
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
