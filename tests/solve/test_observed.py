"""The observed rate, on made-up histories with a known slope and on real runs."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcd

K = np.arange(201.0)
NOISE = np.random.default_rng(0).uniform(0.2, 1, len(K))


def history(residual, active=0 * K, steps=K > 0):
    residual = np.asarray(residual)
    value, steps = 1 + residual**2, np.broadcast_to(steps, residual.shape).astype(residual.dtype)
    active = np.broadcast_to(active, residual.shape).astype(np.int32)
    return jaxcd.Trace(None, value, residual, steps, active, np.int32(1))


KNOWN = {
    "slow": (history(0.99999**K), 0.99999),
    "noisy floor": (history(0.5**K + 1e-16 * NOISE), 0.5),
    "floor at the very end": (history(0.83**K + 1e-15 * NOISE), 0.83),
    "constant floor": (history(np.maximum(0.01**K, 1e-16)), 0.01),
    "exact zeros": (history(np.where(K < 50, 0.5**K, 0)), 0.5),
    "warm start": (history(1e-9 * 0.8**K + 1e-16 * NOISE), 0.8),
    "fast transient": (history(0.3**K + 1e-6 * 0.999**K), 0.999),
    "late face": (history(0.99**K * 0.8 ** np.maximum(K - 170, 0), K >= 170), 0.99 * 0.8),
    "alternating": (history(0.9**K * (2 + (-1) ** K)), 0.9),
    "rotating": (history(0.9**K * (0.05 + np.abs(np.cos(0.4 * K)))), 0.9),
    "swinging on and off a bound": (history(0.9**K * (1.1 + np.cos(0.3 * K)), K // 9 % 2), 0.9),
    "diverging, then frozen": (history(3 ** np.minimum(K, 90), steps=K <= 90), 3),
}


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_slope(name):
    run, rate = KNOWN[name]
    assert_allclose(1 - run.observed_rate(), 1 - rate, rtol=0.01)


@pytest.mark.parametrize("floor", [0, 1e-16])
@pytest.mark.parametrize("steps", [1, 40])
def test_finite_termination(floor, steps):
    assert history(np.where(steps > K, 0.99**K, floor * NOISE)).observed_rate() == 0


UNKNOWN = {
    "only rounding": history(1e-16 * NOISE),
    "rounding, then zeros": history(1e-16 * (K < 2)),
    "at the answer": history(0 * K),
    "stuck": history(1 + 0 * K),
    "sublinear": history(1 / (1 + K)),
    "the face has just changed": history(0.9**K, K >= 199),
    "the slope has just changed": history(0.9**K + 0.9**150 * 0.999**K),
    "infeasible": history(np.inf + K),
    "not a number": history(np.nan * K),
    "no steps": history([1.0], 0, 0),
}


@pytest.mark.parametrize("name", UNKNOWN)
def test_nan_when_it_cannot_tell(name):
    assert np.isnan(UNKNOWN[name].observed_rate())


def test_a_batch_under_jit_in_float32():
    rates = np.array([[0.3, 0.7], [0.9, 0.999]])
    run = history((rates[..., None] ** K + 1e-7 * NOISE).astype(np.float32))
    with jax.enable_x64(False):
        found = np.asarray(jax.jit(jaxcd.Trace.observed_rate)(run))
    assert found.dtype == np.float32
    assert_allclose(1 - found, 1 - rates, rtol=0.01)


def test_real_runs_show_youngs_rates():
    """The face is a chain of 4. Past the best relaxation the iterates spiral."""
    H = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    x = 1.0 * (np.arange(6) < 4)
    fun = jaxcd.Quadratic(H, (x == 0) - H @ x)
    for relaxation, rate in [(1.0, np.cos(np.pi / 5) ** 2), (1.7, 0.7), (1.9, 0.9)]:
        options = {"method": jaxcd.Cyclic(jaxcd.Newton(relaxation)), "keep_x": False}
        run = jaxcd.trace(fun, np.full(6, 30.0), jaxcd.NonNegative(), num_steps=200, **options)
        assert_allclose(1 - run.observed_rate(), 1 - rate, rtol=0.01)
