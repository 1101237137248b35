"""Plant problems in small integers, a batch at a time. Every problem has the form

    minimise    x'Qx / 2 + q'x + |F x - y|^2 / 2 + weight'|x| + price'max(C x - b, 0)
    subject to  lower <= x <= upper,  and C x <= b or C x = b on the rows of infinite price.

The answer and its multipliers are drawn first, then the limits around them, and last the `q` or `y`
that makes them optimal. Integers are held in float64, where their sums and products are exact.
"""

from dataclasses import dataclass

import numpy as np

from jaxcd import Status

from .layouts import GROUP, Case


@dataclass
class Planted:
    """A batch of problems. Every array has the batch as its first axis."""

    case: Case
    data: dict  # Q, q, F, y, C, b, lower, upper, weight and price
    status: np.ndarray
    x: np.ndarray  # a minimiser, or the foot of the ray, or a point that only `gap` cuts off
    multipliers: np.ndarray  # of the entries and then of the rows, positive at an upper limit
    start: np.ndarray
    gap: np.ndarray  # taken off `b`: a rounding, or the margin by which the set is empty
    certificate: np.ndarray  # multipliers that prove a set empty
    ray: np.ndarray
    heavy: np.ndarray  # the factor in each row of F
    unscaled: np.ndarray  # whether the answer depends on the data being of size 1


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def transposed(matrix):
    return np.swapaxes(matrix, -1, -2)


def intervals(case, data, x):
    """The least and the greatest multiplier that each entry, then each row, may have at `x`."""
    weight, price, excess = data["weight"], data["price"], times(data["C"], x) - data["b"]
    least = np.where(x == data["lower"], -np.inf, np.where(x > 0, weight, -weight))
    most = np.where(x == data["upper"], np.inf, np.where(x < 0, -weight, weight))
    row_least = np.where(case.is_equation, -np.inf, np.where(excess > 0, price, 0))
    row_most = np.where(case.is_equation, np.inf, np.where(excess < 0, 0, price))
    return np.hstack([least, row_least]), np.hstack([most, row_most])


class Dice:
    """Random arrays for a batch. A `tied` array is the same within each group of a shared call."""

    def __init__(self, case, count, rng):
        self.count, self.rng, self.shared = count, rng, case.call == "shared"

    def tie(self, array):
        return np.repeat(array[::GROUP], GROUP, axis=0) if self.shared else array

    def integers(self, low, high, *shape, tied=False):
        values = self.rng.integers(low, high + 1, (self.count, *shape)).astype(float)
        return self.tie(values) if tied else values

    def chance(self, probability, *shape, tied=False):
        values = self.rng.random((self.count, *shape)) < probability
        return self.tie(values) if tied else values

    def choice(self, options, *shape, tied=False):
        index = self.integers(0, len(options) - 1, *shape, tied=tied).astype(int)
        return np.asarray(options)[index]

    def one_of(self, allowed, tied=False):
        """A mask with one of the `allowed` places set."""
        return self.choice(np.flatnonzero(allowed), 1, tied=tied) == np.arange(len(allowed))

    def pattern(self, rows, columns):
        """Some three places in each row, near the diagonal. All members have the same."""
        centres = np.arange(rows)[:, None] * columns // max(rows, 1)
        places = (centres + self.rng.integers(-4, 5, (rows, 4)) * [0, 1, 1, 3]) % columns
        mask = np.zeros((rows, columns), bool)
        np.put_along_axis(mask, places, True, axis=1)
        return mask


