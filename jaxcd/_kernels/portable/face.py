"""The operation `solve_on_face`, in JAX.

The system is solved by iterative refinement on a slightly softened and damped one, which is always
definite. It counts as solved when each equation holds to its own rounding and the last correction
was small: where there is no solution, the corrections never shrink.

From zero, the multipliers only ever move along `C` times the stiffness, so those of dependent rows
end up the shortest. If such rows contradict each other, the multipliers move on for ever in a
direction that `C'` maps to 0. That direction is the contradiction, and is taken off the change.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import anywhere, divide, eps, finite_part, largest, select, when
from jaxcd._kernels.portable import newton
from jaxcd._kernels.portable.certificates import hides_a_slope, leftover, main_part
from jaxcd._kernels.portable.model import Model, balanced, fits_dense
from jaxcd._kernels.portable.refinement import (
    Pace,
    allowance,
    carried_misfit,
    flushed,
    is_rounding,
    usual_softness,
)
from jaxcd._kernels.portable.section import solve_on_plane
from jaxcd._kernels.portable.separable import each_block
from jaxcd._kernels.portable.units import power_of_two
from jaxcd._kernels.task import FaceSystem
from jaxcd._linalg.blockwise import join
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain

_MOST_ROUNDS = 40


class _State(NamedTuple):
    x: Array
    y: Array
    misfit: Array
    change: Array
    error: Array  # of the entries' equations
    gap: Array  # of the rows'
    pace: Pace
    calm: Array
    solved: Array
    going: Array


def solve_on_face(system: FaceSystem) -> tuple[Array, Array]:
    """`dx` and `drow`, which are both NaN if they could not be found."""
    form, domain, free, active, force, change, shift, softness = system
    shift = jnp.zeros_like(force) if shift is None else jnp.where(free, shift, 0)
    softness = jnp.zeros_like(change) if softness is None else jnp.where(active, softness, 0)
    entries = free, jnp.where(free, force, 0), shift
    rows = active, jnp.where(active, change, 0), softness
    if form.is_diagonal:
        own = form.matrix, *entries
        parts = [each_block(_in_block, domain, span, own, rows) for span in domain.spans()]
        dx, drow = (join(field) for field in zip(*parts, strict=True))
    else:
        dx, drow = _refine(form.laid_out(), domain, entries, rows)
    solved = jnp.all(jnp.isfinite(dx)) & jnp.all(jnp.isfinite(drow))
    return jnp.where(solved, dx, jnp.nan), jnp.where(solved, drow, jnp.nan)


def _in_block(block: Domain, entries: Any, rows: Any) -> tuple[Array, Array]:
    (h, free, force, shift), (active, change, softness) = entries, rows
    if block.is_polyhedral:
        return _refine(Form(h), block, entries[1:], rows)
    h = jnp.where(free, h + shift, 1)
    if not block.has_rows:
        return jnp.where(force == 0, 0, force / h), change
    a = jnp.where(free & active[0], block.matrices[0][0, 0], 0)
    dx, t = solve_on_plane(h, a, force, change[0], softness[0])
    return dx, t[None]


def _refine(form: Form, domain: Domain, entries: Any, rows: Any) -> tuple[Array, Array]:
    (free, force, shift), (active, change, softness) = entries, rows
    model = balanced(form, domain, fits_dense(form, domain), shift, free, softness, active)
    force, change = model.column * force, model.row * change
    size = power_of_two(jnp.maximum(largest(force), largest(change)))
    force, softness, unit = force / size, model.row * softness * model.row, eps(force)
    usual = usual_softness(force)
    pace = Pace.starting(force, usual, usual if domain.has_rows else unit**0.75)
    shares = _shares(model, free)

    def regularised(pace: Pace) -> tuple[Array, Array]:
        stiffness = 1 / jnp.maximum(softness, pace.softness * shares)
        return newton.least_damping(model, pace.damping), stiffness

    solve = newton.solver(model, *regularised(pace))

    def improve(state: _State, number: Array) -> _State:
        damping, stiffness = regularised(state.pace)
        load = -(state.error + model.C.tdot(stiffness * state.gap))
        same = (state.pace.softness == pace.softness) & (state.pace.damping == pace.damping)
        d = solve(damping, stiffness, load, state.going, unchanged=same)
        dy = stiffness * (model.C.dot(d) + state.gap)
        x, y = flushed(state.x + d, state.x, number), flushed(state.y + dy, state.y, number)
        misfit = carried_misfit(model, x, 0, state.misfit, d, number)
        error, terms, _ = model.force(x, -force, misfit, y)
        gap = model.C.dot(x) - softness * y - state.change
        sizes = model.C.abs_dot(jnp.abs(x)) + softness * jnp.abs(y) + jnp.abs(state.change)

        # Without a force, the multipliers may all be noise, and so may every term.
        unforced = (largest(force) == 0) & (largest(terms) <= unit**2 * largest(x))
        stationary = unforced | jnp.all(jnp.abs(error) <= allowance(terms, state.calm))
        held = jnp.abs(gap) <= allowance(sizes, state.calm)
        small = largest(d) <= jnp.maximum(largest(x), unit * largest(y)) / 100
        small |= largest(x) == 0
        still = largest(x) <= unit**2 * largest(y)
        quiet = small & (unforced | is_rounding(error, terms)) & (is_rounding(gap, sizes) | still)
        # Dependent rows pass their rounding to each other, whatever their own terms.
        shared = quiet & (state.calm >= 3) & (softness == 0)
        solved = stationary & small & jnp.all(held | shared)
        after = state.pace.after(d, dy)
        soft_rows, slow = after.lags(state.pace)
        soft_rows &= ~jnp.all(held)
        # Beside a heavy row, the forces balance long before the corrections are small.
        slow &= ~(stationary & small) if len(misfit) else ~stationary
        # Updated, the error holds no new rounding, so the corrections die away.
        carried = state.error + model.C.tdot(dy) + model.product(d)
        carried = jnp.where(
            jnp.abs(carried - error) <= allowance(terms, state.calm) / 2, carried, error
        )
        new = _State(
            x=x,
            y=y,
            misfit=misfit,
            change=state.change,
            error=carried,
            gap=jnp.where(jnp.abs(gap) <= 2 * unit * sizes, 0, gap),
            pace=after.tightened(soft_rows, slow, unit**-0.2, x, y),
            calm=jnp.where(quiet, state.calm + 1, 0),
            solved=solved,
            going=~solved,
        )
        # Rounding, or a concave direction, has left the damped system indefinite.
        damped = state.pace._replace(damping=10 * jnp.maximum(state.pace.damping, 8 * unit))
        new = select(jnp.all(jnp.isfinite(d)), new, state._replace(pace=damped))
        if not domain.has_rows:
            return new

        def reconcile(new: _State) -> _State:
            v = main_part(jnp.where(softness == 0, dy, 0), number)
            clash = jnp.all(leftover(model, v) == 0) & jnp.any((v != 0) & ~held)
            return select(clash, start(state.change + jnp.where(v == 0, 0, dy / stiffness)), new)

        return when(state.going & soft_rows, reconcile, new)

    def start(change: Array) -> _State:
        x, y, misfit = (jnp.zeros_like(v) for v in (force, change, model.weights))
        none = (largest(force) == 0) & (largest(change) == 0)
        finite = jnp.all(jnp.isfinite(force)) & jnp.all(jnp.isfinite(change))
        return _State(
            x, y, misfit, change, -force, -change, pace, jnp.int32(0), none, finite & ~none
        )

    def iterate(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        return select(carry[0].going, improve(*carry), carry[0]), carry[1] + 1

    end, _ = lax.while_loop(
        lambda carry: anywhere(carry[0].going) & (carry[1] < _MOST_ROUNDS),
        iterate,
        (start(change / size), jnp.int32(0)),
    )
    # Rows that only rounding tells apart can take any change, with huge multipliers that cancel.
    strained = (largest(end.y) > unit**-0.5) & jnp.all(leftover(model, end.y) == 0)
    strained &= largest(softness * end.y) == 0
    # Rounding may have led either way along a flat direction.
    hidden = hides_a_slope(model, -jnp.sign(jnp.sum(force * end.x)) * force, end.x)
    size = jnp.where(end.solved & ~strained & ~hidden, size, jnp.nan)
    return end.x * size * model.column, end.y * size * model.row


def _shares(model: Model, free: Array) -> Array:
    """Each row's share of the softness: its squared length in the given units, within reason.

    That weighs dependent rows as if each had unit length. Where the units of the variables differ
    greatly, such weights would stall the iteration, and balanced ones take over.
    """
    lengths = model.domain.mapped(jnp.square).rows(free.astype(model.row.dtype))
    lengths = finite_part(model.row * lengths * model.row)
    return jnp.maximum(divide(lengths, largest(lengths)), eps(lengths) ** 0.25)
