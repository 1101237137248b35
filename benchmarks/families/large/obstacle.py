"""The torsion of a bar, an obstacle problem on a grid, against PIQP."""

from functools import partial, reduce

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxcd
from benchmarks.families import Case, Family
from benchmarks.families.large import ladder, solver, within


def laplacian(side, dimensions, diagonals):
    """With `diagonals`, each point meets all that surround it, as in bilinear finite elements."""
    shape = {"offsets": [-1, 0, 1], "shape": (side, side)}
    if not diagonals:
        line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], **shape)
        return reduce(scipy.sparse.kronsum, [line] * dimensions).tocsc()
    near = reduce(scipy.sparse.kron, [scipy.sparse.diags_array([1.0] * 3, **shape)] * dimensions)
    return ((3**dimensions * scipy.sparse.eye_array(side**dimensions) - near) / 3).tocsc()


def torsion(side, dimensions=2, diagonals=False):
    """No point may rise or fall by more than its distance to the boundary."""
    import piqp

    Q, places = laplacian(side, dimensions, diagonals), np.arange(1, side + 1) / (side + 1)
    Q.eliminate_zeros()
    q = np.full(Q.shape[0], -5 / (side + 1) ** 2)
    reach = reduce(np.minimum.outer, [np.minimum(places, 1 - places)] * dimensions).ravel()
    upper_triangle = scipy.sparse.csc_matrix(scipy.sparse.triu(Q))

    def pose(fun, reach):
        return fun, jnp.zeros_like(reach), jaxcd.Box(-reach, reach)

    def interior_point(tol):
        method = piqp.SparseSolver()
        method.settings.eps_abs = method.settings.eps_rel = tol
        method.settings.eps_duality_gap_abs = method.settings.eps_duality_gap_rel = tol
        method.setup(upper_triangle, q, x_l=-reach, x_u=reach)
        method.solve()
        return method.result.x

    def score(x):
        x = np.asarray(x)
        return x @ (Q @ x / 2 + q) if within(x, -reach, reach, 1e-7) else np.inf

    ours = solver(pose, jaxcd.Quadratic(Q, q), reach)
    return Case(ours, {"PIQP": ladder(interior_point, 6, 9)}, score)


FAMILIES = (
    Family("obstacle", "Obstacle problem, 5-point stencil", 5, (64, 128, 250), torsion),
    Family(
        "obstacle-9",
        "Obstacle problem, 9-point stencil",
        5,
        (50, 100, 160),
        partial(torsion, diagonals=True),
    ),
    Family(
        "obstacle-3d",
        "Obstacle problem, 7-point stencil in three dimensions",
        5,
        (12, 16, 22),
        partial(torsion, dimensions=3),
    ),
)
