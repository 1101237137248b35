"""Value and smoothed gradient through a batch of small programmes, many of them at a vertex."""

import numpy as np

from benchmarks.families import Case, Family

SMOOTHING = 1e-2


def problems(count, n, rng):
    """`x'Qx / 2 + q'x` with `C x <= b`, whose rows include a box."""
    root = rng.standard_normal((count, n, n))
    Q = 0.01 * (root.mT @ root / n + np.eye(n))
    box = np.broadcast_to(np.vstack([np.eye(n), -np.eye(n)]), (count, 2 * n, n))
    C = np.concatenate([rng.standard_normal((count, n, n)), box], axis=1)
    return Q, rng.standard_normal((count, n)), C, rng.uniform(0.5, 1.5, (count, 3 * n))


def barrier_gradient(Q, q, C, b, weights):
    """The gradient in `q` of `weights'x` at the barrier's minimiser, by damped Newton steps."""
    x = np.zeros_like(q)
    for mu in np.geomspace(1, SMOOTHING, 5).repeat(14):
        inverse = 1 / (b - np.matvec(C, x))
        slope = np.matvec(Q, x) + q + mu * np.vecmat(inverse, C)
        hessian = Q + mu * C.mT @ (inverse[..., None] ** 2 * C)
        step = np.linalg.solve(hessian, slope[..., None])[..., 0]
        x -= step / (1 + np.sqrt(np.vecdot(step, slope) / mu))[:, None]
    return -np.linalg.solve(hessian, np.broadcast_to(weights, q.shape)[..., None])[..., 0]


def build(size):
    import jax
    import jax.numpy as jnp
    import qpax

    import jaxcd

    count, n = size
    rng = np.random.default_rng(0)
    host, weights = problems(count, n, rng), rng.standard_normal(n)
    data, expected = jax.device_put(host), barrier_gradient(*host, weights)

    def run(minimiser):
        loss = jax.value_and_grad(lambda *data: weights @ minimiser(*data), (0, 1, 2, 3))
        compiled = jax.jit(jax.vmap(loss))
        return lambda: compiled(*data)

    def ours(Q, q, C, b):
        rows = jaxcd.Polyhedron(C, b)
        return jaxcd.solve(jaxcd.Quadratic(Q, q), jnp.zeros(n), rows, smoothing=SMOOTHING).x

    def theirs(tol):
        none = jnp.zeros((0, n)), jnp.zeros(0)
        options = {"solver_tol": tol, "target_kappa": SMOOTHING}
        return run(lambda Q, q, C, b: qpax.solve_qp_primal(Q, q, *none, C, b, **options))

    def score(answer):
        return np.median(np.abs(answer[1][1] - expected).max(axis=1) / np.abs(expected).max(axis=1))

    return Case(run(ours), {"qpax": [theirs(1e-4), theirs(1e-6)]}, score, accuracy=1e-3)


FAMILIES = (Family("smoothing", "smoothed gradients", 1, ((2048, 4), (256, 16), (32, 48)), build),)
