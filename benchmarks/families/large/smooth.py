"""Objectives that are not quadratic: logistic loss in a box, and traffic equilibrium."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special
from scipy.linalg.blas import dgemv

import jaxcd
from benchmarks.families import Case, Family, reference_data
from benchmarks.families.large import ladder, solver, within

REACH = 0.1


def logistic_loss(score, label):
    return jnp.logaddexp(0, -label * score)


def logistic(shape, structured):
    rng = np.random.default_rng(0)
    A = rng.standard_normal(shape)
    y = np.sign(A @ (REACH * rng.standard_normal(shape[1])) + rng.logistic(size=shape[0]))

    def pose(A, y):
        def plain(x):
            return jnp.sum(logistic_loss(A @ x, y))

        fun = jaxcd.LinearModel(A, logistic_loss, (y,)) if structured else plain
        return fun, jnp.zeros(shape[1]), jaxcd.Box(-REACH, REACH)

    def value_and_gradient(x):
        # NumPy has a BLAS of its own. Beside SciPy's, the idle threads of each hold up the other.
        margin = y * dgemv(1.0, A.T, x, trans=1)
        return np.logaddexp(0, -margin).sum(), dgemv(-1.0, A.T, y * scipy.special.expit(-margin))

    def lbfgsb(tol):
        options = {"gtol": tol, "ftol": 0}
        bounds, start = scipy.optimize.Bounds(-REACH, REACH), np.zeros(shape[1])
        return scipy.optimize.minimize(
            value_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x

    def score(x):
        # Equal accuracy: the residual is judged, and not only the objective.
        x = np.asarray(x)
        value, gradient = value_and_gradient(x)
        residual = np.abs(x - np.clip(x - gradient, -REACH, REACH)).max()
        return value if within(x, -REACH, REACH) and residual <= 1e-5 else np.inf

    variants = {"tol=1e-5": solver(pose, A, y, tol=1e-5)}
    peers = {"L-BFGS-B": ladder(lbfgsb, 5, 7)}
    return Case(solver(pose, A, y), peers, score, variants)


def link_cost(flow, free_time, capacity):
    return free_time * flow * (1 + 0.03 * (flow / capacity) ** 4)


def traffic(load):
    """Route flows on the Sioux Falls network, with its published demands multiplied by `load`."""
    import jaxopt

    with np.load(reference_data("traffic", "SiouxFalls.npz")) as file:
        link, path, mask = file["link"], file["path"], file["mask"]
        demand, links = load * file["demand"], (file["free_time"], file["capacity"])
    A = scipy.sparse.csr_array((np.ones(link.size), (link, path)), (links[0].size, mask.size))
    start = mask * (demand / mask.sum(axis=1))[:, None]

    def pose(fun, start, demand, mask):
        return fun, start, jaxcd.Simplex(demand, mask)

    def objective(x):
        return link_cost(jax.ops.segment_sum(x.ravel()[path], link, A.shape[0]), *links).sum()

    def project(x, _):
        # An entry this far below the rest of its row is projected to zero.
        floor = x.min(axis=1, keepdims=True) - 2 * demand[:, None]
        return jax.vmap(jaxopt.projection.projection_simplex)(jnp.where(mask, x, floor), demand)

    @jax.jit
    def projected_gradient(tol):
        method = jaxopt.ProjectedGradient(objective, project, tol=tol, maxiter=20_000)
        return method.run(start, None).params

    def score(x):
        x = np.asarray(x)
        share = x / demand[:, None]
        feasible = within(share, 0, mask) and within(share.sum(axis=1), 1, 1)
        return link_cost(A @ x.ravel(), *links).sum() if feasible else np.inf

    data = jaxcd.LinearModel(A, link_cost, links), start, demand, mask
    peers = {"jaxopt ProjectedGradient": ladder(projected_gradient, 0, 7)}
    return Case(solver(pose, *data), peers, score, {"tol=1e-2": solver(pose, *data, tol=1e-2)})


SHAPES = (2000, 200), (5000, 500), (20_000, 300)

FAMILIES = (
    Family("logistic", "Logistic loss in a box", 1.5, SHAPES, partial(logistic, structured=True)),
    Family(
        "logistic-function",
        "Logistic loss in a box, as a plain function",
        1,
        SHAPES,
        partial(logistic, structured=False),
    ),
    Family("traffic", "Traffic equilibrium, at multiples of the demand", 10, (0.5, 1, 2), traffic),
)
