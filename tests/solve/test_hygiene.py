"""Compiling once, never serving a stale program, and leaving nothing behind."""

import contextlib
import gc
import sys
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcd

PLAIN = jaxcd.GradientProjection(jaxcd.Fixed(1.0), jaxcd.UnitStep())
"""Exact in one step on a projection, and quick to compile."""


@contextlib.contextmanager
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def fresh_closure(c):
    """Softplus brings one of JAX's own derivative rules. The minimiser is `logit(c)`."""
    return lambda x, scale: scale * jnp.sum(jax.nn.softplus(x) - c * x)


def solve_logit(c, upper=1.0, scale=1.0, **options):
    box = jaxcd.Box(-5, upper)
    return jaxcd.solve(fresh_closure(c), np.zeros(7), box, args=(scale,), **options)


def test_fifty_solves_compile_once():
    rng = np.random.default_rng(0)
    with compilations() as seen:
        for i in range(50):
            c, upper = rng.uniform(0.1, 0.9, 7), rng.uniform(0.5, 2)
            tol = None if i % 2 else 10 ** rng.uniform(-12, -10)
            sol = solve_logit(c, upper, rng.uniform(1, 2), tol=tol, max_steps=100 + i)
            assert_allclose(sol.x, np.minimum(np.log(c / (1 - c)), upper), atol=1e-8)
    assert len(seen) == 1


def test_the_numbers_of_a_method_and_of_a_loss_compile_nothing():
    with compilations() as seen:
        for i in range(1, 5):
            weights = np.full(2, 0.5 / i)
            fun = jaxcd.LinearModel(np.eye(2), lambda z, w=weights: jnp.sum(w) * z**2 / 2)
            method = jaxcd.Cyclic(jaxcd.Newton(1 / i), jaxcd.Armijo(0.1 / i), np.roll([0, 1], i))
            run = jaxcd.trace(fun, np.ones(2), num_steps=1, method=method)
            assert_allclose(run.x, [[1, 1], [1 - 1 / i] * 2], atol=1e-15)
            assert_allclose(np.asarray(run.value)[0], 1 / i)
    assert len(seen) == 1


def one_step(fun):
    return np.asarray(jaxcd.trace(fun, np.zeros(2), num_steps=1, method=PLAIN).x)[1]


def test_a_changed_closure_is_never_stale():
    state = {"array": np.ones(2), "number": 1.0}

    def fun(x):
        return -state["number"] * jnp.sum(state["array"] * x)

    assert_allclose(one_step(fun), 1)
    state["array"] = np.full(2, 2.0)
    assert_allclose(one_step(fun), 2)
    state["array"][:] = 3
    assert_allclose(one_step(fun), 3)
    state["number"] = 2.0
    assert_allclose(one_step(fun), 6)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_derivative_rule_with_a_closure_is_never_stale(kind):
    """Only the rule reads the slope, so the value alone does not show that it changed."""
    state = {}

    def fun(x):
        slope = state["slope"]
        if kind == "jvp":
            f = jax.custom_jvp(lambda x: jnp.sum(x))
            f.defjvp(lambda xs, dxs: (f(*xs), jnp.sum(slope * dxs[0])))
        else:
            f = jax.custom_vjp(lambda x: jnp.sum(x))
            f.defvjp(lambda x: (f(x), None), lambda _, ct: (ct * slope,))
        return -f(x)

    for slope in (1.0, 2.0):
        state["slope"] = np.full(2, slope)
        assert_allclose(one_step(fun), slope)


def test_a_fresh_closure_around_one_derivative_rule_compiles_once():
    @jax.custom_jvp
    def total(x):
        return jnp.sum(x)

    total.defjvp(lambda xs, dxs: (total(*xs), jnp.sum(dxs[0])))
    with compilations() as seen:
        for c in np.arange(6.0).reshape(3, 2):
            assert_allclose(one_step(lambda x, c=c: -total(c * x)), c)
    assert len(seen) == 1


def test_no_tracer_leaks():
    def loss(t, index):
        table = t * jnp.arange(3.0)
        fun = jaxcd.LinearModel(np.eye(2), lambda z: (z - table[index]) ** 2 / 2)
        method = jaxcd.Jacobi(lambda x: t, jaxcd.UnitStep())
        return jaxcd.solve(fun, np.zeros(2), jaxcd.Box(-t), method=method).x[0]

    gc.freeze()  # the check collects garbage after every trace, which is slow on a large heap
    try:
        with jax.checking_leaks():
            assert_allclose(jax.grad(jax.jit(loss))(1.0, 2), 2)
    finally:
        gc.unfreeze()


def test_calls_leave_nothing_behind():
    def blocks_after(count):
        for _ in range(count):
            solve_logit(np.full(7, 0.3)).x.block_until_ready()
        gc.collect()
        return sys.getallocatedblocks(), len(jax.live_arrays())

    before, after = blocks_after(20), blocks_after(200)
    assert after[0] - before[0] < 200 and after[1] == before[1]


def test_the_compiled_program_does_not_keep_a_closure_alive():
    def call():
        data = np.arange(1000.0)
        assert_allclose(one_step(lambda x: -jnp.sum(data[:2] * x) * jnp.max(data)), [0, 999])
        return weakref.ref(data)

    data = call()
    jax.block_until_ready(jax.device_put(0.0))  # JAX lets go of host arrays on its next call
    gc.collect()
    assert data() is None


def test_without_x64():
    def x(c):
        fun = jaxcd.LeastSquares(np.eye(3), c)
        sol = jaxcd.solve(fun, np.zeros(3), jaxcd.Simplex(np.float64(1)))
        return sol.x, sol

    with jax.enable_x64(False):
        slopes, sol = jax.jit(jax.jacrev(x, has_aux=True))(np.array([0.6, 0.2, -1]))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(sol)} == {"float32", "int32"}
    assert_allclose(sol.x, [0.7, 0.3, 0], atol=1e-6)
    assert_allclose(slopes, [[0.5, -0.5, 0], [-0.5, 0.5, 0], [0, 0, 0]], atol=1e-6)
