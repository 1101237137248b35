"""Pictures of runs and rates. They need matplotlib: `pip install "jaxcd[plot]"`.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from typing import Any

import numpy as np

from jaxcd._core.inputs import as_array, is_traced
from jaxcd._rates.results import LocalModel, Rate, show_rate
from jaxcd._solve.results import Trace

__all__ = ["convergence", "rates", "spectrum"]


def convergence(
    run: Trace, rate: Rate | None = None, *, ax: Any = None, label: str | None = None
) -> Any:
    """The residual of a run against its steps, with the slope that `rate` predicts, dashed.

    A batch of runs is drawn in one colour, with one rate for all or one for each.
    """
    _check(run, Trace, "run")
    residual = np.asarray(run.residual, float)
    batch, steps = residual.shape[:-1], np.arange(residual.shape[-1])
    curves = np.where(np.isfinite(residual) & (residual > 0), residual, np.nan)
    curves = curves.reshape(-1, len(steps))
    if rate is not None:
        _check(rate, Rate, "rate")
        if np.shape(rate.objective) not in ((), batch):
            raise ValueError(f"`rate` has shape {np.shape(rate.objective)}, for runs of {batch}.")
    ax = _axes(ax)
    alpha = max(0.1, len(curves) ** -0.4)
    colour = ax.plot([], [], label=label or "run")[0].get_color()
    ax.plot(steps, curves.T, color=colour, alpha=alpha, marker="." if len(steps) < 20 else None)
    if np.isfinite(curves).any():
        ax.set_yscale("log")
    if rate is not None:
        slopes = _predicted(rate).ravel()
        name = f"predicted {_digits(slopes[0])}" if len(slopes) == 1 else "predicted"
        name += " (bound)" * bool(np.any(rate.is_bound)) + " (not valid)" * (not np.all(rate.valid))
        ax.plot([], [], "--", color=colour, linewidth=1, label=name)
        if len(slopes) == 1:
            curves = curves[:1]
        for curve, slope in zip(curves, slopes, strict=True):
            line = _guide(curve, slope)
            ax.plot(steps, line, "--", color=colour, linewidth=1, alpha=len(slopes) ** -0.4)
    ax.set(xlabel="step", ylabel="residual")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def spectrum(model: LocalModel, *, ax: Any = None, label: str | None = None) -> Any:
    """The eigenvalues of one step on the face, with the unit circle and the circle of the rate.

    Those of a long sweep are sensitive to rounding and can stray outside the rate's circle, which
    is computed with more care.
    """
    _check(model, LocalModel, "model")
    if np.ndim(model.dimension):
        raise ValueError("`model` must be of one problem, not of a batch.")
    size = int(model.dimension)
    matrix = np.asarray(model.iteration, float)[:size, :size]
    if not np.all(np.isfinite(matrix)):
        raise ValueError("`model` has no iteration matrix: it is of Greedy, or of data with a NaN.")
    ax = _axes(ax)
    values, radius = np.linalg.eigvals(matrix), float(model.rate.transverse)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
    name = f"{label}: rate {_digits(radius)}" if label else f"rate {_digits(radius)}"
    name += " (not valid)" * (not model.rate.valid)
    ax.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    colour = ax.plot(values.real, values.imag, "o", markersize=4, label=name)[0].get_color()
    ax.plot(radius * circle.real, radius * circle.imag, "--", color=colour, linewidth=0.8)
    ax.set(xlabel="real part", ylabel="imaginary part", aspect="equal")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def rates(rate: Rate, observed: Any = None, *, ax: Any = None, label: str | None = None) -> Any:
    """A histogram of a batch of rates, or the `observed` rates against them.

    Rates are shown as the steps that gain one digit, which spreads out those near 1. Rates that
    are not valid, or not between 0 and 1, are left out and counted in the legend.
    """
    _check(rate, Rate, "rate")
    predicted = _steps_per_digit(np.where(rate.valid, _predicted(rate), np.nan))
    shown = np.isfinite(predicted)
    if observed is not None:
        observed = _steps_per_digit(np.asarray(as_array(observed, "observed"), float))
        if observed.shape != predicted.shape:
            raise ValueError(f"`observed` has shape {observed.shape}, for {predicted.shape} rates.")
        shown &= np.isfinite(observed)
    ax = _axes(ax)
    name = f"{shown.sum()} of {shown.size}" if not shown.all() else f"{shown.size}"
    name = f"{label} ({name})" if label else f"{name} problems"
    predicted = predicted[shown]
    ends = np.array([predicted.min() / 1.2, predicted.max() * 1.2] if shown.any() else [1, 10])
    if observed is None:
        bins = np.geomspace(ends[0], ends[1], int(np.clip(np.sqrt(shown.sum()), 8, 40)) + 1)
        ax.hist(predicted, bins, alpha=0.6, label=name)
        ax.set(xscale="log", ylabel="problems")
    else:
        ax.plot(ends, ends, color="0.6", linewidth=0.8, zorder=1)
        ax.plot(predicted, observed[shown], "o", markersize=3.5, alpha=0.7, label=name)
        ax.set(xscale="log", yscale="log", ylabel="observed steps per digit")
    ax.set(xlabel="predicted steps per digit")
    ax.legend()
    return ax


def _predicted(rate: Rate) -> np.ndarray:
    """The factor of the error's size: `transverse`, or for random draws its root mean square."""
    return np.sqrt(np.asarray(rate.objective, float))


def _digits(rate: float) -> str:
    text = show_rate(rate)
    return text if "e" in text else text.rstrip("0").rstrip(".")


def _steps_per_digit(rate: np.ndarray) -> np.ndarray:
    return -1 / np.log10(np.where((rate > 0) & (rate < 1), rate, np.nan))


def _guide(curve: np.ndarray, rate: float) -> np.ndarray:
    """A line of this slope just above the curve's last stretch before any floor, in its range."""
    known, steps = np.isfinite(curve), np.arange(len(curve))
    if not (known.any() and 0 < rate < np.inf):
        return np.full(len(curve), np.nan)
    y = np.log(curve)
    low, high = np.nanmin(y), np.nanmax(y)
    end = np.argmax(y <= low + (high - low) / 4) if rate < 1 else steps[known][-1]
    stretch = known & (steps >= end // 2) & (steps <= end)
    line = steps * np.log(rate)
    line += np.max((y - line)[stretch]) + (high - low) / 40
    return np.exp(np.where((line >= low) & (line <= high + (high - low) / 10), line, np.nan))


def _check(value: Any, kind: type, name: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"`{name}` must be a {kind.__name__}, not a {type(value).__name__}.")
    if is_traced(value):
        raise TypeError(f"A plot needs the values of `{name}`: draw it outside jit and vmap.")


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('jaxcd.plot needs matplotlib: pip install "jaxcd[plot]".') from error
    return pyplot.subplots(layout="constrained")[1]
