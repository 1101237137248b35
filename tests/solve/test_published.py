"""Problems with published answers, solved with the default settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from conftest import optimised
from scipy.optimize import Bounds, LinearConstraint

import jaxcd

MAROS = (
    "CVXQP1_S CVXQP3_S DUAL1 DUAL3 DUALC1 DUALC5 GENHS28 HS21 HS35 HS51 HS53 LOTSCHD PRIMALC2 "
    "QADLITTL QBEACONF QE226 QPCBLEND QPTEST QSC205 QSHARE1B S268 VALUES"
)


@pytest.mark.parametrize("name", MAROS.split())
def test_maros_meszaros(reference_data, name):
    data = dict(np.load(reference_data / "maros" / f"{name}.npz"))
    P, q, C, lo, hi = (data[key] for key in ("P", "q", "C", "lo", "hi"))
    constraint = jaxcd.from_scipy(Bounds(data["lb"], data["ub"]), LinearConstraint(C, lo, hi))
    sol = jaxcd.solve(jaxcd.Quadratic(P, q), np.zeros(len(q)), constraint)
    x = np.asarray(sol.x)
    assert sol.success, sol
    assert abs(x @ P @ x / 2 + q @ x + data["r"] - data["f_opt"]) <= 1e-6 * max(
        1, abs(data["f_opt"])
    )
    assert np.all(np.maximum(lo - C @ x, C @ x - hi) < 1e-7 * (1 + abs(C) @ abs(x)))
    assert np.all((data["lb"] <= x) & (x <= data["ub"]))


@pytest.mark.parametrize("number", [1, 4])
def test_efficient_frontier_in_one_vmap(reference_data, number):
    folder = reference_data / "portfolio"
    numbers = np.array((folder / f"port{number}.txt").read_text().split(), float)
    n = int(numbers[0])
    mean, deviation = numbers[1 : 1 + 2 * n].reshape(n, 2).T
    i, j, value = numbers[1 + 2 * n :].reshape(-1, 3).T
    correlation = np.zeros((n, n))
    i, j = i.astype(int) - 1, j.astype(int) - 1
    correlation[i, j] = correlation[j, i] = value
    fun = jaxcd.Quadratic(2 * correlation * np.outer(deviation, deviation), np.zeros(n))
    returns, variances = np.loadtxt(folder / f"portef{number}.txt").T

    def least_variance(target):
        rows, totals = np.stack([np.ones(n), mean]), jnp.stack([1.0, target])
        return jaxcd.solve(fun, np.ones(n) / n, jaxcd.Polyhedron(A_eq=rows, b_eq=totals, lower=0))

    sol = optimised(jax.vmap(least_variance))(returns)
    assert np.all(sol.success)
    np.testing.assert_allclose(sol.value, variances, rtol=0, atol=2e-9)


def test_sioux_falls(reference_data):
    data = dict(np.load(reference_data / "traffic" / "SiouxFalls.npz"))
    shape = (len(data["capacity"]), data["mask"].size)
    A = scipy.sparse.coo_array((np.ones(len(data["link"])), (data["link"], data["path"])), shape)

    def cost(flow, free_time, capacity):
        return free_time * flow * (1 + 0.03 * (flow / capacity) ** 4)

    fun = jaxcd.LinearModel(A, cost, (data["free_time"], data["capacity"]))
    trips = jaxcd.Simplex(data["demand"], data["mask"])
    sol = jaxcd.solve(fun, np.zeros(data["mask"].shape), trips)
    assert sol.success
    np.testing.assert_allclose(sol.value, data["f_opt"], rtol=1e-10)
    np.testing.assert_allclose(A @ np.ravel(sol.x), data["flow_opt"], rtol=1e-6)
