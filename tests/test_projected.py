"""`projected`: its resting points, its feasibility, and its place among optax transformations."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization

import jaxcd
from examples import flax_constrained

# A quadratic that is built around its solution and multipliers.
_A = np.random.default_rng(0).normal(size=(9, 6))
H = _A.T @ _A / 9 + 0.2 * np.eye(6)
BEST = np.array([np.pi / 6, 1 / np.e, 1 - np.pi / 6 - 1 / np.e, 0, 0, 0])
BOUND = np.array([0, 0, 0, 0.1, 1, 5])
ROWS = np.array([[1.0, 2, -1, 1, 0, 3], [1, 1, 1, 1, 1, 1], [-1, 0, 2, 0, 1, 0]])
PROBLEMS = {
    "simplex": (jaxcd.Simplex(), -H @ BEST + BOUND + 30),
    "polyhedron": (
        jaxcd.Polyhedron(ROWS, ROWS @ BEST + [0, 0, 1], lower=0),
        -H @ BEST + BOUND - ROWS.T @ [2, 0.5, 0],
    ),
}
START = np.full(6, 1 / 6)


@pytest.fixture
def standard_promotion():
    """Optax's bias corrections and schedules mix integers with floats."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def run(tx, gradient, x, noise):
    def advance(carry, e):
        x, state = carry
        updates, state = tx.update(gradient(x, e), state, x)
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return jax.lax.scan(advance, (x, tx.init(x)), noise)[1]


def one_of(optimizers, number):
    """The optimiser with this number, so that one compilation serves them all."""

    def update(g, states, x):
        results = [o.update(g, s, x) for o, s in zip(optimizers, states, strict=True)]
        return jnp.stack([u for u, _ in results])[number], [s for _, s in results]

    return optax.GradientTransformation(lambda x: [o.init(x) for o in optimizers], update)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_optimiser_rests_at_the_solution(name, standard_promotion):
    constraint, q = PROBLEMS[name]
    rate = optax.cosine_decay_schedule(0.02, 3000)
    decay = optax.add_decayed_weights(0.5)
    optimizers = {
        "adam": optax.adam(rate),
        "momentum": optax.sgd(rate, 0.9, nesterov=True),
        "clipped": optax.chain(optax.clip_by_global_norm(0.1), optax.rmsprop(rate)),
        "clipped entries": optax.chain(optax.clip(0.3), optax.sgd(0.1)),
        # The pull of a decoupled decay fades with the second moment.
        "adamw": optax.adamw(rate, b2=0.99, weight_decay=0.01),
        "lion": optax.lion(rate),
        "sign": optax.sign_sgd(rate),
        "accumulated": optax.MultiSteps(optax.adam(0.01), 2),
        "penalty in adam": optax.chain(decay, optax.adam(rate)),
        "penalty in sgd": optax.chain(decay, optax.sgd(0.1)),
    }

    @jax.jit
    def iterates(number, penalty):
        # Where the optimiser adds a penalty, the same one is taken out of the objective. The last
        # 1500 steps have a learning rate of 0, and must do no harm.
        tx = jaxcd.projected(one_of(list(optimizers.values()), number), constraint)
        return run(tx, lambda x, _: H @ x + q - penalty * x, START, np.zeros(4500))

    for number, label in enumerate(optimizers):
        x = np.asarray(iterates(number, 0.5 * label.startswith("penalty")))
        np.testing.assert_allclose(x[-1], BEST, atol=1e-4, err_msg=label)
        assert x.min() >= 0
        if name == "simplex":
            np.testing.assert_allclose(x.sum(axis=1), 1, atol=1e-14)
        else:
            assert (x @ ROWS.T - constraint.b).max() < 1e-14


def test_projecting_after_adam_misses_that_solution(standard_promotion):
    constraint, q = PROBLEMS["simplex"]
    adam = optax.adam(optax.cosine_decay_schedule(0.02, 3000))

    def update(g, state, x):
        u, state = adam.update(g, state, x)
        return jaxcd.project(constraint, x + u) - x, state

    plain = optax.GradientTransformation(adam.init, update)
    x = run(plain, lambda x, _: H @ x + q, START, np.zeros(3000))
    assert np.abs(x[-1] - BEST).max() > 0.1


