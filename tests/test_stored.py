"""What the first release stored still opens, whole, and can be used. See stored/write.py."""

import pickle
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from stored import write
from stored.write import LINEAR, TARGET, Q

import jaxcd

FOLDER = Path(__file__).parent / "stored" / "format1"
FUN, BOX, BEST = jaxcd.Quadratic(Q, LINEAR), jaxcd.NonNegative(), [1, 1, 0]


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def test_pickles_open_before_jaxcd_is_imported():
    # The second names a function in a package that is gone.
    code = (
        "import pickle, sys; assert pickle.loads(b'cjaxcd._training.stepping\\nstep\\n.');"
        "[pickle.load(open(name, 'rb')) for name in sys.argv[1:]]"
    )
    files = sorted(FOLDER.glob("*.pickle"))
    subprocess.run([sys.executable, "-c", code, *files], check=True, cwd=FOLDER.parents[2])


def test_new_pickles_name_no_module_that_could_move():
    public = [getattr(jaxcd, name) for name in jaxcd.__all__]
    stored = [load("results"), load("states"), write.inputs(), [*filter(callable, public)]]
    assert b"jaxcd._" not in pickle.dumps(stored).replace(b"jaxcd._stored", b"")


def test_sets():
    nearest = {
        "box": [0.5, 0.5, 0],
        "nonnegative": [0.5, 2, 0],
        "simplex": [0.25, 1.75, 0],
        "section": [0, 0.5, 0],
        "polyhedron": [0.5, 0.5, 0],
        "scipy": [0.5, 0.5, 0],
    }
    sets = load("inputs")["sets"]
    found = jaxcd.project(sets, dict.fromkeys(nearest, TARGET))
    chex.assert_trees_all_close(found, {k: np.array(v) for k, v in nearest.items()}, atol=1e-12)


def test_objectives():
    minimisers = {
        "quadratic": np.linalg.solve(Q, -LINEAR),
        "sparse": np.linalg.solve(Q, -LINEAR),
        "squares": np.linalg.solve(Q @ Q + np.eye(3) / 2, Q @ TARGET - LINEAR),
        "bcoo": np.linalg.solve(Q, TARGET),
        "model": -Q @ TARGET,
    }
    objectives = load("inputs")["objectives"]
    found = {name: jaxcd.solve(fun, np.zeros(3)).x for name, fun in objectives.items()}
    chex.assert_trees_all_close(found, minimisers, atol=1e-12)


def test_methods():
    old, new = load("inputs")["methods"], write.inputs()["methods"]
    assert old.keys() == new.keys()
    for name, method in old.items():
        chex.assert_trees_all_equal(jax.tree.leaves(method), jax.tree.leaves(new[name]))
        sol = jaxcd.solve(FUN, np.zeros(3), BOX, method=method, key=jax.random.key(0))
        np.testing.assert_allclose(sol.raise_if_failed().x, BEST, atol=1e-12, err_msg=name)


def test_results():
    results = load("results")
    for result in results.values():
        assert repr(jax.tree.map(lambda leaf: leaf, result))
    sol = results["solution"].raise_if_failed()
    np.testing.assert_allclose(sol.x, [5 / 7, 9 / 14, 0])
    np.testing.assert_allclose(sol.multipliers.inequality, [3 / 14])
    assert results["status"] is jaxcd.Status.STALLED
    # Each sweep over the two free entries leaves a quarter of the error.
    np.testing.assert_allclose(results["trace"].observed_rate(), 0.25, rtol=1e-3)
    for rate in results["rate"], results["local model"].rate, results["diagnosis"].rate:
        assert rate.valid and not rate.reasons()
        np.testing.assert_allclose([rate.iterate, rate.steps_to(1 / 16)], [0.25, 2])
    assert results["random rate"].valid and 0 < results["random rate"].random.psi < 1
    assert results["bounds"].valid and results["bounds"].estimate <= results["bounds"].iterate
    assert "Slowest mode" in str(results["diagnosis"])
    assert results["run"].success and results["run"].x.shape == (3,)
    covariance = results["covariance"]
    errors = np.sqrt(np.diag(covariance.estimator) / 4)
    np.testing.assert_allclose(covariance.standard_errors(4), errors)


def stored_state(name, like):
    """The state, which must be the same in all three formats."""
    state = load("states")[name]
    with np.load(FOLDER / f"{name}.npz") as arrays:
        from_npz = jax.tree.unflatten(jax.tree.structure(like), arrays.values())
    from_flax = serialization.from_bytes(like, (FOLDER / f"{name}.msgpack").read_bytes())
    chex.assert_trees_all_equal(state, from_npz, from_flax)
    chex.assert_trees_all_equal_shapes_and_dtypes(state, like)
    return state


@pytest.mark.parametrize(("name", "method"), [("state", jaxcd.Randomized()), ("auto", None)])
def test_a_run_goes_on(name, method):
    state = stored_state(name, jaxcd.init(FUN, np.ones(3), BOX))
    for _ in range(80):
        state = jaxcd.step(FUN, state, BOX, method=method)
    np.testing.assert_allclose(state.x, BEST, atol=1e-10)


def test_training_goes_on():
    tx, x = jaxcd.projected(optax.adam(0.1), {"w": jaxcd.Simplex()}), {"w": jnp.ones(3) / 3}

    def advance(_, carry):
        updates, state = tx.update({"w": Q @ carry[0]["w"] + LINEAR}, carry[1], carry[0])
        return optax.apply_updates(carry[0], updates), state

    with jax.numpy_dtype_promotion("standard"):
        x, _ = jax.lax.fori_loop(0, 400, advance, (x, stored_state("projected", tx.init(x))))
    np.testing.assert_allclose(x["w"], [0.5, 0.5, 0], atol=1e-4)
