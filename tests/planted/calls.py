"""Pose planted problems to jaxcd, in other units and through its public names alone."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxcd
from jaxcd import Status

from .layouts import GROUP

MATRICES = ("Q", "F", "C")


def draw_units(planted, dice):
    """The factor by which each datum, and each output, is multiplied.

    A power of ten rounds the data, and the planted answer is then that of a problem one rounding
    away. That could fill an empty set or bend a ray, so those take powers of eight.
    """
    case, n, k = planted.case, planted.case.size, planted.case.rows
    reach = 3 if case.eps > 1e-10 else 6
    scaled = dice.chance(0.5, 1, tied=True) & ~planted.unscaled[:, None]

    def powers(count):
        one = dice.chance(1 / max(count, 1), count, tied=True)
        few = dice.integers(-2 * reach, 2 * reach, count, tied=True) * one
        many = dice.integers(-reach, reach, count, tied=True)
        return scaled * np.choose(dice.choice(range(3), 1, tied=True), [0 * few, few, many])

    entry, row = powers(n), powers(k)
    height = scaled * dice.integers(-2, 2, 1, tied=True) * dice.chance(0.3, 1, tied=True)
    if case.objective == "project":
        entry, height = np.repeat(entry[:, :1], n, axis=1), entry[:, :1]
    for part, entries, rows in case.blocks:
        if part.kind == "simplex":
            entry[:, entries] = row[:, rows] = entry[:, entries[:1]]
    exponents = {
        "Q": 2 * height[..., None] - entry[:, None] - entry[..., None],
        "q": 2 * height - entry,
        "F": (height - entry)[:, None],
        "y": height,
        "C": row[..., None] - entry[:, None],
        "b": row,
        "lower": entry,
        "upper": entry,
        "weight": 2 * height - entry,
        "price": 2 * height - row,
        "outputs": np.hstack([entry, 2 * height - entry, 2 * height - row, 2 * height]),
    }
    base = np.where((planted.status == Status.CONVERGED) & dice.chance(0.7, tied=True), 10.0, 8.0)
    return {name: (base**exponent.T).T for name, exponent in exponents.items()}


def inputs(planted, units, direction, weights):
    """All that a call needs, as rounded to the dtype."""
    data = planted.data | {"b": planted.data["b"] - planted.gap}
    given = {
        "data": {name: array * units[name] for name, array in data.items()},
        "direction": {name: array * units[name] for name, array in direction.items()},
        "start": planted.start * units["lower"],
        "centre": (planted.data["F"] @ planted.x[..., None])[..., 0] * units["y"],
        "unit": units["y"][:, 0],
        "weights": weights / units["outputs"],
    }
    return jax.tree.map(lambda array: array.astype(planted.case.dtype), given)


def _matrix(dense, pattern, sparse):
    if not sparse:
        return dense
    return BCOO((dense[np.nonzero(pattern)], np.argwhere(pattern)), shape=pattern.shape)


def _set(part, entries, rows, data, pattern):
    shape = (part.count,) * (part.count > 1)
    lower, upper, weight = (
        data[name][entries].reshape(*shape, part.width) for name in ("lower", "upper", "weight")
    )
    if part.kind == "box":
        return jaxcd.Box(lower, upper)
    if part.kind == "l1":
        return jaxcd.L1(weight, lower, upper)
    b, price = (data[name][rows].reshape(*shape, part.height) for name in ("b", "price"))
    if part.kind == "simplex":
        return jaxcd.Simplex(b[..., 0], mask=upper > 0)
    C = data["C"][rows, entries]
    if shape:
        each = np.arange(part.count)
        C = C.reshape(part.count, part.height, part.count, part.width)[each, :, each]
    if part.kind == "section":
        return jaxcd.BoxSection(C[..., 0, :], b[..., 0], lower, upper)
    given = {"price": price[..., : part.inequalities]} if part.priced else {}
    for suffix, own in ("", slice(part.inequalities)), ("_eq", slice(part.inequalities, None)):
        if b[..., own].size:
            given["A" + suffix] = _matrix(C[..., own, :], pattern[rows, entries][own], part.sparse)
            given["b" + suffix] = b[..., own]
    return jaxcd.Polyhedron(**given, lower=lower, upper=upper)


def _loss(z, y, centre, unit):
    """A square, plus a quartic whose first three derivatives vanish at the planted answer."""
    return (z - y) ** 2 / 2 + ((z - centre) * ((z - centre) / unit)) ** 2 / 4


def _objective(case, data, given, patterns):
    sparse, q, ridge = case.objective.startswith("sparse"), data["q"], jnp.diagonal(data["Q"])
    if not case.has_squares:
        return jaxcd.Quadratic(_matrix(data["Q"], patterns["Q"], sparse), q)
    F, columns = _matrix(data["F"], patterns["F"], sparse), (data["y"], given["centre"])
    if case.objective == "linear-model":
        return jaxcd.LinearModel(F, _loss, (*columns, given["unit"]), q, ridge)
    if case.objective != "function":
        return jaxcd.LeastSquares(F, data["y"], q, ridge)

    def function(arrays):
        x = _flat(arrays)
        return jnp.sum(_loss(F @ x, *columns, given["unit"])) + x @ (q + ridge * x / 2)

    return function


def _flat(arrays):
    return jnp.concatenate([array.ravel() for array in arrays])


def answer(case, patterns, given, data):
    """x, the multipliers and the value in one vector, and the status."""
    sets, shapes, entry, row = [], [], 0, 0
    for part in case.parts:
        entries = slice(entry, entry := entry + part.count * part.width)
        rows = slice(row, row := row + part.count * part.height)
        sets.append(_set(part, entries, rows, data, patterns["C"]))
        shapes.append((entries, (part.count,) * (part.count > 1) + (part.width,)))

    def split(x):
        return tuple(x[entries].reshape(shape) for entries, shape in shapes)

    if case.objective == "project":
        x = _flat(jaxcd.project(tuple(sets), split(-data["q"])))
        status = jnp.where(jnp.isnan(x).all(), Status.INFEASIBLE.value, Status.CONVERGED.value)
        return jnp.pad(x, (0, case.size + case.rows + 1)), status
    sol = jaxcd.solve(_objective(case, data, given, patterns), split(given["start"]), tuple(sets))
    outputs = [*sol.x, *(own.upper - own.lower for own in sol.multipliers)]
    for part, own in zip(case.parts, sol.multipliers, strict=True):
        kinds = [y.reshape(part.count, -1) for y in (own.inequality, own.equality) if y is not None]
        outputs += [jnp.hstack(kinds)] if kinds else []
    return _flat([*outputs, sol.value]), sol.status


def _differentiated(case, patterns, given):
    """The answer, and its derivative along the direction. Reverse mode weighs the outputs first."""
    modes = case.mode.split("-") if case.order else []
    fixed = MATRICES if case.call == "shared" else ()

    def along(t):
        data = {
            name: array if name in fixed or not modes else array + t * given["direction"][name]
            for name, array in given["data"].items()
        }
        outputs, status = answer(case, patterns, given, data)
        weighed = jnp.sum(jnp.where(given["weights"] == 0, 0, outputs) * given["weights"])
        return weighed if "reverse" in modes else outputs, (outputs, status)

    def forward(function):
        return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),), has_aux=True)[1:]

    for mode in reversed(modes):
        along = forward(along) if mode == "forward" else jax.grad(along, has_aux=True)
    derivative, (outputs, status) = along(jnp.zeros((), case.dtype))
    return outputs, status, jnp.atleast_1d(derivative)


def call(case, patterns, given):
    """The outputs, the status and the derivative of each problem."""
    one = partial(_differentiated, case, patterns)
    if case.call == "vmap":
        results = jax.jit(jax.vmap(one))(given)
    elif case.call == "single":
        results = jax.jit(partial(jax.lax.map, one))(given)
    elif case.call == "eager":
        members = range(len(given["start"]))
        each = [one(jax.tree.map(lambda a, i=i: jnp.asarray(a[i]), given)) for i in members]
        results = map(np.stack, zip(*each, strict=True))
    else:

        def group(given):
            shared = {name: given["data"][name][0] for name in MATRICES}
            return jax.vmap(lambda own: one(own | {"data": own["data"] | shared}))(given)

        groups = jax.tree.map(lambda a: a.reshape(len(a) // GROUP, GROUP, *a.shape[1:]), given)
        results = jax.jit(partial(jax.lax.map, group))(groups)
        results = (array.reshape(-1, *array.shape[2:]) for array in results)
    return tuple(np.asarray(array, float) for array in results)
