"""`init` and `step`: the iterates of `trace`, changing problems, and stored states."""

import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization

import jaxcd
from jaxcd import Status

H = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
FUN = jaxcd.Quadratic(H, [-1, -1, 2])
SET = jaxcd.Box(0, 9)
START = np.array([3.0, -1, 2])
KEY = jax.random.key(3)


def steps(state, count, fun=FUN, constraint=SET, **options):
    for _ in range(count):
        state = jaxcd.step(fun, state, constraint, **options)
    return state


@pytest.mark.parametrize(
    "method",
    [
        jaxcd.Cyclic(),
        jaxcd.Randomized(),
        jaxcd.Greedy(),
        jaxcd.Jacobi(),
        jaxcd.GradientProjection(jaxcd.Fixed(0.3)),
        jaxcd.TaylorNewton(2),
    ],
    ids=lambda method: type(method).__name__,
)
def test_steps_are_those_of_trace(method):
    # A dense metric with bounds is slow to compile.
    constraint = None if isinstance(method, jaxcd.TaylorNewton) else SET
    run = jaxcd.trace(FUN, START, constraint, num_steps=4, method=method, key=KEY)
    state = jaxcd.init(FUN, START, constraint, method=method, key=KEY)
    for k in range(5):
        np.testing.assert_allclose(state.x, run.x[k], rtol=1e-14, atol=1e-15)
        np.testing.assert_allclose(state.value, run.value[k], rtol=1e-13)
        np.testing.assert_allclose(state.residual, run.residual[k], atol=1e-14)
        assert state.status == Status.MAX_STEPS
        state = steps(state, 1, FUN, constraint, method=method)


def test_auto_carries_its_memory_in_the_hints():
    # Far from the minimum the model misleads, and Auto remembers to damp it.
    def fun(x):
        return jnp.sum(jnp.sqrt(1 + (H @ x - 1) ** 2))

    run = jaxcd.trace(fun, 4 * START, num_steps=5)
    state = forgetful = jaxcd.init(fun, 4 * START)
    for k in range(1, 6):
        state = jaxcd.step(fun, state)
        forgetful = jaxcd.step(fun, forgetful._replace(hints=jnp.zeros(16)))
        np.testing.assert_allclose(state.x, run.x[k], rtol=1e-9)
    assert np.abs(forgetful.x - state.x).max() > 1e-6
    # Hints from another release, method or kind of problem are ignored.
    foreign, fresh = (jaxcd.step(fun, state._replace(hints=jnp.ones(16) * v)) for v in (7, 0))
    np.testing.assert_array_equal(foreign.x, fresh.x)
    np.testing.assert_array_equal(foreign.hints[1:], fresh.hints[1:])
    for end in (state, forgetful):
        np.testing.assert_allclose(steps(end, 25, fun, None).x, [1.5, 2, 1.5], rtol=1e-9)


def test_the_data_and_the_set_may_change_at_each_step():
    rng, x, method = np.random.default_rng(0), START.copy(), jaxcd.Cyclic()
    state = jaxcd.init(FUN, START, SET, method=method)
    x = np.clip(x, 0, 9)
    for _ in range(6):
        A, b, lower = rng.normal(size=(5, 3)), rng.normal(size=5), rng.uniform(-1, 0.5)
        state = steps(state, 1, jaxcd.LeastSquares(A, b), jaxcd.Box(lower, 1), method=method)
        x = np.clip(x, lower, 1)
        for i in range(3):
            x[i] = np.clip(x[i] - A[:, i] @ (A @ x - b) / (A[:, i] @ A[:, i]), lower, 1)
        np.testing.assert_allclose(state.x, x, atol=1e-14)
        np.testing.assert_allclose(state.value, np.sum((A @ x - b) ** 2) / 2)


def test_a_failed_step_keeps_x_and_the_next_goes_on():
    method = jaxcd.Cyclic()
    start = jaxcd.init(FUN, START, SET, method=method)
    for fun, constraint, status in [
        (jaxcd.Quadratic(H, [np.nan, 0, 0]), jaxcd.Box(5, 9), Status.NONFINITE),
        (FUN, jaxcd.Box(2, 1), Status.INFEASIBLE),
    ]:
        failed = steps(start, 1, fun, constraint, method=method)
        assert failed.status == status
        np.testing.assert_array_equal(failed.x, [3, 0, 2])
        after = steps(failed, 1, method=method)
        assert after.status == Status.MAX_STEPS
        np.testing.assert_array_equal(after.x, [0.5, 1.75, 0])


def test_a_saved_run_resumes_with_the_same_iterates():
    method = jaxcd.Randomized()
    first = jaxcd.init(FUN, START, SET, method=method, key=KEY)
    state, file = steps(first, 2, method=method), io.BytesIO()
    np.savez(file, **state._asdict())
    file.seek(0)
    for copy in (
        jaxcd.State(**np.load(file)),
        pickle.loads(pickle.dumps(state)),
        serialization.from_bytes(first, serialization.to_bytes(state)),
    ):
        for ours, theirs in zip(*(steps(s, 3, method=method) for s in (copy, state)), strict=True):
            np.testing.assert_array_equal(ours, theirs)
    assert b"jaxcd._" not in pickle.dumps(state)


def test_a_state_from_the_first_release_opens():
    # Users keep such states: never edit this one. Its hints are those of Auto.
    stored = jaxcd.State(
        x=np.array([3.0, 0.0, 2.0]),
        value=np.array(14.0),
        residual=np.array(6.0),
        status=np.array(1, "int32"),
        key=np.array([0, 3], "uint32"),
        hints=np.array([3.0, 125203, 0, 0, 0, 0.3, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]),
    )
    after = steps(stored, 1, method=jaxcd.Cyclic())
    np.testing.assert_array_equal(after.x, [0.5, 1.75, 0])
    assert after._fields == ("x", "value", "residual", "status", "key", "hints")
    assert [(v.shape, v.dtype) for v in after] == [(v.shape, v.dtype) for v in stored]


def test_float32_pytrees_step_under_scan_vmap_and_grad():
    method = jaxcd.Jacobi(jaxcd.Fixed(0.5), jaxcd.UnitStep())
    constraint = {"a": jaxcd.NonNegative(), "b": None}

    def fun(x, c):
        return (jnp.sum((x["a"] - c) ** 2) + (x["b"] - c) ** 2) / 2

    def last(c):
        def advance(state, _):
            return jaxcd.step(fun, state, constraint, args=(c,), method=method), None

        x0 = {"a": jnp.zeros(2, "float32"), "b": jnp.float32(0)}
        state = jaxcd.init(fun, x0, constraint, args=(c,), method=method)
        x = jax.lax.scan(advance, state, length=3)[0].x
        return x["a"][0] + x["b"]

    value, slope = jax.jit(jax.vmap(jax.value_and_grad(last)))(jnp.array([8, -8], "float32"))
    np.testing.assert_array_equal(value, np.float32([14, -7]), strict=True)
    np.testing.assert_allclose(slope, [14 / 8, 7 / 8])


def test_mistakes_name_the_argument():
    state = jaxcd.init(FUN, START, SET, method=jaxcd.Cyclic())
    with pytest.raises(ValueError, match="`key`"):
        jaxcd.init(FUN, START, method=jaxcd.Randomized())
    with pytest.raises(TypeError, match="`state`"):
        jaxcd.step(FUN, START)
    with pytest.raises(ValueError, match="vmap"):
        jaxcd.step(FUN, jax.tree.map(lambda v: v[None], state))
