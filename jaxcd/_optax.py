"""Any optax optimiser, kept inside a set.

Projecting after each update is wrong for an optimiser that scales entries unequally: it rests
where the scaled gradient is normal to the set, not the gradient itself. Here the optimiser is
given `g + n`, where `n` estimates the force of the constraints, and with its update `u`

    z = x + h n + u,    x <- project(z),    n <- (z - x) / h.

So `n` is always normal to the set at `x`, and `x + h n` moves by exactly `u`: the optimiser runs
unconstrained on Robinson's normal map. At rest `u` is zero, and under noise it averages to zero.
That holds where `g + n` does, which is the optimality condition. The length `h > 0`, one for each
block, affects only the speed. It follows the ratio of the optimiser's output to its input, so
nothing is read from its state and no unit of `g` is assumed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcd._core.numerics import divide
from jaxcd._derivatives.step import differentiable_step
from jaxcd._sets.base import Set
from jaxcd._sets.box import clip
from jaxcd._sets.domain import Active, Domain
from jaxcd._sets.face import Face
from jaxcd._sets.product import read_sets

_LAG = 10.0
"""The force follows a change of the gradient in about this many steps."""

_MEMORY = 30.0
"""The sizes of the optimiser's input and output are averaged over about this many steps."""


class ProjectedState(NamedTuple):
    """The state of `projected`: that of the optimiser inside, and hints.

    `hints` has an array of shape `(3, *leaf.shape)` for each constrained leaf. What it holds is
    private, and zeros are always valid.
    """

    inner_state: Any
    hints: tuple[Array, ...]


# A pickle names its class, and only the public name is sure to last.
ProjectedState.__module__ = "jaxcd"


def projected(
    optimizer: optax.GradientTransformation, constraint: Any
) -> optax.GradientTransformationExtraArgs:
    """Keep the parameters of an optax optimiser inside a set, and make it rest at solutions.

    `update` needs `params`, and passes extra arguments on. After `optax.apply_updates` the
    parameters meet their bounds exactly and their rows to rounding, even from a start outside the
    set. Put it last in a chain. The updates of a leaf whose set is empty are NaN.

    Args:
        optimizer: A complete optimiser, with its learning rate.
        constraint: A set, `None`, or a pytree of these that is a prefix of the parameters. Leaves
            under `None` get the optimiser's own updates.

    >>> import jax.numpy as jnp, jaxcd, optax
    >>> tx = jaxcd.projected(optax.sgd(0.5), jaxcd.Simplex())
    >>> x = jnp.array([0.5, 0.5])
    >>> updates, state = tx.update(jnp.array([1.0, 0.0]), tx.init(x), x)
    >>> print(optax.apply_updates(x, updates))
    [0.25 0.75]
    """
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"`optimizer` must be an optax optimiser such as optax.adam(1e-3), not {optimizer!r}."
        )
    inner = optax.with_extra_args_support(optimizer)
    sets, prefix = read_sets(constraint)

    def init(params: Any) -> ProjectedState:
        leaves, hints = jax.tree.leaves(params), []
        for i, owner in _constrained(sets, prefix, params).items():
            x = jnp.asarray(leaves[i])
            jax.eval_shape(_domain, owner, x)
            hints.append(jnp.zeros((3, *x.shape), _working(x)))
        return ProjectedState(inner.init(params), tuple(hints))

    def update(
        updates: Any, state: ProjectedState, params: Any = None, **extra_args: Any
    ) -> tuple[Any, ProjectedState]:
        if params is None:
            raise ValueError("`params` is needed by projected: call update(grads, state, params).")
        owners = _constrained(sets, prefix, params)
        tree: Any
        leaves, tree = jax.tree.flatten(params)
        if [jnp.shape(h)[1:] for h in state.hints] != [jnp.shape(leaves[i]) for i in owners]:
            raise ValueError("`state` was made for other parameters, or other constrained leaves.")
        hints = dict(zip(owners, state.hints, strict=True))
        grads = tree.flatten_up_to(updates)
        for i, owner in owners.items():
            grads[i] = _with_force(owner, leaves[i], grads[i], hints[i])
        updates, inner_state = inner.update(
            tree.unflatten(grads), state.inner_state, params, **extra_args
        )
        moves = tree.flatten_up_to(updates)
        for i, owner in owners.items():
            moves[i], hints[i] = _confine(owner, leaves[i], grads[i], moves[i], hints[i])
        return tree.unflatten(moves), ProjectedState(inner_state, tuple(hints.values()))

    return optax.GradientTransformationExtraArgs(init, update)


