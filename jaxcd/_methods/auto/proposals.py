"""The two ways in which Auto minimises a quadratic model: by the operation, or from products."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, finite_part, largest, when
from jaxcd._kernels import optimality
from jaxcd._kernels.portable.conjugate import conjugate_search
from jaxcd._kernels.step import Step, model_step, nearest, reached, scaled_step, slope, step_within
from jaxcd._methods.base import Setting
from jaxcd._methods.scalings import curvature_floor
from jaxcd._objectives.base import Point, estimate_diagonal
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain

_MOST_SHIFTS = 12


class Request(NamedTuple):
    """What is asked of a step."""

    setting: Setting
    point: Point
    goal: Array  # for each entry of the gradient on the face
    damping: Array  # added to the diagonal of the Hessian
    forcing: Array  # or by what factor that gradient must shrink; 0 asks for the minimiser


class Proposal(NamedTuple):
    """A feasible point `y = x + d`. `finished` is false if the search ran out of means."""

    y: Array
    d: Array
    slope: Array  # g'd with the change of the kinks, clear of the rounding of g across the face
    finished: Array


def dense_expansion(setting: Setting, point: Point) -> Form:
    """The model of a plain function, with its Hessian formed."""
    return Form(finite_part(setting.model.dense_hessian(setting.nudged(point))), point.grad)


def by_operation(request: Request, form: Form) -> Proposal:
    """Minimise the model, with more and more curvature added until that gives a way down."""
    setting, (x, _, g, _) = request.setting, request.point
    domain, tol = setting.domain, jnp.array(-1, x.dtype)

    def proposal(step: Step) -> Proposal:
        fall = slope(domain, x, g, step.d, step.row)
        short = jnp.all(jnp.abs(step.d) <= 16 * eps(x) * jnp.abs(x))
        usable = jnp.all(jnp.isfinite(step.y)) & ((fall < 0) | (short & step.solved))
        return Proposal(jnp.where(usable, step.y, jnp.nan), step.d, fall, usable & step.solved)

    if setting.model.is_quadratic:
        return proposal(model_step(domain, x, form))
    if not domain.is_polyhedral:
        # What is normal to a section's equation says nothing of the distance to the minimiser.
        row = scaled_step(domain, x, g, jnp.ones_like(x)).row if domain.has_rows else domain.lo
        tol = request.forcing * optimality.residual(domain, x, g, row)
        tol = jnp.where(tol > largest(request.goal), tol, -1)

    def attempt(state: tuple[Any, ...]) -> tuple[Any, ...]:
        shift, count, _ = state
        extra = when(count > 0, lambda _: _stiffening(request, form, shift), jnp.zeros_like(x))
        stiff = form.stiffened(request.damping + extra)
        following = jnp.where(count == 0, eps(x) ** 0.75, jnp.maximum(30 * shift, 1e-4))
        return following, count + 1, proposal(model_step(domain, x, stiff, tol))

    zero = jnp.zeros((), x.dtype)
    start = zero, jnp.int32(0), Proposal(x, x, zero, jnp.bool_(False))
    found = lax.while_loop(lambda s: ~s[2].finished & (s[1] < _MOST_SHIFTS), attempt, start)[2]
    return found._replace(y=_on_bounds(domain, form, g, found.y)) if domain.is_polyhedral else found


def _on_bounds(domain: Domain, form: Form, g: Array, y: Array) -> Array:
    """`y`, with an entry on its bound if neither its rows nor its gradient can tell the difference.

    Where the rows already fix an entry, their rounding leaves it beside the bound that it lies on.
    A derivative would then take it for free.
    """
    sizes, unit = domain.absolute(), 4 * eps(y)
    bound = jnp.where(y - domain.lower < domain.upper - y, domain.lower, domain.upper)
    gap, share = jnp.abs(y - bound), sizes.normals(divide(1, sizes.rows(jnp.abs(y))))
    near = (
        (share > 0) & (gap * share <= unit) & (gap * jnp.abs(form.diagonal()) <= unit * jnp.abs(g))
    )
    moved = jnp.where(near, bound, y)
    return jnp.where(domain.contains(moved, 8), moved, y)


def pull(domain: Domain, g: Array) -> Array:
    """The size of the force on each entry. Its square over an energy is a curvature."""
    return jnp.abs(g) if domain.weight is None else jnp.abs(g) + domain.weight


def _stiffening(request: Request, form: Form, shift: Array) -> Array:
    """A share of each entry's curvature. One with none gets enough to double the scale of `x`."""
    x, force = request.point.x, pull(request.setting.domain, request.point.grad)
    own = jnp.abs(form.diagonal())
    energy = jnp.sum(force * (jnp.abs(x) + finite_part(divide(force, own))))
    flat = force * (force / jnp.where(energy > 0, energy, 1))
    return jnp.where(own > 0, shift * own, (1 + shift) * flat)


def by_products(request: Request, balanced: Array | None) -> Proposal:
    """Projected conjugate gradients. If `balanced`, they pay for an estimate of the diagonal."""
    setting, (x, _, g, _) = request.setting, request.point
    domain, hessian = setting.domain, setting.model.hessian(setting.nudged(request.point))
    direction = divide(g, largest(g))
    diagonal = jnp.full_like(g, largest(finite_part(hessian(direction))))
    budget = jnp.int32(min(2 * len(x) + 50, 20_000))
    if balanced is not None:
        diagonal = when(balanced, lambda _: estimate_diagonal(hessian, x), diagonal)
        budget = jnp.where(balanced, budget, 200)
    diagonal = curvature_floor(diagonal + request.damping, g, x, 1.0)

    def product(v: Array) -> Array:
        return finite_part(hessian(v)) + request.damping * v

    def project(room: Domain, q: Array, metric: Array) -> tuple[Array, Array]:
        step = step_within(room, q, metric)
        return jnp.where(step.solved, step.d, jnp.nan), step.row

    limits = budget, request.forcing, request.goal / 2
    end = conjugate_search(product, diagonal, g, domain.around(x), 0 * x, project, *limits)
    y, fall = reached(domain, x, end.x), slope(domain, x, g, end.x, end.row)
    if domain.has_rows:
        # Put the point back on its rows, so that rounding never builds up over the steps.
        y = when(~domain.contains(y, 8), lambda y: nearest(domain.hard(), y).y, y)
    return Proposal(y, end.x, fall, end.finished)
