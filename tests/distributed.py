"""Checks on several devices, run in processes of their own by test_devices.py.

python distributed.py                   one process with four devices
python distributed.py PORT RANK         one of two processes with two devices each
"""

import re
import sys
from contextlib import nullcontext

import conftest  # noqa: F401  The same precision and promotion rules as the other tests.
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax.experimental.sparse import BCOO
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


def check_sparse_rows(mesh):
    """A BCOO with a batch axis for its rows, and duplicates. No array holds all its entries."""
    rng = np.random.default_rng(5)
    values, columns = rng.integers(-3, 4, (404, 3)) * 1.0, rng.integers(0, 12, (404, 3, 1))
    A, b = np.zeros((404, 12)), rng.normal(size=404)
    np.add.at(A, (np.arange(404)[:, None], columns[..., 0]), values)

    @jax.jit
    def fit(values, columns, b):
        fun = jaxcd.LeastSquares(BCOO((values, columns), shape=A.shape), b)
        x = jaxcd.solve(fun, np.ones(12), jaxcd.NonNegative()).x
        return x, fun(x)

    data = [place(mesh, part, "d") for part in (values, columns, b)]
    compiled = fit.lower(*data).compile()
    text = compiled.as_text().split("\n", 1)[1]
    assert "[303]" in text and not re.search(r"\[(121\d|404,\d+|12,404)\]", text)
    x, misfit = scipy.optimize.nnls(A, b)
    assert_same(compiled(*data), (x, misfit**2 / 2))


def check_sparse_batch(mesh):
    """A batch that shares an unsymmetric matrix, whose entries are split."""
    rng = np.random.default_rng(6)
    Q, q = 4 * np.eye(4) + rng.integers(-1, 2, (4, 4)), rng.normal(size=(4, 4))

    @jax.jit
    def batch(values, places, q):
        matrix = BCOO((values, places), shape=Q.shape)
        return jax.vmap(lambda q: jaxcd.solve(jaxcd.Quadratic(matrix, q), np.zeros(4)).x)(q)

    parts = Q.ravel(), np.argwhere(np.ones_like(Q)), q
    found = batch(*(place(mesh, part, "d") for part in parts))
    assert_same(found, -2 * np.linalg.solve(Q + Q.T, q.T).T)


def check_sparse_types(mesh):
    """Without `set_mesh`: sparse rows that are split, and a batch of values on one pattern."""
    ones, places = np.ones(4), np.argwhere(np.eye(4))

    def nearest(matrix):
        return jaxcd.project(jaxcd.Polyhedron(matrix, ones), 2 * ones)

    def calls(values, columns, batch):
        each = jax.vmap(lambda v: nearest(BCOO((v, places), shape=(4, 4))))
        return nearest(BCOO((values, columns), shape=(4, 4))), each(batch)

    parts = np.ones((4, 1)), np.arange(4).reshape(4, 1, 1), np.ones((4, 4))
    one, many = jax.eval_shape(calls, *(place(mesh, part, "d") for part in parts))
    assert one.shape == (4,) and many.sharding.spec[0] == "d"


def check_entry_points(mesh):
    """Rows of the data, and the blocks of a projection, on an explicit mesh."""
    rng = np.random.default_rng(2)
    A, b, box = rng.normal(size=(32, 4)), rng.normal(size=32), jaxcd.NonNegative()
    cyclic, tx = jaxcd.Cyclic(), jaxcd.projected(optax.sgd(0.1), jaxcd.Simplex())

    def calls(A, b):
        fun, x0 = jaxcd.LeastSquares(A, b), np.ones(4)
        x = jaxcd.solve(fun, x0, box).x
        state = jaxcd.step(fun, jaxcd.init(fun, x0, box), box, method=cyclic)
        run = jaxcd.trace(fun, x0, box, num_steps=2, method=cyclic)
        nearest, update = jaxcd.project(jaxcd.Simplex(), A), tx.update(A, tx.init(A), A)[0]
        return nearest, update, x, state.x, run.x, jaxcd.rate(fun, x, box).iterate

    found = calls(place(mesh, A, "d"), place(mesh, b, "d"))
    assert found[0].addressable_shards[0].data.shape == (8, 4)
    assert_same(found, calls(A, b))