def draw(case, count, rng):
    """`count` problems of a case: most have a minimiser, some are empty and some unbounded."""
    dice = Dice(case, count, rng)
    status = dice.choice([Status.CONVERGED] * 10 + [Status.INFEASIBLE, Status.UNBOUNDED])
    if case.objective == "project" or case.in_simplex.all():
        status[status == Status.UNBOUNDED] = Status.CONVERGED
    if dice.shared:
        status[:] = Status.CONVERGED
    solvable = (status == Status.CONVERGED)[:, None]
    degenerate = dice.chance(0.35, 1, tied=True)

    ray, pivot = _ray(case, dice, status == Status.UNBOUNDED)
    x, data = _entries(case, dice, ray, case.anchors.any(0) & ~degenerate)
    data |= _rows(case, dice, x, degenerate, ray, pivot)
    gap, certificate, unscaled = _squeeze(case, dice, data, x, status, degenerate)
    heavy_entry = dice.one_of(np.ones(case.size), tied=True) & dice.chance(0.15, 1, tied=True)
    heavy_entry &= solvable & (case.objective != "project")
    penalty = heavy_entry * dice.choice([1e4, 1e6 if case.eps > 1e-10 else 1e12], 1, tied=True)
    multipliers = _multipliers(case, dice, data, x, degenerate, penalty)
    force = multipliers[:, : case.size] + times(transposed(data["C"]), multipliers[:, case.size :])
    terms, heavy = _objective(case, dice, x, force, penalty, solvable, ray, pivot)
    data |= terms

    slope = np.sum(data["q"] * ray + data["weight"] * abs(ray), axis=1, keepdims=True)
    data["q"] = data["q"] - pivot * (slope + dice.integers(1, 3, 1))
    near = x + dice.integers(-1, 1, case.size) * dice.chance(0.3, case.size)
    starts = [0 * x, 0 * x, dice.integers(-5, 5, case.size), near]
    start = np.choose(dice.choice(range(4), 1), starts)
    return Planted(
        case, data, status, x, multipliers, start, gap, certificate, ray, heavy, unscaled
    )


def _ray(case, dice, wanted):
    """A direction within one block, and its part on one entry, where it is 1 or -1."""
    if not wanted.any():
        return np.zeros((2, dice.count, case.size))
    block = case.per_entry(lambda _, number: number)
    place = dice.one_of(~case.in_simplex) & wanted[:, None]
    pivot = place * dice.choice([-1.0, 1.0], 1)
    near = (block == block[place.argmax(1), None]) & dice.chance(3 / case.size, case.size)
    return np.where(place, pivot, dice.integers(-2, 2, case.size) * near * wanted[:, None]), pivot


def _flattened(matrix, ray, pivot):
    """`matrix` with the pivot's column changed, so that it maps the ray to zero."""
    return matrix - times(matrix, ray)[:, :, None] * pivot[:, None, :]


def _entries(case, dice, ray, inside):
    """The answer, and bounds and weights around it. Entries `inside` touch no bound."""
    n, simplex = case.size, case.in_simplex
    x = dice.integers(-3, 3, n)
    kinked = case.per_entry(lambda part, _: part.kind == "l1")
    x = np.where((kinked | simplex) & dice.chance(0.3, n), 0, np.where(simplex, abs(x), x))
    has_rows = case.per_entry(lambda part, _: part.kind in ("polyhedron", "l1"))
    x = np.where(inside & simplex, x + 1, x)
    free = (dice.chance(0.4, 1) & has_rows) | inside
    below, above = (
        np.where(free, np.inf, dice.choice([0, 0, 1, 2, 4, np.inf, np.inf, np.inf], n))
        for _ in range(2)
    )
    lower = np.where(simplex, 0, np.where(ray < 0, -np.inf, x - below))
    upper = np.where(ray > 0, np.inf, x + above)
    upper = np.where(simplex, np.where((x == 0) & dice.chance(0.3, n), 0, np.inf), upper)
    return x, {"lower": lower, "upper": upper, "weight": kinked * dice.integers(0, 4, n)}


