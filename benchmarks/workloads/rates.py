"""The rate of cyclic coordinate descent at the minimiser of each problem of the batch."""

import numpy as np

from benchmarks.spec import Contender, Target, Workload
from benchmarks.workloads import batch, common, reference


def generate(scale=1.0):
    """The problems of `batch.generate` with their minimisers `x`."""
    data = batch.generate(scale)
    return {**data, "x": reference.minimisers(data)}


def check(data, answer):
    return {"rate": np.max(np.abs(answer["rate"] - data["rate"]))}


def ours(data):
    import jax

    import jaxcd

    def one(Q, q, x):
        return {"rate": jaxcd.rate(jaxcd.Quadratic(Q, q), x, jaxcd.Box(-1.0, 1.0)).iterate}

    rate, args = jax.jit(jax.vmap(one)), common.on_device(data, "Q", "q", "x")
    return lambda: rate(*args)


def _radius(H):
    """The spectral radius of the Gauss–Seidel matrix of each reduced Hessian."""
    sweep = np.linalg.solve(np.tril(H), np.triu(H, 1))
    return np.abs(np.linalg.eigvals(sweep)).max(axis=-1, initial=0.0)


def numpy_loop(data):
    def run():
        faces = zip(data["Q"], np.abs(data["x"]) < 1, strict=True)
        return {"rate": np.array([_radius(Q[free][:, free]) for Q, free in faces])}

    return run


def numpy_batched(data):
    """One batched call for each dimension of face, which is less work than padding."""

    def run():
        free = np.abs(data["x"]) < 1
        sizes, rate = free.sum(axis=1), np.empty(len(free))
        for size in np.unique(sizes):
            members = np.flatnonzero(sizes == size)
            index = np.nonzero(free[members])[1].reshape(len(members), size)
            H = data["Q"][members[:, None, None], index[:, :, None], index[:, None, :]]
            rate[members] = _radius(H)
        return {"rate": rate}

    return run


WORKLOAD = Workload(
    name="rates",
    describe=lambda data: f"The cyclic rate at the minimisers of {batch.describe(data)}",
    generate=generate,
    reference=lambda data: {"rate": reference.cyclic_rates(data["Q"], data["x"])},
    check=check,
    limits={"rate": 1e-8},
    contenders=(
        Contender("jaxcd", ours, "ours"),
        common.sharded_row(ours),
        Contender("NumPy batched", numpy_batched, compiles=False),
        Contender("NumPy loop", numpy_loop, compiles=False),
    ),
    targets=(Target("best NumPy", 3, ("NumPy batched", "NumPy loop")),),
)