def check_functions(meshes):
    """Functions that read a sharded batch, with and without `set_mesh`. `where` names the mesh."""
    c, box = np.random.default_rng(4).normal(size=(4, 3)), jaxcd.Box(-0.5, 0.5)

    def fun(x, c):
        return jnp.sum((x - jnp.where(c > 0, c, 2 * c)) ** 2)

    def solve(fun, *args):
        return jaxcd.solve(fun, np.zeros(3), box, args=args, method=jaxcd.Cyclic()).x

    passed = jax.vmap(lambda c: solve(fun, c))
    closed = jax.vmap(lambda c: solve(lambda x: fun(x, c)))
    for mesh, scope in zip(meshes, (nullcontext, jax.set_mesh), strict=True):
        data = place(mesh, c, "d")
        with scope(mesh):
            compiled = jax.jit(passed).lower(data).compile()
            found = compiled(data), jax.jit(closed)(data)
        assert not COLLECTIVE.findall(compiled.as_text())
        assert_same(found, (np.clip(np.where(c > 0, c, 2 * c), -0.5, 0.5),) * 2)


def check_types(mesh):
    """JAX refuses an operation whose sharding on an explicit mesh is in doubt when it traces it."""
    Q, box = np.eye(3) + 0.5, jaxcd.NonNegative()

    def member(q):
        fun = jaxcd.Quadratic(Q, q)
        state = jaxcd.step(fun, jaxcd.init(fun, q, box), box, method=jaxcd.Cyclic())
        return jaxcd.solve(fun, np.zeros(3), box), state, jaxcd.tune(fun, q, box)

    def calls(q):
        blocks = jaxcd.solve(lambda x: jnp.sum((x - q) ** 2), q, jaxcd.Simplex())
        return jax.vmap(member)(q)[0].x, blocks.x

    with jax.set_mesh(mesh):
        batch, blocks = jax.eval_shape(calls, place(mesh, np.ones((4, 3)), "d"))
    assert batch.sharding.spec[0] == "d" and blocks.shape == (4, 3)


def check_shard_map(mesh):
    """With its default checks: a problem on each device, then one that they share."""
    rng = np.random.default_rng(3)
    c, weight, split, whole = rng.normal(size=(4, 3)), 2.0, PartitionSpec("d"), PartitionSpec()

    def member(c, weight):
        def fun(x):
            return jnp.sum(jnp.cosh(weight * x - c))

        squares = jaxcd.LeastSquares(weight * jnp.eye(3), c)
        first = jaxcd.solve(squares, jnp.zeros(3), jaxcd.Simplex()).x
        return first + jaxcd.solve(fun, jnp.zeros(3), jaxcd.NonNegative()).x

    def shared(c):
        def fun(x):
            return jax.lax.psum(jnp.sum((x - c[0]) ** 2), "d")

        return jaxcd.solve(fun, jnp.zeros(3), jaxcd.NonNegative()).x

    def slopes(batch):
        return jax.jit(jax.value_and_grad(lambda *data: jnp.sum(batch(*data) ** 2), (0, 1)))

    batch = jax.vmap(member, (0, None))
    mapped = jax.shard_map(batch, mesh=mesh, in_specs=(split, whole), out_specs=split)
    assert_same(slopes(mapped)(place(mesh, c, "d"), weight), slopes(batch)(c, weight))
    x = jax.jit(jax.shard_map(shared, mesh=mesh, in_specs=split, out_specs=whole))(
        place(mesh, c, "d")
    )
    assert_same(x, np.maximum(c.mean(axis=0), 0))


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
    check_sparse_rows(meshes[-1])
    check_batch(meshes)
    check_shard_map(meshes[0])
    if not port:
        check_entry_points(meshes[1])
        check_sparse_batch(meshes[1])
        check_sparse_types(meshes[1])
        check_functions(meshes)
        check_types(meshes[1])
    print("agreed")


if __name__ == "__main__":
    main(*sys.argv[1:])
