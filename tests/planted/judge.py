"""Compare what jaxcd returned with what was planted."""

import numpy as np

from jaxcd import Status

from .draw import times, transposed

FALSE_SUCCESS = "false success"
WRONG_STATUS = "wrong status"
WRONG_DERIVATIVE = "wrong derivative"
NAN_DERIVATIVE = "NaN derivative"
HONEST_FAILURE = "honest failure"
KINDS = (FALSE_SUCCESS, WRONG_STATUS, WRONG_DERIVATIVE, NAN_DERIVATIVE, HONEST_FAILURE)
HEAVY_DERIVATIVE = "derivative, with heavy rows of least squares"

ROUNDINGS = 128
"""By how many roundings each datum may be off."""


def accuracy(case):
    """The error allowed in a sum, relative to its terms. An opaque objective hides its terms."""
    return max(ROUNDINGS * case.eps, 4 * case.eps ** (2 / 3) * case.is_opaque)


def judge(planted, truth, units, given, weights, results):
    """The problems that break each rule, by kind of fault; those whose derivative was judged."""
    case, (outputs, status, derivative) = planted.case, results
    claimed, solvable = status == Status.CONVERGED, planted.status == Status.CONVERGED
    gave_up = (status == Status.MAX_STEPS) | (status == Status.STALLED)
    if case.objective == "project":  # NaN is the only way to fail that it has
        gave_up = solvable & ~claimed

    with np.errstate(all="ignore"):
        found = outputs / units["outputs"]
        broken = {"not finite": ~np.isfinite(outputs).all(1)}
        broken |= _conditions(planted, units, given["data"], outputs)
        broken |= _distances(planted, truth, found)
        broken = {rule: where & claimed & solvable for rule, where in broken.items()}
        right = claimed & solvable & ~np.any(list(broken.values()), axis=0)
        if derivative.shape[1] > 1:
            derivative = derivative / units["outputs"]
        judged, wrong, missing = _derivatives(planted, truth, weights, found, derivative)
    judged &= right
    heavy = np.any(planted.heavy > 1, axis=1)
    rules = {"derivative": judged & ~heavy, HEAVY_DERIVATIVE: judged & heavy}
    faults = {
        FALSE_SUCCESS: broken | {"there is no minimiser": claimed & ~solvable},
        WRONG_STATUS: {"status": ~claimed & ~gave_up & (status != planted.status)},
        WRONG_DERIVATIVE: {rule: where & wrong for rule, where in rules.items()},
        NAN_DERIVATIVE: {rule: where & missing for rule, where in rules.items()},
        HONEST_FAILURE: {"with a minimiser": gave_up & solvable, "without": gave_up & ~solvable},
    }
    return faults, judged, derivative


def _conditions(planted, units, data, outputs):
    """The optimality conditions on the rounded data, each measured against its own terms."""
    case, n = planted.case, planted.case.size
    data = {name: array.astype(float) for name, array in data.items()}
    x, bound, row = np.split(outputs[:, :-1], [n, 2 * n], axis=1)
    C, F, weight, price = data["C"], data["F"], data["weight"], data["price"]

    def allowed(terms, unit):
        """Terms that should all be zero may hold the square of the rounding.

        A solver cannot tell that of hidden terms, which may hold the rounding itself.
        """
        floor = ROUNDINGS * case.eps * np.max(terms / unit, axis=1, keepdims=True, initial=10)
        return accuracy(case) * (terms + floor * unit) + case.is_opaque * 8 * case.eps * unit

    excess = times(C, x) - data["b"]
    slack = allowed(times(abs(C), abs(x)) + np.nan_to_num(abs(data["b"]), posinf=0), units["b"])
    slack += ~C.any(2) * planted.gap * 2
    above, below = excess > slack, excess < -slack
    rules = {
        "a bound is broken": (x < data["lower"]) | (x > data["upper"]),
        "a row is broken": (above & np.isinf(price)) | (below & case.is_equation),
    }
    if case.objective != "project":
        gradient = times(data["Q"], x) + data["q"] + times(transposed(F), times(F, x) - data["y"])
        terms = times(abs(data["Q"]), abs(x)) + abs(data["q"]) + weight
        terms += times(transposed(abs(F)), times(abs(F), abs(x)) + abs(data["y"]))
        noise = allowed(terms + times(transposed(abs(C)), abs(row)), units["q"])
        least = np.where(x == data["lower"], -np.inf, np.where(x > 0, weight, -weight))
        most = np.where(x == data["upper"], np.inf, np.where(x < 0, -weight, weight))
        unpaid = above & np.isfinite(price) & (row < price * (1 - accuracy(case)))
        misplaced = (row < 0) | (row > price) | (below & (row != 0)) | unpaid
        rules |= {
            "not stationary": abs(gradient + times(transposed(C), row) + bound) > noise,
            "a bound's multiplier": (bound < least - noise) | (bound > most + noise),
            "a row's multiplier": misplaced & ~case.is_equation,
        }
    return {rule: where.any(1) for rule, where in rules.items()}


