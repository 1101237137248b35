"""Traffic equilibrium on the Sioux Falls network, in route flows: a product of simplices."""

import os
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse

from benchmarks.spec import Contender, Target, Unavailable, Workload, tolerances
from benchmarks.workloads import common


def generate(scale=1.0):
    """The published network, which has one size: `scale` is ignored.

    `A` maps the flattened route flows to link flows, and `x0` splits each demand evenly.
    """
    folder = os.environ.get("JAXCD_REFERENCE_DATA")
    if not folder:
        raise Unavailable("JAXCD_REFERENCE_DATA is not set")
    path = Path(folder) / "traffic" / "SiouxFalls.npz"
    if not path.exists():
        raise Unavailable("JAXCD_REFERENCE_DATA holds no traffic/SiouxFalls.npz")
    with np.load(path) as file:
        data = dict(file)
    mask, ones = data["mask"], np.ones(data["link"].size)
    shape = (data["capacity"].size, mask.size)
    A = scipy.sparse.csr_array((ones, (data["link"], data["path"])), shape=shape)
    return {**data, "A": A, "x0": mask * (data["demand"] / mask.sum(axis=1))[:, None]}


def describe(data):
    sizes = data["demand"].size, data["mask"].sum(), data["capacity"].size
    return "Sioux Falls, {} trips on {} routes over {} links".format(*sizes)


def link_cost(flow, free_time, capacity):
    return free_time * flow * (1 + 0.03 * (flow / capacity) ** 4)


def check(data, answer):
    """The error in the objective and the violation of the constraints, both relative."""
    x = answer["x"]
    value = link_cost(data["A"] @ x.ravel(), data["free_time"], data["capacity"]).sum()
    share = x / data["demand"][:, None]
    outside = np.where(data["mask"], -share, np.abs(share))
    return {
        "objective": abs(value / data["f_opt"] - 1),
        "feasibility": np.maximum(np.abs(share.sum(axis=1) - 1).max(), outside.max()),
    }


def ours(data, **options):
    import jax

    import jaxcd

    @jax.jit
    def solve(fun, x0, demand, mask):
        return common.answer(jaxcd.solve(fun, x0, jaxcd.Simplex(demand, mask), **options))

    links = tuple(common.on_device(data, "free_time", "capacity"))
    trips = common.on_device(data, "x0", "demand", "mask")
    return lambda: solve(jaxcd.LinearModel(data["A"], link_cost, links), *trips)


def objective(x, link, path, free_time, capacity):
    import jax

    flow = jax.ops.segment_sum(x.ravel()[path], link, num_segments=capacity.size)
    return link_cost(flow, free_time, capacity).sum()


NETWORK = ("link", "path", "free_time", "capacity")


def gradient(data):
    import jax

    return common.compiled_gradient(jax.grad(objective), *common.on_device(data, "x0", *NETWORK))


def jaxopt_projected(data):
    import jax
    import jax.numpy as jnp
    import jaxopt

    def project(x, trips):
        # An entry this far below the rest of its row is projected to zero.
        demand, mask = trips
        floor = x.min(axis=1, keepdims=True) - 2 * demand[:, None]
        return jax.vmap(jaxopt.projection.projection_simplex)(jnp.where(mask, x, floor), demand)

    @jax.jit
    def solve(x0, demand, mask, link, path, free_time, capacity, tol):
        solver = jaxopt.ProjectedGradient(objective, project, tol=tol, maxiter=20_000)
        x, state = solver.run(x0, (demand, mask), link, path, free_time, capacity)
        return {"x": x, "steps": state.iter_num}

    return partial(solve, *common.on_device(data, "x0", "demand", "mask", *NETWORK))


PEER = Contender("jaxopt ProjectedGradient", jaxopt_projected, ladder=tolerances(1, 7, start=3))

WORKLOAD = Workload(
    name="traffic",
    describe=describe,
    generate=generate,
    check=check,
    limits={"objective": 1e-10, "feasibility": 1e-12},
    contenders=(Contender("jaxcd", ours, "ours"), PEER, common.gradient_row(gradient)),
    targets=(Target(PEER.name, 10, (PEER.name,)),),
)
