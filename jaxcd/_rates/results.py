"""What the rate functions return."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.inputs import as_number
from jaxcd._core.tree import pytree
from jaxcd._solve.results import show

_REASONS = {
    "optimal": "x is not close to a minimiser: solve with a tighter tol.",
    "strictly_complementary": "A constraint is active with no multiplier, or x is too rough to "
    "tell: runs may not stay on one face.",
    "unit_steps": "The step rule refuses some unit steps: only `bound` describes a run.",
    "definite_scaling": "The scaling is not positive definite.",
    "trusted": "The eigenvalue could not be computed accurately enough.",
}

_NOTES = {
    "singular": "The reduced Hessian is singular: a run shows `transverse`.",
    "is_bound": "`objective` is an upper bound.",
    "doubtful": "`held` and `released` are estimates, not bounds: the rates on and off the "
    "doubtful constraints.",
    "depends_on_minimiser": "The rate depends on which minimiser is given, and there may be many. "
    "`diagnose` finds the one where the method ends.",
    "one_block": "The rate is 0 because there is one block: each step solves the whole problem, as "
    "Newton's method does. For coordinate descent inside a Simplex or BoxSection, use Pairwise().",
}


class RandomRate(NamedTuple):
    """Further figures for `Randomized`, per step.

    With `V = (n diag(p_i T_i))^-1`, let `Psi = n min(p) |x - x*|_V^2 / 2 + f - f*`. `psi` is the
    paper's asymptotic rate of its expectation. `undrawn` is how fast the chance falls that a block
    with an active constraint is yet to be drawn. If `global_valid`, then after `k` steps from any
    feasible start `E Psi <= global_linear**k Psi_0` and
    `E f - f* <= Psi_0 / (1 + global_sublinear k)`.
    """

    psi: Array
    undrawn: Array
    global_linear: Array
    global_sublinear: Array
    global_valid: Array

    @classmethod
    def local(cls, psi: Array, undrawn: Array, probabilities: Array) -> "RandomRate":
        """Without the global bounds, which need the Hessian off the face too."""
        floor = len(probabilities) * jnp.min(probabilities)
        return cls(psi, undrawn, jnp.full_like(psi, jnp.nan), floor, jnp.bool_(False))


@pytree
class Rate:
    """The result of `rate`. Every figure is a factor per step, near the solution.

    Check `valid`, and read `transverse`: the factor by which each step shrinks the error in `x`.
    For a random method read `objective`, whose square root is the factor of the error's mean size.

    Attributes:
        iterate: The spectral radius of the step's linearisation; for random moves, of its mean.
        objective: The asymptotic factor of `f - f*`, or of its expectation.
        one_step: The worst factor of `f - f*` over one step on the face.
        transverse: `iterate` across the null space of a `singular` Hessian, or else `iterate`.
        bound: A proven factor of `f - f*` on the face, with the step sizes that are really taken.
        optimal: `x` is close to a minimiser.
        strictly_complementary: Some multipliers are positive on all active inequalities.
        unit_steps: The step rule accepts the unit steps that the other figures assume.
        definite_scaling: The scaling is positive definite.
        trusted: The eigenvalues passed their checks of accuracy.
        singular: The reduced Hessian is singular, so `iterate` is at least 1.
        is_bound: `objective` is only an upper bound, and for `Greedy` so are the other figures.
        dimension: The dimension of the face.
        mode: The direction in which the error shrinks most slowly, shaped like `x`.
        random: Further figures for `Randomized`, and `None` for the other methods.
        held: Without strict complementarity, an estimate: `transverse` if runs end on all the
            doubtful constraints. NaN if it cannot be trusted. Otherwise it is `transverse`.
        released: The same if runs end on none of them.
        doubtful: How many constraints have neither a clear slack nor a clear multiplier.
        depends_on_minimiser: There may be other minimisers, on faces with other rates. The figures
            are those of this `x`, which need not be where the method ends.
        one_block: The rate is 0 because there is one block, which each step solves outright.
    """

    iterate: Array
    objective: Array
    one_step: Array
    transverse: Array
    bound: Array
    optimal: Array
    strictly_complementary: Array
    unit_steps: Array
    definite_scaling: Array
    trusted: Array
    singular: Array
    is_bound: Array
    dimension: Array
    mode: Any
    random: RandomRate | None
    held: Any = None
    released: Any = None
    doubtful: Any = None
    depends_on_minimiser: Any = None
    one_block: Any = None

    @property
    def valid(self) -> Array:
        """Whether the theory's assumptions hold and the figures can be trusted."""
        face = self.optimal & self.strictly_complementary
        return face & self.unit_steps & self.definite_scaling & self.trusted

    def steps_to(self, factor: Any) -> Array:
        """How many steps shrink the error in `x` by `factor`, such as 1e-6: at least 1, unrounded.

        It uses `transverse`, and is infinite if that is not below 1.
        """
        rate = self.transverse
        factor = jnp.asarray(as_number(factor, "factor", 0, 1), rate.dtype)
        rate, factor = jnp.broadcast_arrays(rate, factor)
        steps = jnp.log(factor) / jnp.log(jnp.where((rate <= 0) | (rate >= 1), 0.5, rate))
        return jnp.where(rate >= 1, jnp.inf, jnp.where(rate <= 0, 1, jnp.maximum(steps, 1)))

    def reasons(self) -> list[str]:
        """Why the rate, or some rate of a batch, is not `valid`. For use outside `jit`."""
        return [text for name, text in _REASONS.items() if not np.all(getattr(self, name))]

    def notes(self) -> list[str]:
        """What else to know before reading the figures. For use outside `jit`."""
        return [text for name, text in _NOTES.items() if np.any(getattr(self, name))]

    def __repr__(self) -> str:
        if not _is_known(self):
            return f"Rate(iterate={self.iterate!r}, ...)"
        names = ["iterate", "objective", "one_step"]
        names += ["transverse"] * bool(np.any(self.singular))
        names += ["bound"] * (not np.all(self.unit_steps))
        names += ["held", "released", "doubtful"] * bool(np.any(self.doubtful))
        lines = _lines(self, [*names, "dimension"])
        valid = np.asarray(self.valid)
        lines.append(f"  {'valid:':12}{f'{valid.sum()} of {valid.size}' if valid.ndim else valid}")
        notes = self.reasons() + self.notes()
        return "\n".join(["Rate per step", *lines, *(f"  {note}" for note in notes)])


