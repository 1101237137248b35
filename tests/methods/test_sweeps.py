"""The operation that sweeps a quadratic gives the iterates of NumPy, and of the sweep in JAX."""

import instances
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.sparse

import jaxcd

KEY = jax.random.key(5)
SEARCH = jaxcd.Armijo(0.3, 0.6)


def kinked_sets(rng):
    """Weights, priced and hard rows, and simplices, on 16 entries."""
    price = np.array([0.3, np.inf, 1.0])
    return {
        "l1": jaxcd.L1(rng.uniform(0, 2, 4), [-1, 0.1, -np.inf, -2], [1, 2, np.inf, -0.2]),
        "priced": jaxcd.Polyhedron(rng.normal(size=(2, 3, 3)), [-0.5, 0.3, 0.1], price=price),
        "simplices": jaxcd.Simplex(rng.uniform(0.5, 2, 2), instances.MASK),
    }, {"l1": rng.normal(size=4), "priced": rng.normal(size=(2, 3)), "simplices": np.ones((2, 3))}


def weighted_box(rng):
    lower = rng.choice([-np.inf, -0.5, 0, 0.1], 40)
    upper = np.maximum(lower, rng.choice([np.inf, 0.5, 0, -0.1], 40))
    return jaxcd.L1(rng.choice([0, 0.5, 3], 40), lower, upper), rng.normal(size=40)


def flat(run):
    return np.hstack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(run.x)])


MIXED = [[0, 4], [5, 1], [2, 3], [7, 6]]
AGAINST_JAX = [
    (jaxcd.Cyclic(jaxcd.Newton(1.8), SEARCH), "quadratic", "dense", kinked_sets, MIXED, "f8"),
    (jaxcd.Randomized(jaxcd.Fixed(0.7), SEARCH), "squares", "sparse", kinked_sets, None, "f8"),
    (jaxcd.Greedy(jaxcd.Fixed(0.9), SEARCH), "quadratic", "sparse", kinked_sets, 2, "f8"),
    (jaxcd.Greedy(jaxcd.Newton(1.5), SEARCH), "squares", "dense", weighted_box, None, "f8"),
    (jaxcd.Randomized(step=jaxcd.UnitStep()), "squares", "dense", weighted_box, None, "f4"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "kind", "form", "sets", "blocks", "dtype"), AGAINST_JAX)
def test_a_structured_objective_has_the_iterates_of_its_function(
    method, kind, form, sets, blocks, dtype
):
    @jax.jit
    def both(f, constraint, x0):
        options = {"num_steps": 3, "method": method, "blocks": blocks, "key": KEY}
        funs = (instances.objective(f, name) for name in (form, "plain"))
        return [jaxcd.trace(fun, x0, constraint, **options) for fun in funs]

    close, sizes = (1e-9 if dtype == "f8" else 1e-4), []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        constraint, x0 = sets(rng)
        x0 = jax.tree.map(lambda leaf: leaf.astype(dtype), x0)
        f = instances.draw_objective(rng, kind, sum(leaf.size for leaf in jax.tree.leaves(x0)))
        ours, theirs = both(f, constraint, x0)
        assert ours.status == theirs.status == jaxcd.Status.MAX_STEPS.value
        np.testing.assert_allclose(flat(ours), flat(theirs), atol=close, err_msg=f"seed {seed}")
        np.testing.assert_allclose(ours.value, theirs.value, rtol=close, atol=close)
        np.testing.assert_allclose(ours.residual, theirs.residual, atol=30 * close)
        np.testing.assert_allclose(ours.step_size, theirs.step_size)
        sizes.extend(ours.step_size[1:])
    assert (min(sizes) < 1) == (method.step is SEARCH), "the search must really backtrack"


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csc_array])
def test_cyclic_on_a_lasso_is_soft_thresholding(layout):
    """Long runs skip entries that are sure to stay at 0, and some of those enter late."""
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(37, 60)) + 2 * rng.normal(size=(37, 1))) * (rng.random((37, 60)) < 0.8)
    b, weight, xs = rng.normal(size=37), rng.uniform(0.5, 3, 60), [np.zeros(60)]
    for _ in range(150):
        xs.append(reference.lasso_pass(A, b, weight, xs[-1]))
    assert np.any((xs[20] == 0) & (xs[-1] != 0))
    problem = jaxcd.LeastSquares(layout(A), b), xs[0], jaxcd.L1(weight)
    for steps in (1, 7, 23, 50, 150):
        sol = jaxcd.solve(*problem, method=jaxcd.Cyclic(), max_steps=steps)
        assert (sol.num_steps, sol.status) == (steps, jaxcd.Status.MAX_STEPS.value)
        np.testing.assert_allclose(sol.x, xs[steps], atol=1e-12)
        np.testing.assert_array_equal(sol.x == 0, xs[steps] == 0)


