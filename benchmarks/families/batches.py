"""Many small problems on the native back end: in a batch, in a loop, and one at a time."""

from functools import partial

import numpy as np

from benchmarks.families import Case, Family, reference_data
from benchmarks.families.batch_peers import Batch, daqp_runs, moreau_runs, peers
from benchmarks.families.portable import BOXES, POLYHEDRA, Size, problems


def solve(Q, q, E, e, G, h, lower=-np.inf, upper=np.inf, start=None):
    import jax.numpy as jnp

    import jaxcd

    inequalities = {"A": G, "b": h} if len(G) else {}
    rows = inequalities | ({"A_eq": E, "b_eq": e} if len(E) else {})
    kind = jaxcd.Polyhedron if rows else jaxcd.Box
    start = jnp.zeros_like(q) if start is None else start
    return jaxcd.solve(jaxcd.Quadratic(Q, q), start, kind(**rows, lower=lower, upper=upper)).x


def compiled(function, *data):
    import jax

    return partial(jax.jit(function), *jax.device_put(data))


def versus_peers(batch):
    import jax

    one = partial(solve, lower=batch.lower, upper=batch.upper)
    ours = compiled(jax.vmap(one, (None if batch.shared else 0, 0) * 3), *batch[:6])
    return Case(ours, peers(batch), batch.score)


def polyhedra(size):
    return versus_peers(Batch(*problems(size)))


def boxes(size):
    return versus_peers(Batch(*problems(size), -1.0, 1.0))


def balancing(copies=64):
    """The fifteen states of a wheeled biped, each also at smaller disturbances."""
    data = np.load(reference_data("control", "WHLIPBAL.npz"))
    q = np.concatenate([scale * data["q"] for scale in np.linspace(1, 0.5, copies)])
    h, none = np.tile(data["h"], (copies, 1)), np.zeros((len(q), 0))
    return Batch(data["P"][0], q, np.zeros((0, q.shape[1])), none, data["G"][0], h)


def frontier(name):
    """The least variance at each of 2000 returns. Data are in percent, to be of order 1."""
    numbers = np.array(reference_data("portfolio", f"port{name}.txt").read_text().split(), float)
    n = int(numbers[0])
    mean, deviation = 100 * numbers[1 : 1 + 2 * n].reshape(n, 2).T
    *pairs, correlation = numbers[1 + 2 * n :].reshape(-1, 3).T
    i, j = np.array(pairs, int) - 1
    Q = np.zeros((n, n))
    Q[i, j] = Q[j, i] = correlation * deviation[i] * deviation[j]
    returns = 100 * np.loadtxt(reference_data("portfolio", f"portef{name}.txt"))[:, 0]
    E, e = np.stack([np.ones(n), mean]), np.column_stack([np.ones_like(returns), returns])
    return Batch(Q, np.zeros((len(e), n)), E, e, np.zeros((0, n)), np.zeros((len(e), 0)), 0.0)


SHARED = {
    "balancing": balancing,
    "frontier of 31": partial(frontier, 1),
    "frontier of 98": partial(frontier, 4),
}


def gradients(size):
    import jax
    import jax.numpy as jnp
    import qpax

    batch = Batch(*problems(size))
    weights = np.random.default_rng(1).standard_normal(size.variables)

    def differentiated(minimiser):
        def loss(*data):
            x = jax.vmap(minimiser, size.axes)(*data)
            return jnp.sum(x @ weights), x

        run = compiled(jax.grad(loss, range(6), has_aux=True), *batch[:6])

        def gradient_in_q():
            slopes, x = jax.block_until_ready(run())
            return slopes[1], x

        return gradient_in_q

    def score(answer):
        """The median error of the gradient in `q`, against a solve on the face of each answer."""
        slope, x = map(np.asarray, answer)
        errors = []
        for i in range(0, size.count, max(1, size.count // 32)):
            Q, E, G = (matrix if size.shared else matrix[i] for matrix in batch[:6:2])
            rows = np.vstack([E, G[batch.h[i] - G @ x[i] < 1e-5]])
            along = np.linalg.svd(rows)[2][len(rows) :]
            exact = -along.T @ np.linalg.solve(along @ Q @ along.T, along @ weights)
            errors.append(np.abs(slope[i] - exact).max())
        return np.median(errors)

    others = {
        "moreau, active set": moreau_runs(batch, "active_set", weights),
        "moreau, interior": moreau_runs(batch, "ipm", weights),
        "qpax": [
            differentiated(partial(qpax.solve_qp_primal, solver_tol=tol, target_kappa=tol))
            for tol in (1e-6, 1e-8)
        ],
    }
    return Case(differentiated(solve), others, score, accuracy=1e-3)


def right_hand_sides(size):
    import jax
    import jax.numpy as jnp
    from scipy.optimize import nnls

    import jaxcd

    count, rows, n = size
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rows, n))
    B = rng.standard_normal((count, n)) @ A.T + rng.standard_normal((count, rows))

    def ours(A, b):
        return jaxcd.solve(jaxcd.LeastSquares(A, b), jnp.zeros(n), jaxcd.NonNegative()).x

    def score(x):
        x = np.asarray(x)
        return np.where(x.min(axis=1) >= -1e-7, np.sum((x @ A.T - B) ** 2, axis=1) / 2, np.inf)

    def with_products(run):
        """DAQP needs the normal equations, and their products count towards its time."""
        return lambda: (A.T @ A, B @ A, run())[-1]

    none = np.zeros((0, n)), np.zeros((count, 0))
    normal = daqp_runs(Batch(A.T @ A, -B @ A, *none, *none, 0.0))
    others = {
        "DAQP": [with_products(run) for run in normal],
        "SciPy nnls": lambda: np.array([nnls(A, b)[0] for b in B]),
    }
    return Case(compiled(jax.vmap(ours, (None, 0)), A, B), others, score)


