"""No input crashes or hangs the process: each gives a status or a clear error."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcd
from jaxcd import Status
from jaxcd._kernels import using

INF = np.inf
# The data that each kind of problem reads, and its number of variables.
KINDS = {
    "box": ("M q x0 lower upper", 5),
    "section": ("M q x0 lower upper A b", 5),
    "polyhedron": ("M q x0 lower upper A b price", 5),
    "sparse": ("M q x0 lower upper A b price", 40),
    "lasso": ("M q x0 lower upper weight", 300),
}


def banded(values):
    """A tridiagonal BCOO, with `values[0]` on its diagonal."""
    i = np.arange(values.shape[1])
    places = np.hstack([[i, i], [i[1:], i[:-1]], [i[:-1], i[1:]]]).T
    data = jnp.concatenate([values[0], values[1, 1:], values[1, 1:]])
    return BCOO((data, places), shape=(len(i), len(i)))


def healthy(kind):
    names, n = KINDS[kind]
    rng, ones = np.random.default_rng(0), np.ones(n)
    data = {"M": np.stack([3 * ones, -ones]), "q": 4 * rng.normal(size=n), "x0": 0 * ones}
    data |= {"lower": -ones, "upper": ones, "A": rng.normal(size=(2, n)), "b": ones / 2}
    data |= {"weight": ones / 2, "price": 2 * ones}
    return {name: data[name] for name in names.split()}


def solve(kind, data):
    M, bounds = banded(data["M"]), {name: data[name] for name in ("lower", "upper")}
    if kind == "lasso":
        fun, constraint = jaxcd.LeastSquares(M, data["q"]), jaxcd.L1(data["weight"], **bounds)
        return jaxcd.solve(fun, data["x0"], constraint)
    if kind == "box":
        constraint = jaxcd.Box(**bounds)
    elif kind == "section":
        constraint = jaxcd.BoxSection(data["A"][0], data["b"][1], **bounds)
    else:
        A = banded(data["A"]) if kind == "sparse" else banded(data["A"]).todense()
        constraint = jaxcd.Polyhedron(A, data["b"], **bounds, price=data["price"])
    fun = jaxcd.Quadratic(M if kind == "sparse" else M.todense(), data["q"])
    return jaxcd.solve(fun, data["x0"], constraint)


def expected_status(kind, name, value):
    """The status when one entry of `name` is `value`, or `None` if several would be right."""
    if np.isnan(value) or (name in ("weight", "price") and value < 0):
        return Status.NONFINITE
    if np.isfinite(value) or (name, kind) == ("b", "section"):
        return None
    if name in ("lower", "upper", "b", "price"):
        closes = value > 0 if name == "lower" else value < 0
        return Status.INFEASIBLE if closes else Status.CONVERGED
    return Status.NONFINITE


@pytest.mark.parametrize(
    ("backend", "kind"), [*(("native", kind) for kind in KINDS), ("jax", "polyhedron")]
)
def test_a_bad_member_gets_a_status_and_leaves_the_rest_alone(backend, kind):
    good = healthy(kind)
    faults = list(itertools.product(good, [np.nan, INF, -INF, 1e308, -1e308, 1e-300, 1e150]))
    clean = {name: np.stack([array] * 2 * len(faults)) for name, array in good.items()}
    spoiled = jax.tree.map(np.copy, clean)
    for i, (name, value) in enumerate(faults):
        spoiled[name][2 * i].flat[1] = value

    def member(data):
        def total(q):
            sol = solve(kind, data | {"q": q})
            return jnp.sum(sol.x), (sol.x, sol.status)

        return jax.grad(total, has_aux=True)(data["q"])

    with using(backend):
        batch = jax.jit(jax.vmap(member))
        reference, found = jax.device_get((batch(clean), batch(spoiled)))
    chex.assert_trees_all_equal(*jax.tree.map(lambda a: a[1::2], (found, reference)))
    assert not reference[1][1].any() and np.isfinite(reference[0]).all()
    _, (x, status) = jax.tree.map(lambda a: a[::2], found)
    for i, (name, value) in enumerate(faults):
        assert expected_status(kind, name, value) in (None, status[i]), (name, value, status[i])
        if status[i] == Status.CONVERGED:
            inside = (spoiled["lower"][2 * i] <= x[i]) & (x[i] <= spoiled["upper"][2 * i])
            assert inside.all(), (name, value)


def test_empty_axes():
    none, fun = np.zeros((0, 2)), jaxcd.Quadratic(np.eye(2), [-1, -2])
    triangle = jaxcd.Polyhedron([[1, 2]], [2], lower=0)
    batch = jax.vmap(lambda q: jaxcd.solve(jaxcd.Quadratic(np.eye(2), q), [0, 0], triangle))(none)
    assert batch.x.shape == (0, 2) and batch.status.shape == (0,)
    for rows in none, scipy.sparse.csr_array((0, 2)), scipy.sparse.csr_array((3, 2)):
        b = np.zeros(rows.shape[0])
        sol = jaxcd.solve(fun, [0, 0], jaxcd.Polyhedron(rows, b)).raise_if_failed()
        np.testing.assert_allclose(sol.x, [1, 2])
    sol = jaxcd.solve(fun, (none, np.zeros(2)), (jaxcd.Simplex(), triangle))
    np.testing.assert_allclose(sol.raise_if_failed().x[1], [0.4, 0.8])
    with pytest.raises(ValueError, match="`A`"):
        jaxcd.LeastSquares(none, np.zeros(0))
    with pytest.raises(ValueError, match="`x0`"):
        jaxcd.solve(fun, np.zeros(0))
    with pytest.raises(ValueError, match="`constraint`"):
        jaxcd.project((jaxcd.Simplex(), None), (np.zeros((2, 0)), np.zeros(1)))


def test_impossible_sizes_are_refused_by_name():
    def huge(*shape):
        return jax.ShapeDtypeStruct(shape, float)

    def on_rows(A, x):
        return jaxcd.project(jaxcd.Polyhedron(A, 1), x)

    fun, two = jaxcd.Quadratic(np.eye(2)), np.zeros(2)
    too_tall = BCOO((jnp.ones(1), jnp.zeros((1, 2), int)), shape=(2**32, 2))
    for name, call in [
        ("constraint", lambda: jax.eval_shape(on_rows, huge(10**6, 10**6), huge(10**6))),
        ("constraint", lambda: jax.eval_shape(on_rows, huge(10**9, 2), huge(2))),
        ("A", lambda: jaxcd.solve(jaxcd.LeastSquares(too_tall, np.zeros(2)), two)),
        ("A", lambda: on_rows(scipy.sparse.eye_array(3), two)),
        ("Q", lambda: jaxcd.solve(fun, np.zeros(3))),
        ("max_steps", lambda: jaxcd.solve(fun, two, max_steps=-1)),
    ]:
        with pytest.raises(ValueError, match=f"`{name}`"):
            call()
    assert jaxcd.solve(fun, two, max_steps=10**30).success


def test_a_sparse_index_out_of_range_is_padding_or_an_error():
    def x_of(places):
        matrix = BCOO((jnp.array([1.0, 1, 7]), places), shape=(2, 2))
        rows = jaxcd.Polyhedron(matrix, [1, 5])
        funs = jaxcd.Quadratic(matrix, [-3, -2]), jaxcd.LeastSquares(matrix, [3, 2])
        return [jaxcd.solve(fun, [0, 0], rows).x for fun in funs]

    strays = [[2, 0], [0, 2], [-3, 1], [2**31 - 1, 0], [1, -(2**31)], [2**32, 2**32]]
    places = np.array([[[0, 0], [1, 1], stray] for stray in strays])
    for found in [*map(x_of, places), jax.jit(jax.vmap(x_of))(places)]:
        np.testing.assert_allclose(np.array(found) - [1, 2], 0, atol=1e-14)

    for field, value in ("indices", 9), ("indices", -1), ("indptr", 9):
        broken = scipy.sparse.csr_array(np.eye(2))
        getattr(broken, field)[1] = value
        for make in jaxcd.LeastSquares, jaxcd.Polyhedron:
            with pytest.raises(ValueError, match="`A`"):
                make(broken, [1, 1])


@pytest.mark.parametrize("kind", ["polyhedron", "sparse", "lasso"])
def test_calls_from_several_threads_agree_with_calls_in_turn(kind):
    good, rng = healthy(kind), np.random.default_rng(1)
    costs = rng.normal(size=(12, 48, len(good["q"])))
    batch = jax.jit(jax.vmap(lambda q: solve(kind, good | {"q": q})))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda q: jax.device_get(batch(q)), costs))
    chex.assert_trees_all_equal(together, [jax.device_get(batch(q)) for q in costs])
    assert all(sol.success.all() for sol in together)
