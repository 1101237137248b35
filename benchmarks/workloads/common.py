"""Pieces that several workloads share."""

import math
import os
from functools import partial

import numpy as np

from benchmarks.spec import Contender


def scaled(size, factor, least=2):
    return max(least, round(size * factor))


def box_residual(x, gradient, lower, upper):
    """`max|x − clip(x − gradient)|`, in a form that does not cancel."""
    return np.max(np.abs(np.clip(gradient, x - upper, x - lower)))


def on_device(data, *names):
    import jax

    return jax.block_until_ready([jax.device_put(data[name]) for name in names])


def answer(solution):
    return {"x": solution.x, "steps": solution.num_steps}


def ours_rows(prepare, tol, name="jaxcd"):
    """jaxcd with its defaults, and with `tol` at the workload's accuracy."""
    return (
        Contender(name, prepare, "ours"),
        Contender(f"{name}, tol={tol:g}", partial(prepare, tol=tol), "variant"),
    )


def _sharded(prepare, data):
    import jax

    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    count = math.gcd(jax.device_count(), len(data["q"]))
    mesh = jax.sharding.Mesh(jax.devices()[:count], ("batch",))
    split = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("batch"))
    return prepare({name: jax.device_put(v, split) for name, v in data.items() if np.ndim(v)})


def sharded_row(prepare):
    """jaxcd with its batch split over all devices. Each core of a CPU is made a device."""
    return Contender("jaxcd, sharded", partial(_sharded, prepare), "variant")


def gradient_row(prepare):
    return Contender("one gradient", prepare, "gradient")


def compiled_gradient(gradient, *args):
    import jax

    compiled = jax.jit(gradient)
    return lambda: {"gradient": compiled(*args)}


def lbfgsb(value_and_gradient, size, lower, upper, memory=10):
    """SciPy's L-BFGS-B from zero, as a function of the tolerance on its projected gradient.

    `value_and_gradient` should use SciPy's BLAS. NumPy ships another, and when calls alternate
    between the two, the idle threads of each hold up the other.
    """
    from scipy.optimize import Bounds, minimize

    def run(tol):
        result = minimize(
            value_and_gradient,
            np.zeros(size),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(lower, upper),
            options={"gtol": tol, "ftol": 0.0, "maxcor": memory, "maxfun": 30_000},
        )
        return {"x": result.x, "steps": result.nit}

    return run
