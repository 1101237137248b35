"""The rate of cyclic coordinate descent at the minimiser of each problem of a batch."""

import numpy as np

from benchmarks.families import Case, Family


def problems(count, n):
    """Quadratics in the box [-1, 1] with their minimisers, a third of whose entries are held."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((count, 2 * n, n))
    Q, x = A.mT @ A / (2 * n), np.clip(rng.uniform(-1.5, 1.5, (count, n)), -1, 1)
    return Q, -np.trunc(x) * rng.uniform(0.1, 1, x.shape) - np.matvec(Q, x), x


def radius(H):
    """The spectral radius of the Gauss-Seidel matrix of each reduced Hessian."""
    sweep = np.linalg.solve(np.tril(H), np.triu(H, 1))
    return np.abs(np.linalg.eigvals(sweep)).max(axis=-1, initial=0.0)


def in_a_loop(Q, x):
    faces = zip(Q, np.abs(x) < 1, strict=True)
    return np.array([radius(one[free][:, free]) for one, free in faces])


def by_dimension(Q, x):
    """One batched call for each dimension of face, which is less work than padding."""
    free = np.abs(x) < 1
    sizes, rate = free.sum(axis=1), np.empty(len(free))
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        index = np.nonzero(free[members])[1].reshape(len(members), size)
        rate[members] = radius(Q[members[:, None, None], index[:, :, None], index[:, None, :]])
    return rate


def build(n):
    import jax

    import jaxcd

    Q, _, x = data = problems(min(2048, 2**20 // n**2), n)
    expected, placed = in_a_loop(Q, x), jax.device_put(data)

    @jax.jit
    @jax.vmap
    def rates(Q, q, x):
        return jaxcd.rate(jaxcd.Quadratic(Q, q), x, jaxcd.Box(-1.0, 1.0)).iterate

    return Case(
        ours=lambda: rates(*placed),
        peers={"NumPy batched": lambda: by_dimension(Q, x), "NumPy loop": lambda: in_a_loop(Q, x)},
        score=lambda answer: np.where(np.abs(np.asarray(answer) - expected) <= 1e-8, 0, np.inf),
    )


FAMILIES = (Family("rates", "Batches of cyclic rates in a box", 5, (16, 32, 64), build),)
