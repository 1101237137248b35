"""What the methods share whose blocks move one at a time."""

import abc
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import entry, put
from jaxcd._core.tree import pytree, replace, static
from jaxcd._core.variables import Variables
from jaxcd._derivatives.rules import along, with_rule
from jaxcd._kernels.sweep import Layout, Leap, Rule, Sweep, Swept, Turns, by_column, sweep
from jaxcd._linalg.dense import Dense
from jaxcd._methods.base import Move, Setting
from jaxcd._methods.gathered import gather
from jaxcd._methods.rules import Armijo, scalar
from jaxcd._methods.scaled import ScaledMethod
from jaxcd._methods.scalings import Fixed, Newton, definite
from jaxcd._methods.updates import Progress, Updates
from jaxcd._objectives.base import Model, Point
from jaxcd._objectives.form import Form
from jaxcd._objectives.least_squares import SquaresModel
from jaxcd._objectives.quadratic import QuadraticModel
from jaxcd._sets.domain import Domain
from jaxcd._sets.partition import Merging

_MOST_DRAWN = 16
"""How many passes are drawn ahead. They take about as much memory as the driver's own state."""


class Constants(NamedTuple):
    """What `Updates` takes for each family, and if the operation applies, what that reads."""

    curvatures: list[Any]
    gathered: list[Any]
    form: Form | None = None
    diagonal: Array | None = None


