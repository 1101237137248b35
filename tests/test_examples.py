"""The examples run, and their figures are right."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from examples import (
    constrained_layer,
    efficient_frontier,
    learned_controller,
    learned_cost,
    network_flow_dual,
    nnls,
    soft_controller,
    svm_dual,
    traffic_assignment,
    tuned_lasso,
)


@pytest.fixture(autouse=True)
def standard_promotion():
    """Examples are users' code, and optax does not run under strict promotion."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def test_quickstart_as_a_user_runs_it(tmp_path):
    root = Path(__file__).parent.parent
    env = os.environ | {"XLA_FLAGS": os.environ["JAXCD_USER_XLA_FLAGS"], "PYTHONPATH": str(root)}
    command = [sys.executable, str(root / "examples" / "quickstart.py")]
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert float(re.search(r"accuracy\D*([\d.]+)", done.stdout, re.IGNORECASE)[1]) > 0.85


def test_nnls():
    assert nnls.main()["difference"] < 1e-9


def test_svm_dual():
    figures = svm_dual.main()
    assert figures["accuracy"] > 0.93
    assert figures["bias"] == pytest.approx(figures["peer_bias"], abs=1e-4)


def test_efficient_frontier():
    figures = efficient_frontier.main()
    assert np.array_equal(figures["success"], figures["reachable"])
    assert 3 < figures["reachable"].sum() < 12
    assert np.all(np.diff(np.asarray(figures["variance"])[figures["reachable"]], 2) > 0)


def test_traffic_assignment():
    assert traffic_assignment.main()["regret"] < 1e-9


def test_network_flow_dual():
    figures = network_flow_dual.main(orders=(0, 8))
    assert figures["steps"][1] < figures["steps"][0] / 5
    assert np.all(figures["imbalance"] < 1.001e-9)
    np.testing.assert_allclose(figures["predicted"], figures["steps"], rtol=0.3)


def test_constrained_layer():
    with jax.enable_x64(False):
        figures = constrained_layer.main()
    assert figures["trained end to end"] > max(figures["fixed atoms"] + 0.03, 0.9)


def test_tuned_lasso(tmp_path):
    figures = tuned_lasso.main(tmp_path / "picture.png")
    assert figures["held out"][-1] < 0.95 * figures["held out"][0]
    assert (tmp_path / "picture.png").exists()


def test_soft_controller(tmp_path):
    figures = soft_controller.main(tmp_path / "picture.png")
    assert figures["solved"][1].all() and not figures["solved"][0, 41]
    np.testing.assert_allclose(*figures["pushes"][:, :41], atol=1e-9)
    assert figures["positions"][1, -1] == pytest.approx(soft_controller.MARK, abs=0.01)


def test_learned_cost(tmp_path):
    figures = learned_cost.main(tmp_path / "picture.png")
    assert figures["smoothed"][-1] > 0.85 and figures["exact"][-1] < 0.5


def test_learned_controller():
    weights = learned_controller.main()["weights"]
    np.testing.assert_allclose(weights, learned_controller.EXPERT, rtol=0.05)
