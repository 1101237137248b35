"""Seeded sets and objectives, each as plain data, as jaxcd objects and as NumPy references."""

import jax
import jax.numpy as jnp
import numpy as np
import reference
from jax.experimental.sparse import BCOO

import jaxcd

MASK = np.array([[True, True, True], [True, False, True]])
SHAPES = {"box": (3,), "free": (2,), "polyhedra": (2, 3), "section": (3,), "simplices": (2, 3)}


def size_of(kinds):
    return sum(int(np.prod(SHAPES[kind])) for kind in kinds)


def draw_sets(rng, kinds):
    """The data of one set of each kind. None of them is empty."""
    data = {
        "box": {
            "lower": -rng.uniform(0.1, 0.5, 3) - [0, np.inf, 0],
            "upper": rng.uniform(0.1, 0.5, 3) + np.array([0, 0, np.inf]),
        },
        "free": {},
        "polyhedra": {
            "A": rng.normal(size=(2, 3, 3)),
            "b": rng.uniform(0.3, 0.6, (2, 3)),
            "A_eq": rng.uniform(0.5, 1.5, (1, 3)),
            "b_eq": rng.uniform(-0.1, 0.1, (2, 1)),
            "lower": -rng.uniform(0.3, 0.6, 3),
        },
        "section": {
            "a": rng.uniform(0.5, 1.5, 3) * [1, -1, 1],
            "b": rng.uniform(-0.2, 0.2),
            "lower": -rng.uniform(0.3, 0.6, 3),
            "upper": rng.uniform(0.3, 0.6, 3),
        },
        "simplices": {"total": rng.uniform(0.5, 2, 2)},
    }
    return {kind: data[kind] for kind in kinds}


def constraint(data):
    build = {
        "box": jaxcd.Box,
        "free": lambda: None,
        "polyhedra": jaxcd.Polyhedron,
        "section": jaxcd.BoxSection,
        "simplices": lambda total: jaxcd.Simplex(total, MASK),
    }
    return {kind: build[kind](**fields) for kind, fields in data.items()}


def reference_set(data):
    def polyhedra(A, b, A_eq, b_eq, lower):
        return [reference.polyhedron(3, A[i], b[i], A_eq, b_eq[i], lower) for i in range(2)]

    build = {
        "box": lambda **bounds: [reference.box(3, **bounds)],
        "free": lambda: [reference.box(2)],
        "polyhedra": polyhedra,
        "section": lambda **fields: [reference.section(**fields)],
        "simplices": lambda total: map(reference.simplex, MASK, total),
    }
    return reference.product(*(s for kind in sorted(data) for s in build[kind](**data[kind])))


def as_tree(flat, kinds):
    kinds = sorted(kinds)
    ends = np.cumsum([0] + [size_of([kind]) for kind in kinds])
    return {kind: flat[ends[i] : ends[i + 1]].reshape(SHAPES[kind]) for i, kind in enumerate(kinds)}


def as_flat(tree):
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def pattern(height, n):
    """Where the matrices have nonzeros: the same places for every seed."""
    return (np.random.default_rng(0).random((height, n)) < 0.5) | np.eye(height, n, dtype=bool)


def draw_objective(rng, kind, n):
    """A reference objective, whose fields are also the data of `objective`."""
    if kind == "quadratic":
        Q = rng.normal(size=(n, n)) * pattern(n, n)
        shift = 0.5 - np.linalg.eigvalsh((Q + Q.T) / 2)[0]
        return reference.Quadratic(Q + shift * np.eye(n), 2 * rng.normal(size=n))
    A = rng.normal(size=(n + 2, n)) * pattern(n + 2, n)
    fields = A, 2 * rng.normal(size=n + 2), 0.1 * rng.normal(size=n), rng.uniform(0.05, 0.1, n)
    if kind == "squares":
        return reference.Squares(*fields)
    return reference.Huber(*fields, rng.uniform(0.1, 0.3))


def objective(f, form):
    """`f` for jaxcd. `form` is plain, dense, sparse, or traced for a pattern unknown to `jit`."""
    matrix = f[0]
    if form in ("sparse", "traced"):
        where = np.nonzero(pattern(*matrix.shape))
        indices = np.stack(where, 1).astype(np.int32)
        indices = jnp.asarray(indices) + 0 if form == "traced" else _known(indices)
        matrix = BCOO((matrix[where], indices), shape=matrix.shape)
    if isinstance(f, reference.Quadratic):
        fun = jaxcd.Quadratic(matrix, f.q)
    elif isinstance(f, reference.Squares):
        fun = jaxcd.LeastSquares(matrix, f.b, f.q, f.ridge)
    else:

        def loss(z, b):
            return jnp.sqrt(f.width + (z - b) ** 2)

        fun = jaxcd.LinearModel(matrix, loss, (f.b,), f.q, f.ridge)
    return (lambda x: fun(x)) if form == "plain" else fun


def _known(array):
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array)
