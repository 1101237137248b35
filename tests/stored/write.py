"""Write what a user might store, with the jaxcd that is on the path.

    python tests/stored/write.py FOLDER

Each format has a folder beside this file, written by its release and never changed. A release that
changes a stored class adds a folder.
"""

import operator
import pickle
import sys
from pathlib import Path

import flax.serialization
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental.sparse import BCOO
from scipy.optimize import Bounds, LinearConstraint

import jaxcd

Q = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
LINEAR = np.array([-1.0, -1, 2])
TARGET = np.array([0.5, 2, -1])


def inputs():
    rows = scipy.sparse.csr_array([[1.0, 2, 0], [0, 1, 1]])
    sets = {
        "box": jaxcd.Box(0, [1, 0.5, None]),
        "nonnegative": jaxcd.NonNegative(),
        "simplex": jaxcd.Simplex(2, [True, True, False]),
        "section": jaxcd.BoxSection([1, 2, 3], 1, 0, 1),
        "polyhedron": jaxcd.Polyhedron([[1, 2, 0]], [2], [[0, 1, 1]], [0.5], lower=0),
        "scipy": jaxcd.from_scipy(Bounds(0, 3), LinearConstraint(rows, [1, 0.5], [2, 0.5])),
    }
    objectives = {
        "quadratic": jaxcd.Quadratic(Q, LINEAR),
        "sparse": jaxcd.Quadratic(scipy.sparse.csr_array(Q), LINEAR),
        "squares": jaxcd.LeastSquares(Q, TARGET, LINEAR, 0.5),
        "bcoo": jaxcd.LeastSquares(BCOO.fromdense(Q), TARGET),
        "model": jaxcd.LinearModel(Q, operator.mul, (TARGET,), ridge=1.0),
    }
    methods = {
        "auto": jaxcd.Auto(),
        "cyclic": jaxcd.Cyclic(jaxcd.Newton(1.2), jaxcd.Armijo(0.01, 0.25), [2, 0, 1]),
        "randomized": jaxcd.Randomized(probabilities=[1, 2, 3]),
        "greedy": jaxcd.Greedy(),
        "jacobi": jaxcd.Jacobi(jaxcd.Fixed([0.5, 0.4, 0.3]), jaxcd.UnitStep()),
        "projection": jaxcd.GradientProjection(operator.methodcaller("clip", 0.25, 0.25)),
        "taylor": jaxcd.TaylorNewton(2),
    }
    return {"sets": sets, "objectives": objectives, "methods": methods}


def results():
    fun, box, x = jaxcd.Quadratic(Q, LINEAR), jaxcd.NonNegative(), np.array([1.0, 1, 0])
    samples = np.random.default_rng(0).normal(size=(8, 3))

    def loss(x, noise):
        return fun(x) + noise @ x

    cyclic = jaxcd.Cyclic()
    return {
        "solution": jaxcd.solve(fun, np.zeros(3), jaxcd.Polyhedron([[1, 2, 0]], [2], lower=0)),
        "status": jaxcd.Status.STALLED,
        "trace": jaxcd.trace(fun, np.zeros(3), box, num_steps=12, method=cyclic),
        "rate": jaxcd.rate(fun, x, box),
        "random rate": jaxcd.rate(fun, x, box, method=jaxcd.Randomized()),
        "local model": jaxcd.local_model(fun, x, box),
        "bounds": jaxcd.rate_bounds(
            fun, x, box, U=Q / 2, L=Q, method=jaxcd.Cyclic(jaxcd.Fixed(0.25))
        ),
        "diagnosis": jaxcd.diagnose(fun, x, box),
        "run": jaxcd.stochastic.minimize(
            loss, x, box, samples=samples, sample_size=4, num_steps=2, key=jax.random.key(0)
        ),
        "covariance": jaxcd.stochastic.covariance(loss, x, box, samples=samples),
    }


def states():
    fun, box, method = jaxcd.Quadratic(Q, LINEAR), jaxcd.NonNegative(), jaxcd.Randomized()
    state = jaxcd.init(fun, np.ones(3), box, method=method, key=jax.random.key(3))
    auto = jaxcd.step(fun, jaxcd.init(fun, np.ones(3), box), box)
    tx, x = jaxcd.projected(optax.adam(0.1), {"w": jaxcd.Simplex()}), {"w": jnp.ones(3) / 3}
    return {
        "state": jaxcd.step(fun, state, box, method=method),
        "auto": auto,
        "projected": tx.update({"w": jnp.asarray(LINEAR)}, tx.init(x), x)[1],
    }


def main(folder):
    jax.config.update("jax_enable_x64", True)
    stored = {"inputs": inputs(), "results": results(), "states": states()}
    for name, value in stored.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))
    for name, state in stored["states"].items():
        np.savez(folder / f"{name}.npz", *jax.tree.leaves(state))
        (folder / f"{name}.msgpack").write_bytes(flax.serialization.to_bytes(state))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
