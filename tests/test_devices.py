"""Several devices, several processes, and lowering for a GPU. Nothing here runs on a GPU."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd

SCRIPT = str(Path(__file__).with_name("distributed.py"))


def run_together(*commands):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    processes = [subprocess.Popen([sys.executable, SCRIPT, *c], **options) for c in commands]
    try:
        outputs = [process.communicate(timeout=400)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0 and "agreed" in output, output[-3000:]


@pytest.mark.slow
def test_four_devices_agree_with_one():
    run_together([])


@pytest.mark.slow
def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    run_together([port, "0"], [port, "1"])


def lowered(function, platform, *args):
    return jax.export.export(jax.jit(function), platforms=[platform])(*args).mlir_module()


@pytest.mark.parametrize(
    "constraint", [jaxcd.Box(0, 1), jaxcd.Simplex(), jaxcd.Polyhedron(np.eye(2, 16), 1, lower=0)]
)
def test_solve_gradient_and_rate_lower_for_cuda(constraint):
    def member(Q, q):
        def loss(q):
            x = jaxcd.solve(jaxcd.Quadratic(Q, q), jnp.zeros(16), constraint).x
            return jnp.sum(x**2), x

        slope, x = jax.grad(loss, has_aux=True)(q)
        return slope, jaxcd.rate(jaxcd.Quadratic(Q, q), x, constraint)

    text = lowered(jax.vmap(member), "cuda", np.ones((200, 16, 16)), np.ones((200, 16)))
    assert "cusolver" in text
    assert not any(word in text for word in ("callback", "lapack", "xla_cpu"))


def test_an_exported_program_runs_on_a_cpu():
    def x(q):
        return jaxcd.solve(
            jaxcd.Quadratic([[2, 1], [1, 2]], q), jnp.zeros(2), jaxcd.NonNegative()
        ).x

    stored = jax.export.export(jax.jit(x))(np.ones(2))
    np.testing.assert_allclose(stored.call(np.array([-4.0, 1])), [2, 0])


def test_no_product_of_ours_has_default_precision():
    def member(A, b):
        def fun(x):
            return jnp.sum(jnp.cosh(x - b[0]) + x * jnp.roll(x, 1) / 4)

        options = {"x0": jnp.zeros(70, "f4"), "constraint": jaxcd.Simplex()}
        swept = jaxcd.solve(jaxcd.LeastSquares(A, b), jnp.zeros(70, "f4"), method=jaxcd.Cyclic())
        return swept.x + jaxcd.solve(fun, **options).x

    text = lowered(jax.vmap(member), "cuda", np.ones((3, 80, 70), "f4"), np.ones((3, 80), "f4"))
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_a_named_axis_reaches_the_function():
    def member(c):
        def fun(x):
            return (x - c + jax.lax.pmean(c, "batch")) ** 2

        return jaxcd.solve(fun, 0.0, jaxcd.NonNegative()).x

    x = jax.vmap(member, axis_name="batch")(np.array([1.0, 2, 6]))
    np.testing.assert_allclose(x, [0, 0, 3])