def _constrained(sets: list[Set | None], prefix: Any, params: Any) -> dict[int, Set]:
    """The set of each leaf that has one, by the leaf's number."""
    try:
        parts = prefix.flatten_up_to(params)
    except ValueError as error:
        raise ValueError(
            f"`constraint` must be a set, or a pytree of sets that is a prefix of `params`: {error}"
        ) from None
    pairs = [(s, x) for s, part in zip(sets, parts, strict=True) for x in jax.tree.leaves(part)]
    return {i: s for i, (s, x) in enumerate(pairs) if s is not None and jnp.size(x)}


def _working(x: Array) -> Any:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        raise TypeError(f"`params`: a constrained leaf must hold real floats, not {x.dtype}.")
    return x.dtype if x.dtype.itemsize >= 4 else jnp.dtype("float32")


def _domain(owner: Set, x: Array) -> Domain:
    return Domain.of([owner._blocks(x.shape, _working(x))])


@jax.jit
def _with_force(owner: Set, x: Array, grad: Array, hints: Array) -> Array:
    """What the optimiser is given in place of the gradient."""
    domain = _domain(owner, x)
    g = grad.astype(_working(x)).ravel()
    # What is normal to the equations never matters, and would only swamp the optimiser's moments.
    fixed, equation = domain.lower == domain.upper, domain.lo == domain.hi
    if domain.groups[0].equations:
        face = Face.of(lax.stop_gradient(domain), Active(fixed, fixed, equation, equation))
        g = face.tangent(g)
    g = jnp.where(fixed, 0, g)
    return (g.reshape(x.shape) + hints[0].astype(g.dtype)).astype(grad.dtype)


@jax.jit
def _confine(owner: Set, x: Array, grad: Array, move: Array, hints: Array) -> tuple[Array, Array]:
    """The update that stays in the set, and the next hints."""
    domain, dtype = _domain(owner, x), _working(x)
    flat, g, u = (v.astype(dtype).ravel() for v in (x, grad, move))
    force, taken, given = hints.astype(dtype).reshape(3, -1)
    taken += (jnp.abs(g) - taken) / _MEMORY
    given += (jnp.abs(u) - given) / _MEMORY
    width = domain.groups[0].m
    output, gradient = (jnp.mean(v.reshape(-1, width), axis=1) for v in (given, taken))
    length = jnp.repeat(divide(_LAG * output, gradient, 1), width)
    # An input that has died away for thousands of steps can overflow the ratio.
    length = jnp.minimum(length, float(jnp.finfo(dtype).max) ** 0.5)

    # The way back into the set is no force. Taken for one, even the rounding of x would grow
    # without end once the learning rate has decayed.
    zero, one = jnp.zeros_like(flat), jnp.ones_like(flat)
    start = differentiable_step(domain, flat, zero, one)
    room = domain.around(start.y)
    step = differentiable_step(room, zero, -(u + length * force), one)
    force = divide(step.bound + domain.normals(step.row), length, force)

    y = jnp.where(step.y >= room.upper, domain.upper, start.y + step.y)
    y = clip(jnp.where(step.y <= room.lower, domain.lower, y), domain.lower, domain.upper)
    y = jnp.where(start.solved & step.solved & domain.is_well_formed(), y, jnp.nan)
    update = _reaching(flat, y, domain, x.dtype).reshape(x.shape)
    return update, jnp.stack([force, taken, given]).reshape(hints.shape).astype(hints.dtype)


def _reaching(x: Array, y: Array, domain: Domain, dtype: Any) -> Array:
    """`y - x` in `dtype`, rounded so that adding it to `x` in `dtype` crosses no bound."""

    def stored(v: Array) -> Array:
        # A compiler may skip a plain cast to half precision and back.
        return v if v.dtype == dtype else lax.optimization_barrier(v.astype(dtype)).astype(v.dtype)

    def inward(v: Array, lands: Array) -> Array:
        low, high = lands < domain.lower, lands > domain.upper
        plain = lax.stop_gradient(v)
        beside = jnp.nextafter(plain.astype(dtype), jnp.where(low, jnp.inf, -jnp.inf).astype(dtype))
        return v + jnp.where(low | high, beside.astype(v.dtype) - plain, 0)

    y = stored(y)
    update = stored(inward(y, y) - x)
    return inward(update, stored(x + update)).astype(dtype)