def test_long_columns_are_shared_among_threads():
    rng = np.random.default_rng(0)
    A, b, x = 1 + rng.normal(size=(17_003, 33)), rng.normal(size=17_003), np.zeros(33)
    run = jaxcd.trace(jaxcd.LeastSquares(A, b), x, jaxcd.L1(50), method=jaxcd.Cyclic(), num_steps=2)
    for got in run.x[1:]:
        x = reference.lasso_pass(A, b, np.full(33, 50), x)
        np.testing.assert_allclose(got, x, atol=1e-14)


@pytest.mark.parametrize(
    ("method", "kind", "kinds"),
    [
        (jaxcd.Cyclic(jaxcd.Newton(1.7)), "quadratic", ["box", "free"]),
        (jaxcd.Pairwise(), "squares", ["box", "simplices"]),
    ],
)
def test_solve_stops_at_the_first_iterate_that_meets_tol(method, kind, kinds):
    n, tols = instances.size_of(kinds), np.logspace(-1, -10, 28)

    @jax.jit
    def both(f, sets):
        problem = instances.objective(f, "dense"), instances.as_tree(jnp.ones(n), kinds), sets
        run = jaxcd.trace(*problem, num_steps=1000, method=method, key=KEY)
        return run, jax.vmap(lambda tol: jaxcd.solve(*problem, method=method, key=KEY, tol=tol))(
            tols
        )

    for seed in range(4):
        rng = np.random.default_rng(seed)
        f = instances.draw_objective(rng, kind, n)
        run, sol = both(f, instances.constraint(instances.draw_sets(rng, kinds)))
        first = np.argmax(np.asarray(run.residual)[None] <= tols[:, None], axis=1)
        assert np.all(sol.success)
        np.testing.assert_array_equal(sol.num_steps, first)
        np.testing.assert_allclose(flat(sol), flat(run)[first], atol=1e-12)


def test_a_run_that_diverges_or_sticks_ends_as_single_steps_would():
    """On `x^2 / 2`, a unit step multiplies `x` by `1 - T`."""

    def run(T, start):
        method = jaxcd.Cyclic(jaxcd.Fixed(T), jaxcd.UnitStep())
        fun = jaxcd.Quadratic(np.eye(2), [0, 1.0])
        return jaxcd.solve(fun, np.array(start), jaxcd.Box([-np.inf, 0]), method=method, tol=0)

    sol = run([257, 1], [1.0, 0.0])
    assert (sol.status, sol.num_steps) == (jaxcd.Status.NONFINITE.value, 64)
    assert sol.x[0] == -(2.0**504)
    # The first entry is too large for its step, and the second gets to its bound in 5 steps.
    sol = run([1e-20, 0.5], [1.0, 30.0])
    assert (sol.status, sol.num_steps) == (jaxcd.Status.STALLED.value, 6)


def drawn_pairs(key, widths, num_steps):
    """The draws of `Pairwise`: for each move, one of `m` entries and then one of the rest."""
    choices = np.maximum(np.repeat(widths, widths), 2)[:, None] - np.arange(2)
    for _ in range(num_steps):
        key, own = jax.random.split(key)
        for first, other in np.asarray(jax.random.randint(own, choices.shape, 0, choices, "i4")):
            yield [first, other + (other >= first)]


