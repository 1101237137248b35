"""The report, and the changes that it proposes."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rate_reference import OnFace

import jaxcd
from jaxcd._tuning.blocks import merge

# Entries 1 and 3 are coupled by 0.99, and the last one rests on its bound. Entry 1 has other units.
UNITS = np.array([1, 1000, 1, 1, 1.0])
H = np.eye(5)
H[1, 3] = H[3, 1] = 0.99
H[0, 2] = H[2, 0] = 0.5
H *= np.outer(UNITS, UNITS)
FLAT = np.array([1, 1, 1, 1, 0]) / UNITS
X = {"a": FLAT[:2], "b": FLAT[2:].reshape(1, 3)}
FUN, SET = jaxcd.Quadratic(H, (FLAT == 0) - H @ FLAT), jaxcd.NonNegative()


def test_the_report(capsys):
    found = jaxcd.diagnose(FUN, X, SET, accuracy=1e-3)
    text = str(found)
    assert capsys.readouterr().out == text + "\n"
    assert text.startswith("Rate 0.9801 a pass: Cyclic needs about 344 passes")
    assert "dimension 4, of 5 variables in 5 blocks" in text
    for name, rate in [("Cyclic (given)", 0.99**2), ("Jacobi()", 0.99)]:
        row = re.search(re.escape(name) + r" +(\S+) +(\S+) +(\d+)\n", text)
        passes = np.ceil(np.log(1e-3) / np.log(rate))
        assert_allclose(np.array(row.groups(), float), [rate, rate**2, passes], atol=1e-4)
    assert set(re.findall(r"%  (x.*)", text)) == {"x['a'][1]", "x['b'][0, 1]"}
    assert f"relaxation={2 / (1 + np.sqrt(1 - 0.99**2)):.5g}" in text
    assert "Merge the blocks 1 and 3" in text and "not valid" not in text


def test_the_proposal_is_faster():
    found = jaxcd.diagnose(FUN, X, SET)
    assert found.blocks == ((0,), (1, 3), (2,), (4,))
    assert_allclose(found.rate.iterate, 0.99**2)
    assert_allclose(jaxcd.rate(FUN, X, SET, blocks=found.blocks).iterate, 0.25)
    start = jax.tree.map(np.zeros_like, X)
    sol = jaxcd.solve(FUN, start, SET, method=found.method, blocks=found.blocks)
    assert sol.success and sol.num_steps < 20
    assert_allclose(sol.x["a"], X["a"])


def test_nothing_is_proposed_for_a_fast_method():
    method = jaxcd.Cyclic()
    found = jaxcd.diagnose(jaxcd.Quadratic(np.eye(5), (FLAT == 0) - FLAT), X, SET, method=method)
    assert found.method is method and found.blocks is None
    assert "Nothing that was tried" in str(found)


@pytest.mark.parametrize(
    ("q", "reason"),
    [
        (-2 * H @ FLAT + (FLAT == 0), "not close to a minimiser"),
        (np.nan * FLAT, "could not be computed"),
    ],
)
def test_the_report_says_why_a_figure_is_not_valid(q, reason):
    found = jaxcd.diagnose(jaxcd.Quadratic(H, q), X, SET)
    assert reason in str(found) and "What to change" not in str(found)
    assert found.blocks is None and found.method.scaling.relaxation == 1


def test_a_doubtful_bound_gives_estimates_and_advice():
    found = jaxcd.diagnose(jaxcd.Quadratic(H, -H @ FLAT), X, SET)
    assert "(an estimate)" in str(found).splitlines()[0] and "1 constraint in doubt" in str(found)
    assert found.blocks is not None


def test_the_limit_of_the_method_is_found_among_many_minimisers(capsys):
    """The last column is a combination of the others."""
    A = np.c_[np.linalg.cholesky(0.7 + 0.3 * np.eye(4)).T, np.zeros(4)]
    A[:, 4] = A[:, 0] + A[:, 1] - A[:, 2]
    x = np.array([1.0, 1, 3, 1, 1])
    fun = jaxcd.LeastSquares(A, A @ x)
    assert jaxcd.rate(fun, x, SET).depends_on_minimiser
    found = jaxcd.diagnose(fun, x, SET, progress=True)
    run = jaxcd.trace(fun, 0 * x, SET, method=jaxcd.Cyclic(), num_steps=300)
    assert "own limit" in str(found) and "tune" in capsys.readouterr().err
    assert_allclose(found.x, run.x[-1], atol=1e-9)
    assert_allclose(1 - found.rate.transverse, 1 - run.observed_rate(), rtol=0.05)


def test_tuned_draws_are_proposed_when_few_of_many_entries_move():
    n = 100
    x, Q = 1.0 * (np.arange(n) < 8), np.eye(n)
    Q[:8, :8] = 0.9 + 0.1 * np.eye(8)
    fun = jaxcd.Quadratic(Q, (x == 0) - Q @ x)
    found = jaxcd.diagnose(fun, x, SET, method=jaxcd.Cyclic(jaxcd.Fixed(1.0)))
    assert isinstance(found.method, jaxcd.Randomized) and "needs a `key`" in str(found)
    # The best share of the draws leaves the wait for a held entry as slow as the face itself.
    p = found.method.probabilities
    face = OnFace.of_box(Q[:8, :8], x[:8]).draws(p[:8])[1]
    assert_allclose(p[8:].mean(), p[:8].sum() * (1 - face), rtol=0.1)


def test_one_block_is_pointed_to_pairs():
    chain = 2 * np.eye(3) - np.eye(3, k=1) - np.eye(3, k=-1)
    text = str(jaxcd.diagnose(jaxcd.Quadratic(chain), [0.3, 0.4, 0.3], jaxcd.Simplex()))
    assert "there is one block" in text and "\nPairwise() " in text and "nan" not in text


def test_merging_keeps_given_blocks_orders_and_chances():
    method, blocks = merge(jaxcd.Cyclic(order=[3, 2, 1, 0]), 2, 7, [1, 3])
    assert blocks == ((0, 1), (2, 3, 6), (4, 5)) and method.order.tolist() == [1, 2, 0]
    method, blocks = merge(jaxcd.Randomized(probabilities=[1, 2, 4]), ((2,), (0,), (1,)), 3, [0, 2])
    assert blocks == ((2, 1), (0,)) and method.probabilities.tolist() == [5, 2]


def test_mistakes():
    with pytest.raises(ValueError, match="`accuracy`"):
        jaxcd.diagnose(FUN, X, SET, accuracy=2)
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda x: jaxcd.diagnose(FUN, x, SET), X)
