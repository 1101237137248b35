"""Batches of small quadratic programmes on the JAX back end, beside other solvers in plain JAX.

These families run on whatever device JAX chooses, so on a GPU they give that GPU's figures.
`python -m benchmarks.accelerator` reports what would decide there, without needing one.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.families import Case, Family

FEASIBLE = 1e-7


class Size(NamedTuple):
    count: int
    variables: int
    rows: int = 0
    equations: int = 0
    shared: bool = False  # whether all members have the same matrices

    def __str__(self):
        parts = [f"{self.variables} variables"]
        parts += [f"{self.rows} rows"] * (self.rows > 0)
        parts += [f"{self.equations} equations"] * (self.equations > 0)
        return f"{self.count} × ({', '.join(parts)})" + ", shared" * self.shared

    @property
    def axes(self):
        """Of `Q, q, E, e, G, h`."""
        return (None if self.shared else 0, 0) * 3


# On two cores, qpax hangs on 256 members of the last size.
POLYHEDRA = Size(2048, 4, 10), Size(480, 16, 32, 0, True), Size(128, 32, 32, 6)
BOXES = Size(2048, 8), Size(1024, 32), Size(64, 128)


def times(matrix, vector):
    return (matrix @ vector[..., None])[..., 0]


def problems(size, seed=0):
    """`Q, q, E, e, G, h`: minimise `x'Qx / 2 + q'x` with `E x = e` and `G x <= h`."""
    rng, (count, n, k, p, shared) = np.random.default_rng(seed), size
    each = () if shared else (count,)
    A, E, G = (rng.standard_normal((*each, rows, n)) for rows in (2 * n, p, k))
    inside = rng.standard_normal((count, n)) / 2
    q, h = rng.standard_normal((count, n)), times(G, inside) + rng.uniform(0.1, 2, (count, k))
    return A.mT @ A / (2 * n), q, E, times(E, inside), G, h


def objective(Q, q, x):
    return np.sum(x * (times(Q, x) / 2 + q), axis=1)


def ours(Q, q, E, e, G, h):
    import jax.numpy as jnp

    import jaxcd

    constraint = jaxcd.Polyhedron(G, h, E, e) if len(G) else jaxcd.Box(-1.0, 1.0)
    return jaxcd.solve(jaxcd.Quadratic(Q, q), jnp.zeros_like(q), constraint).x


def batched(function, size, data, *settings):
    """A run for each setting, which is the last argument. They share one compilation."""
    import jax

    compiled = jax.jit(jax.vmap(function, (*size.axes, None)))
    return [partial(compiled, *data, setting) for setting in settings]


def ours_batched(size, data):
    import jax

    return partial(jax.jit(jax.vmap(ours, size.axes)), *data)


def polyhedra(size):
    import jax
    import qpax

    Q, q, E, e, G, h = host = problems(size)
    data = jax.device_put(host)

    def theirs(*arguments):
        return qpax.solve_qp(*arguments[:6], solver_tol=1e-7, max_iter=arguments[6])[0]

    def score(x):
        x = np.asarray(x)
        breach = np.hstack([times(G, x) - h, np.abs(times(E, x) - e)]).max(axis=1)
        return np.where(breach <= FEASIBLE, objective(Q, q, x), np.inf)

    # At this accuracy qpax's own test is often never met, so its best setting is a number of steps.
    ladder = batched(theirs, size, data, 10, 12, 15, 20, 30)
    return Case(ours_batched(size, data), {"qpax": ladder}, score)


def gradients(size):
    import jax
    import jax.numpy as jnp
    import qpax

    host = problems(size)
    data, weights = jax.device_put(host), np.random.default_rng(1).standard_normal(size.variables)

    def differentiated(solve):
        def loss(*data):
            x = jax.vmap(solve, size.axes)(*data)
            return jnp.sum(x * weights), x

        return partial(jax.jit(jax.grad(loss, range(6), has_aux=True)), *data)

    def score(answer):
        """The median error of the gradient in `q`, against a solve on the face of each answer."""
        (_, slope, *_), x = jax.tree.map(np.asarray, answer)
        errors = []
        for i in range(0, size.count, size.count // 32):
            Q, _, E, _, G, h = (
                v if a is None else v[i] for v, a in zip(host, size.axes, strict=True)
            )
            rows = np.vstack([E, G[h - G @ x[i] < 1e-5]])
            along = np.linalg.svd(rows)[2][len(rows) :]
            exact = -along.T @ np.linalg.solve(along @ Q @ along.T, along @ weights)
            errors.append(np.abs(slope[i] - exact).max())
        return np.median(errors)

    ladder = [
        differentiated(partial(qpax.solve_qp_primal, solver_tol=tol, target_kappa=tol))
        for tol in (1e-5, 1e-7)
    ]
    return Case(differentiated(ours), {"qpax": ladder}, score, accuracy=1e-3)


def boxes(size):
    import jax
    import jax.numpy as jnp
    from jaxopt import BoxCDQP

    host = problems(size)
    data = jax.device_put(host)

    def theirs(Q, q, *rest):
        ones, tol = jnp.ones_like(q), rest[-1]
        return BoxCDQP(tol=tol, maxiter=5000).run(jnp.zeros_like(q), (Q, q), (-ones, ones)).params

    def score(x):
        x = np.asarray(x)
        return np.where(np.abs(x).max(axis=1) <= 1, objective(*host[:2], x), np.inf)

    ladder = batched(theirs, size, data, 1e-3, 1e-4, 1e-5, 1e-6)
    return Case(ours_batched(size, data), {"jaxopt BoxCDQP": ladder}, score)


FAMILIES = (
    Family(
        "jax-polyhedra", "batches over polyhedra, in JAX", 2, POLYHEDRA, polyhedra, backend="jax"
    ),
    Family("jax-gradients", "their gradients, in JAX", 2, POLYHEDRA, gradients, backend="jax"),
    Family("jax-boxes", "batches over boxes, in JAX", 5, BOXES, boxes, backend="jax"),
)
