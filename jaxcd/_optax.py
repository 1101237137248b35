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

With `L1` or a price, the projection is the proximal map of `h` times the penalty. Then `n` includes
the penalty's slope, and the optimiser rests at a minimiser of the loss plus the penalty.
"""

from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxcd._core.batching import on_any_mesh
from jaxcd._core.inputs import is_traced
from jaxcd._core.numerics import divide, finite_part
from jaxcd._core.tree import replace
from jaxcd._derivatives.step import differentiable_nearest
from jaxcd._sets.base import Set
from jaxcd._sets.box import clip
from jaxcd._sets.domain import Active, Domain
from jaxcd._sets.product import read_sets

_LAG = 10.0
"""The force follows a change of the gradient in about this many steps."""

_MEMORY = 30.0
"""The sizes of the optimiser's input and output are averaged over about this many steps."""

_OUTLIER = 100.0
"""An input counts for at most this many times its average, unless the output grew as well."""

_HINTS = 3
"""The force, and the sizes of input and output. One more row of hints asks for wide updates."""


class ProjectedState(NamedTuple):
    """The state of `projected`: that of the optimiser inside, and hints.

    `hints` has an array for each constrained leaf, with one more leading axis than the leaf. What
    it holds is private, and zeros are always valid.
    """

    inner_state: Any
    hints: tuple[Array, ...]


def projected(
    optimizer: optax.GradientTransformation, constraint: Any
) -> optax.GradientTransformationExtraArgs:
    """Keep the parameters of an optax optimiser inside a set, and make it rest at solutions.

    `update` needs `params`, and passes extra arguments on. After `optax.apply_updates` the
    parameters meet their bounds exactly and their rows to rounding, even from a start outside the
    set. Put it last in a chain. The updates of a leaf whose set is empty are NaN. The
    penalty of an `L1` or of a priced row is minimised along with the loss.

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
    read_sets(constraint)

    def init(params: chex.ArrayTree) -> ProjectedState:
        if _is_placeholder(params):
            return ProjectedState(inner.init(params), jnp.zeros(0))  # type: ignore[arg-type]
        leaves = jax.tree.leaves(params)
        owners = _constrained(constraint, params)
        hints = tuple(_first_hints(owner, jnp.asarray(leaves[i])) for i, owner in owners.items())
        return ProjectedState(inner.init(params), hints)

    def update(
        updates: chex.ArrayTree, state: Any, params: Any = None, **extra_args: Any
    ) -> tuple[chex.ArrayTree, ProjectedState]:
        if params is None:
            raise ValueError("`params` is needed by projected: call update(grads, state, params).")
        owners = _constrained(constraint, params)
        tree: Any
        leaves, tree = jax.tree.flatten(params)
        if [jnp.shape(h)[1:] for h in state.hints] != [jnp.shape(leaves[i]) for i in owners]:
            raise ValueError("`state` was made for other parameters, or other constrained leaves.")
        hints = dict(zip(owners, state.hints, strict=True))
        grads = tree.flatten_up_to(updates)
        for i, owner in owners.items():
            try:
                chex.assert_shape(grads[i], jnp.shape(leaves[i]))
            except AssertionError as error:
                raise ValueError(f"`updates` must have the shapes of `params`. {error}") from None
            grads[i] = _with_force(owner, leaves[i], grads[i], hints[i])
        updates, inner_state = inner.update(
            tree.unflatten(grads), state.inner_state, params, **extra_args
        )
        moves = tree.flatten_up_to(updates)
        for i, owner in owners.items():
            moves[i], hints[i] = _confine(owner, leaves[i], grads[i], moves[i], hints[i])
        return tree.unflatten(moves), ProjectedState(inner_state, tuple(hints.values()))

    return optax.GradientTransformationExtraArgs(init, update)


def _is_placeholder(params: Any) -> bool:
    """Whether this is the childless node by which optax's tools find copies of the parameters.

    The hints are no such copy. One leaf in their place tells the tools so.
    """
    tree: Any
    leaves, tree = jax.tree.flatten(params)
    return not leaves and not tree.children() and not isinstance(params, dict | list | tuple | None)


def _constrained(constraint: Any, params: Any) -> dict[int, Set]:
    """The set of each leaf that has one, by the leaf's number."""

    def owners(sets: Any, part: Any) -> list[Set | None]:
        if sets is None or isinstance(sets, Set) or isinstance(part, optax.MaskedNode):
            return [sets] * len(jax.tree.leaves(part))
        node: Any
        children, node = jax.tree.flatten(sets, lambda child: child is not sets)
        pairs = zip(children, node.flatten_up_to(part), strict=True)
        return [owner for pair in pairs for owner in owners(*pair)]

    try:
        pairs = zip(owners(constraint, params), jax.tree.leaves(params), strict=True)
    except ValueError as error:
        raise ValueError(
            f"`constraint` must be a set, or a pytree of sets that is a prefix of `params`: {error}"
        ) from None
    return {i: owner for i, (owner, x) in enumerate(pairs) if owner is not None and jnp.size(x)}


