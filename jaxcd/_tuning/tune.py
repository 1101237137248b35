"""`tune`: the numbers of a method that make its rate least."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from jaxcd._core.tree import replace
from jaxcd._methods.base import Method
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.randomized import Randomized
from jaxcd._methods.scaled import JointMethod
from jaxcd._methods.scalings import Fixed, Newton
from jaxcd._rates.api import read_rate_arguments
from jaxcd._solve.problem import Arguments
from jaxcd._tuning.draws import best_draws
from jaxcd._tuning.factor import best_factor, scaled

M = TypeVar("M", bound=Method)


def tune(
    fun: Callable[..., Any],
    x: Any,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
) -> Any:
    """`method`, with the numbers that make it converge fastest near the minimiser `x`.

    The arguments are those of `rate`. `Cyclic`, `Jacobi` and `GradientProjection` get the best
    relaxation, or the best multiple of a `Fixed` scaling, among those whose unit steps are
    accepted. `Randomized` gets the best probabilities. `diagnose` proposes blocks to merge.

    The result is never slower than `method`. It is `method` itself if nothing is provably
    faster, as when `x` is not a minimiser with strict complementarity, and also for `Greedy`,
    `TaylorNewton` and the scalings that are functions. Works under `jit` and `vmap`; derivatives
    treat the tuned numbers as constants.

    >>> import jaxcd
    >>> fun = jaxcd.Quadratic([[5, -4], [-4, 5]], [-1, -1])
    >>> method = jaxcd.tune(fun, [1, 1])
    >>> rate = jaxcd.rate(fun, [1, 1], method=method)
    >>> print(f"{method.scaling.relaxation:.2f} {rate.iterate:.2f}")
    1.25 0.25
    """
    method = Cyclic() if method is None else method
    return tuned(method, read_rate_arguments(fun, x, constraint, args, method, blocks))


def tuned(method: M, arguments: Arguments) -> M:
    """Tune the user's `method`, which `arguments` holds in the form that can cross `jit`."""
    if isinstance(method, Randomized):
        factor, probabilities = best_draws(_frozen(arguments))
        return replace(scaled(method, factor), probabilities=probabilities)
    if isinstance(method, Cyclic | JointMethod) and isinstance(method.scaling, Newton | Fixed):
        return scaled(method, best_factor(_frozen(arguments)))
    jax.eval_shape(Arguments.problem, arguments)  # raises if the shapes do not fit
    return method


def _frozen(arguments: Arguments) -> Arguments:
    return jax.tree.map(
        lambda leaf: lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf,
        arguments,
    )
