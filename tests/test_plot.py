"""What the plots draw, read back from the axes."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxcd

H = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
FUN, X = jaxcd.Quadratic(H, -H.sum(1)), np.ones(3)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def model():
    return jaxcd.local_model(FUN, X)


def labels(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def batch_of(rate, iterates, **fields):
    rate = jax.tree.map(lambda leaf: np.stack([leaf] * len(iterates)), rate)
    return type(rate)(**(vars(rate) | {"objective": np.square(iterates)} | fields))


def run_of(residual):
    return jaxcd.Trace(None, residual, residual, residual, residual, 1)


def slope(line):
    y = line.get_ydata()
    return np.nanmedian(y[1:] / y[:-1])


def test_convergence(ax, model):
    run = jaxcd.trace(FUN, 0 * X, num_steps=80, method=jaxcd.Cyclic())
    assert jaxcd.plot.convergence(run, model.rate, ax=ax, label="cyclic") is ax
    curve, guide = (line for line in ax.lines if len(line.get_ydata()))
    assert_allclose(curve.get_ydata()[:30], run.residual[:30])
    assert_allclose(slope(guide), 0.5)
    assert labels(ax) == ["cyclic", "predicted 0.5"] and ax.get_yscale() == "log"


def test_convergence_of_a_batch_with_an_empty_run(ax, model):
    rates = np.array([0.5, 0.9, 0.0])
    run = run_of(rates[:, None] ** np.arange(1, 30))
    jaxcd.plot.convergence(run, batch_of(model.rate, rates), ax=ax).figure.draw_without_rendering()
    assert_allclose([slope(line) for line in ax.lines[-3:-1]], rates[:2])


def test_labels_tell_slow_rates_apart(ax, model):
    for rate in (0.99978, 0.9998):
        one = type(model.rate)(**(vars(model.rate) | {"objective": rate**2}))
        jaxcd.plot.convergence(run_of(rate ** np.arange(30)), one, ax=ax)
    assert labels(ax)[1::2] == ["predicted 0.99978", "predicted 0.9998"]


def test_the_spectrum(ax, model):
    _, points, circle = jaxcd.plot.spectrum(model, ax=ax).lines
    assert_allclose(np.sort(np.hypot(*points.get_data())), [0, 0, 0.5], atol=1e-7)
    assert_allclose(np.hypot(*circle.get_data()), 0.5)


def test_rates_leave_out_what_is_not_valid(ax, model):
    rate = batch_of(model.rate, [0.1, 0.1**0.1, 0.5, 0.5], optimal=np.array([1, 1, 0, 1], bool))
    jaxcd.plot.rates(rate, [0.01, 0.1**0.2, 0.5, np.nan], ax=ax)
    assert_allclose(ax.lines[-1].get_data(), [[1, 10], [0.5, 5]])
    jaxcd.plot.rates(rate, ax=ax, label="all")
    assert sum(bar.get_height() for bar in ax.patches) == 3
    assert labels(ax) == ["2 of 4 problems", "all (3 of 4)"]


def test_mistakes(ax, model):
    with pytest.raises(TypeError, match="`model` must be a LocalModel"):
        jaxcd.plot.spectrum(model.rate, ax=ax)
    with pytest.raises(ValueError, match="`observed` has shape"):
        jaxcd.plot.rates(model.rate, [0.5, 0.5], ax=ax)
    with pytest.raises(ValueError, match="`rate` has shape"):
        jaxcd.plot.convergence(run_of(np.ones(4)), batch_of(model.rate, [0.5, 0.5]), ax=ax)


def test_without_matplotlib():
    code = (
        "import sys; sys.modules['matplotlib'] = None; import jaxcd.plot;"
        "jaxcd.plot.convergence(jaxcd.Trace(*[[1.0]] * 6))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert 'ImportError: jaxcd.plot needs matplotlib: pip install "jaxcd[plot]"' in done.stderr