def _working(x: Array) -> Any:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        raise TypeError(f"`params`: a constrained leaf must hold real floats, not {x.dtype}.")
    return x.dtype if x.dtype.itemsize >= 4 else jnp.dtype("float32")


def _wider(x: Array) -> Any:
    """The next wider dtype, if there is one."""
    return jnp.dtype("float32") if x.dtype.itemsize < 4 else jax.dtypes.canonicalize_dtype(float)


def _domain(owner: Set, x: Array) -> Domain:
    return Domain.of([owner._blocks(x.shape, _working(x))])


def _first_hints(owner: Set, x: Array) -> Array:
    far = _is_out_of_reach(owner, x)
    wide = not is_traced(far) and bool(far) and _wider(x) != x.dtype
    return jnp.stack([jnp.zeros_like(x, _working(x))] * (_HINTS + wide))


@jax.jit
@on_any_mesh
def _is_out_of_reach(owner: Set, x: Array) -> Array:
    """Whether every update in the dtype of `x` would step over some entry's interval."""
    domain, flat = _domain(owner, x), x.astype(_working(x)).ravel()
    target = clip(flat, domain.lower, domain.upper)
    update = _reaching(flat, target, domain, x.dtype, x.dtype)
    lands = _stored(flat + update.astype(flat.dtype), x.dtype)
    return jnp.any((lands < domain.lower) | (lands > domain.upper))


def _force(domain: Domain, x: Array, hints: Array) -> Array:
    """The force in the hints. Before the first update, it is the slope of the penalty."""
    force = hints[0].astype(x.dtype).ravel()
    if not domain.has_kinks:
        return force
    return jnp.where(jnp.any(hints), force, jax.grad(domain.penalty)(x))


@jax.jit
@partial(on_any_mesh, like=lambda owner, x, grad, hints: grad)
def _with_force(owner: Set, x: Array, grad: Array, hints: Array) -> Array:
    """What the optimiser is given in place of the gradient."""
    domain, dtype = _domain(owner, x), _working(x)
    fixed, equation = domain.lower == domain.upper, domain.lo == domain.hi
    g = jnp.where(fixed, 0, grad.astype(dtype).ravel())
    if domain.groups[0].equations:
        # What is normal to the equations never matters, and would only swamp the moments. An entry
        # that is not finite stays as it is, for a guard inside the optimiser to deal with.
        plane = lax.stop_gradient(domain).cone(Active(fixed, fixed, equation, equation))
        along = differentiable_nearest(plane, finite_part(g), None)
        g = jnp.where(jnp.isfinite(g) & along.solved, along.y, g)
    g += _force(domain, x.astype(dtype).ravel(), hints)
    return g.reshape(x.shape).astype(grad.dtype)


