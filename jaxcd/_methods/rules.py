"""Step-size rules."""

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.inputs import as_number
from jaxcd._core.numerics import eps, huge
from jaxcd._core.tree import assign, pytree

Terms = tuple[Array, Array, Array]
"""For a step `d` of size `a`: `d'(aT)^-1 d`, the gap, and `f(x + d) - f(x) - grad'd`."""

Attempt = Callable[[Array], tuple[Array, Array, Callable[[], Terms]]]
"""From a step size to the new point `y`, the step `d`, and a way to get its terms."""


class StepRule(abc.ABC):
    """Chooses the step size."""

    @abc.abstractmethod
    def _search(self, attempt: Attempt, x: Array, differentiable: bool) -> tuple[Array, Array]:
        """The new point and its step size; `x` and 0 if there is none."""


@pytree
class UnitStep(StepRule):
    """Always take the whole step. The method may then diverge."""

    def _search(self, attempt: Attempt, x: Array, differentiable: bool) -> tuple[Array, Array]:
        one = jnp.ones((), x.dtype)
        return attempt(one)[0], one


@pytree
class Armijo(StepRule):
    """The largest `a = beta**k` whose step `d` lowers `f` by at least `sigma d'(aT)^-1 d`.

    Near a solution, `Newton(relaxation)` keeps the unit step if `relaxation < 2 (1 - sigma)`.
    """

    sigma: Any
    beta: Any

    def __init__(self, sigma: Any = 1e-3, beta: Any = 0.5) -> None:
        assign(self, sigma=as_number(sigma, "sigma", 0, 1), beta=as_number(beta, "beta", 0, 1))

    def _search(self, attempt: Attempt, x: Array, differentiable: bool) -> tuple[Array, Array]:
        sigma = scalar(self.sigma, x.dtype, "sigma")
        beta = scalar(self.beta, x.dtype, "beta")
        sound = (sigma > 0) & (sigma < 1) & (beta > 0) & (beta < 1)

        def shrink(state: tuple[Array, ...]) -> tuple[Array, ...]:
            a = state[0]
            y, d, terms = attempt(a)
            norm, gap, remainder = terms()
            # The decrease is norm + gap - remainder. A step within rounding cannot be judged.
            enough = (remainder <= (1 - sigma) * norm + gap) & jnp.isfinite(norm)
            enough |= jnp.all(jnp.abs(d) <= 16 * eps(x) * jnp.abs(x)) & jnp.isfinite(remainder)
            hopeless = ~enough & ~(sound & (a > 1 / huge(x)))
            a = jnp.where(enough, a, jnp.where(hopeless, 0, a * beta))
            return lax.stop_gradient((a, jnp.where(enough, y, x), enough | hopeless))

        start: tuple[Array, ...] = (jnp.ones((), x.dtype), lax.stop_gradient(x), jnp.bool_(False))
        a, y, _ = lax.while_loop(lambda state: ~state[2], shrink, start)
        if differentiable:
            # The step size is locally constant, so derivatives flow through this step alone.
            y = jnp.where(a > 0, attempt(jnp.where(a > 0, a, 1))[0], x)
        return jnp.where(sound, y, jnp.nan), a


def scalar(value: Any, dtype: Any, name: str) -> Array:
    """An option that must be one number by the time it is used."""
    if jnp.ndim(value) != 0:
        raise ValueError(f"`{name}` must be a scalar, not of shape {jnp.shape(value)}. Use vmap.")
    return jnp.asarray(value, dtype)


def read_rule(step: Any) -> StepRule:
    """Check the `step` argument of a method."""
    if step is None:
        return Armijo()
    if not isinstance(step, StepRule):
        raise TypeError(
            f"`step` must be Armijo() or UnitStep(), not {step!r}. For a constant step size t, "
            "use scaling=Fixed(t) with step=UnitStep()."
        )
    return step