def _rows(case, dice, x, degenerate, ray, pivot):
    """Rows that are slack, tight or, at a price, broken. Some are zero, repeated or dependent."""
    k = case.rows
    C = np.zeros((dice.count, k, case.size))
    for part, entries, rows in case.blocks:
        shape = part.height, part.width
        block = dice.integers(-4, 4, *shape, tied=True)
        block *= dice.chance(0.8, *shape, tied=True)
        if part.kind == "simplex":
            block[:] = 1
        elif part.sparse:
            block *= dice.pattern(*shape)
        if part.kind != "simplex":
            block[:, case.anchors[np.ix_(rows, entries)]] = 9
        for last in {part.inequalities - 1, part.height - 1} if part.height > 1 else ():
            mix = dice.integers(-2, 2, part.height, tied=True)
            mix *= dice.chance(min(0.7, 2 / part.height), part.height, tied=True)
            mix[:, last] = 0
            dependent = degenerate & dice.chance(0.4, 1, tied=True)
            block[:, last] = np.where(dependent, times(transposed(block), mix), block[:, last])
        C[:, rows[:, None], entries] = block
    C = np.where((case.is_equation | dice.chance(0.4, k))[..., None], _flattened(C, ray, pivot), C)
    C = np.where(times(C, ray)[..., None] > 0, -C, C)

    priced = case.per_row(lambda part, _: part.priced) & ~case.is_equation & dice.chance(0.7, k)
    price = np.where(priced, dice.integers(0, 5, k), np.inf)
    tight = case.is_equation | dice.chance(np.where(degenerate, 0.7, 0.4), k)
    slack = np.where(tight, 0, dice.choice([1, 1, 2, 3, 5, 9, np.inf], k))
    slack = np.where(priced & dice.chance(0.3, k), -dice.integers(1, 3, k), slack)
    return {"C": C, "b": times(C, x) + slack, "price": price}


def _squeeze(case, dice, data, x, status, degenerate):
    """Turn one row against a sum of tight constraints, so that the set has no interior.

    Lowering that row's limit by any `gap` then empties the set. Without such a row, cross a pair
    of bounds or make the total of a simplex negative.
    """
    n, k, empty = case.size, case.rows, (status == Status.INFEASIBLE)[:, None]
    gap, certificate = np.zeros((dice.count, k)), np.zeros((dice.count, n + k))
    by_row = np.zeros_like(empty)
    unscaled = np.zeros_like(empty)
    last = np.isin(np.arange(k), [rows[-1] for _, _, rows in case.blocks if len(rows)])
    last |= ~case.is_equation & np.append(case.is_equation[1:], False)[:k]
    last &= ~case.is_total
    if last.any() and not dice.shared:
        by_row = empty & dice.chance(0.9, 1)
        solvable = (status == Status.CONVERGED)[:, None]
        row = dice.one_of(last) & (by_row | (solvable & degenerate & dice.chance(0.3, 1)))
        of_row = case.per_row(lambda _, number: number, int)
        block = np.append(case.per_entry(lambda _, number: number), of_row)
        near = (block == of_row[row.argmax(1), None]) & row.any(1, keepdims=True)
        least, most = intervals(case, data, x)
        mix = dice.integers(1, 2, n + k) * near * dice.chance(8 / (n + k), n + k)
        mix *= np.where(most == np.inf, 1, np.where(least == -np.inf, -1, 0))
        mix[:, n:] *= ~row & (times(data["C"], x) == data["b"])
        against = -mix[:, :n] - times(transposed(data["C"]), mix[:, n:])
        data["C"] = np.where(row[..., None], against[:, None, :], data["C"])
        data["b"] = np.where(row, times(data["C"], x), data["b"])
        data["price"] = np.where(row, np.inf, data["price"])
        mix[:, n:] += row
        certificate = mix * by_row

        zero, thin = ~against.any(1, keepdims=True), dice.chance(0.4, 1)
        margin = np.where(thin, 2.0**-6 if case.eps > 1e-10 else 2.0**-30, 1)
        beside = np.isfinite(data["b"]) & (data["b"] != 0)
        rounding = case.eps * np.where(zero, 0.1 * beside.any(1, keepdims=True), abs(data["b"]))
        gap = np.where(row, np.where(by_row, margin, np.where(thin, rounding, 0)), 0)
        unscaled = gap.any(1, keepdims=True) & (zero | (thin & by_row))

    rest = empty & ~by_row
    if case.is_total.any():
        data["b"] = np.where(rest & dice.one_of(case.is_total), -1, data["b"])
    else:
        crossed = rest & dice.one_of(np.ones(n))
        data["lower"] = np.where(crossed, x + 1, data["lower"])
        data["upper"] = np.where(crossed, x, data["upper"])
    return gap, certificate, unscaled[:, 0]


