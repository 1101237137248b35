"""Newton's method, with a ladder of ways to minimise each quadratic model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, huge, largest, select, when
from jaxcd._core.tree import pytree
from jaxcd._methods.auto.gram import rough_gram
from jaxcd._methods.auto.plan import choose_stages
from jaxcd._methods.auto.stages import Request, blind_stage, conjugate_stage
from jaxcd._methods.auto.task import Proposal
from jaxcd._methods.base import Method, Move, Setting
from jaxcd._objectives.base import Point, remainder_between
from jaxcd._objectives.rounded import rounded

_STEPS_PER_STAGE = 30
_STEPS_PER_QUADRATIC_STAGE = 6


class _Memory(NamedTuple):
    stage: Array
    age: Array  # steps taken at this stage
    damping: Array  # added to the curvature after the model has misled
    forcing: Array


@pytree
class Auto(Method):
    """Whatever reaches the solution fastest. It owes the answer, not particular iterates.

    Each step minimises the quadratic model of the objective over the set, and searches along the
    way there. Cheap means are tried first, and a dense active-set solve last. `blocks` is ignored.
    """

    _default_max_steps = 2000
    _progress = 0.7

    def _prepared(self, setting: Setting) -> Setting:
        if choose_stages(setting)[0] not in (conjugate_stage, blind_stage):
            return setting
        return setting._replace(rough=rounded(setting.model))

    def _start(self, setting: Setting, point: Point, key: Array | None) -> _Memory:
        zero = jnp.zeros((), point.x.dtype)
        return _Memory(jnp.int32(0), jnp.int32(0), zero, zero + 0.3)

    def _constants(self, setting: Setting, point: Point) -> Any:
        return rough_gram(setting, point)

    def _step(
        self, setting: Setting, constants: Any, point: Point, memory: _Memory, goal: Array
    ) -> Move:
        if setting.differentiable:
            point, domain = _without_derivative((point, setting.domain))
            setting = setting._replace(domain=domain)
        stages = choose_stages(setting)
        # The rough version of the first stage counts as a stage of its own.
        extra = int(stages[0] is blind_stage or setting.rough is not None)
        rough, current = memory.stage < extra, jnp.maximum(memory.stage - extra, 0)
        request = Request(
            setting, constants, point, goal, memory.damping, memory.forcing, rough, memory.age
        )
        if len(stages) == 1:
            proposal = stages[0](request)
        else:
            nothing = jnp.zeros_like(point.x)
            proposal = Proposal(point.x, nothing, jnp.sum(nothing), jnp.bool_(False))
            for number, stage in enumerate(stages):
                proposal = when(current == number, lambda _, s=stage: s(request), proposal)  # type: ignore[misc]
        new, size = _line_search(setting, point, proposal)

        moved = jnp.any(new.x != point.x)
        failed = ~proposal.finished | ~moved | (memory.age >= _STEPS_PER_STAGE)
        if setting.model.is_quadratic:
            failed |= (size < 1) | (memory.age >= _STEPS_PER_QUADRATIC_STAGE)
        climb = failed & (memory.stage < len(stages) + extra - 1)
        # A model that had to be cut short understates the curvature along its step.
        needed = divide(jnp.abs(proposal.slope), size * jnp.sum(proposal.d**2))
        damping = jnp.where(size < 0.25, jnp.maximum(needed / 4, memory.damping), memory.damping)
        damping = jnp.where(size == 1, damping / 10, damping)
        # The model is worth solving about as accurately as it predicted the last step.
        bend = jnp.sum((new.grad - point.grad) * proposal.d)
        error = jnp.abs(divide(bend, size * proposal.slope) + 1)
        memory = _Memory(
            stage=memory.stage + climb.astype(jnp.int32),
            age=jnp.where(climb, 0, memory.age + 1),
            damping=jnp.zeros_like(damping) if setting.model.is_quadratic else damping,
            forcing=jnp.clip(jnp.nan_to_num(error, nan=1.0), memory.forcing**2, 0.3),
        )
        return Move(new, size, memory)

    def _patience(self, setting: Setting, count: Array) -> tuple[Array, Array]:
        return jnp.int32(2), jnp.int32(12)

    def _is_stuck(self, before: Point, move: Move) -> Array:
        return jnp.bool_(False)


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
