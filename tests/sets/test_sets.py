"""Projections on each set, the layout of the multipliers, and SciPy's descriptions."""

import instances
import jax
import numpy as np
import pytest
import reference
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint

import jaxcd

INF, NAN = np.inf, np.nan


def test_a_product_in_float32():
    kinds = list(instances.SHAPES)
    for seed in range(30):
        rng = np.random.default_rng(seed)
        sets = instances.draw_sets(rng, kinds)
        x = (rng.normal(size=instances.size_of(kinds)) * 10 ** rng.uniform(-1, 1)).astype("f4")
        y = jaxcd.project(instances.constraint(sets), instances.as_tree(x, kinds))
        X, y = instances.reference_set(sets), np.hstack([np.ravel(y[kind]) for kind in kinds])
        assert y.dtype == np.float32
        assert np.all((X.lower.astype("f4") <= y) & (y <= X.upper.astype("f4")))
        assert_allclose(y, reference.project(X, x.astype(float)), atol=2e-5 * np.abs(x).max())


def test_sections_with_ties_zero_weights_and_missing_bounds():
    rng, count = np.random.default_rng(0), 300
    x, a = rng.integers(-3, 4, (2, count, 5)).astype(float)
    a[:, 0] = 1
    inside = rng.integers(-1, 2, (count, 5))
    lower, upper = (inside + sign * rng.choice([0, 1, 2, INF], (count, 5)) for sign in (-1, 1))
    upper[:, 0] += 1
    b = np.sum(a * inside, axis=1)
    y = jaxcd.project(jaxcd.BoxSection(a, b, lower, upper), x)
    sections = map(reference.section, a, b, lower, upper)
    assert_allclose(y, list(map(reference.project, sections, x)), atol=1e-12)


def test_data_broadcasts_over_leading_axes():
    x = np.random.default_rng(0).normal(size=(2, 3, 4))
    total, mask = np.array([1.0, 2.0, 0.5]), np.array([[[1, 1, 0, 1]], [[0, 1, 1, 0]]])
    y = np.asarray(jaxcd.project(jaxcd.Simplex(total, mask), x))
    for i, j in np.ndindex(2, 3):
        expected = reference.project(reference.simplex(mask[i, 0], total[j]), x[i, j])
        assert_allclose(y[i, j], expected, atol=1e-13)


def test_a_set_covers_a_whole_subtree():
    x = {"a": (np.array([-1.0, 2.0]), np.float32(-3), np.zeros(0)), "b": [5, -5], "c": None}
    y = jaxcd.project({"a": jaxcd.NonNegative(), "b": [jaxcd.Box(0, 1), None], "c": None}, x)
    expected = {"a": ([0, 2], 0, []), "b": [1, -5], "c": None}
    assert jax.tree.map(lambda leaf: leaf.tolist(), y) == expected
    assert y["a"][1].dtype == np.float32


@pytest.mark.parametrize(
    ("constraint", "x"),
    [
        (jaxcd.Box([0, 2], [1, 1]), [0, 0]),
        (jaxcd.Box([0, INF], [1, INF]), [0, 0]),
        (jaxcd.Box([0, NAN], [1, 1]), [0, 0]),
        (jaxcd.Box([0, 0], [1, 1]), [0, NAN]),
        (jaxcd.Simplex(1, [0, 0]), [0, 0]),
        (jaxcd.Simplex(-1, [1, 1]), [0, 0]),
        (jaxcd.Simplex(NAN, [1, 1]), [0, 0]),
        (jaxcd.Simplex(1, [1, 0]), [0, NAN]),
    ],
)
def test_an_empty_set_or_a_nan_projects_to_nan(constraint, x):
    assert np.isnan(jaxcd.project(constraint, x)).all()


def test_the_multipliers_have_the_shape_of_the_data():
    kinds = list(instances.SHAPES)
    sets = instances.constraint(instances.draw_sets(np.random.default_rng(0), kinds))
    x0 = instances.as_tree(np.zeros(instances.size_of(kinds)), kinds)
    method = jaxcd.Jacobi(jaxcd.Fixed(1.0), jaxcd.UnitStep())
    sol = jax.eval_shape(lambda: jaxcd.solve(lambda x: x["box"][0], x0, sets, method=method))
    assert jax.tree.map(lambda leaf: leaf.shape, sol.multipliers) == {
        "box": ((3,), (3,), None, None),
        "free": ((2,), (2,), None, None),
        "polyhedra": ((2, 3), (2, 3), (2, 3), (2, 1)),
        "section": ((3,), (3,), None, ()),
        "simplices": ((2, 3), (2, 3), None, (2,)),
    }


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        (None, [-3, 3]),
        ([(0, None), (None, 1)], [0, 1]),
        (np.array([[0, INF], [-INF, 1]]), [0, 1]),
        ((-1, 2), [-1, 2]),
        (Bounds(-1, 2), [-1, 2]),
        (Bounds([0, -INF], [INF, 1]), [0, 1]),
    ],
)
def test_bounds_from_scipy(bounds, expected):
    assert jaxcd.project(jaxcd.from_scipy(bounds), [-3, 3]).tolist() == expected


def test_constraints_from_scipy():
    rng = np.random.default_rng(0)
    C = rng.normal(size=(5, 4))
    lo, hi = np.array([-0.5, -INF, 0.1, -0.2, -INF]), np.array([0.3, 0.2, 0.1, INF, INF])
    X = reference.box(4, -1, 1)._replace(C=C, lo=lo, hi=hi)
    whole = LinearConstraint(C, lo, hi)
    parts = [
        LinearConstraint(scipy.sparse.csr_array(C[:4]), lo[:4], hi[:4]),
        LinearConstraint(C[4]),
    ]
    for arguments in ([(-1, 1)] * 4, whole), (Bounds(-1, 1), parts), ([whole, Bounds(-1, 1)],):
        for x in rng.normal(size=(10, 4)):
            y = jaxcd.project(jaxcd.from_scipy(*arguments), x)
            assert_allclose(y, reference.project(X, x), atol=1e-12)
