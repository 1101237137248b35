"""Predicted rates, observed rates and global bounds over a batch of nonnegative quadratics.

    python -m benchmarks.rate_study [picture.png]

The Hessians have a unit diagonal and a chosen condition number, and a chosen share of the bounds
is active at the solution. Every figure is for the size of the error, `sqrt(f - f*)`.
"""

import dataclasses
import itertools
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import random_correlation

import jaxcd

SIZE, REPEATS, STEPS, KEYS = 16, 6, 1500, 16
CONDITIONS = (3, 10, 30, 100, 300)
SHARES = (0.0, 0.25, 0.5, 0.75)
METHODS = ("Cyclic()", "GradientProjection(Fixed(1 / L))", "Randomized(Fixed(1 / L))")
PICTURE = Path(__file__).parents[1] / "docs" / "rate_study.png"


def problems():
    """Hessians, linear terms, solutions and starts, in the order of conditions, shares, repeats."""
    rng, batch = np.random.default_rng(0), []
    for condition, share, _ in itertools.product(CONDITIONS, SHARES, range(REPEATS)):
        values = np.geomspace(1, condition, SIZE)
        H = random_correlation.rvs(values / values.mean(), random_state=rng, tol=1e-10)
        active = rng.permutation(SIZE) < share * SIZE
        x, multipliers = rng.uniform(0.5, 1.5, (2, SIZE)) * [~active, active]
        batch.append((H, multipliers - H @ x, x, rng.uniform(0, 2, SIZE)))
    return tuple(map(np.array, zip(*batch, strict=True)))


def measure(name, H, q, x, start, key):
    """The predicted rate, the observed rate and a bound that holds from any feasible start."""
    fun, constraint = jaxcd.Quadratic(H, q), jaxcd.NonNegative()
    values = jnp.linalg.eigvalsh(H)
    fixed = jaxcd.Fixed(1 / values[-1])
    methods = jaxcd.Cyclic(), jaxcd.GradientProjection(fixed), jaxcd.Randomized(fixed)
    method = methods[METHODS.index(name)]
    rate = jaxcd.rate(fun, x, constraint, method=method)

    def run(key):
        options = {"num_steps": STEPS, "method": method, "key": key, "keep_x": False}
        return jaxcd.trace(fun, start, constraint, **options)

    if isinstance(method, jaxcd.Randomized):
        runs = jax.vmap(run)(jax.random.split(key, KEYS))
        mean = dataclasses.replace(
            jax.tree.map(lambda field: field.min(axis=0), runs),
            residual=jnp.sqrt(jnp.mean(runs.residual**2, axis=0)),
        )
        observed = mean.observed_rate()
        bound = jnp.where(rate.random.global_valid, jnp.sqrt(rate.random.global_linear), jnp.nan)
    elif isinstance(method, jaxcd.Cyclic):
        # A sweep that moves by d gains at least |d|^2 / 2. It leaves the subgradient U d, with U
        # the part of H above its diagonal, so at most |U d|^2 / (2 values[0]) is left to gain.
        observed = run(None).observed_rate()
        bound = (1 + values[0] / jnp.linalg.norm(jnp.triu(H, 1), 2) ** 2) ** -0.5
    else:
        observed, bound = run(None).observed_rate(), 1 - values[0] / values[-1]
    return jnp.where(rate.valid, jnp.sqrt(rate.objective), jnp.nan), observed, bound


def steps_per_digit(rate):
    return -1 / np.log10(rate)


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10.5, 6.4), layout="constrained")
    axes = figure.subplots(2, 3, sharex="row", sharey="row")
    colours = ("#0072b2", "#009e73", "#e69f00", "#cc79a7")
    for (top, low), (name, figures) in zip(axes.T, results.items(), strict=True):
        predicted, observed, bound = steps_per_digit(figures)
        top.axline((1, 1), (10, 10), color="0.6", linewidth=0.8, zorder=1)
        top.loglog(predicted.ravel(), bound.ravel(), "+", color="0.55", markersize=4)
        low.loglog(CONDITIONS, np.median(bound, (1, 2)), "+--", color="0.4", label="global bound")
        for i, (share, colour) in enumerate(zip(SHARES, colours, strict=True)):
            top.plot(predicted[:, i].ravel(), observed[:, i].ravel(), "o", color=colour, ms=3.5)
            low.plot(CONDITIONS, np.nanmedian(predicted[:, i], axis=1), color=colour, linewidth=1)
            middle = np.nanmedian(observed[:, i], axis=1)
            low.plot(CONDITIONS, middle, "o", color=colour, ms=4.5, label=f"{share:.0%} active")
        top.set(title=name, xlabel="predicted passes per digit")
        low.set(xlabel="condition number")
        low.set_xticks(CONDITIONS, map(str, CONDITIONS))
    axes[0, 0].set(ylabel="passes per digit\ndots: observed")
    axes[1, 0].set(ylabel="median passes per digit\nlines: predicted, dots: observed")
    legend = axes[1, 0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=100)


@jax.enable_x64(True)
def main(path=PICTURE):
    data = problems()
    keys, results = jax.random.split(jax.random.key(0), len(data[0])), {}
    print(f"{'':34}{'':>10}{'error in 1 - rate':>20}{'bound / predicted passes':>28}")
    print(
        f"{'method':34}{'compared':>10}{'median':>11}{'90%':>9}{'least':>12}{'median':>8}{'most':>8}"
    )
    for name in METHODS:
        study = jax.jit(jax.vmap(lambda *member, name=name: measure(name, *member)))
        predicted, observed, bound = figures = np.asarray(study(*data, keys))
        error = np.abs(observed - predicted) / (1 - predicted)
        median, most = np.nanquantile(error, [0.5, 0.9])
        slack = np.nanquantile(steps_per_digit(bound) / steps_per_digit(predicted), [0, 0.5, 1])
        count = f"{np.isfinite(error).sum()}/{error.size}"
        print(f"{name:34}{count:>10}{median:11.3%}{most:9.3%}    ", *map("{:7.1f}".format, slack))
        results[name] = figures.reshape(3, len(CONDITIONS), len(SHARES), REPEATS)
    draw(results, path)
    print(f"Drew {path}.")
    return results


if __name__ == "__main__":
    main(*sys.argv[1:])
