"""Smoothed derivatives, against closed forms and against a barrier written out in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcd

C = np.array([[1.0, 2, 0], [-1, 1, 1], [2, 0, -1], [0, 0, 0]])
MASK = np.array([True, True, False])


def barrier_minimiser(objective, slacks, start, mu, along=None):
    """Damped Newton steps from a strictly feasible start, within the span of `along`.

    Two more steps, outside the loop, carry exact first and second derivatives.
    """
    along = np.eye(len(start)) if along is None else along

    def total(z):
        x = start + along @ z
        return objective(x) / mu - jnp.sum(jnp.log(slacks(x)))

    def newton(z, damped=True):
        slope = jax.grad(total)(z)
        step = jnp.linalg.solve(jax.hessian(total)(z), slope)
        return z - (step / (1 + jnp.sqrt(step @ slope)) if damped else step)

    z = jax.lax.fori_loop(
        0, 300, lambda _, z: jax.lax.stop_gradient(newton(z)), jnp.zeros(along.shape[1])
    )
    return start + along @ newton(newton(jax.lax.stop_gradient(z), False), False)


def cases(p):
    """By name: a set made of the numbers `p`, and its penalty, slacks, inner point and span."""
    b, zero = jnp.append(p[:3], 0.0), lambda x: 0.0
    return {
        "box": (
            jaxcd.Box(jnp.array([-p[0], -p[1], p[2]]), jnp.array([p[0], np.inf, p[2]])),
            (zero, lambda x: jnp.array([x[0] + p[0], p[0] - x[0], x[1] + p[1]])),
            (jnp.array([0, 0, p[2]]), np.eye(3, 2)),
        ),
        "simplex": (
            jaxcd.Simplex(p[0], MASK),
            (zero, lambda x: x[:2]),
            (p[0] * np.array([0.5, 0.5, 0]), np.array([[1.0], [-1], [0]])),
        ),
        "polyhedron": (
            jaxcd.Polyhedron(p[3] * C, b, lower=-2, upper=2),
            (zero, lambda x: jnp.concatenate([p[:3] - p[3] * C[:3] @ x, 2 - x, 2 + x])),
            (np.zeros(3), None),
        ),
        "l1": (
            jaxcd.L1(p[:3], upper=p[3]),
            (
                lambda x: p[:3] @ x[3:],
                lambda x: jnp.concatenate([x[3:] - x[:3], x[3:] + x[:3], p[3] - x[:3]]),
            ),
            (np.array([0.0, 0, 0, 1, 1, 1]), None),
        ),
        "price": (
            jaxcd.Polyhedron(C[:3], p[:3], price=jnp.array([p[3], np.inf, 1])),
            (
                lambda x: p[3] * x[3] + x[4],
                lambda x: jnp.append(p[:3] - C[:3] @ x[:3] + jnp.array([x[3], 0, x[4]]), x[3:]),
            ),
            (np.array([0.0, 0, 0, 1, 1]), None),
        ),
    }


@pytest.mark.parametrize("name", ["box", "simplex", "polyhedron", "l1", "price"])
def test_every_set_follows_its_barrier(name):
    Q, mu = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]]), 0.3

    def ours(q, p):
        return jaxcd.solve(jaxcd.Quadratic(Q, q), np.zeros(3), cases(p)[name][0], smoothing=mu).x

    def theirs(q, p):
        _, (penalty, slacks), (start, along) = cases(p)[name]

        def objective(x):
            return x[:3] @ Q @ x[:3] / 2 + q @ x[:3] + penalty(x)

        return barrier_minimiser(objective, slacks, start, mu, along)[:3]

    rng = np.random.default_rng(0)
    data = rng.integers(-6, 7, (40, 3)).astype(float), rng.integers(1, 4, (40, 4)).astype(float)
    found = jax.jit(jax.vmap(jax.jacrev(ours, (0, 1))))(*data)
    expected = jax.jit(jax.vmap(jax.jacfwd(theirs, (0, 1))))(*data)
    for a, b in zip(found, expected, strict=True):
        assert_allclose(a, b, atol=1e-9)


@pytest.mark.parametrize(("dtype", "accuracy"), [(np.float64, 1e-10), (np.float32, 1e-3)])
def test_a_closed_form_to_second_order(dtype, accuracy):
    """Projecting `c` on `x >= 0` gives `(c + sqrt(c^2 + 4 mu)) / 2`."""
    c, mu = (v.ravel().astype(dtype) for v in np.meshgrid([-3, -0.1, 0, 2], [1, 1e-2, 1e-5]))

    def x(c, mu):
        return jaxcd.project(jaxcd.NonNegative(), c, smoothing=mu)

    def orders(c, mu):
        return x(c, mu), jax.grad(x)(c, mu), jax.jacfwd(jax.grad(x))(c, mu)

    value, first, second = jax.jit(jax.vmap(orders))(c, mu)
    root = np.sqrt(c.astype(float) ** 2 + 4 * mu)
    assert_array_equal(value, np.maximum(c, 0))
    assert_allclose(first, (1 + c / root) / 2, rtol=accuracy)
    assert_allclose(second, 2 * mu / root**3, rtol=accuracy, atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("kinked", "slope", "bend"),
    [(jaxcd.L1, 0, -20), (lambda w: jaxcd.Polyhedron([[1.0]], 0, price=w), -0.5, -5)],
)
def test_a_weight_or_price_of_zero(kinked, slope, bend):
    """To second order, the force is `w^2 x / (2 mu)` or `w / 2 + w^2 x / (8 mu)`."""

    def x(w):
        return jaxcd.project(kinked(w), np.array([2.0]), smoothing=0.1)[0]

    first, second = jax.jit(lambda w: jax.jvp(jax.grad(x), (w,), (1.0,)))(0.0)
    assert_allclose([first, second], [slope, bend], atol=1e-9)


def test_a_linear_programme_a_zero_cost_and_the_limit():
    def x(q, b, mu):
        rows = jaxcd.Polyhedron([[1, 1]], b, lower=0)
        sol = jaxcd.solve(jaxcd.Quadratic(np.zeros((2, 2)), q), np.zeros(2), rows, smoothing=mu)
        return sol.x, sol.status

    slopes, cost = jax.jit(jax.jacrev(x, (0, 1), has_aux=True)), np.array([-2.0, -1])
    # At the centre of the triangle, every slack is 1/3.
    assert_allclose(slopes(0 * cost, 1.0, 0.5)[0][0], -np.linalg.inv(4.5 * (np.eye(2) + 1)))
    assert abs(slopes(cost, 1.0, 0.1)[0][0]).min() > 0.01
    for mu in (1e-3, 1e-6, 1e-9, 0.0):
        (dq, db), _ = slopes(cost, 1.0, mu)
        assert_allclose(np.append(dq, db), [0, 0, 0, 0, 1, 0], atol=2 * mu + 1e-15)
    for mu in (-1.0, np.nan):
        (dq, _), status = slopes(cost, 1.0, mu)
        assert status == jaxcd.Status.NONFINITE and np.isnan(dq).all()
        with pytest.raises(ValueError, match="`smoothing`"):
            x(cost, 1.0, mu)


def test_a_curved_objective_and_a_failed_member():
    """`exp(x) - t x - mu log(x)` is least where `exp(x) - t = mu / x`."""

    def total(t, uppers):
        def one(upper):
            return jaxcd.solve(lambda x: jnp.exp(x) - t * x, 1.0, jaxcd.Box(0, upper), smoothing=1)

        sol = jax.vmap(one)(uppers)
        return jnp.sum(jnp.where(sol.success, sol.x, 0))

    slope = jax.jit(jax.grad(total))(np.e - 1, np.array([np.inf, -1, np.nan]))
    assert_allclose(slope, 1 / (np.e + 1), rtol=1e-10)


def test_no_smoothing_compiles_nothing_more():
    def program(**options):
        def total(c):
            return jaxcd.project(jaxcd.Simplex(), c, **options)[0]

        return str(jax.make_jaxpr(jax.grad(total))(np.ones(3)))

    assert program() == program(smoothing=0) and "while" not in program()
    assert "while" in program(smoothing=0.1)
