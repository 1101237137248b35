"""Each named method takes exactly the steps of its NumPy version."""

import itertools

import instances
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg

import jaxcd

STEPS = 3
ARMIJO = (0.2, 0.6)
STEP_OF = {
    jaxcd.GradientProjection: reference.gradient_projection,
    jaxcd.Jacobi: reference.jacobi,
    jaxcd.Cyclic: reference.cyclic,
    jaxcd.Greedy: reference.greedy,
}


def definite(rng, m):
    root = rng.normal(size=(m, m))
    return root @ root.T / m + 0.3 * np.eye(m)


def scalings(name, rng, f, X, kinds):
    """The scaling for jaxcd, and the same for the reference."""
    n = len(X.lower)
    if name == "newton":
        relaxation = rng.uniform(0.8, 1.9)
        return jaxcd.Newton(relaxation), reference.newton(f, relaxation)
    if name == "function":
        return _falling, lambda x, blocks: np.diag(1 / (1 + x**2))
    if name == "full":
        T = definite(rng, n)
        return jaxcd.Fixed(T), reference.fixed(T)
    if name == "diagonal":
        T = rng.uniform(0.2, 2, n)
        return jaxcd.Fixed(instances.as_tree(T, kinds)), reference.fixed(np.diag(T))
    parts, T = [definite(rng, len(index)) for index in X.blocks], np.zeros((n, n))
    for index, part in zip(X.blocks, parts, strict=True):
        T[np.ix_(index, index)] = part
    return jaxcd.Fixed(parts), reference.fixed(T)


def _falling(x):
    return jax.tree.map(lambda leaf: 1 / (1 + leaf**2), x)


