"""Newton's method with a line search."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import DENSE_LIMIT, divide, eps, finite_part, huge, largest, select, when
from jaxcd._core.tree import pytree
from jaxcd._methods.auto.proposals import (
    Proposal,
    Request,
    by_operation,
    by_products,
    dense_expansion,
    pull,
)
from jaxcd._methods.auto.secant import Secants
from jaxcd._methods.base import Method, Move, Setting
from jaxcd._objectives.base import Point, remainder_between

_ROUGH_STEPS = 30
"""After this many steps on models that were solved roughly, they are solved with care."""

_FEW_PRODUCTS = 64
"""Forming a Hessian of this many variables costs about as many products as one search."""


class _Memory(NamedTuple):
    careful: Array
    age: Array
    damping: Array  # after the model has misled, this times each entry's `pull` squared is added
    forcing: Array
    secants: Secants | None


@pytree
class Auto(Method):
    """Whatever reaches the solution fastest. It owes the answer, not particular iterates.

    It solves a `Quadratic` or a `LeastSquares` directly. On any other objective, each step
    minimises the quadratic model over the set, and searches along the way there. `blocks` is
    ignored.
    """

    _default_max_steps = 2000
    _progress = 0.7
    _takes_newton_steps = True

    def _start(self, setting: Setting, point: Point, key: Array | None) -> _Memory:
        zero = jnp.zeros((), point.x.dtype)
        # A stored state has no room for secants, and `trace` must take the steps that `step` does.
        box = not (setting.domain.has_rows or setting.domain.has_kinks or setting.differentiable)
        secants = Secants.empty(point.x) if box and len(point.x) > _FEW_PRODUCTS else None
        return _Memory(jnp.bool_(False), jnp.int32(0), zero, zero + 0.3, secants)

    def _step(
        self, setting: Setting, constants: Any, point: Point, memory: _Memory, goal: Array
    ) -> Move:
        if setting.differentiable:
            point, domain = _without_derivative((point, setting.domain))
            setting = setting._replace(domain=domain)
        force = pull(setting.domain, point.grad)
        request = Request(setting, point, goal, memory.damping * force * force, memory.forcing)
        secants = memory.secants
        if secants is None:
            proposal = _propose(request, memory.careful)
        else:
            cheap = secants.propose(setting.domain, point)
            newton = ~(secants.going & cheap.finished)
            proposal = when(newton, lambda _: _propose(request, memory.careful), cheap)
        new, size = _line_search(setting, point, proposal)

        failed = ~proposal.finished | jnp.all(new.x == point.x) | (memory.age >= _ROUGH_STEPS)
        # A model that had to be cut short understates the curvature along its step.
        needed = finite_part(jnp.abs(proposal.slope) / (size * jnp.sum((force * proposal.d) ** 2)))
        damping = jnp.where(size < 0.25, jnp.maximum(needed / 4, memory.damping), memory.damping)
        damping = jnp.where(size == 1, damping / 10, damping)
        # The model is worth solving about as accurately as it predicted the last step.
        bend = jnp.sum((new.grad - point.grad) * proposal.d)
        error = jnp.abs(divide(bend, size * proposal.slope) + 1)
        following = _Memory(
            careful=memory.careful | failed,
            age=memory.age + 1,
            damping=jnp.zeros_like(damping) if setting.model.is_quadratic else damping,
            forcing=jnp.clip(jnp.nan_to_num(error, nan=1.0), memory.forcing**2, 0.3),
            secants=None,
        )
        if secants is not None:
            following = select(newton, following, memory._replace(secants=None))
            secants = secants._replace(going=~newton).after(setting.domain, point, new)
        return Move(new, size, following._replace(secants=secants))

    def _patience(self, setting: Setting, count: Array) -> tuple[Array, Array]:
        return jnp.int32(2), jnp.int32(12)

    def _is_stuck(self, before: Point, move: Move) -> Array:
        return jnp.bool_(False)


def _propose(request: Request, careful: Array) -> Proposal:
    """A structured or small model goes to the operation. Any other is first tried by products."""
    setting, point = request.setting, request.point
    size, domain = len(point.x), setting.domain
    exact = request._replace(forcing=jnp.zeros_like(request.forcing))
    form = setting.model.expansion(point)
    if form is not None:
        return by_operation(request._replace(forcing=jnp.where(careful, 0, request.forcing)), form)
    if size > DENSE_LIMIT:
        return by_products(request, careful)
    # Beside wide rows, each product of a search would need a projection as dear as the whole solve.
    widest = max((group.m for group in domain.groups if group.is_polyhedral), default=0)
    if size <= _FEW_PRODUCTS or 4 * widest >= size:
        return by_operation(exact, dense_expansion(setting, point))
    proposal = Proposal(point.x, point.x, point.value, careful)
    proposal = when(~careful, lambda _: by_products(request, None), proposal)
    return when(careful, lambda _: by_operation(exact, dense_expansion(setting, point)), proposal)


def _line_search(setting: Setting, point: Point, proposal: Proposal) -> tuple[Point, Array]:
    """Backtrack towards `x` until the objective falls."""
    x, domain, d = point.x, setting.domain, proposal.d
    scale = jnp.maximum(setting.scale, largest(x))

    def shrink(state: tuple[Any, ...]) -> tuple[Any, ...]:
        t = state[0]
        y = jnp.where(t == 1, proposal.y, jnp.clip(x + t * d, domain.lower, domain.upper))
        new = setting.evaluate(y)
        remainder = remainder_between(point, new, t * d, scale)
        drop = -t * proposal.slope
        enough = remainder <= 0.9999 * drop
        enough |= jnp.isfinite(remainder) & jnp.all(jnp.abs(t * d) <= 16 * eps(x) * jnp.abs(x))
        enough |= new.value == -jnp.inf
        hopeless = ~enough & ~((t > 1 / huge(x)) & (drop > 0))
        shorter = t * jnp.clip(jnp.nan_to_num(drop / (2 * remainder)), 0.1, 0.5)
        shorter = jnp.where(jnp.isfinite(remainder) | (t < 1), shorter, 0.9)
        t = jnp.where(enough, t, jnp.where(hopeless, 0, shorter))
        return t, select(enough, new, point), enough | hopeless

    start = (jnp.ones((), x.dtype), point, ~jnp.all(jnp.isfinite(proposal.y)))
    t, new, _ = lax.while_loop(lambda state: ~state[2], shrink, start)
    return new, t


@jax.custom_jvp
def _without_derivative(inputs: Any) -> Any:
    return inputs


@_without_derivative.defjvp
def _refuse(primals: Any, moves: Any) -> Any:
    raise TypeError(
        "`method`: the steps of Auto cannot be differentiated. Differentiate `solve`, or step with "
        "a named method such as Cyclic."
    )