@pytree
class LocalModel:
    """The result of `local_model`: the problem and the method on the face at a solution.

    Matrices are `n` by `n` for `n` variables. Those on the face fill their first `dimension` rows
    and columns, and are zero elsewhere.

    Attributes:
        active: Which constraints hold with equality, arranged like the multipliers. An entry
            on the kink of `L1` is marked in both `lower` and `upper`.
        multipliers: As in a `Solution`. Of many, those whose least entry is largest.
        margin: That least multiplier of an active inequality. It is 0 without strict
            complementarity, and infinite if nothing limits it.
        dimension: The dimension of the face.
        basis: `E`, whose first columns are an orthonormal basis of the face, in order of update.
        block: The number of the block of each column of `E`, and -1 for the padding.
        hessian: `E'HE`.
        scaling: `(E'T^-1 E)^-1`. NaN for `Pairwise`, where each pair has its own.
        iteration: The matrix `M` of one unit step: its mean for random moves, NaN for `Greedy`.
        full_iteration: `E M E'`, which acts on the flattened `x - x*`.
        rate: The `Rate`.
    """

    active: Any
    multipliers: Any
    margin: Array
    dimension: Array
    basis: Array
    block: Array
    hessian: Array
    scaling: Array
    iteration: Array
    full_iteration: Array
    rate: Rate

    @property
    def mode(self) -> Any:
        """The direction in which the error shrinks most slowly, shaped like `x`."""
        return self.rate.mode

    def __repr__(self) -> str:
        if not _is_known(self):
            return f"LocalModel(dimension={self.dimension!r}, ...)"
        lines = _lines(self, ["dimension", "margin", "mode"])
        return "\n".join(["LocalModel", *lines, repr(self.rate)])


class RateBounds(NamedTuple):
    """The result of `rate_bounds`, per step and on the face.

    Attributes:
        iterate: A proven asymptotic factor of the distance to the solution, in the mean square
            for `Randomized`. For a joint method it holds for each step, in the norm of `T^-1`.
        objective: A proven asymptotic factor of `f - f*`, or of its expectation. For `Cyclic`,
            `Randomized` and `Greedy` it holds for each step.
        estimate: The largest `Rate.iterate` found among the Hessians between `U` and `L`. It is
            not a bound. NaN for `Greedy`.
        valid: `x` is close to a minimiser with strict complementarity, `0 < U <= L` on the face,
            and unit steps are accepted and descend.
    """

    iterate: Array
    objective: Array
    estimate: Array
    valid: Array


def show_rate(rate: Any) -> str:
    """A rate with enough digits to show three of its distance from 1."""
    gap = abs(1 - float(rate))
    places = min(15, max(4, 2 - math.floor(math.log10(gap)))) if 0 < gap < 1 else 4
    return f"{float(rate):.3g}" if gap > 1000 else f"{float(rate):.{places}f}"


def _is_known(tree: Any) -> bool:
    leaves = jax.tree.leaves(tree)
    arrays = all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)
    return bool(leaves) and arrays and not any(isinstance(v, jax.core.Tracer) for v in leaves)


def _lines(result: Any, names: list[str]) -> list[str]:
    return [f"  {name + ':':12}{show(getattr(result, name), 14)}" for name in names]
