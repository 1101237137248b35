"""Checks on several devices, run in processes of their own by test_devices.py.

python distributed.py                   one process with four devices
python distributed.py PORT RANK         one of two processes with two devices each
"""

import re
import sys

import conftest  # noqa: F401  The same precision and promotion rules as the other tests.
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcd

COLLECTIVE = re.compile(r"= (\S+).* (all-reduce|all-gather|all-to-all|collective-permute)\S*\(")


def place(mesh, array, *spec):
    sharding = NamedSharding(mesh, PartitionSpec(*spec))
    return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])


def assert_same(sharded, single):
    for ours, expected in zip(jax.tree.leaves(sharded), jax.tree.leaves(single), strict=True):
        for shard in ours.addressable_shards:
            np.testing.assert_allclose(shard.data, np.asarray(expected)[shard.index], atol=1e-9)


def check_batch(meshes):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(16, 20, 14))
    Q, q = A.mT @ A / 20, rng.normal(size=(16, 14))

    def member(Q, q):
        box = jaxcd.Box(-1, 1)

        def loss(q):
            x = jaxcd.solve(jaxcd.Quadratic(Q, q), jnp.zeros(14), box).x
            return jnp.sum(x**2), x

        slope, x = jax.grad(loss, has_aux=True)(q)
        return x, slope, jaxcd.rate(jaxcd.Quadratic(Q, q), x, box).iterate

    run = jax.jit(jax.vmap(member))
    single = run(Q, q)
    for mesh in meshes:
        data = place(mesh, Q, "d"), place(mesh, q, "d")
        compiled = run.lower(*data).compile()
        found = COLLECTIVE.findall(compiled.as_text())
        assert not found, found
        result = compiled(*data)
        assert result[0].addressable_shards[0].data.shape == (4, 14)
        assert_same(result, single)


def check_rows(meshes):
    rng = np.random.default_rng(1)
    A, y = rng.normal(size=(4000, 20)), rng.choice([-1.0, 1.0], 4000)

    @jax.jit
    def fit(A, y):
        fun = jaxcd.LinearModel(A, lambda z, y: jnp.logaddexp(0, -y * z), (y,))
        sol = jaxcd.solve(fun, jnp.zeros(20), jaxcd.Box(-0.02, 0.02))
        return sol.x, sol.success

    single = fit(A, y)
    assert single[1]
    for mesh in meshes:
        data = place(mesh, A, "d"), place(mesh, y, "d")
        compiled = fit.lower(*data).compile()
        text = compiled.as_text()
        assert {kind for _, kind in COLLECTIVE.findall(text)} == {"all-reduce"}
        assert "[1000,20]" in text and not re.search(
            r"\[(4000,20|20,4000)\]", text.split("\n", 1)[1]
        )
        assert_same(compiled(*data), single)


def main(port=None, rank=None):
    jax.config.update("jax_num_cpu_devices", 2 if port else 4)
    if port:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address, 2, int(rank), coordinator_bind_address=address, initialization_timeout=120
        )
    kinds = [AxisType.Auto] if port else [AxisType.Auto, AxisType.Explicit]
    meshes = [jax.make_mesh((4,), ("d",), (kind,)) for kind in kinds]
    check_rows(meshes)
    check_batch(meshes)
    print("agreed")


if __name__ == "__main__":
    main(*sys.argv[1:])