def simplices(size):
    import jax
    import optax

    import jaxcd

    points = np.random.default_rng(0).standard_normal(size)

    def score(x):
        x = np.asarray(x)
        inside = (x.min(axis=1) >= 0) & (np.abs(x.sum(axis=1) - 1) <= 1e-7)
        return np.where(inside, np.sum((x - points) ** 2, axis=1) / 2, np.inf)

    ours = compiled(jax.vmap(partial(jaxcd.project, jaxcd.Simplex())), points)
    theirs = compiled(jax.vmap(optax.projections.projection_simplex), points)
    return Case(ours, {"optax": theirs}, score)


def eager(size):
    from scipy.optimize import lsq_linear

    import jaxcd

    rng = np.random.default_rng(0)
    A, b, start = rng.standard_normal(size), 3 * rng.standard_normal(size[0]), np.zeros(size[1])

    def score(x):
        x = np.asarray(x)
        return np.sum((A @ x - b) ** 2) / 2 if x.min() >= -1e-7 and x.max() <= 1 + 1e-7 else np.inf

    return Case(
        lambda: jaxcd.solve(jaxcd.LeastSquares(A, b), start, jaxcd.Box(0.0, 1.0)).x,
        {"SciPy bvls": lambda: lsq_linear(A, b, (0, 1), method="bvls").x},
        score,
    )


def warm_starts(size):
    """The cost and the limits drift. The peer is jaxcd itself, started from 0 at each step."""
    import jax
    import jax.numpy as jnp

    Q, q, E, e, G, h = problems(size._replace(shared=True))
    rng = np.random.default_rng(1)
    q = 3 * q[0] + 0.01 * rng.standard_normal(q.shape).cumsum(axis=0)
    h = h[0] + 0.001 * np.abs(rng.standard_normal(h.shape).cumsum(axis=0))
    batch = Batch(Q, q, E, np.tile(e[0], (size.count, 1)), G, h)

    def run(warm, Q, q, E, e, G, h):
        def step(last, data):
            x = solve(Q, data[0], E, data[1], G, data[2], start=last if warm else None)
            return x, x

        return jax.lax.scan(step, jnp.zeros(size.variables), (q, e, h))[1]

    cold = compiled(partial(run, False), *batch[:6])
    return Case(compiled(partial(run, True), *batch[:6]), {"a cold start": cold}, batch.score)


WITH_LARGEST = *POLYHEDRA, Size(64, 64, 192, 8)
UNSHARED = tuple(size for size in WITH_LARGEST if not size.shared)
RIGHT_HAND_SIDES = (4096, 32, 8), (2048, 128, 32), (512, 512, 128)
DRIFTING = Size(1000, 16, 32, 2), Size(1000, 32, 64, 4), Size(250, 64, 192, 8)

FAMILIES = (
    Family("polyhedra", "batches over polyhedra", 3, WITH_LARGEST, polyhedra),
    Family("shared", "shared matrices", 3, tuple(SHARED), lambda n: versus_peers(SHARED[n]())),
    Family("gradients", "gradients over polyhedra", 3, UNSHARED, gradients),
    Family("boxes", "batches over boxes", 5, BOXES, boxes),
    Family("many-nnls", "many right-hand sides of one NNLS", 5, RIGHT_HAND_SIDES, right_hand_sides),
    Family(
        "simplices",
        "projections on simplices",
        10,
        ((65536, 8), (4096, 256), (1024, 1024)),
        simplices,
    ),
    Family("eager", "one eager call", 1.5, ((15, 5), (30, 10), (60, 20)), eager),
    Family("warm", "a slowly changing problem", 2, DRIFTING, warm_starts),
)