@pytest.mark.parametrize("name", PROBLEMS)
def test_noise_at_active_constraints_leaves_no_bias(name, standard_promotion):
    # The noise is unequal, and several times the smaller multipliers. Two runs with opposite noise
    # cancel the random part of the error. What remains must vanish with the learning rate.
    constraint, q = PROBLEMS[name]
    noise = np.random.default_rng(1).normal(size=(9000, 6)) * [0.1, 1, 0.3, 1, 1, 3]

    @jax.jit
    def error(final, noise):
        tx = jaxcd.projected(optax.adam(lambda k: final + 0.01 * 0.998**k), constraint)
        return run(tx, lambda x, e: H @ x + q + e, START, noise)[3000:].mean(axis=0) - BEST

    small, large = (np.abs(error(r, noise) + error(r, -noise)).max() / 2 for r in (1e-3, 8e-3))
    assert small < min(5e-3, large / 2)


def test_a_bound_is_left_soon_after_the_gradient_turns(standard_promotion):
    tx = jaxcd.projected(optax.adam(0.01), jaxcd.NonNegative())
    slopes = np.where(np.arange(5040) < 5000, 1.0, -1.0)
    x = run(tx, lambda x, g: g, jnp.array(0.5), slopes)
    assert np.all(x[200:5000] == 0)
    assert x[-1] > 0.1


@pytest.mark.parametrize("dtype", ["float64", "float32", "bfloat16", "float16"])
def test_bounds_hold_exactly_in_the_parameters_dtype(dtype):
    rng = np.random.default_rng(2)
    lower = rng.normal(size=500) * 10.0 ** rng.integers(-3, 1, 500)
    upper = lower + rng.uniform(0.5, 2, 500)
    x, slopes = jnp.asarray(3 * rng.normal(size=500), dtype), 9 * rng.normal(size=(20, 500))
    tx = jaxcd.projected(optax.sgd(1.0), jaxcd.Box(lower, upper))
    iterates = run(tx, lambda x, g: g, x, jnp.asarray(slopes, dtype))
    assert iterates.dtype == tx.update(x, tx.init(x), x)[0].dtype == dtype
    iterates = np.asarray(iterates, "float64" if dtype == "float64" else "float32")
    lower, upper = lower.astype(iterates.dtype), upper.astype(iterates.dtype)
    assert np.all((lower <= iterates) & (iterates <= upper))
    assert np.mean(np.minimum(iterates - lower, upper - iterates) < 0.05) > 0.5


def test_free_leaves_get_the_optimisers_own_updates(standard_promotion):
    params = {"free": {"a": jnp.ones(3), "b": jnp.ones((), "float32")}, "mix": jnp.ones((2, 3))}
    grads = jax.tree.map(lambda p: 0.3 * p, params)
    adam, mask = optax.adam(0.1), [[True, True, True], [True, False, True]]
    tx = jaxcd.projected(adam, {"free": None, "mix": jaxcd.Simplex(mask=mask)})
    updates, state = jax.jit(tx.update)(grads, tx.init(params), params)
    expected = jax.jit(adam.update)(grads, adam.init(params))[0]
    for name in "ab":
        np.testing.assert_array_equal(updates["free"][name], expected["free"][name], strict=True)
    mix = optax.apply_updates(params, updates)["mix"]
    np.testing.assert_allclose(mix, [[1 / 3] * 3, [0.5, 0, 0.5]], atol=1e-8)
    assert [h.shape for h in state.hints] == [(3, 2, 3)]

    def operations(tx):
        return len(jax.make_jaxpr(tx.update)(grads, tx.init(params), params).eqns)

    assert operations(jaxcd.projected(adam, None)) == operations(adam)


def test_extra_arguments_pass_through_a_chain():
    inner = jaxcd.projected(optax.polyak_sgd(10.0), jaxcd.Box(0, [1, 5]))
    tx, x = optax.chain(optax.scale(2.0), inner), jnp.array([0.5, 0.5])
    updates, _ = tx.update(jnp.array([-1.5, -2.0]), tx.init(x), x, value=jnp.array(12.5))
    np.testing.assert_allclose(x + updates, [1, 0.5 + 4 * 12.5 / 25])


