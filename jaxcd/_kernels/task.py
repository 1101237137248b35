"""What the operations are given, and what they return. native/src/core/problem.h is its mirror."""

from typing import Any, NamedTuple

from jax import Array

from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain


class Task(NamedTuple):
    """Minimise `form` plus the kinks of `domain`. `start` need not be feasible; its face is a hint.

    A negative `tol` asks for the default test of optimality, and any other is a bound on the
    residual. With `max_steps` of 0 the answer is the nearest feasible point to `start`.
    """

    form: Form
    domain: Domain
    start: Array
    tol: Any
    max_steps: Any


class Answer(NamedTuple):
    """At a minimiser, `grad f + C'row + bound = 0`.

    A multiplier is positive at an upper limit and negative at a lower one, and `bound` includes the
    slope of the entry's kink. An entry on a bound or a kink equals it exactly.

    After a failure `x` is the last good iterate, or the start if there was none. In that case (bad
    data or an empty set) the multipliers are NaN, the residual is infinite and `steps` is 0.
    """

    x: Array
    bound: Array
    row: Array
    value: Array  # with the kinks
    residual: Array  # max |x - prox(x - grad f - C'row)|, where prox is that of bounds and weights
    status: Array
    steps: Array  # 0 if the start was a minimiser


class FaceSystem(NamedTuple):
    """With `H` the Hessian of `form` and `C` the rows of `domain`, find `dx` and `drow` such that

        (H + diag(shift)) dx + C'drow = force     on the free entries
        C dx - softness drow          = change    on the active rows

    and both are 0 elsewhere. `shift` and `softness` are nonnegative, or `None`.

    Active rows without softness may be dependent on the free entries. They are then met in the
    least-squares sense, each at unit length, and `drow` is the shortest in those units. `H` may be
    singular on the face, and any solution will do. If there is none, or none that leaves only
    rounding in the whole system, both results are NaN. A zero right-hand side gives zeros.
    """

    form: Any
    domain: Domain
    free: Array
    active: Array
    force: Array
    change: Array
    shift: Array | None = None
    softness: Array | None = None