class SweepMethod(ScaledMethod):
    """On a quadratic with a constant scaling, passes are made by the operation `sweep`."""

    @abc.abstractmethod
    def _turns(self, setting: Setting, key: Any) -> Turns:
        """The turns of one pass. Only a random method is given a key."""

    def _paired(self, setting: Setting) -> tuple[bool, ...]:
        """For each family of blocks, whether a turn moves only two entries."""
        return (False,) * len(setting.partition().families)

    def _pass(self, updates: Updates, turns: Turns) -> Progress:
        """One pass in JAX."""
        return updates.in_order(turns)

    def _checked(self, setting: Setting, point: Point) -> Point:
        """The last word on the point that passes have reached."""
        return point

    def _start(self, setting: Setting, point: Point, key: Array | None) -> Any:
        return key if self._is_random else ()

    def _is_stuck(self, before: Point, move: Move) -> Array:
        return jnp.bool_(False) if self._is_random else super()._is_stuck(before, move)

    def _stored(self, setting: Setting, point: Point) -> list[Any]:
        """The curvatures of each family, or `None` where they are found at each turn."""
        return super()._constants(setting, point) or [None] * len(setting.partition().families)

    def _constants(self, setting: Setting, point: Point) -> Any:
        model, families = setting.model, setting.partition().families
        kinds = zip(families, self._paired(setting), strict=True)
        gathered = [None if paired else gather(model, family) for family, paired in kinds]
        if not (model.is_quadratic and isinstance(self.scaling, Newton | Fixed)):
            return Constants(self._stored(setting, point), gathered)
        form, diagonal = _laid_out(*lax.stop_gradient((model, point)))
        is_scalar = len(families) == 1 and families[0].entries.shape[1] == 1
        if is_scalar and isinstance(self.scaling, Newton) and not setting.differentiable:
            curvatures = [jax.vmap(definite)(diagonal[families[0].entries][:, :, None])]
        else:
            curvatures = self._stored(setting, point)
        return Constants(curvatures, gathered, form, diagonal)

    def _step(
        self, setting: Setting, constants: Any, point: Point, memory: Any, goal: Array
    ) -> Move:
        return self._steps(setting, constants, point, memory, goal, None)[0]

    def _steps(
        self, setting: Setting, constants: Any, point: Point, memory: Any, goal: Array, leap: Any
    ) -> tuple[Move, Array]:
        leap = None if constants.form is None else leap
        keys = None
        if not self._is_random:
            turns = self._turns(setting, None)
        elif leap is None:
            memory, turns = self._draw(setting, memory)
        else:
            leap = leap._replace(most=jnp.minimum(leap.most, _MOST_DRAWN))
            keys, turns = self._draw_ahead(setting, memory, leap.most)
        fixed = setting.scale, setting.variables, setting.merging
        first = turns if keys is None else jax.tree.map(lambda table: table[0], turns)
        one = _Pass(self, setting.model, setting.domain, constants, point, first, *fixed)
        if constants.form is None:
            swept = one(setting.differentiable)
        elif setting.differentiable:
            swept = _differentiable_pass(one)
        else:
            swept = one.by_operation(turns, leap)
        memory = memory if keys is None else entry(keys, swept.passes - 1)
        return Move(self._checked(setting, swept.point), swept.size, memory), swept.passes

    def _draw(self, setting: Setting, key: Array) -> tuple[Array, Turns]:
        """The key that follows, and the turns of one pass."""
        following, own = jax.random.split(jax.random.wrap_key_data(key))
        return jax.random.key_data(following), self._turns(setting, own)

    def _draw_ahead(self, setting: Setting, key: Array, count: Array) -> tuple[Array, Turns]:
        """The first `count` results of `_draw`, stacked, and zeros after them."""
        draw = jax.jit(lambda key: self._draw(setting, key))

        def fill(number: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
            drawn = draw(state[0])
            return drawn[0], jax.tree.map(lambda all, one: put(all, number, one), state[1], drawn)

        shapes = jax.eval_shape(draw, key)
        empty = jax.tree.map(lambda one: jnp.zeros((_MOST_DRAWN, *one.shape), one.dtype), shapes)
        return lax.fori_loop(jnp.int32(0), count, fill, (key, empty))[1]


@pytree
class _Pass:
    """All that one pass depends on."""

    method: SweepMethod
    model: Model
    domain: Domain
    constants: Constants
    point: Point
    turns: Turns
    scale: Array
    variables: Variables = static()
    merging: Merging = static()

    def __call__(self, differentiable: bool = False) -> Swept:
        """Make it in JAX. Evaluating afresh keeps rounding from building up in the cache."""
        method, setting = self.method, self._setting(differentiable)
        paired = method._paired(setting)
        updates = Updates(method, setting, *self.constants[:2], paired, self.point)
        end = method._pass(updates, self.turns)
        return Swept(setting.evaluate(end.x), end.size, jnp.int32(1))

    def by_operation(self, turns: Turns, leap: Leap | None) -> Swept:
        """Make it, and any further passes that `leap` allows, by the operation."""
        method, setting = self.method, self._setting(False)
        options = dict.fromkeys(Rule._fields)
        for owner, kind in ((method.scaling, Newton), (method.step, Armijo)):
            if isinstance(owner, kind):
                options |= {k: scalar(v, self.scale.dtype, k) for k, v in vars(owner).items()}
        layout = Layout.of(setting.partition(), method._paired(setting))
        curvatures, _, form, diagonal = self.constants
        assert form is not None and diagonal is not None
        data = diagonal, curvatures, Rule(**options), self.point
        return sweep(Sweep(form, self.domain, layout, *data, turns, leap, self))

    def _setting(self, differentiable: bool) -> Setting:
        fixed = self.variables, self.merging, self.scale
        return Setting(self.model, self.domain, *fixed, differentiable)


def _laid_out(model: Model, point: Point) -> tuple[Form, Any]:
    """A quadratic model as the operation reads it, and the diagonal of its Hessian."""
    if isinstance(model, QuadraticModel):
        return Form(model.Q, model.q), model.diagonal(point)
    assert isinstance(model, SquaresModel)
    form = Form(model.A, model.q, model.data[0], None, model.ridge, squares=True)
    if not isinstance(model.A, Dense):
        return form, model.diagonal(point)
    transposed, squares = by_column(model.A.array)
    return replace(form, matrix=Dense(model.A.array, transposed)), squares + model.ridge


def _pass_jvp(primals: tuple[_Pass], moves: tuple[_Pass]) -> tuple[Swept, Swept]:
    return along(lambda one: one(differentiable=True), primals[0], moves[0])


_differentiable_pass = with_rule(lambda one: one.by_operation(one.turns, None), _pass_jvp)
"""A pass by the operation. Only if it is differentiated is the sweep in JAX traced instead."""
