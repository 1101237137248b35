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


def test_four_devices_agree_with_one():
    run_together([])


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


def test_accelerators_take_wide_steps_on_the_whole_batch():
    def member(Q, q):
        return jaxcd.solve(jaxcd.Quadratic(Q, q), jnp.zeros(16), jaxcd.Box(0, 1)).x

    data = np.ones((200, 16, 16)), np.ones((200, 16))
    # A CPU takes chunks of the batch, and writes one entry at a time.
    assert "dynamic_update_slice" in lowered(jax.vmap(member), "cpu", *data)
    assert "dynamic_update_slice" not in lowered(jax.vmap(member), "cuda", *data)
