"""A newsvendor with many products and a budget, solved along samples of the demand.

With a constant sample size the error falls at the method's rate, and then stops at a noise floor.
Both are predicted and compared with runs over many keys. Give a path to save a picture.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd

PRICE = np.array([3.0, 2.5, 2.2, 2.8, 1.0])
COST = np.array([1.0, 1.0, 0.8, 1.2, 1.1])
DEMAND = np.array([10.0, 8.0, 12.0, 9.0, 6.0])
BUDGET = jaxcd.BoxSection(COST, 36.0, 0.0, np.inf)
SIZE, STEPS, RUNS = 128, 55, 32


def sample(key):
    """Demands that share one market factor."""
    shocks = jax.random.normal(key, (6,))
    return DEMAND * jnp.exp(0.15 * (shocks[0] + shocks[1:]))


def loss(order, demand):
    """Cost less revenue. Sales are the smaller of order and demand, smoothed."""
    return jnp.sum(COST * order - PRICE * (order - jax.nn.softplus(order - demand)))


def main(picture=None):
    method = jaxcd.GradientProjection(jaxcd.Fixed(0.6))
    sample_key, run_key = jax.random.split(jax.random.key(0))
    samples = jax.jit(jax.vmap(sample))(jax.random.split(sample_key, 40_000))

    def expected(order, samples):
        return jnp.mean(jax.vmap(loss, (None, 0))(order, samples))

    best = jaxcd.solve(expected, DEMAND, BUDGET, args=(samples,)).raise_if_failed().x
    cov = jaxcd.stochastic.covariance(loss, best, BUDGET, samples=samples, method=method)
    rate = jaxcd.rate(expected, best, BUDGET, args=(samples,), method=method)

    def run(key):
        options = {"sample": sample, "sample_size": SIZE, "num_steps": STEPS, "method": method}
        start = best + np.array([1.0, 1.0, -2.5, 0.0, 0.0])
        return jaxcd.stochastic.minimize(loss, start, BUDGET, key=key, **options).history.x

    errors = np.asarray(jax.vmap(run)(jax.random.split(run_key, RUNS))) - np.asarray(best)
    spread = np.sqrt(np.mean(np.sum(errors**2, axis=2), axis=0))
    drift = np.linalg.norm(errors.mean(axis=0), axis=1)
    figures = {
        "order": np.asarray(best),
        "valid": bool(cov.valid & rate.valid),
        "predicted rate": float(rate.iterate),
        "observed rate": (drift[12] / drift[4]) ** (1 / 8),  # well above the floor
        "predicted floor": np.sqrt(np.trace(cov.iterate) / SIZE),
        "observed floor": np.sqrt(np.mean(spread[-20:] ** 2)),
    }
    if picture:
        plot(picture, spread, figures)
    return figures


def plot(path, spread, figures):
    from matplotlib.figure import Figure

    axes, steps = Figure().subplots(), np.arange(len(spread))
    axes.semilogy(steps, spread, "o", markersize=3, label=f"{RUNS} runs")
    axes.semilogy(spread[10] * figures["predicted rate"] ** (steps - 10), label="predicted rate")
    axes.axhline(figures["predicted floor"], color="gray", label="predicted floor")
    axes.set(xlabel="step", ylabel="root mean square error", ylim=(spread.min() / 3, None))
    axes.legend()
    axes.figure.savefig(path)


if __name__ == "__main__":
    for name, figure in main(*sys.argv[1:]).items():
        print(f"{name}: {np.array2string(np.asarray(figure), precision=4)}")
