"""Derivatives on seeded problems, against finite differences of the NumPy solver."""

import instances
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference

import jaxcd

H = 1e-5


def direction(rng, data):
    """A random change of all the data, which keeps zeros and infinite bounds as they are."""
    return jax.tree.map(
        lambda v: rng.normal(size=np.shape(v)) * (np.isfinite(v) & (v != 0)) / 4, data
    )


def moved(data, change, t):
    return jax.tree.map(lambda v, dv: v + t * dv, data, change)


def signed(solution):
    """A solution as one vector, in the layout of `reference.minimise`."""
    bounds, rows = [], []
    for _, m in sorted(solution.multipliers.items()):
        bounds.append(m.upper - m.lower)
        if m.inequality is not None:
            rows.append(jnp.concatenate([m.inequality, m.equality], axis=-1))
        elif m.equality is not None:
            rows.append(m.equality)
    return instances.as_flat([solution.x, solution.value, bounds, rows])


def minimise(data):
    return np.hstack(reference.minimise(data[0], instances.reference_set(data[1])))


def differences(function, data, change, h=H):
    """The value and its first and second central differences."""
    below, here, above = (function(moved(data, change, t)) for t in (-h, 0, h))
    return here, (above - below) / (2 * h), (above - 2 * here + below) / h**2


def check_first_order(function, expected, draw, seeds, mode):
    """`function` must match `expected` in value, and in slope along a random direction."""

    @jax.jit
    def slope(data, change, weights):
        if mode == "forward":
            return jax.jvp(function, (data,), (change,))
        value, pull = jax.vjp(function, data)
        return value, instances.as_flat(pull(weights)) @ instances.as_flat(change)

    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        data = draw(rng)
        change = direction(rng, data)
        value, first, _ = differences(expected, data, change)
        weights = rng.normal(size=value.shape)
        got = slope(data, change, weights)
        first = first if mode == "forward" else weights @ first
        np.testing.assert_allclose(got[0], value, rtol=1e-8, atol=1e-9, err_msg=f"seed {seed}")
        np.testing.assert_allclose(got[1], first, rtol=1e-6, atol=1e-6, err_msg=f"seed {seed}")


def layer(kinds, form, method):
    x0 = instances.as_tree(np.zeros(instances.size_of(kinds)), kinds)

    def function(data):
        fun, sets = instances.objective(data[0], form), instances.constraint(data[1])
        return signed(jaxcd.solve(fun, x0, sets, method=method, key=jax.random.key(0)))

    return function


def drawing(kind, kinds):
    n = instances.size_of(kinds)
    return lambda rng: (instances.draw_objective(rng, kind, n), instances.draw_sets(rng, kinds))


@pytest.mark.parametrize(
    ("kind", "form", "kinds", "method", "mode"),
    [
        ("quadratic", "sparse", ["polyhedra"], None, "reverse"),
        ("huber", "plain", ["box", "simplices"], None, "forward"),
        ("huber", "sparse", ["box", "free"], jaxcd.Cyclic(), "reverse"),
        ("squares", "traced", ["box"], jaxcd.Randomized(), "reverse"),
    ],
)
def test_solution_value_and_multipliers_in_all_data(kind, form, kinds, method, mode):
    check_first_order(layer(kinds, form, method), minimise, drawing(kind, kinds), 20, mode)


@pytest.mark.parametrize(
    ("kinds", "mode"),
    [(["free", "polyhedra"], "forward"), (["box", "section", "simplices"], "reverse")],
)
def test_projection_in_the_point_and_all_data(kinds, mode):
    def function(data):
        x = instances.as_tree(data[0], kinds)
        return instances.as_flat(jaxcd.project(instances.constraint(data[1]), x))

    check_first_order(
        function,
        lambda data: reference.project(instances.reference_set(data[1]), data[0]),
        lambda rng: (rng.normal(size=instances.size_of(kinds)), instances.draw_sets(rng, kinds)),
        40,
        mode,
    )


def test_second_derivatives_in_all_data():
    kinds = ["section"]
    function = layer(kinds, "dense", jaxcd.Jacobi(jaxcd.Fixed(0.3)))

    @jax.jit
    def bend(data, change, weights):
        slope = jax.grad(lambda t: weights @ function(moved(data, change, t)))
        return jax.jvp(slope, (0.0,), (1.0,))[1]

    for seed in range(15):
        rng = np.random.default_rng(seed)
        data = drawing("huber", kinds)(rng)
        change = direction(rng, data)
        second = differences(minimise, data, change, h=2e-4)[2]
        weights = rng.normal(size=second.shape)
        np.testing.assert_allclose(bend(data, change, weights), weights @ second, 1e-4, 1e-5)


ARMIJO = (1e-3, 0.5)


@pytest.mark.parametrize(
    ("name", "kind", "form", "kinds", "mode"),
    [
        ("Cyclic", "huber", "dense", ["box", "free"], "reverse"),
        ("Jacobi", "quadratic", "dense", ["box", "free"], "reverse"),
        ("GradientProjection", "huber", "plain", ["section"], "reverse"),
        ("Greedy", "squares", "sparse", ["box", "free"], "reverse"),
        ("TaylorNewton", "quadratic", "dense", ["box"], "forward"),
    ],
)
def test_trace_through_its_steps(name, kind, form, kinds, mode):
    n = instances.size_of(kinds)
    step = {
        "Cyclic": reference.cyclic,
        "GradientProjection": reference.gradient_projection,
        "Greedy": reference.greedy,
    }.get(name, reference.jacobi)

    def function(data):
        f, sets, x0, number = data
        if name == "TaylorNewton":
            method = jaxcd.TaylorNewton(2)
        elif name == "GradientProjection":
            method = jaxcd.GradientProjection(jaxcd.Fixed(number))
        else:
            method = getattr(jaxcd, name)(jaxcd.Newton(number))
        fun, x0 = instances.objective(f, form), instances.as_tree(x0, kinds)
        run = jaxcd.trace(fun, x0, instances.constraint(sets), num_steps=2, method=method)
        return instances.as_flat([jax.tree.map(lambda x: x[-1], run.x), run.value])

    def expected(data):
        f, sets, x0, number = data
        scaling = {
            "TaylorNewton": reference.taylor(f, 2),
            "GradientProjection": reference.fixed(number * np.eye(n)),
        }.get(name, reference.newton(f, number))
        xs, _ = reference.run(step, f, instances.reference_set(sets), x0, 2, scaling, ARMIJO)
        return np.r_[xs[-1], [f.value(x) for x in xs]]

    def draw(rng):
        return (*drawing(kind, kinds)(rng), rng.normal(size=n), rng.uniform(0.6, 1.4))

    check_first_order(function, expected, draw, 8, mode)
