"""`tune`: the numbers of a method that make its rate least."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxcd._core.batching import mesh_context, mesh_of, on_any_mesh
from jaxcd._core.inputs import is_traced
from jaxcd._core.progress import Bar, read_progress
from jaxcd._core.tree import replace
from jaxcd._methods.base import Method
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.greedy import Greedy
from jaxcd._methods.randomized import Randomized
from jaxcd._methods.scaled import ScaledMethod
from jaxcd._methods.scalings import Fixed, Newton
from jaxcd._rates.api import read_rate_arguments
from jaxcd._rates.study import with_study
from jaxcd._solve.problem import Arguments
from jaxcd._tuning.draws import best_draws
from jaxcd._tuning.factor import best_factor, scaled


def tune(
    fun: Callable[..., Any],
    x: Any,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
    progress: bool = False,
) -> Any:
    """`method`, with the numbers that make it converge fastest near the minimiser `x`.

    The arguments are those of `rate`. `Cyclic`, `Pairwise`, `Jacobi` and `GradientProjection` get
    the best relaxation, or the best multiple of a `Fixed` scaling, among those whose unit steps are
    accepted. `Randomized` gets the best probabilities. `diagnose` proposes blocks to merge.

    In the long run the result is never slower than `method`. With doubtful constraints that is an
    estimate: what is lowered is the larger of `Rate.held` and `Rate.released`. The numbers stay as
    they are if no trusted rate is lower, if `x` is not a minimiser, and for `Greedy`,
    `TaylorNewton` and the scalings that are functions. The number of trials is bounded. Works under
    `jit` and `vmap`; derivatives treat the tuned numbers as constants.

    >>> import jaxcd
    >>> fun = jaxcd.Quadratic([[5, -4], [-4, 5]], [-1, -1])
    >>> method = jaxcd.tune(fun, [1, 1])
    >>> rate = jaxcd.rate(fun, [1, 1], method=method)
    >>> print(f"{method.scaling.relaxation:.2f} {rate.iterate:.2f}")
    1.25 0.25
    """
    method = Cyclic() if method is None else method
    arguments = read_rate_arguments(fun, x, constraint, args, method, blocks)
    bar = read_progress(progress, "tune", "rate")
    if isinstance(method, Randomized):
        factor, probabilities = _search(arguments, bar)
        return replace(scaled(method, factor), probabilities=probabilities)
    if has_factor(method):
        return scaled(method, _search(arguments, bar))
    jax.eval_shape(Arguments.problem, arguments)  # raises if the shapes do not fit
    return method


def has_factor(method: Any) -> bool:
    """Whether a multiple of the method's scaling can be tuned on its exact rate."""
    is_exact = isinstance(method, ScaledMethod) and not isinstance(method, Greedy)
    return is_exact and isinstance(method.scaling, Newton | Fixed)


def _search(arguments: Arguments, bar: Bar | None) -> Any:
    with mesh_context(arguments):
        if is_traced(arguments) or mesh_of(jax.tree.leaves(arguments)) is not None:
            return _compiled_numbers(lax.stop_gradient(arguments), bar)
        return _numbers(jax.device_put(arguments), bar)


def _numbers(arguments: Arguments, bar: Bar | None) -> Any:
    if isinstance(arguments.method, Randomized):
        return with_study(arguments, lambda study: best_draws(study, bar)[1][:2])
    return with_study(arguments, lambda study: best_factor(study, bar))


_compiled_numbers = jax.jit(on_any_mesh(_numbers))