def compare(kind, form, kinds, blocks, build, seeds=8):
    """Run seeded problems through one compilation, and return the step sizes that were taken."""
    n, sizes = instances.size_of(kinds), []

    @jax.jit
    def ours(f, sets, x0, method):
        problem = instances.objective(f, form), instances.as_tree(x0, kinds), sets
        run = jaxcd.trace(*problem, num_steps=STEPS, method=method, blocks=blocks)
        return jax.vmap(instances.as_flat)(run.x), run

    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        f, sets = instances.draw_objective(rng, kind, n), instances.draw_sets(rng, kinds)
        X, x0 = instances.reference_set(sets).merged(blocks), 2 * rng.normal(size=n)
        method, step, scaling, armijo, options = build(rng, f, X)
        xs, size = reference.run(step, f, X, x0, STEPS, scaling, armijo, **options)
        got, run = ours(f, instances.constraint(sets), x0, method)
        residuals = [np.abs(x - reference.project(X, x - f.grad(x))).max() for x in xs]
        slack = np.hstack([xs - X.lower, X.upper - xs])
        on_bound = np.any(slack.reshape(-1, 2, n) < 1e-10, axis=1)
        on_row = (X.hi - xs @ X.C.T < 1e-10) & (X.lo < X.hi)
        np.testing.assert_allclose(got, xs, rtol=1e-9, atol=1e-9, err_msg=f"seed {seed}")
        np.testing.assert_allclose(run.value, [f.value(x) for x in xs], rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(run.residual, residuals, rtol=1e-8, atol=1e-8)
        np.testing.assert_array_equal(run.num_active, on_bound.sum(1) + on_row.sum(1))
        # At the solution, any step size gives the same point.
        judged = np.r_[True, np.array(residuals[1:]) > 1e-4]
        np.testing.assert_allclose(np.asarray(run.step_size)[judged], size[judged], rtol=1e-12)
        assert run.status == jaxcd.Status.MAX_STEPS.value
        sizes.extend(size[1:])
    return np.array(sizes)


RAGGED = [[4, 0], [2], [1, 3]]
CASES = [
    (jaxcd.Cyclic, "newton", ARMIJO, "huber", "plain", ["box", "free"], None),
    (jaxcd.Cyclic, "newton", ARMIJO, "squares", "dense", ["polyhedra"], None),
    (jaxcd.Cyclic, "diagonal", ARMIJO, "squares", "traced", ["box", "simplices"], RAGGED),
    (jaxcd.Cyclic, "newton", ARMIJO, "huber", "sparse", ["section", "simplices"], None),
    (jaxcd.Cyclic, "function", None, "quadratic", "sparse", ["box", "section"], None),
    (jaxcd.Jacobi, "newton", ARMIJO, "huber", "dense", ["box", "section"], 2),
    (jaxcd.Jacobi, "list", None, "quadratic", "dense", ["simplices"], None),
    (jaxcd.Jacobi, "function", ARMIJO, "squares", "plain", ["box", "free"], None),
    (jaxcd.GradientProjection, "newton", ARMIJO, "huber", "dense", ["box", "free"], None),
    (jaxcd.GradientProjection, "full", ARMIJO, "squares", "sparse", ["polyhedra"], None),
    (jaxcd.Greedy, "diagonal", ARMIJO, "huber", "plain", ["box", "section"], None),
]


@pytest.mark.parametrize(("cls", "scaling", "armijo", "kind", "form", "kinds", "blocks"), CASES)
def test_iterates(cls, scaling, armijo, kind, form, kinds, blocks):
    def build(rng, f, X):
        ours, theirs = scalings(scaling, rng, f, X, kinds)
        rule = jaxcd.UnitStep() if armijo is None else jaxcd.Armijo(*armijo)
        ordered = cls is jaxcd.Cyclic and scaling != "newton"
        options = {"order": rng.permutation(len(X.blocks))} if ordered else {}
        return cls(ours, rule, **options), STEP_OF[cls], theirs, armijo, options

    sizes = compare(kind, form, kinds, blocks, build)
    assert (sizes.min() < 1) == (armijo is not None), "the search must really backtrack"


@pytest.mark.parametrize(
    ("order", "kind", "kinds"),
    [(0, "squares", ["box", "free"]), (3, "huber", ["simplices"])],
)
def test_taylor_newton(order, kind, kinds):
    def build(rng, f, X):
        method = jaxcd.TaylorNewton(order, jaxcd.Armijo(*ARMIJO))
        return method, reference.jacobi, reference.taylor(f, order), ARMIJO, {}

    compare(kind, "dense", kinds, None, build, seeds=12)


def test_one_block_of_cyclic_is_gradient_projection():
    def build(rng, f, X):
        return jaxcd.Cyclic(), reference.gradient_projection, reference.newton(f), (1e-3, 0.5), {}

    compare("quadratic", "sparse", ["box", "free"], [[3, 1, 4, 0, 2]], build)


def test_every_form_of_a_fixed_scaling():
    """Without constraints a unit step is `-T grad`, so each form shows which `T` it means."""
    rng = np.random.default_rng(0)
    diagonal, one, two = rng.uniform(1, 2, 4), definite(rng, 2), definite(rng, 2)
    both = scipy.linalg.block_diag(one, two)
    forms = [
        (0.5, 0.5 * np.eye(4)),
        (diagonal.tolist(), np.diag(diagonal)),
        (diagonal.reshape(1, 4), np.diag(diagonal)),
        (one, np.kron(np.eye(2), one)),
        (np.stack([one, two]), both),
        (both, both),
        (both + 0.1, np.full((4, 4), np.nan)),  # couples the blocks
        (np.array([[1.0, 2.0], [2.0, 1.0]]), np.full((4, 4), np.nan)),  # indefinite
    ]
    q = rng.normal(size=4)
    for form, T in forms:
        method = jaxcd.Jacobi(jaxcd.Fixed(form), jaxcd.UnitStep())
        fun = jaxcd.Quadratic(np.eye(4), q)
        run = jaxcd.trace(fun, np.zeros((1, 4)), num_steps=1, method=method, blocks=2)
        assert (run.status == jaxcd.Status.NONFINITE.value) == np.isnan(T).any()
        np.testing.assert_allclose(np.asarray(run.x)[1, 0], -np.nan_to_num(T) @ q, atol=1e-13)


@pytest.mark.parametrize("weights", [None, [1.0, 2.0, 5.0]])
def test_randomized_draws_blocks_independently(weights):
    """Each step must be the cyclic step of some three draws, as often as those are likely."""
    f = instances.draw_objective(np.random.default_rng(1), "huber", 3)
    X, x0, count = reference.box(3, -4, 4), np.array([3.0, -2.0, 1.0]), 4000
    scaling = reference.newton(f, 0.7)
    draws = list(itertools.product(range(3), repeat=3))
    ends = np.array([reference.cyclic(f, X, x0, scaling, ARMIJO, order)[0] for order in draws])
    chances = np.ones(3) / 3 if weights is None else np.array(weights) / 8
    method = jaxcd.Randomized(jaxcd.Newton(0.7), jaxcd.Armijo(*ARMIJO), weights)

    def run(key):
        fun = instances.objective(f, "dense")
        return jaxcd.trace(fun, x0, jaxcd.Box(-4, 4), num_steps=2, method=method, key=key).x

    xs = np.asarray(jax.jit(lambda: jax.vmap(run)(jax.random.split(jax.random.key(0), count)))())
    matches = np.abs(xs[:, 1, None] - ends).max(axis=2) < 1e-10
    assert matches.any(axis=1).all()
    same = np.abs(ends[:, None] - ends).max(axis=2) < 1e-10
    expected = count * same @ chances[np.array(draws)].prod(axis=1)
    assert np.all(np.abs(matches.sum(axis=0) - expected) < 4 * np.sqrt(expected))
    # The second step draws afresh.
    left_out = np.diff(xs, axis=1)[:, :, 0] == 0
    assert abs(np.corrcoef(left_out.T)[0, 1]) < 4 / np.sqrt(count)


def test_a_random_trace_is_differentiable_for_its_draws():
    """On a separable quadratic, `k` draws of an entry multiply it by `(1 - relaxation)**k`."""

    def last(relaxation):
        method, key = jaxcd.Randomized(jaxcd.Newton(relaxation)), jax.random.key(3)
        fun = jaxcd.Quadratic(np.diag([1.0, 2.0, 3.0]))
        x = jaxcd.trace(fun, np.ones(3), num_steps=3, method=method, key=key).x[-1]
        return x, x

    slope, x = jax.jit(jax.jacrev(last, has_aux=True))(0.5)
    k = -np.log2(x)
    np.testing.assert_allclose(k.sum(), 9)
    np.testing.assert_allclose(slope, -k * 0.5 ** (k - 1), atol=1e-14)


@pytest.mark.parametrize("method", [jaxcd.Cyclic(), jaxcd.Greedy(jaxcd.Fixed(0.1))])
def test_the_program_does_not_grow_with_the_number_of_like_blocks(method):
    def lines(count):
        def run(A, x0):
            fun = jaxcd.LeastSquares(A, 1.0)
            return jaxcd.trace(fun, x0, jaxcd.Simplex(), num_steps=5, method=method).x

        shapes = [jax.ShapeDtypeStruct(s, jnp.float64) for s in ((7, 3 * count), (count, 3))]
        return jax.jit(run).lower(*shapes).as_text().count("\n")

    assert lines(30_000) <= 1.02 * lines(300)