@jax.jit
@partial(on_any_mesh, like=lambda owner, x, grad, move, hints: (x, hints))
def _confine(owner: Set, x: Array, grad: Array, move: Array, hints: Array) -> tuple[Array, Array]:
    """The update that stays in the set, and the next hints."""
    domain, dtype = _domain(owner, x), _working(x)
    n, m, k = domain.groups[0][:3]
    flat, g, u = (v.astype(dtype).ravel() for v in (x, grad, move))
    force = _force(domain, flat, hints)
    taken, given = hints[1:_HINTS].astype(dtype).reshape(2, n, m)
    taken, given, block_length = _measure(taken, given, g.reshape(n, m), u.reshape(n, m))
    length = jnp.repeat(block_length, m)

    # The way back into the set is no force. Taken for one, even the rounding of x would grow
    # without end once the learning rate has decayed.
    start = differentiable_nearest(domain.hard(), flat, None)
    room = _weighed(domain.around(start.y), length, jnp.repeat(block_length, k))
    step = differentiable_nearest(room, u + length * force, None)
    pushed = divide(step.bound + domain.normals(step.row), length, force)
    force = jnp.where(jnp.isfinite(pushed), pushed, force)

    y = jnp.where(step.y >= room.upper, domain.upper, start.y + step.y)
    y = clip(jnp.where(step.y <= room.lower, domain.lower, y), domain.lower, domain.upper)
    y = jnp.where(start.solved & step.solved, y, jnp.nan)
    update = _reaching(flat, y, domain, x.dtype, _wider(x) if len(hints) > _HINTS else x.dtype)
    learned = jnp.stack([v.reshape(x.shape) for v in (force, taken, given)])
    return update.reshape(x.shape), hints.at[:_HINTS].set(learned.astype(hints.dtype))


def _measure(taken: Array, given: Array, g: Array, u: Array) -> tuple[Array, Array, Array]:
    """Average the input `g` and the output `u` in, and find the length `h` of each block.

    An input that the optimiser has rejected or clipped must not stay in the average.
    """

    def mean(v: Array) -> Array:
        return jnp.mean(v, axis=1, keepdims=True)

    g = jnp.where(jnp.isfinite(g), jnp.abs(g), taken)
    u = jnp.where(jnp.isfinite(u), jnp.abs(u), given)
    most = _OUTLIER * mean(taken) * jnp.maximum(divide(mean(u), mean(given)), 1)
    g = jnp.where((most > 0) & (mean(g) > most), most, g)
    taken, given = taken + (g - taken) / _MEMORY, given + (u - given) / _MEMORY
    length = divide(_LAG * mean(given), mean(taken), 1)[:, 0]
    # An input that has died away for thousands of steps can overflow the ratio.
    return taken, given, jnp.minimum(length, float(jnp.finfo(g.dtype).max) ** 0.5)


def _weighed(domain: Domain, entries: Array, rows: Array) -> Domain:
    """The domain with each weight and each finite price multiplied by a length."""
    weight, price = domain.weight, domain.price
    if weight is not None:
        weight = weight * entries
    if price is not None:
        price = jnp.where(jnp.isfinite(price), finite_part(price) * rows, price)
    return replace(domain, weight=weight, price=price)


def _stored(v: Array, dtype: Any) -> Array:
    """`v` rounded to `dtype`. A compiler may skip a plain cast to half precision and back."""
    return v if v.dtype == dtype else lax.optimization_barrier(v.astype(dtype)).astype(v.dtype)


def _reaching(x: Array, y: Array, domain: Domain, dtype: Any, update_dtype: Any) -> Array:
    """`y - x`, rounded so that adding it to `x` and storing the sum in `dtype` crosses no bound."""

    def inward(v: Array, lands: Array) -> Array:
        low, high = lands < domain.lower, lands > domain.upper
        plain = lax.stop_gradient(v)
        beside = jnp.nextafter(plain.astype(dtype), jnp.where(low, jnp.inf, -jnp.inf).astype(dtype))
        return v + jnp.where(low | high, beside.astype(v.dtype) - plain, 0)

    y = _stored(y, dtype)
    y = inward(y, y)
    if update_dtype != dtype:
        return y.astype(update_dtype) - x.astype(update_dtype)
    update = _stored(y - x, dtype)
    return inward(update, _stored(x + update, dtype)).astype(dtype)