def test_a_learning_rate_has_a_derivative():
    def first(rate):
        tx = jaxcd.projected(optax.sgd(rate), jaxcd.Simplex())
        return run(tx, lambda x, g: g, jnp.array([0.5, 0.5]), np.array([[1.0, 0]] * 2))[-1, 0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(first))(0.1), [0.4, -1])


def test_an_empty_set_or_a_nan_gradient_gives_nan():
    x = jnp.array([0.5, 0.5])
    for lower, g in [(2, x), (0, x * jnp.nan)]:
        tx = jaxcd.projected(optax.sgd(1.0), jaxcd.Box(lower, [1, 5]))
        assert np.isnan(tx.update(g, tx.init(x), x)[0]).all()


@pytest.mark.parametrize("name", PROBLEMS)
def test_training_goes_on_after_one_bad_gradient(name, standard_promotion):
    constraint, q = PROBLEMS[name]
    adam = optax.adam(optax.cosine_decay_schedule(0.02, 1500))
    guards = [
        (optax.apply_if_finite(adam, 5), [np.nan, np.inf]),
        (optax.chain(optax.zero_nans(), adam), [np.nan]),
        (optax.chain(optax.clip(1.0), adam), [np.inf, -np.inf, 1e200]),
    ]

    @jax.jit
    def last(number, noise):
        tx = jaxcd.projected(one_of([guard for guard, _ in guards], number), constraint)
        return run(tx, lambda x, e: H @ x + q + e, START, noise)[-1]

    for number, (_, faults) in enumerate(guards):
        for fault, step in [(fault, 20) for fault in faults] + [(faults[0], 0)]:
            noise = np.zeros((1500, 6))
            noise[step, 1] = fault
            np.testing.assert_allclose(last(number, noise), BEST, atol=1e-4, err_msg=str(fault))


@pytest.mark.parametrize(
    ("dtype", "start", "lower", "upper"),
    [("bfloat16", 8, 0.1, 0.12), ("float16", -900, 0.1, 0.12), ("float32", 1, 0.1, 0.1)],
)
def test_one_update_reaches_a_narrow_box_from_afar(dtype, start, lower, upper, standard_promotion):
    tx, x = jaxcd.projected(optax.sgd(0.1), jaxcd.Box(lower, upper)), jnp.full(2, start, dtype)
    iterates = run(tx, lambda x, g: g, x, jnp.array([[1, -1]] * 3, dtype))
    assert iterates.dtype == dtype
    iterates = np.asarray(iterates, "float32")
    assert np.all((np.float32(lower) <= iterates) & (iterates <= np.float32(upper)))


@pytest.mark.parametrize("optimizer", [optax.sgd, optax.adam])
def test_a_penalty_is_minimised_with_the_loss(optimizer, standard_promotion):
    # Soft thresholding; and rows that are broken at their price, held below it, and slack.
    target = {"w": np.array([3, 0.5, -2, 4]), "v": np.array([4.0, 2, 0])}
    constraint = {"w": jaxcd.L1(1, upper=2.5), "v": jaxcd.Polyhedron(np.eye(3), 1, price=2)}
    tx = jaxcd.projected(optimizer(optax.cosine_decay_schedule(0.1, 1000)), constraint)

    def advance(_, carry):
        x, state = carry
        updates, state = tx.update(jax.tree.map(jnp.subtract, x, target), state, x)
        return optax.apply_updates(x, updates), state

    start = jax.tree.map(jnp.ones_like, target)
    x, _ = jax.lax.fori_loop(0, 1000, advance, (start, tx.init(start)))
    best = {"w": np.array([2, 0, -1, 2.5]), "v": np.array([2.0, 1, 0])}
    chex.assert_trees_all_close(x, best, atol=1e-6)
    assert x["w"][1] == 0


def test_optax_tools_see_the_state(standard_promotion):
    params = {"a": {"u": jnp.ones(2) / 2, "v": jnp.ones(3)}, "b": jnp.ones(2) / 2}
    constraint = {"a": {"u": jaxcd.Simplex(), "v": None}, "b": jaxcd.Box(0.45, 1)}
    tx = jaxcd.projected(optax.adam(0.1), constraint)
    state = tx.update(params, tx.init(params), params)[1]
    mapped = optax.tree_map_params(tx, lambda _, p: 2 * p, state, params)
    chex.assert_trees_all_equal(mapped.inner_state[0].mu, jax.tree.map(lambda p: 2 * p, params))
    chex.assert_trees_all_equal(mapped.hints, state.hints)

    parts = optax.partition({"on": tx, "off": optax.set_to_zero()}, {"a": "off", "b": "on"})
    x = optax.apply_updates(params, parts.update(params, parts.init(params), params)[0])
    chex.assert_trees_all_close(x, params | {"b": np.array([0.45, 0.45])})


