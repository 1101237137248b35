"""The linear system of a derivative, as something that JAX can transpose and differentiate again.

It goes through `lax.custom_linear_solve`, so the solver behind it is never differentiated.

For a sum of losses of `A x`, the gradient `A's + q + ridge x` is not safe to differentiate: the
rounding of one heavy row swamps the others. There the slopes `s` are unknowns too, like
multipliers. With `w` the rows' curvatures and `ds = root u`, where `root = sqrt|w|`, the system is

    ridge dx + A' root u + C'drow = force
    root A dx - (root^2 / w) u    = stretch

Eliminating `u` gives the usual one. Refining against these two equations wins back what that loses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.numerics import divide, eps, largest, select, when
from jaxcd._derivatives.linear import FaceSolver
from jaxcd._kernels import FaceSystem
from jaxcd._linalg.matrix import apply, operator

_MOST_PASSES = 8


class Gradient(NamedTuple):
    """A gradient `forces + A' slopes`, or a change in one. Without rows, `slopes` is empty."""

    forces: Array
    slopes: Array


class Response(NamedTuple):
    """The solution of the system, and the change of `grad + C'row` that it makes."""

    x: Array
    row: Array
    slopes: Array
    push: Array


class Sensitivity(NamedTuple):
    """What is minimised: `function(data, x)`.

    With `nudge`, curvature is taken inside the bounds. With `rows`, `data` is a sum of losses.
    """

    function: Callable[[Any, Array], Array]
    solver: FaceSolver
    nudge: bool = False
    rows: bool = False

    def slopes(self, data: Any, x: Array) -> Array:
        return data._slopes(apply(data.A, x)) if self.rows else jnp.zeros(0, x.dtype)

    def gradient(self, data: Any, x: Array, slopes: Array) -> Array:
        """The gradient, given the slopes of the rows."""
        if not self.rows:
            return jax.grad(self.function, 1)(data, x)
        return _spread(data, x, slopes) + data.q + data.ridge * x

    def solve(
        self,
        data: Any,
        x: Array,
        system: FaceSystem,
        change: Gradient,
        error: Array,
        held: Array | None,
        sound: Array,
        unsound: float,
        optional: bool = False,
    ) -> Response:
        """What cancels a `change` of the gradient at `x`, and an `error` in the active rows.

        `change.forces` is taken at fixed slopes. Entries that are not free move by `held`. Unless
        `sound`, any load gives the value `unsound`. If `optional`, no solution gives zeros.
        """
        domain, n, k = system.domain, len(x), len(error)
        if self.nudge:
            x += lax.stop_gradient(domain.nudged_inside(x, masked=True))
        weights = data._hessian(x).weights if self.rows else change.slopes
        weights = jnp.ones_like(change.slopes) if weights is None else weights
        root = lax.stop_gradient(jnp.sqrt(jnp.abs(weights)))
        give = divide(root * root, weights, 1)
        # One vector holds all unknowns: JAX cannot transpose a solve with a partly constant input.
        unknown = jnp.concatenate([system.free, system.active, root > 0])

        def response(v: Array) -> Array:
            dx, drow, u = jnp.split(v, [n, n + k])
            if self.rows:
                bend, u = (
                    data.ridge * dx + _spread(data, x, root * u),
                    root * apply(data.A, dx) - give * u,
                )
            else:
                bend = jax.jvp(lambda x: self.gradient(data, x, u), (x,), (dx,))[1]
            return jnp.concatenate([bend + domain.normals(drow), domain.rows(dx), u])

        def product(v: Array) -> Array:
            kept = jnp.where(unknown, v, 0)
            result = response(kept)
            if system.shift is not None and system.softness is not None:
                result += jnp.concatenate([system.shift, -system.softness, 0 * root]) * kept
            return jnp.where(unknown, result, v)

        frozen = lax.stop_gradient((data, x, system, root, give))

        def solve(product: Callable[[Array], Array], rhs: Array) -> Array:
            load = jnp.where(unknown & sound, rhs, 0)
            if self.rows:
                found = self._refined(*frozen, product, load, optional=optional)
            else:
                found = self._once(*frozen, load)
            found = jnp.where(jnp.any(jnp.isnan(found)), 0, found) if optional else found
            failure = jnp.where(jnp.any(rhs != 0), jnp.full_like(rhs, unsound), 0)
            return jnp.where(sound, jnp.where(unknown, found, rhs), failure)

        # A row without curvature has no unknown. The change of its slope is simply a force.
        straight = jnp.where(root > 0, 0, change.slopes)
        direct = _spread(data, x, straight) if self.rows else 0
        rhs = -jnp.concatenate(
            [change.forces + direct, error, divide(root, weights) * change.slopes]
        )
        moved = jnp.zeros_like(rhs)
        if held is not None:
            moved = jnp.pad(jnp.where(system.free, 0, held), (0, len(rhs) - n))
            rhs -= response(moved)
        found = lax.custom_linear_solve(product, jnp.where(unknown, rhs, 0), solve, symmetric=True)
        found = jnp.where(unknown, found, moved)
        dx, drow, u = jnp.split(found, [n, n + k])
        return Response(dx, drow, root * u + straight, response(found)[:n] + direct)

    def _once(
        self, data: Any, x: Array, system: FaceSystem, root: Array, give: Array, load: Array
    ) -> Array:
        force, change, stretch = jnp.split(load, [len(x), len(load) - len(root)])
        if self.rows:
            force += jnp.where(system.free, _spread(data, x, root * stretch / give), 0)
        dx, drow = self.solver(data, x, system._replace(force=force, change=change))
        u = (root * apply(data.A, dx) - stretch) / give if self.rows else stretch
        return jnp.concatenate([dx, drow, u])

    def _refined(self, *arguments: Any, optional: bool) -> Array:
        """Solve again for what is left, until the forces balance to their own rounding."""
        data, x, system, root, give, product, load = arguments
        n, k = len(x), len(system.active)

        def steadied(shift: Array) -> Array:
            return shift + eps(x) ** 0.5 * operator(data.A).square_tdot(root * root)

        def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            found, left, shift, count, _, _ = state
            more = self._once(data, x, system._replace(shift=shift), root, give, left)
            # What is left may lie along heavy rows alone, or outside the range of a singular
            # Hessian. A shift, for one pass, keeps the solver to the directions that can take it.
            lost = jnp.any(jnp.isnan(more)) & (optional | (count > 0))
            found = select(lost, found, found + more)
            left, shift = load - product(found), when(lost, steadied, given)
            dx, drow, u = jnp.split(found, [n, n + k])
            # Where the rows fit exactly, `u` holds nothing but their rounding.
            fit = root * operator(data.A).abs_dot(jnp.abs(dx))
            sizes = root * (jnp.abs(u) + eps(x) * fit)
            terms = jnp.abs(load[:n]) + force_terms(data, system, dx, drow, sizes)
            going = jnp.any(jnp.abs(left[:n]) > eps(x) ** 0.75 * terms) & (count + 1 < _MOST_PASSES)
            wrong = largest(left[:n]) > eps(x) ** 0.25 * largest(terms)
            # Alone in the next load, rounding would have to be met to its own rounding. That of
            # dependent rows cannot be.
            rows = 64 * system.domain.absolute().rows(jnp.abs(dx))
            noise = eps(x) * jnp.concatenate([terms, rows, 0 * u])
            left = jnp.where(jnp.abs(left) <= noise, 0, left)
            return found, left, shift, count + 1, wrong, going

        given, yes = jnp.zeros_like(x) if system.shift is None else system.shift, jnp.bool_(True)
        start: tuple[Array, ...] = jnp.zeros_like(load), load, given, jnp.int32(0), yes, yes
        found, *_, wrong, _ = lax.while_loop(lambda state: state[-1], improve, start)
        return jnp.where(wrong, jnp.nan, found)


def force_terms(data: Any, system: FaceSystem, x: Array, row: Array, slopes: Array) -> Array:
    """The sizes of the terms of `ridge x + A' slopes + C'row`."""
    terms = jnp.abs(data.ridge * x) + operator(data.A).abs_tdot(jnp.abs(slopes))
    return terms + system.domain.absolute().normals(jnp.abs(row))


def _spread(data: Any, x: Array, slopes: Array) -> Array:
    """`A' slopes`."""
    return jax.vjp(lambda x: apply(data.A, x), x)[1](slopes)[0]