@pytest.mark.parametrize(
    ("kind", "form", "scaling"),
    [
        ("quadratic", "sparse", "newton"),
        ("squares", "dense", "fixed"),
        ("huber", "sparse", "newton"),
    ],
)
def test_pairwise_has_the_iterates_of_numpy(kind, form, scaling):
    """The section leaves two entries out of its equation, and a polyhedron stands beside it."""

    @jax.jit
    def ours(f, sets, x0, method, key):
        problem = instances.objective(f, form), (x0[:5], x0[5:11].reshape(2, 3), x0[11:]), sets
        return jaxcd.trace(*problem, num_steps=3, method=method, key=key)

    sizes = []
    for seed in range(10):
        rng, key = np.random.default_rng(seed), jax.random.key(seed)
        f, x0 = instances.draw_objective(rng, kind, 13), rng.normal(size=13)
        section = rng.uniform(0.5, 2, 5) * [1, 0, -1, 0, 1], 0.1, -0.5, [0.5, 1, np.inf, 0.2, 1]
        rows = rng.normal(size=(2, 2)), np.full(2, 0.3)
        sets = jaxcd.BoxSection(*section), jaxcd.Simplex(2, instances.MASK), jaxcd.Polyhedron(*rows)
        simplices = (reference.simplex(mask, 2) for mask in instances.MASK)
        X = reference.product(
            reference.section(*section), *simplices, reference.polyhedron(2, *rows)
        )
        T = rng.uniform(0.2, 2, 13)
        own, theirs = {
            "newton": (jaxcd.Newton(1.6), reference.newton(f, 1.6)),
            "fixed": (jaxcd.Fixed(T), reference.fixed(np.diag(T))),
        }[scaling]
        pairs = drawn_pairs(key, [5, 3, 3, 1], 3)
        xs, size = reference.run(reference.pairwise, f, X, x0, 3, theirs, (0.3, 0.6), pairs=pairs)
        run = ours(f, sets, x0, jaxcd.Pairwise(own, SEARCH), key)
        np.testing.assert_allclose(flat(run), xs, atol=1e-9, err_msg=f"seed {seed}")
        np.testing.assert_allclose(run.step_size, size)
        sizes.extend(size[1:])
    assert min(sizes) < 1


def test_pairwise_solves_a_block_too_large_for_a_dense_scaling_from_far_away():
    """The rounding of the first, huge moves must not stay in the equation."""
    rng = np.random.default_rng(0)
    a, c = rng.choice([-1.0, 1.0], 2100), rng.normal(size=2100)
    fun = jaxcd.Quadratic(scipy.sparse.eye_array(2100), -c)
    x0 = 1e9 * rng.normal(size=2100)
    sol = jaxcd.solve(fun, x0, jaxcd.BoxSection(a, 1), method=jaxcd.Pairwise(), key=KEY, tol=1e-11)
    assert sol.success
    np.testing.assert_allclose(sol.x, c + a * (1 - a @ c) / 2100, atol=1e-10)


def test_pairwise_steps_are_differentiable_and_can_be_taken_one_at_a_time():
    rng = np.random.default_rng(2)
    f, x0 = instances.draw_objective(rng, "quadratic", 5), np.zeros(5)

    def problem(t):
        a = jnp.array([1.0, 0.0, -2.0, 0.0, 1.0]) * (1 + t * jnp.arange(5.0))
        return jaxcd.Quadratic(f.Q, f.q + t), jaxcd.BoxSection(a, t, -0.6 - t)

    def last(t):
        (fun, section), method = problem(t), jaxcd.Pairwise(jaxcd.Newton(1.2 + t))
        return jaxcd.trace(fun, x0, section, num_steps=3, method=method, key=KEY).x[-1]

    slope = jax.jit(jax.jacrev(last))(0.0)
    np.testing.assert_allclose(slope, (last(1e-6) - last(-1e-6)) / 2e-6, atol=1e-7)
    (fun, section), method = problem(0.0), jaxcd.Pairwise(jaxcd.Newton(1.2))
    state = jaxcd.init(fun, x0, section, method=method, key=KEY)
    for _ in range(3):
        state = jaxcd.step(fun, state, section, method=method)
    np.testing.assert_allclose(state.x, last(0.0), atol=1e-13)


def test_pairwise_steps_along_samples():
    def loss(x, sample):
        return jnp.sum((x - sample) ** 2)

    samples = np.array([[0.9, 0.5, -1.0]])
    options = {"sample_size": 1, "num_steps": 40, "method": jaxcd.Pairwise(), "key": KEY}
    run = jaxcd.stochastic.minimize(loss, np.ones(3), jaxcd.Simplex(), samples=samples, **options)
    np.testing.assert_allclose(run.x, [0.7, 0.3, 0], atol=1e-12)
    with pytest.raises(ValueError, match="`key` is needed by Pairwise"):
        jaxcd.solve(jnp.sum, np.ones(3), jaxcd.Simplex(), method=jaxcd.Pairwise())