def test_a_float32_layer_with_little_curvature_and_learned_rows_trains(standard_promotion):
    # With Q = 0.01 I nearly every answer is a vertex, so only the rows can bring the loss down.
    rng = np.random.default_rng(0)
    angles = 2 * np.pi * np.arange(6) / 6
    true = {"A": np.stack([np.cos(angles), np.sin(angles)], 1), "b": np.ones(6)}
    params = jax.tree.map(lambda v: np.float32(v + 0.15 * rng.normal(size=v.shape)), true)
    costs = rng.normal(size=(64, 2)).astype("float32")

    def layer(params):
        rows, x0 = jaxcd.Polyhedron(**params), np.zeros(2, "float32")
        return jax.vmap(lambda q: jaxcd.solve(jaxcd.Quadratic(0.01 * np.eye(2), q), x0, rows).x)(
            costs
        )

    def loss(params):
        return jnp.mean(jnp.abs(layer(params) - targets))

    def advance(carry, _):
        value, grads = jax.value_and_grad(loss)(carry[0])
        updates, state = tx.update(grads, carry[1])
        return (optax.apply_updates(carry[0], updates), state), value

    targets, tx = jax.jit(layer)(true), optax.adam(optax.cosine_decay_schedule(0.02, 200))
    losses = jax.lax.scan(advance, (params, tx.init(params)), length=200)[1]
    assert losses.dtype == "float32" and np.isfinite(losses).all()
    assert losses[-1] < losses[0] / 5


def test_a_stored_state_resumes():
    tx, x = jaxcd.projected(optax.sgd(0.25), jaxcd.Box(0, [1, 5])), jnp.array([0.5, 0.5])
    g = jnp.array([4.0, -1.0])
    state = tx.update(g, tx.init(x), x)[1]
    x = jnp.array([0.0, 0.75])
    # Users keep such states: this one must open in every release.
    hints = np.array([[-0.2, 0.0], [0.1333, 0.0333], [0.0333, 0.0083]])
    stored = {"inner_state": {"0": {}, "1": {}}, "hints": {"0": hints}}
    for copy in (
        pickle.loads(pickle.dumps(state)),
        serialization.from_bytes(tx.init(x), serialization.to_bytes(state)),
        serialization.from_state_dict(tx.init(x), stored),
    ):
        np.testing.assert_array_equal(x + tx.update(g, copy, x)[0], [0, 1])
    assert b"jaxcd._" not in pickle.dumps(state)


def test_mistakes_name_the_argument():
    sgd, x = optax.sgd(1.0), jnp.ones(2)
    tx = jaxcd.projected(sgd, jaxcd.Box(0, [1, 5]))
    for error, name, call in [
        (TypeError, "optimizer", lambda: jaxcd.projected(optax.adam, None)),
        (TypeError, "constraint", lambda: jaxcd.projected(sgd, (0, 1))),
        (ValueError, "constraint", lambda: jaxcd.projected(sgd, {"a": None}).init({"b": x})),
        (ValueError, "upper", lambda: tx.init(jnp.ones(3))),
        (TypeError, "params", lambda: tx.init(jnp.ones(2, int))),
        (ValueError, "params", lambda: tx.update(x, tx.init(x))),
        (ValueError, "updates", lambda: tx.update(jnp.ones((2, 1)), tx.init(x), x)),
        (ValueError, "state", lambda: tx.update(x, tx.init(jnp.ones((3, 2))), x)),
    ]:
        with pytest.raises(error, match=f"`{name}`"):
            call()


def test_the_flax_example_finds_the_mixture(standard_promotion):
    figures = flax_constrained.main(num_steps=1000)
    np.testing.assert_allclose(figures["mix"], flax_constrained.TRUE_MIX, atol=0.01)
    assert figures["least kernel entry"] >= 0
    assert figures["test error"] < 1.1 * figures["noise"]
