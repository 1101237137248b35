"""The progress bar."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcd


def solve(q, progress):
    fun = jaxcd.Quadratic([[2, -1], [-1, 2]], jnp.stack([-q, -q]))
    method = jaxcd.Jacobi(step=jaxcd.UnitStep())
    return jaxcd.solve(fun, [0, 0], jaxcd.Box(-9, 9), method=method, tol=1e-6, progress=progress)


def minimize(q, progress):
    return jaxcd.stochastic.minimize(
        lambda x, w: (x - w) ** 2,
        0.0,
        sample=lambda _: q,
        sample_size=1,
        num_steps=7,
        key=jax.random.key(0),
        progress=progress,
    )


def finished_bars(capsys):
    jax.effects_barrier()
    return [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n") if line]


def test_each_call_draws_one_bar(capsys):
    run = jax.jit(functools.partial(minimize, progress=True))
    for q in (2.0, 3.0):
        np.testing.assert_allclose(run(q).x, q)
        (bar,) = finished_bars(capsys)
        assert "minimize: 100%" in bar and "7/7" in bar


def test_a_batch_shows_its_slowest_member_and_keeps_its_derivative(capsys):
    def first(q):
        sol = solve(q, True)
        return sol.x[0], sol.num_steps

    slope, steps = jax.vmap(jax.grad(first, has_aux=True))(jnp.array([0.001, 1.0]))
    np.testing.assert_allclose(slope, 1)
    # The residual halves at each step, and ends larger in the member that is done first.
    assert steps.tolist() == [10, 20]
    (bar,) = finished_bars(capsys)
    assert "solve: 20 steps" in bar and f"residual={0.001 / 2**10:.3g}" in bar


@pytest.mark.parametrize("run", [solve, minimize])
def test_off_needs_no_callback_and_no_tqdm(run, monkeypatch):
    assert "callback" in str(jax.make_jaxpr(lambda q: run(q, True))(1.0))
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert "callback" not in str(jax.make_jaxpr(lambda q: run(q, False))(1.0))
    with pytest.raises(ImportError, match="tqdm"):
        run(1.0, True)
    with pytest.raises(TypeError, match="`progress`"):
        run(1.0, "yes")