def _distances(planted, truth, found):
    """x and the value against the planted ones, as closely as the conditioning allows."""
    case, data, n = planted.case, planted.data, planted.case.size
    error, x = abs(found - truth.expected[0]), found[:, :n]
    # The spread is that of the held constraints. Others that are tight can add to it.
    spread = (1 + truth.spread[0][:, :n].max(1)) * np.where(_is_clear(planted, truth), 1, 16)
    far = truth.unique & (error[:, :n].max(1) > accuracy(case) * spread)
    if case.objective == "project":
        return {"x is far from the minimiser": far}

    size = np.clip(abs(x), abs(planted.x) + 1, 1e3)
    fit = times(abs(data["F"]), size) + abs(data["y"])
    residual = abs(times(data["F"], planted.x) - data["y"]) + accuracy(case) * fit
    rows = times(abs(data["C"]), size) + np.nan_to_num(abs(data["b"]), posinf=0)
    prices = abs(planted.multipliers[:, n:]) + np.nan_to_num(data["price"], posinf=1)
    terms = np.sum(size * (times(abs(data["Q"]), size) + abs(data["q"]) + data["weight"] + 1), 1)
    terms += np.sum(residual * fit, 1) + np.sum(prices * rows, 1)
    return {"x is far from the minimiser": far, "value": error[:, -1] > accuracy(case) * terms}


def _is_clear(planted, truth):
    """Whether every tight constraint is held, by a margin that rounding cannot take away."""
    case = planted.case
    doubt = accuracy(case) * truth.spread[0]
    clear = np.all(truth.margin > 2 * doubt[:, case.size : -1], axis=1)
    return truth.unique & clear & (doubt[:, : case.size].max(1) < 0.02)


def differentiable(planted, truth):
    """Which outputs have a derivative, given that x has one."""
    n, y = planted.case.size, planted.multipliers
    doubt = accuracy(planted.case) * truth.spread[0][:, n:-1]
    # A bound's multiplier is returned as two nonnegative parts, which have a kink at zero.
    multipliers = truth.independent[:, None] & (abs(y) >= 2 * doubt)
    multipliers[:, :n] &= (y[:, :n] != 0) | ~_is_pinned(planted)
    outputs = np.hstack([np.ones((len(y), n), bool), multipliers, np.ones((len(y), 1), bool)])
    outputs[:, n:] &= planted.case.objective != "project"
    return outputs


def _is_pinned(planted):
    data = planted.data
    return (data["lower"] == data["upper"]) | ((planted.x == 0) & (data["weight"] > 0))


def expected_derivative(planted, truth, weights, x):
    """The derivative that the case's mode returns, and the error allowed in it at `x`."""
    case, n = planted.case, planted.case.size
    expected = truth.expected[case.order]
    size = abs(expected) + truth.spread[case.order]
    for kind in slice(n), slice(n, -1):
        size[:, kind] = size[:, kind].max(1, keepdims=True)
    allowed = accuracy(case) * size + case.eps**0.5 * (1 + abs(expected))
    if case.order == 2 and case.is_opaque:
        F = planted.data["F"]
        allowed += times(
            truth.skew, abs(times(F, x - planted.x)) + case.eps * times(abs(F), abs(x))
        )
    if "reverse" in case.mode:
        pair = expected * weights, allowed * abs(weights)
        return tuple(np.sum(array, axis=1, keepdims=True) for array in pair)
    return expected, np.where(differentiable(planted, truth), allowed, np.inf)


def _derivatives(planted, truth, weights, answer, found):
    """Which derivatives exist and can be told from rounding; which are wrong; which are NaN."""
    case = planted.case
    expected, allowed = expected_derivative(planted, truth, weights, answer[:, : case.size])
    telling = allowed < 0.1 * (1 + abs(expected))
    judged = _is_clear(planted, truth) & telling[:, 0] & (case.order > 0)
    wrong = np.any(telling & (abs(found - expected) > allowed), axis=1)
    return judged, wrong, np.any(telling & np.isnan(found), axis=1)
