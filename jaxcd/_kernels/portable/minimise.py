"""The operation `minimise`, in JAX: check the data, choose a solver by structure, and report."""

import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import eps, finite_part, largest, select
from jaxcd._core.status import Status
from jaxcd._core.tree import replace
from jaxcd._kernels import optimality
from jaxcd._kernels.portable.conjugate import conjugate_search
from jaxcd._kernels.portable.general import Found, is_same, minimise_general
from jaxcd._kernels.portable.model import fits_dense, is_finite
from jaxcd._kernels.portable.separable import minimise_separable, simple_step
from jaxcd._kernels.portable.units import power_of_two
from jaxcd._kernels.task import Answer, Task
from jaxcd._objectives.form import Form
from jaxcd._sets.domain import Domain

_FEW_ENTRIES = 256
"""Beyond this, on a box or a section, products find the face for less than factorisations do."""


def minimise(task: Task) -> Answer:
    """Solve a `Task`. The whole search counts as one step."""
    form, start = task.form.laid_out(), task.start
    domain = _without_idle_rows(task.domain)
    sound = is_finite(task.form) & domain.is_well_formed() & jnp.all(jnp.isfinite(start))
    crossed = domain.has_crossed_limits()
    found = search(task._replace(form=form, domain=domain), sound & ~crossed)

    status = jnp.where(crossed, Status.INFEASIBLE.value, found.status)
    status = jnp.where(sound, status, Status.NONFINITE.value)
    feasible = sound & ~crossed & jnp.all(jnp.isfinite(found.x))
    untouched = _is_as_good(form, domain, found.x, start)
    x = jnp.where(feasible & ~untouched, found.x, start)
    residual = optimality.residual(domain, x, form.gradient(x), found.row)
    solved = status == Status.CONVERGED.value
    met = (task.tol >= 0) & (residual <= task.tol)
    status = jnp.where(solved & (task.tol >= 0) & ~met, Status.STALLED.value, status)
    status = jnp.where(met & (status == Status.MAX_STEPS.value), Status.CONVERGED.value, status)
    moved = feasible & (task.max_steps > 0) & ~(solved & untouched)
    return Answer(
        x=x,
        bound=jnp.where(feasible, found.bound, jnp.nan),
        row=jnp.where(feasible, found.row, jnp.nan),
        value=form.value(x) + domain.penalty(x),
        residual=jnp.where(feasible, residual, jnp.inf),
        status=status,
        steps=moved.astype(jnp.int32),
    )


def search(task: Task, wanted: Array) -> Found:
    """Solve a task with sound data and a form that is laid out, if that is `wanted`."""
    form, domain = task.form, task.domain
    if form.is_diagonal:
        return minimise_separable(task, wanted)
    dense = fits_dense(form, domain)
    if domain.is_polyhedral or domain.size <= _FEW_ENTRIES:
        return minimise_general(task, dense, wanted)
    # Where a factorisation can take over, products get no more work than a few of those would.
    budget = jnp.where(wanted & (task.max_steps > 0), (1 if dense else 10) * domain.size, 0)
    x, row = _searched(form, domain, task.start, budget)
    return minimise_general(task._replace(start=x), dense, wanted, row)


def _searched(form: Form, domain: Domain, start: Array, budget: Array) -> tuple[Array, Array]:
    """A point near the minimiser over boxes and sections, and the multipliers of its rows."""
    diagonal = jnp.abs(form.diagonal())
    metric = jnp.where(diagonal > 0, diagonal, power_of_two(largest(diagonal)))
    x = simple_step(domain.hard(), -metric * start, metric)[0]
    end = conjugate_search(
        form.product, metric, form.gradient(x), domain, x, simple_step, budget, eps(x) ** 0.6
    )
    # The set may be empty, or the search far out on a ray.
    good = (budget > 0) & jnp.all(jnp.isfinite(end.x)) & ~end.flat
    return select(good, (end.x, end.row), (start, jnp.zeros_like(end.row)))


def _is_as_good(form: Form, domain: Domain, x: Array, start: Array) -> Array:
    """Whether `start` is on the face of `x`, and so near that only rounding tells them apart."""
    corners = [domain.lower, domain.upper] + [domain.kink] * (domain.kink is not None)
    same = jnp.all(jnp.stack([jnp.sign(x - c) == jnp.sign(start - c) for c in corners]))
    if form.is_diagonal:
        return same & is_same(x, start)
    d, unit = start - x, 16 * eps(x)
    same &= jnp.all(
        (jnp.abs(d) <= 64 * unit * jnp.abs(x)) & (jnp.abs(form.product(d)) <= unit * form.terms(x))
    )
    return same & jnp.all(jnp.abs(domain.rows(d)) <= 16 * domain.rounding(x)[1])


def _without_idle_rows(domain: Domain) -> Domain:
    """Let each row of zeros hold if it misses by less than the rounding of the other data."""
    if not domain.has_rows:
        return domain
    lo, hi, length = domain.lo, domain.hi, domain.absolute().rows(jnp.ones_like(domain.lower))
    limits = jnp.maximum(jnp.abs(finite_part(lo)), jnp.abs(finite_part(hi)))
    size = largest(jnp.where(length > 0, limits, 0))
    size = jnp.maximum(size, jnp.minimum(largest(length), 1))
    idle = (length == 0) & (jnp.maximum(lo, -hi) <= eps(lo) * jnp.maximum(size, largest(limits)))
    idle &= (lo > 0) | (hi < 0)
    return replace(domain, lo=jnp.where(idle & (lo > -jnp.inf), 0, lo), hi=jnp.where(idle, 0, hi))