def _multipliers(case, dice, data, x, degenerate, penalty):
    """Multipliers inside their intervals or, in a degenerate problem, often at an end."""
    least, most = intervals(case, data, x)
    count = least.shape[1]
    inside = dice.integers(1, 4, count) * ~(
        degenerate & dice.chance(0.4, 1) & dice.chance(0.5, count)
    )
    # A constraint on the heavy entry alone may carry the whole of the penalty's force.
    alone = np.where(np.count_nonzero(data["C"], axis=2) == 1, times(data["C"] != 0, penalty), 0)
    inside *= np.maximum(1, np.hstack([penalty, alone]) * dice.chance(0.5, 1))
    inside = np.minimum(inside, np.where(degenerate | (least == most), np.inf, (most - least) / 2))
    either = np.where(np.isfinite(most), most - inside, inside * dice.choice([-1, 1], count))
    return np.clip(np.where(np.isfinite(least), least + inside, either), least, most)


def _objective(case, dice, x, force, penalty, solvable, ray, pivot):
    """An objective whose gradient at `x` is `-force`, and which is flat along the ray."""
    n, identity = case.size, np.eye(case.size)
    none = {"F": np.zeros((dice.count, 0, n)), "y": np.zeros((dice.count, 0))}
    if case.objective == "project":
        return none | {"Q": np.tile(identity, (dice.count, 1, 1)), "q": -x - force}, none["y"]

    kinds = ["identity"] * 2 + ["diagonal", "coupled", "coupled", "full", "singular", "zero"]
    kind = dice.choice(kinds, 1, tied=True)
    diagonal = np.select(
        [kind == "identity", np.isin(kind, ["diagonal", "coupled"]), kind == "singular"],
        [
            dice.integers(1, 3, 1, tied=True),
            dice.integers(1, 4, n, tied=True),
            dice.chance(0.2, n, tied=True),
        ],
    )
    diagonal = (diagonal + penalty) * (ray == 0)
    m = n + 2
    F = dice.integers(-2, 2, m, n, tied=True)
    if case.objective.startswith("sparse"):
        F *= dice.pattern(m, n)
    rank = np.where(kind == "singular", dice.integers(1, n - 1, 1, tied=True), m)
    F *= ((np.arange(m) < rank) & np.isin(kind, ["coupled", "full", "singular"]))[..., None]
    F = _flattened(F, ray, pivot)
    if not case.has_squares:
        Q = transposed(F) @ F + diagonal[:, None] * identity
        return none | {"Q": Q, "q": -times(Q, x) - force}, none["y"]

    # In plain least squares `q` and the ridge are zero: the identity's rows take the force.
    plain = solvable & dice.chance(0.4, 1, tied=True) & ~penalty.any(1, keepdims=True)
    F[:, 2:] = np.where(plain[..., None], identity, F[:, 2:])
    diagonal *= ~plain
    is_heavy = solvable & dice.chance(0.3 * (not case.is_opaque), 1, tied=True)
    is_heavy = is_heavy & (np.arange(m) < dice.choice([1, 1, 2], 1, tied=True))
    factors = [1e2, 1e3] if case.eps > 1e-10 else [1e4, 1e8]
    heavy = np.where(is_heavy, dice.choice(factors, 1, tied=True), 1)
    F *= heavy[..., None]
    residual = dice.integers(-2, 2, m) * ~is_heavy * dice.chance(0.7, 1)
    q = -force - diagonal * x - times(transposed(F), residual)
    residual[:, 2:] += plain * q
    terms = {"Q": diagonal[:, None] * identity, "q": q * ~plain, "F": F}
    return terms | {"y": times(F, x) - residual}, heavy
