"""Prove the planted answers, and derive how they move with the data.

Call the entries and the rows together the constraints, `G = [I; C]`. One is held if its multiplier
lies strictly inside its interval. With `r` the residual of the squares, `z = (x, r, multipliers)`
solves the linear system `K z = right`:

    Q x + F'r + G'multipliers = -q
    F x - r                   = y
    G x                       = limit    where held
    multiplier                = slope    elsewhere: 0, a weight or a price

Along `data + t direction` both `K` and `right` are linear in `t`. So `K z' = right' - K' z` and
`K z'' = -2 K' z'`. The inverse of `K` is found in integers, and rounded once.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxcd import Status

from .draw import intervals, times, transposed

LARGEST_EXACT = 40
"""A larger system is inverted in float64."""


class Truth(NamedTuple):
    """`expected[order]` holds x, the multipliers and the value, or their derivatives in `t`.

    `spread[order]` bounds how far those move when every datum changes by its own size. The loss of
    an opaque objective has a third derivative of `6 e` where a prediction is off by `e`. That moves
    the second derivatives by at most `skew |e|`.
    """

    direction: dict
    expected: list
    spread: list
    skew: np.ndarray
    unique: np.ndarray  # x is
    independent: np.ndarray  # the held constraints are, so the multipliers are unique too
    margin: np.ndarray  # from each multiplier to the end of its interval; infinite if it is fixed


def prove(planted):
    """Check each minimiser, certificate of emptiness and ray. All of the arithmetic is exact."""
    case, data, x, ray = planted.case, planted.data, planted.x, planted.ray
    n, hard = case.size, np.isinf(data["price"])
    Ct, excess = transposed(data["C"]), times(data["C"], x) - data["b"]
    least, most = intervals(case, data, x)
    feasible = np.all((data["lower"] <= x) & (x <= data["upper"]), 1)
    feasible &= np.all(np.where(case.is_equation, excess == 0, (excess <= 0) | ~hard), 1)

    y = planted.multipliers
    with np.errstate(invalid="ignore"):
        gradient = times(data["Q"], x) + data["q"]
        gradient += times(transposed(data["F"]), times(data["F"], x) - data["y"])
        optimal = np.all(gradient + y[:, :n] + times(Ct, y[:, n:]) == 0, 1)
    optimal &= feasible & np.all((least <= y) & (y <= most), 1)

    y = planted.certificate
    empty = feasible & np.all(y[:, :n] + times(Ct, y[:, n:]) == 0, 1)
    empty &= np.all(((y <= 0) | (most == np.inf)) & ((y >= 0) | (least == -np.inf)), 1)
    empty &= np.sum(y[:, n:] * planted.gap, 1) > 0
    empty |= np.any(data["lower"] > data["upper"], 1) | np.any(case.is_total & (data["b"] < 0), 1)

    along = times(data["C"], ray)
    falls = feasible & (np.sum(data["q"] * ray + data["weight"] * abs(ray), 1) < 0)
    falls &= ~times(data["Q"], ray).any(1) & ~times(data["F"], ray).any(1)
    falls &= np.all(np.where(case.is_equation, along == 0, along <= 0), 1)
    falls &= np.all(np.isinf(np.where(ray > 0, data["upper"], data["lower"])) | (ray == 0), 1)

    is_empty, is_unbounded = planted.status == Status.INFEASIBLE, planted.status == Status.UNBOUNDED
    assert np.select([is_empty, is_unbounded], [empty, falls], optimal).all()


def invert(K):
    """A generalised inverse of each integer matrix, and which columns depend on earlier ones."""
    if K.shape[1] > LARGEST_EXACT:
        inverses, dependent = zip(*map(_invert_rounded, K), strict=True)
        return np.array(inverses), np.array(dependent)
    inverse, dependent, overflowed = _eliminate(K.astype(np.int64))
    if overflowed.any():
        unlimited = K[overflowed].astype(np.int64).astype(object)
        inverse[overflowed], dependent[overflowed], _ = _eliminate(unlimited)
    return inverse, dependent


def _eliminate(K):
    """Gauss-Jordan elimination without fractions, after Bareiss: every division is exact."""
    count, size, _ = K.shape
    each = np.arange(count)
    table = np.concatenate([K, np.broadcast_to(np.eye(size, dtype=int), K.shape)], axis=2)
    previous, overflowed = np.ones(count, K.dtype), np.zeros(count, bool)
    unused, dependent = np.ones((count, size), bool), np.zeros((count, size), bool)
    pivots = np.zeros((count, size), int)
    for column in range(size):
        rest = table[:, :, column:]
        if K.dtype != object:
            overflowed |= abs(rest).max((1, 2)) >= 2**31
        candidates = unused & (rest[:, :, 0] != 0) & ~overflowed[:, None]
        found, row = candidates.any(1), candidates.argmax(1)
        kept = rest[each, row]
        pivot = np.where(found, kept[:, 0], previous)
        factors = rest[:, :, :1] * found[:, None, None]
        rest[:] = (rest * pivot[:, None, None] - factors * kept[:, None]) // previous[:, None, None]
        rest[each, row] = kept
        unused[each, row] &= ~found
        previous, pivots[:, column], dependent[:, column] = pivot, row, ~found
    inverse = (table[each[:, None], pivots, size:] / previous[:, None, None]).astype(float)
    return inverse * ~dependent[..., None], dependent, overflowed


def _invert_rounded(K):
    """The inverse in float64. A matrix that is nearly singular counts as wholly dependent."""
    rows = 1 / np.maximum(abs(K).max(1), 1)
    columns = 1 / np.maximum(abs(K * rows[:, None]).max(0), 1e-300)
    factors, pivots, singular = scipy.linalg.lapack.dgetrf(K * rows[:, None] * columns)
    if not singular:
        inverse, _ = scipy.linalg.lapack.dgetri(factors, pivots, lwork=64 * len(K))
        if abs(inverse).max() < 1e7:
            return columns[:, None] * inverse * rows, np.zeros(len(K), bool)
    return np.zeros_like(K), np.ones(len(K), bool)


def derive(planted, dice):
    """Draw a direction in the data, and find the derivatives of the answer along it."""
    case, data, x, y = planted.case, planted.data, planted.x, planted.multipliers
    n, m = case.size, data["y"].shape[1]
    least, most = intervals(case, data, x)
    margin = np.where(least == most, np.inf, np.minimum(y - least, most - y))
    held = (least < y) & (y < most)
    residual = times(data["F"], x) - data["y"]
    z = np.hstack([x, residual, np.where(np.isfinite(y), y, 0)])

    K, right = _system(planted, held, data, constant=1)
    inverse, dependent = invert(K)
    unique, independent = ~dependent[:, :n].any(1), ~dependent.any(1)
    direction = _direction(planted, dice, independent[:, None])
    dK, dright = _system(planted, held, direction, constant=0)

    zs = [z, times(inverse, dright - times(dK, z))]
    zs.append(-2 * times(inverse, times(dK, zs[1])))
    spreads, load = [], abs(right)
    for order, dz in enumerate(zs):
        spreads.append(times(abs(inverse), times(abs(K), abs(dz)) + load))
        load = (order + 1) * times(abs(dK), abs(dz) + spreads[-1]) + (order == 0) * abs(dright)

    def values(absolute):
        sized = [abs(dz) + spread for dz, spread in zip(zs, spreads, strict=True)]
        return _values(planted, held, direction, sized if absolute else zs, absolute)

    def outputs(vectors, values):
        pairs = zip(vectors, values, strict=True)
        return [np.hstack([v[:, :n], v[:, n + m :], value[:, None]]) for v, value in pairs]

    expected, spread = outputs(zs, values(False)), outputs(spreads, values(True))
    speed = times(data["F"], zs[1][:, :n]) + times(direction["F"], x)
    skew = 6 * abs(inverse[:, :, n : n + m]) * speed[:, None] ** 2 * case.is_opaque
    skew = np.concatenate([skew[:, :n], skew[:, n + m :], 0 * skew[:, :1]], axis=1)
    return Truth(direction, expected, spread, skew, unique, independent, margin)


def _constraints(planted, held, data, constant):
    """`G`, the limits and the slopes. These are linear in `data`, but for the `constant` terms."""
    case, at, x, y = planted.case, planted.data, planted.x, planted.multipliers
    n = case.size
    identity = np.broadcast_to(constant * np.eye(n), (len(x), n, n))
    bound = np.where(x == at["lower"], data["lower"], np.where(x == at["upper"], data["upper"], 0))
    limit = np.hstack([bound * held[:, :n], np.where(np.isfinite(at["b"]), data["b"], 0)])
    price = np.where((y[:, n:] == at["price"]) & np.isfinite(at["price"]), data["price"], 0)
    slope = np.hstack([np.sign(y[:, :n]) * data["weight"], price])
    return np.concatenate([identity, data["C"]], axis=1), limit, slope * ~held


def _system(planted, held, data, constant):
    G, limit, slope = _constraints(planted, held, data, constant)
    (count, m, n), c = data["F"].shape, G.shape[1]
    K = np.zeros((count, n + m + c, n + m + c))
    K[:, :n] = np.concatenate([data["Q"], transposed(data["F"]), transposed(G)], axis=2)
    K[:, n:, :n] = np.concatenate([data["F"], G * held[..., None]], axis=1)
    rest = np.arange(n, n + m + c)
    K[:, rest, rest] = constant * np.hstack([-np.ones((count, m)), ~held])
    return K, np.hstack([-data["q"], data["y"], np.where(held, limit, slope)])


def _values(planted, held, direction, zs, absolute):
    """The value and, by the envelope theorem, its derivatives; or the sizes of their terms."""
    data, n, m = planted.data, planted.case.size, planted.data["y"].shape[1]
    size = abs if absolute else np.positive

    def dot(u, v):
        return np.sum(size(u) * size(v), axis=1)

    def affine(matrix, vector, offset=0.0):
        return times(size(matrix), size(vector)) + size(-offset)

    (x, r, y), (dx, dr, dy) = (np.split(z, [n, n + m], axis=1) for z in zs[:2])
    G, limit, _ = _constraints(planted, held, data, 1)
    dG, dlimit, dslope = _constraints(planted, held, direction, 0)
    dQ, dq, dF = direction["Q"], direction["q"], direction["F"]
    excess, dexcess = affine(G, x, limit), affine(dG, x, dlimit)
    moved = affine(dF, x, direction["y"])

    value = dot(x, affine(data["Q"] / 2, x, -data["q"])) + dot(r, r) / 2
    value += dot(data["weight"], abs(x)) + dot(y[:, n:] * ~held[:, n:], excess[:, n:])
    first = dot(x, affine(dQ / 2, x, -dq)) + dot(r, moved) + dot(y, dexcess) + dot(dslope, excess)
    second = dot(dx, affine(dQ, x, -dq)) + dot(dr, moved) + dot(r, affine(dF, dx))
    second += dot(dy, dexcess) + dot(y, affine(dG, dx)) + dot(dslope, affine(G, dx) + dexcess)

    # An entry that is held away from its kink pays for its weight as it moves.
    weight, dweight = (np.sign(planted.x) * held[:, :n] * d["weight"] for d in (data, direction))
    first += dot(dweight, x) + dot(weight, dlimit[:, :n])
    second += 2 * dot(dweight, dlimit[:, :n])
    return value, first, second


def _direction(planted, dice, independent):
    """Small integers in one datum, or in many. Dependent rows only move so that they still meet."""
    case, data, x = planted.case, planted.data, planted.x
    n = case.size
    alone = dice.choice([*data, *["many"] * 6, "q", "b", "b"])
    direction = {}
    for name, array in data.items():
        moves = (alone == name) | ((alone == "many") & dice.chance(0.7))
        steps = dice.integers(-2, 2, *array.shape[1:]) * np.isfinite(array)
        if array.ndim == 3:
            steps *= array.any(0) & (not dice.shared)
        direction[name] = (steps.T * moves).T
    direction["Q"] = np.triu(direction["Q"]) + transposed(np.triu(direction["Q"], 1))
    direction["Q"] *= case.objective != "project"
    direction["F"] *= planted.heavy[..., None]
    direction["y"] *= planted.heavy
    direction["C"] *= ~case.is_total[:, None] & independent[..., None]
    direction["weight"] *= data["weight"] > 0
    direction["price"] *= data["price"] > 0

    movable = ~case.in_simplex & ((x != 0) | (data["weight"] == 0))
    shift = dice.integers(-2, 2, n) * movable * direction["b"].any(1, keepdims=True)
    together = np.where(independent, direction["lower"], shift)
    apart = independent & (data["lower"] < data["upper"])
    for name in ("lower", "upper"):
        moved = np.where(apart, direction[name], together)
        direction[name] = moved * movable * np.isfinite(data[name])
    consistent = times(data["C"], shift) * np.isfinite(data["b"])
    direction["b"] = np.where(independent, direction["b"], consistent)
    return direction
