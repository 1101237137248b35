"""The figures of `rate`, against worked examples and their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from rate_reference import OnFace, box_problem, radius, tridiagonal

import jaxcd

CHAIN, CLIQUE = tridiagonal(3), 0.9 + 0.1 * np.eye(3)
EXAMPLES = {
    "A": (CHAIN, np.zeros(3), np.zeros(3), -np.inf),
    "B": (CHAIN, np.array([-1.0, -1, 2]), np.array([1.0, 1, 0]), 0.0),
    "C": (CLIQUE, np.zeros(3), np.zeros(3), -np.inf),
}


def rate(H, q, x, lower=0.0, **options):
    return jaxcd.rate(jaxcd.Quadratic(H, q), x, jaxcd.Box(lower), **options)


def examples(method):
    return jax.tree.map(
        lambda *r: np.stack(r), *(rate(*e, method=method) for e in EXAMPLES.values())
    )


def close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-10)


def test_cyclic_examples():
    r = examples(None)
    close(r.iterate, [0.5, 0.25, 0.8538149682])
    close(r.objective, r.iterate**2)
    close(r.one_step[0], 0.4100970508)
    assert r.valid.all() and not r.singular.any() and not r.is_bound.any()
    assert r.dimension.tolist() == [3, 2, 3]
    close(r.mode[:2], [[1, 1, 0.5], [1, 0.5, 0]])
    close(r.steps_to(2.0**-10)[:2], [10, 5])
    assert "3 of 3" in repr(r) and "0.25" in repr(rate(*EXAMPLES["B"]))


def test_jacobi_examples_and_refused_unit_steps():
    r = examples(jaxcd.Jacobi())
    close(r.iterate, [0.7071067812, 0.5, 1.8])
    assert r.valid.tolist() == r.unit_steps.tolist() == [True, True, False]
    assert r.steps_to(0.1)[2] == np.inf and "unit steps" in r.reasons()[0]
    # Armijo's rule by hand, from many points: every step keeps to the bound.
    for x in np.random.default_rng(0).standard_normal((200, 3)):
        g, a = CLIQUE @ x, 1.0
        while (after := (x - a * g) @ CLIQUE @ (x - a * g)) > x @ g - 2e-3 * a * g @ g:
            a /= 2
        assert after / (x @ g) <= r.bound[2] < 1


def test_taylor_newton_examples():
    first, second = (examples(jaxcd.TaylorNewton(order)) for order in (1, 2))
    close(first.iterate[:2], [0.5, 0.5])
    close(second.iterate[:2], [0.3535533906, 0.2791287847])
    assert first.valid.tolist() == first.definite_scaling.tolist() == [True, True, False]


def test_randomized_examples():
    r = examples(jaxcd.Randomized())
    close(r.iterate ** (1 / 3), [0.9023689271, 0.8333333333, 0.9666666667])
    close(r.one_step ** (1 / 3), [0.9023689271, 0.8333333333, 0.9666666667])
    close(r.objective ** (1 / 3), [0.8275177323, 0.75, 0.9376299582])
    close(r.random.undrawn, [0, 8 / 27, 0])
    assert r.valid.all()

    r = rate(*EXAMPLES["A"], method=jaxcd.Randomized(jaxcd.Fixed(0.25)))
    figures = np.array([r.one_step, r.random.psi, r.random.global_linear, r.objective])
    close(figures ** (1 / 3), [0.9267766953, 0.9267766953, 0.9148402794, 0.9060233973])
    assert r.random.global_valid and r.random.global_sublinear == pytest.approx(1)
    r = rate(*EXAMPLES["C"], method=jaxcd.Randomized(jaxcd.Fixed(1.0)))
    assert r.random.psi ** (1 / 3) == pytest.approx(1.747, abs=5e-4)
    assert not r.random.global_valid


def test_young_relaxation_with_its_double_eigenvalue():
    best = 2 / (1 + np.sin(np.pi / 4))
    for relaxation in (best, 1.5, 1.99):
        r = rate(*EXAMPLES["A"], method=jaxcd.Cyclic(jaxcd.Newton(relaxation)))
        assert r.valid and r.iterate == pytest.approx(relaxation - 1, abs=1e-7)
    assert not rate(*EXAMPLES["A"], method=jaxcd.Cyclic(jaxcd.Newton(1.999))).unit_steps


def test_empty_face_and_uncoupled_entries():
    for method in (None, jaxcd.Jacobi(), jaxcd.Randomized()):
        r = rate(CHAIN, np.ones(3), np.zeros(3), method=method)
        assert r.valid and r.iterate == r.objective == r.one_step == 0 == r.dimension
        assert r.steps_to(1e-6) == 1
    r = rate(np.diag([1.0, 2, 3]), -np.ones(3), 1 / np.arange(1.0, 4))
    assert r.valid and r.iterate < 1e-15


def test_singular_hessian_gives_the_rate_across_its_null_space():
    H = CHAIN - np.diag([1.0, 0, 1]) + np.array([[0.3, 0, -0.3], [0, 0, 0], [-0.3, 0, 0.3]])
    x = np.array([1.0, 2, 4])
    face = OnFace.of_box(H, x)
    for method, matrix in [(None, face.sweep()), (jaxcd.Jacobi(), face.joint)]:
        r = rate(H, -H @ x, x, method=method)
        assert r.singular and r.valid and r.iterate == 1 and "singular" in repr(r)
        close(r.transverse, np.sort(np.abs(np.linalg.eigvals(matrix)))[-2])
        close(r.objective, r.transverse**2)
    across = np.linalg.eigh(H)[1][:, 1:]
    second = sum(np.kron(across.T @ G @ across, across.T @ G @ across) for G in face.G) / 3
    close(rate(H, -H @ x, x, method=jaxcd.Randomized()).objective, radius(second) ** 3)
    assert not rate(H, -H @ x + 0.1, x, -np.inf).optimal


def test_greedy_is_a_bound_on_every_step():
    rng = np.random.default_rng(1)
    for active in (0, 0, 1):
        H, q, x = box_problem(rng, 3, active)
        r, face = rate(H, q, x, method=jaxcd.Greedy()), OnFace.of_box(H, x)
        assert r.valid and r.is_bound and r.objective < 1
        for start in rng.standard_normal((50, 3 - active)):
            z = start
            for _ in range(3):
                z = min((G @ z for G in face.G), key=lambda y: y @ face.H @ y)
            assert z @ face.H @ z <= r.objective * (start @ face.H @ start)


def test_orders_probabilities_and_scalings_on_unlike_merged_blocks():
    rng = np.random.default_rng(2)
    H = box_problem(rng, 8, 0)[0]
    x = np.array([0.0, 1.5, 0.2, 0, 0.8, 0.3, 0.3, 0.4])
    q = np.array([1.0, 0, -2, -1, -2, 3, 3, 3]) - H @ x
    problem = (jaxcd.Quadratic(H, q), (x[:2], x[2:].reshape(2, 3)), (jaxcd.Box(0), jaxcd.Simplex()))
    blocks, entries = [[3, 0], [1], [2]], [[5, 6, 7, 0], [1], [2, 3, 4]]
    normals = [np.array([[1.0, 1, 1, 0], [0, 0, 0, 1]]), [], np.array([[1.0, 1, 1], [0, 1, 0]])]

    r = jaxcd.rate(*problem, method=jaxcd.Cyclic(jaxcd.Newton(1.3), order=[1, 0, 2]), blocks=blocks)
    face = OnFace(H, entries, normals, relaxation=1.3)
    S = face.sweep([1, 0, 2])
    assert r.valid and r.dimension == 4 and r.mode[1].shape == (2, 3)
    close([r.iterate, r.one_step], [radius(S), face.worst(S.T @ face.H @ S)])

    p, T = np.array([1.0, 2, 4]), rng.uniform(0.1, 0.3, 8)
    method = jaxcd.Randomized(lambda x: jnp.asarray(T) * (1 + x[0][1]) / 2.5, probabilities=p)
    r = jaxcd.rate(*problem, method=method, blocks=blocks)
    assert r.valid
    expected = OnFace(H, entries, normals, np.diag(1 / T)).draws(p) ** 3
    close([r.iterate, r.objective, r.one_step], expected)


def test_far_from_normal_sweeps_are_right_or_not_valid():
    n, rng = 150, np.random.default_rng(3)
    x, cosine = np.ones(n), np.cos(np.pi / (n + 1))
    for diagonal, relaxation in [(2.0, 1.0), (10.0, 1.0), (100.0, 1.0), (3.0, 1.1), (4.0, 1.3)]:
        units = 10 ** rng.uniform(-3, 3, n)
        H = tridiagonal(n, diagonal) * np.outer(units, units)
        r = rate(H, -H @ (x / units), x / units, method=jaxcd.Cyclic(jaxcd.Newton(relaxation)))
        roots = np.roots([1, -relaxation * 2 * cosine / diagonal, relaxation - 1])
        assert r.valid and r.iterate == pytest.approx(np.abs(roots).max() ** 2, abs=1e-8)

    # Without a consistent order. The sweep is nonnegative, so the power method, which then has no
    # cancellation, encloses the radius.
    for far in (0.3, 1.0):
        H = tridiagonal(n, 20.0) - far * (np.eye(n, k=2) + np.eye(n, k=-2))
        S, v = np.linalg.inv(np.tril(H)) @ -np.triu(H, 1), x
        for _ in range(20_000):
            v = S @ v / v.max()
        r = rate(H, -H @ x, x)
        assert r.valid and min(S @ v / v) - 1e-8 <= r.iterate <= max(S @ v / v) + 1e-8


def test_mistakes_name_the_argument():
    with pytest.raises(TypeError, match="Auto has no rate"):
        rate(*EXAMPLES["A"], method=jaxcd.Auto())
    with pytest.raises(ValueError, match="`x`"):
        jaxcd.rate(jnp.sum, np.zeros(0))
    with pytest.raises(ValueError, match="`order`"):
        rate(*EXAMPLES["A"], method=jaxcd.Cyclic(order=[1, 0]))
    with pytest.raises(ValueError, match="`factor`"):
        rate(*EXAMPLES["A"]).steps_to(10)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(("of_f", "of_x"), [(1, 1), (1e-8, 1e4), (1e8, [1e-4, 1, 1e3])])
def test_approximate_answers_in_any_units(dtype, of_f, of_x):
    H, q, x, _ = EXAMPLES["B"]
    units = np.broadcast_to(of_x, 3)

    def at(x, q=q):
        return rate(of_f * H / np.outer(units, units), of_f * q / units, (x * units).astype(dtype))

    for error in ([0, 0, 0], [1e-4, -2e-4, 1e-4], [1e-6, 0, -1e-7]):
        r = at(x + error)
        assert r.valid and r.iterate.dtype == dtype and r.iterate == pytest.approx(0.25, abs=1e-6)
    for error in ([0.05, 0, 0], [0, 0, 0.05], [0, 0, -0.05], [-1, -1, 0]):
        assert not at(x + error).optimal
    for error in (0, 1e-4):
        r = at(x + error, q - [0, 0, 1])
        assert r.optimal and not r.strictly_complementary and not r.valid
    assert at(np.full(3, 1e-7), np.ones(3)).valid


def test_a_small_gradient_is_not_taken_for_a_minimiser():
    H = np.array([[1, 0.9999, 0], [0.9999, 1, 0], [0, 0, 1]])
    assert not rate(H, np.zeros(3), np.array([-1.0, 1, 0]), -2.0).optimal
    r = rate(H, np.zeros(3), np.array([-1e-12, 1e-12, 0]), -2.0)
    assert r.valid and r.iterate == pytest.approx(0.99980001, abs=1e-12)
    assert not rate(np.diag([1.0, 1, -1]), np.zeros(3), np.zeros(3), -2.0).optimal
    assert not rate(np.zeros((3, 3)), np.ones(3), np.ones(3)).optimal


def test_bad_values_are_not_valid():
    H, q, x, _ = EXAMPLES["B"]
    for method in (None, jaxcd.Jacobi(), jaxcd.Randomized()):
        for case in [(H * np.nan, q, x), (H, q * np.inf, x), (H, q, x * np.nan), (H, q, x, np.inf)]:
            r = rate(*case, method=method)
            assert not r.valid and np.isnan(r.iterate)
