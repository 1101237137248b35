"""`stochastic.minimize` and its sample sizes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcd
from jaxcd import Status
from jaxcd.stochastic import minimize, schedule

KEY = jax.random.key(0)
H = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 2]])
Q = np.array([-1.0, -1, 2])
DATA = np.random.default_rng(0).normal(size=(21, 3))
START = np.array([3.0, -1, 2])
BY_ITERATION = jaxcd.Jacobi(jaxcd.Fixed(1.0), jaxcd.UnitStep())


def curved(x, w):
    return x @ H @ x / 2 + Q @ x + jnp.logaddexp(0, w @ x)


def squared(x, w):
    return (x - w) ** 2 / 2


def means(sample_size, key=KEY, **options):
    """Each iterate of this run is the mean of the samples of its step."""
    options = {"num_steps": 4, "chunk_size": 8, "method": BY_ITERATION} | options
    if "samples" not in options:
        options["sample"] = jax.random.normal
    return minimize(squared, 0.0, sample_size=sample_size, key=key, **options)


def listed(*sizes):
    return lambda k: jnp.array(sizes)[k]


def test_a_loss_may_close_over_a_large_matrix():
    A = np.random.default_rng(1).normal(size=(2**18, 3))

    def loss(x, w):
        return jnp.mean((A @ (x - w)) ** 2)

    options = {"samples": DATA[:2], "sample_size": 2, "accumulate": True, "key": KEY}
    out = minimize(loss, START, num_steps=1, method=jaxcd.Auto(), **options)
    np.testing.assert_allclose(out.x, DATA[:2].mean(axis=0), atol=1e-9)


def test_a_whole_data_set_in_chunks_gives_the_steps_of_trace():
    def mean(x):
        return jnp.mean(jax.vmap(curved, (None, 0))(x, DATA))

    shared = {
        "constraint": jaxcd.NonNegative(),
        "num_steps": 3,
        "method": jaxcd.Cyclic(),
        "key": KEY,
    }
    out = minimize(
        curved, START, samples=DATA, sample_size=99, accumulate=True, chunk_size=8, **shared
    )
    expected = jaxcd.trace(mean, START, **shared)
    for ours, theirs in zip(*map(jax.tree.leaves, (out.history, expected)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    np.testing.assert_array_equal(out.x, out.history.x[-1])
    np.testing.assert_array_equal(out.sample_size, [21] * 3)
    assert out.success


def test_auto_reaches_the_mean_of_a_float32_pytree():
    data = {"w": DATA.astype("float32"), "label": np.arange(21)}

    def loss(x, row):
        return jnp.sum((x["a"] - row["w"]) ** 2) + (x["b"] - row["label"].astype("float32")) ** 2

    x0 = {"a": np.zeros(3, "float32"), "b": np.float32(0)}
    options = {"accumulate": True, "chunk_size": 8, "keep_x": False, "method": jaxcd.Auto()}
    out = minimize(loss, x0, samples=data, sample_size=21, num_steps=3, key=KEY, **options)
    np.testing.assert_allclose(out.x["a"], data["w"].mean(axis=0), atol=1e-6, strict=True)
    np.testing.assert_allclose(out.x["b"], 10, rtol=1e-6)
    assert out.history.x is None


def test_the_chunk_size_does_not_change_the_samples():
    one, many = means(20, chunk_size=None), means(20, chunk_size=5)
    np.testing.assert_allclose(one.history.x, many.history.x, atol=1e-15)
    assert len(set(one.history.x.tolist())) == 5


def test_accumulating_keeps_the_earlier_samples():
    data = 2.0 ** np.arange(12)
    out = means(listed(1, 3, 9, 40), samples=data, accumulate=True)
    sums = np.round(np.asarray(out.history.x[1:]) * [1, 3, 9, 12]).astype(int)
    assert [bin(total).count("1") for total in sums] == [1, 3, 9, 12]
    np.testing.assert_array_equal(sums[:-1] & sums[1:], sums[:-1])


@pytest.mark.parametrize("source", ["accumulate", "data"])
def test_the_error_falls_as_the_inverse_square_root_of_the_size(source):
    sizes, data = np.array([3, 12, 48, 192]), (DATA[:, 0] - DATA[:, 0].mean()) / DATA[:, 0].std()
    options = {"samples": data} if source == "data" else {"accumulate": True}
    run = functools.partial(means, schedule(0.5, initial=3, maximum=999), **options)
    out = jax.jit(jax.vmap(run))(jax.random.split(KEY, 2000))
    scaled = np.asarray(out.history.x[:, 1:]) * np.sqrt(sizes)
    # Means of nested samples are correlated, and those of fresh ones are not.
    nested = np.sqrt(np.minimum.outer(sizes, sizes) / np.maximum.outer(sizes, sizes))
    expected = nested if source == "accumulate" else np.eye(4)
    np.testing.assert_allclose(scaled.T @ scaled / 2000, expected, atol=4 * np.sqrt(2 / 2000))


def test_new_sizes_compile_nothing(caplog):
    means(listed(1, 2, 3, 4), chunk_size=5)
    with jax.log_compiles():
        out = means(listed(50, 600, 7, 8000), chunk_size=5)
        means(77, chunk_size=5)
        jax.jit(lambda: 0)()
    assert caplog.text.count("Finished XLA compilation") == 1
    np.testing.assert_array_equal(out.sample_size, [50, 600, 7, 8000])


def test_a_million_float32_samples_need_one_chunk_and_lose_no_digits():
    def run(key):
        options = {"sample_size": 10**6, "num_steps": 1, "chunk_size": 16, "method": BY_ITERATION}
        return minimize(
            squared, np.float32(0), sample=lambda _: np.float32(0.1), key=key, **options
        )

    compiled = jax.jit(run).lower(KEY).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 10**5
    np.testing.assert_allclose(compiled(KEY).x, 0.1, rtol=5e-7)


def test_a_nan_sample_stops_the_run_when_it_is_drawn():
    data = np.append(np.ones(11), np.nan)
    for seed in range(6):
        key = jax.random.key(seed)
        marks = means(listed(1, 3, 9, 12), key, samples=np.isnan(data) * 1.0, accumulate=True)
        out = means(listed(1, 3, 9, 12), key, samples=data, accumulate=True)
        assert out.status == Status.NONFINITE and not out.success
        np.testing.assert_array_equal(np.isnan(out.history.value[1:]), marks.history.x[1:] > 1e-9)
        np.testing.assert_allclose(out.x, 0 if marks.history.x[1] else 1)


def test_bad_values_under_vmap_get_a_status_each():
    def run(size, upper):
        return means(size, constraint=jaxcd.Box(-9, upper), samples=[2.0, 2, 2])

    out = jax.jit(jax.vmap(run))(jnp.array([20, 0, 20]), jnp.array([9.0, 9, -10]))
    assert out.status.tolist() == [Status.MAX_STEPS, Status.NONFINITE, Status.INFEASIBLE]
    np.testing.assert_allclose(out.x, [2, 0, 0])


def test_the_steps_have_a_derivative():
    def last(shift):
        method = jaxcd.Jacobi(jaxcd.Fixed(0.5))
        return means(
            4, samples=shift + jnp.arange(4.0), num_steps=3, method=method, accumulate=True
        ).x

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(last))(0.5), [2 * 7 / 8, 7 / 8])


def test_schedules():
    steps = jnp.array([0, 1, 2, 10_000])
    assert schedule(0.8, initial=100, maximum=300)(steps).tolist() == [100, 156, 244, 300]
    assert schedule(0, maximum=50)(steps).tolist() == [1, 50, 50, 50]
    traced = jax.jit(jax.vmap(lambda rate: schedule(rate, maximum=50)(1)))(
        jnp.array([0.5, 1, jnp.nan])
    )
    assert traced.tolist() == [4, 0, 0]
    linear = jax.numpy_dtype_promotion("standard")(optax.linear_schedule(1, 11, 3))
    assert means(linear, chunk_size=5).sample_size.tolist() == [1, 4, 8, 11]


def test_mistakes_name_the_argument():
    plain = functools.partial(minimize, x0=0.0, sample_size=1, num_steps=1, key=KEY)
    for error, name, call in [
        (ValueError, "key", lambda: means(1, None)),
        (TypeError, "key", lambda: means(1, 0)),
        (ValueError, "sample_size", lambda: means(0)),
        (TypeError, "sample_size", lambda: means(2.5)),
        (ValueError, "sample_size", lambda: means(listed(1, 0, 1, 1))),
        (ValueError, "sample_size", jax.jit(lambda: means(listed(1, 1e10, 1, 1)))),
        (ValueError, "samples", lambda: means(1, samples=np.zeros(0))),
        (ValueError, "samples", lambda: means(1, samples=[])),
        (ValueError, "samples", lambda: means(1, samples=(np.zeros(2), np.zeros(3)))),
        (TypeError, "samples", lambda: means(1, samples=jax.random.normal)),
        (TypeError, "sample", lambda: plain(squared)),
        (TypeError, "sample", lambda: plain(squared, sample=DATA)),
        (ValueError, "loss", lambda: plain(squared, samples=DATA)),
        (ValueError, "num_steps", lambda: means(1, num_steps=0)),
        (ValueError, "chunk_size", lambda: means(1, chunk_size=0)),
        (TypeError, "method", lambda: means(1, method=jaxcd.Cyclic)),
        (ValueError, "rate", lambda: schedule(1.0, maximum=9)),
        (ValueError, "maximum", lambda: schedule(0.5, initial=10, maximum=9)),
    ]:
        with pytest.raises(error, match=f"`{name}`"):
            call()
