"""Everyday input gives the result of clean input, or an error that names the argument."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxcd

# The last column is empty, so its entry is set by the ridge. The others solve 6 x = 7 and x = 0.
A, B = np.array([[2.0, 1, 0], [1, 3, 0]]), np.array([4.0, -1])
ANSWER = [7 / 6, 0, 0]


def check(A=A, b=B, x0=(0.0, 0.0, 1.0), lower=(0.0, 0.0, -np.inf)):
    sol = jaxcd.solve(jaxcd.LeastSquares(A, b, ridge=1), x0, jaxcd.Box(lower, None))
    assert sol.success and sol.x.dtype == np.float64
    assert_allclose(sol.x, ANSWER, atol=1e-14)


def read_only(array):
    array = np.array(array)
    array.flags.writeable = False
    return array


DENSE = {
    "lists of ints": lambda v: v.astype(int).tolist(),
    "tuples": lambda v: tuple(v.tolist()),
    "ints": lambda v: v.astype(np.int8),
    "objects": lambda v: v.astype(object),
    "column order": np.asfortranarray,
    "strided": lambda v: np.repeat(v[::-1], 2, axis=0)[::-2],
    "read only": read_only,
    "big endian": lambda v: v.astype(">f8"),
    "long double": lambda v: v.astype(np.longdouble),
    "nothing masked": np.ma.array,
    "jax": jnp.asarray,
    "pandas": lambda v: (pd.DataFrame if v.ndim == 2 else pd.Series)(v, np.arange(len(v))[::-1]),
    "nullable": lambda v: (pd.DataFrame if v.ndim == 2 else pd.Series)(v).astype("Int64"),
}


@pytest.mark.parametrize("kind", DENSE)
def test_dense_input(kind):
    check(*map(DENSE[kind], (A, B, np.array([0.0, 0, 1]))))


def test_a_column_for_a_vector_and_none_for_a_bound():
    assert jaxcd.LeastSquares(A, B[:, None])([1, 1, 1]) == 13
    check(lower=[0, 0, None])
    check(lower=[jnp.asarray(0.0), np.float32(0), None])


def test_a_list_may_mix_traced_and_known_bounds():
    onto = jax.jit(lambda t: jaxcd.project(jaxcd.Box([t, 0.1, None]), [-1.0, -1, -1]))
    assert_array_equal(onto(np.float32(0.5)), [0.5, 0.1, -1])


def untidy():
    """`A` with duplicates and unsorted indices."""
    return scipy.sparse.csr_matrix(([1, 1, 1, 3, 1], [1, 0, 0, 1, 0], [0, 3, 5]), (2, 3))


@pytest.mark.parametrize("family", ["matrix", "array"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "lil", "dok", "dia"])
def test_every_scipy_format(layout, family):
    check(getattr(scipy.sparse, f"{layout}_{family}")(untidy()))


def test_a_sparse_matrix_is_left_as_it_was():
    matrix = untidy()
    jaxcd.LeastSquares(matrix, B)
    assert matrix.indices.tolist() == [1, 0, 0, 1, 0]


def test_jax_sparse_formats():
    rows, columns = np.nonzero(A)
    check(BCOO((A[rows, columns], np.c_[rows, columns]), shape=A.shape))
    check(BCSR((A[rows, columns], columns, np.array([0, 2, 4])), shape=A.shape))


def test_a_sparse_matrix_of_zeros():
    assert jaxcd.LeastSquares(scipy.sparse.csr_array((2, 3)), B)([1, 1, 1]) == 8.5


def test_only_the_symmetric_part_of_q_matters():
    sol = jaxcd.solve(jaxcd.Quadratic([[2, 2], [0, 2]], [-3, 0]), [0, 0])
    assert_allclose(sol.x, [2, -1])


def test_args_may_be_pandas_columns_shapes_and_flags():
    def fun(x, column, shape, halve):
        return jnp.sum((x.reshape(shape) - column[:, None]) ** 2) / (2 if halve else 1)

    method = jaxcd.Jacobi(jaxcd.Fixed(1), jaxcd.UnitStep())
    args = pd.Series([1, 2], ["a", "b"]), (2, 1), True
    assert_array_equal(jaxcd.trace(fun, [0, 0], args=args, num_steps=1, method=method).x[1], [1, 2])


def square(x):
    return jnp.sum(x**2)


def solving(fun=square, x0=(1.0, 2.0), constraint=None, **options):
    return lambda: jaxcd.solve(fun, x0, constraint, **options)


MISTAKES = [
    ("fun", solving(3)),
    ("fun", solving(lambda x: x)),
    ("fun", solving(lambda x: (x[0], x[1]))),
    ("fun", solving(lambda x: None)),
    ("x0", solving(x0="text")),
    ("x0", solving(x0=[1j, 2])),
    ("x0", solving(x0=None)),
    ("x0", solving(x0=np.zeros(0))),
    ("args", solving(args=np.ones(2))),
    ("args", solving(jaxcd.Quadratic(np.eye(2)), args=(1,))),
    ("constraint", solving(constraint=[(0, 1), (0, 1)])),
    ("constraint", solving(constraint=jaxcd.NonNegative)),
    ("constraint", solving(constraint={"a": jaxcd.Box()})),
    ("constraint", solving(x0=1.0, constraint=jaxcd.Simplex())),
    ("lower", solving(constraint=jaxcd.Box([0, 0, 0]))),
    ("upper", lambda: jaxcd.Box(0, {"a": 1})),
    ("total", solving(constraint=jaxcd.Simplex([1, 1]))),
    ("mask", solving(constraint=jaxcd.Simplex(mask=[1, 1, 1]))),
    ("a", solving(constraint=jaxcd.BoxSection([1, 1, 1], 1))),
    ("b", lambda: jaxcd.Polyhedron([[1, 1]])),
    ("b", solving(constraint=jaxcd.Polyhedron([[1, 1]], [1, 2]))),
    ("b", solving(constraint=jaxcd.Polyhedron(np.zeros((0, 2)), [-1, 2]))),
    ("A_eq", solving(constraint=jaxcd.Polyhedron(A_eq=[[1, 1, 1]], b_eq=1))),
    ("A", lambda: jaxcd.LeastSquares([[1, 2], [3]], 0)),
    ("A", lambda: jaxcd.LeastSquares([1, 2], 0)),
    ("A", lambda: jaxcd.LeastSquares(scipy.sparse.eye(2) * 1j, 0)),
    ("A", solving(jaxcd.LeastSquares(A, B))),
    ("b", lambda: jaxcd.LeastSquares(A, [1, None])),
    ("b", lambda: jaxcd.LeastSquares(A, np.ma.array(B, mask=[0, 1]))),
    ("b", solving(jaxcd.LeastSquares(A.T, B))),
    ("Q", lambda: jaxcd.Quadratic(A)),
    ("q", solving(jaxcd.Quadratic(np.eye(2), [1, 2, 3]))),
    ("ridge", solving(jaxcd.LeastSquares(A.T, 0, ridge=[1, 2, 3]))),
    ("loss", lambda: jaxcd.LinearModel(A, "logistic")),
    ("loss", solving(jaxcd.LinearModel(A.T, lambda z: z[None]))),
    ("data", solving(jaxcd.LinearModel(A.T, jnp.hypot, B))),
    ("method", solving(method="cyclic")),
    ("method", solving(method=jaxcd.Cyclic)),
    ("scaling", lambda: jaxcd.Cyclic(jaxcd.Armijo())),
    ("scaling", solving(method=jaxcd.Jacobi(jaxcd.Fixed([1, 2, 3])))),
    ("step", lambda: jaxcd.Cyclic(step=0.1)),
    ("T", lambda: jaxcd.Fixed(-1)),
    ("relaxation", lambda: jaxcd.Newton(0)),
    ("sigma", lambda: jaxcd.Armijo(sigma=1)),
    ("beta", lambda: jaxcd.Armijo(beta=np.nan)),
    ("order", lambda: jaxcd.Cyclic(order=[0, 0])),
    ("order", solving(method=jaxcd.Cyclic(order=[0, 1, 2]))),
    ("order", lambda: jaxcd.TaylorNewton(1.5)),
    ("probabilities", lambda: jaxcd.Randomized(probabilities=[0, 1])),
    ("key", solving(method=jaxcd.Randomized())),
    ("key", solving(method=jaxcd.Randomized(), key=0)),
    ("blocks", solving(blocks=0)),
    ("blocks", solving(blocks=[0, 1])),
    ("blocks", solving(blocks=[[0], [0]])),
    ("blocks", solving(blocks=[[0, 1], []])),
    ("tol", solving(tol=-1)),
    ("tol", solving(tol=[1, 2])),
    ("max_steps", solving(max_steps=2.5)),
    ("num_steps", lambda: jaxcd.trace(square, 1.0, num_steps=-1)),
    ("bounds", lambda: jaxcd.from_scipy([(0, 1, 2)])),
    ("constraints", lambda: jaxcd.from_scipy(None, {"type": "eq", "fun": sum})),
    ("constraints", lambda: jaxcd.from_scipy(None, NonlinearConstraint(sum, 0, 1))),
    ("constraints", lambda: jaxcd.from_scipy([LinearConstraint(A), LinearConstraint(A.T)])),
]


@pytest.mark.parametrize(("name", "call"), MISTAKES)
def test_a_mistake_names_the_argument(name, call):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        call()


def large(n, constraint=None, fun=square, **options):
    x0 = jax.ShapeDtypeStruct((n,), jnp.float64)
    return lambda: jax.eval_shape(lambda x0: jaxcd.solve(fun, x0, constraint, **options), x0)


@pytest.mark.parametrize(
    "call",
    [
        large(100_000, jaxcd.Polyhedron(np.ones(100_000), 1)),
        large(100_000, method=jaxcd.GradientProjection()),
        large(100_000, method=jaxcd.TaylorNewton(1)),
        large(100_000, jaxcd.Simplex(), method=jaxcd.Cyclic()),
        large(2_000_000, method=jaxcd.Jacobi(), blocks=2000),
        large(2_000_000, method=jaxcd.Cyclic(jaxcd.Fixed(np.eye(1000))), blocks=1000),
    ],
)
def test_a_dense_path_refuses_past_its_limit(call):
    with pytest.raises(ValueError, match=r"the limit is .*\. (Use|Give) "):
        call()
