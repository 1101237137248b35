"""`solve` and `project`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcd._core.batching import on_any_mesh
from jaxcd._core.inputs import as_array, as_count, as_nonnegative, is_traced
from jaxcd._core.progress import Bar, read_progress
from jaxcd._derivatives.step import differentiable_nearest
from jaxcd._methods.auto import Auto
from jaxcd._methods.base import Method
from jaxcd._methods.rules import scalar
from jaxcd._sets.product import Product, read_product
from jaxcd._solve.derivative import minimise
from jaxcd._solve.driver import Limits
from jaxcd._solve.problem import Arguments, read_arguments, read_key
from jaxcd._solve.results import Solution


def solve(
    fun: Callable[..., Any],
    x0: Any,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    key: Any = None,
    progress: bool = False,
    smoothing: Any = 0.0,
) -> Solution:
    """Minimise the smooth convex function `fun(x, *args)` over a product of polyhedra.

    Works under `jit` and `vmap`. The solution's `x`, `value` and `multipliers` are differentiable
    in `args`, in whatever `fun` holds or closes over, and in the data of the sets.

    Args:
        fun: A JAX function that returns a scalar, or a structured objective such as `Quadratic`.
        x0: The start, an array or a pytree of arrays. It is projected on the set, and its dtype
            is the working precision.
        constraint: A set, `None`, or a pytree of these that is a prefix of `x0`.
        args: Further arguments of `fun`.
        method: How to step. The default is `Auto()`.
        blocks: An int `k` joins each `k` consecutive blocks. A sequence of sequences of block
            numbers, naming each block once, joins them and gives their order.
        tol: An absolute bound on the residual. The default is as tight as rounding allows, and
            does not depend on the units of `fun` or `x`.
        max_steps: The most steps to take: by default 2000 for `Auto` and 100,000 for the others.
        key: The random key of `Randomized`.
        progress: Show a progress bar, which needs tqdm.
        smoothing: Leaves the result alone, but gives `x` and the multipliers the derivative of the
            minimiser of `fun - smoothing * sum(log(slack))`, which is not zero at a vertex.

    Returns:
        A `Solution`. Failure is reported in its `status`, not raised.

    >>> import jaxcd
    >>> fun = jaxcd.LeastSquares([[2, 1], [1, 3]], [4, -1])
    >>> sol = jaxcd.solve(fun, [0, 0], jaxcd.NonNegative())
    >>> print(sol.success, f"{sol.x[0]:.4f}", sol.x[1])
    True 1.4000 0.0
    """
    method = Auto() if method is None else method
    arguments = read_arguments(fun, x0, constraint, args, method, blocks)
    bar = read_progress(progress, "solve", "residual")
    limits = _read_limits(tol, max_steps, method, bar)
    return _solve(arguments, limits, read_key(key, method), _read_smoothing(smoothing))


def project(constraint: Any, x: Any, *, smoothing: Any = 0.0) -> Any:
    """The point of the set that is nearest to `x`, differentiable in `x` and in the set's data.

    With `L1` or a price it is the proximal map. The result is NaN if the set is empty, or if `x` or
    the data holds a NaN. `smoothing` changes only the derivative, as in `solve`.

    >>> import jaxcd
    >>> print(jaxcd.project(jaxcd.Simplex(), [2, 2, 0]))
    [0.5 0.5 0. ]
    """
    return _project(*read_product(constraint, x, "x"), _read_smoothing(smoothing))


@jax.jit
@on_any_mesh
def _solve(arguments: Arguments, limits: Limits, key: Array | None, smoothing: Any) -> Solution:
    problem = arguments.problem(by_columns=not isinstance(arguments.method, Auto))
    dtype = problem.x.dtype
    tol, steps = scalar(limits.tol, dtype, "tol"), scalar(limits.max_steps, jnp.int32, "max_steps")
    smoothing = None if smoothing is None else scalar(smoothing, dtype, "smoothing")
    outcome = minimise(problem, Limits(tol, steps, limits.bar), key, smoothing)
    (x, value, bound, row), residual, status, num_steps = outcome
    multipliers = arguments.product.multipliers(bound, row)
    return Solution(problem.variables.restore(x), value, residual, status, num_steps, multipliers)


@jax.jit
def _project(product: Product, leaves: list[Any], smoothing: Any) -> Any:
    return product.variables.tree.unflatten(_nearest_leaves(product, leaves, smoothing))


@partial(on_any_mesh, like=lambda product, leaves, smoothing: leaves)
def _nearest_leaves(product: Product, leaves: list[Any], smoothing: Any) -> list[Array]:
    x, domain = product.variables.join(leaves), product.domain()
    smoothing = None if smoothing is None else scalar(smoothing, x.dtype, "smoothing")
    step = differentiable_nearest(domain, x, smoothing)
    sound = step.solved if domain.has_rows else step.solved & ~jnp.any(jnp.isnan(x))
    # Adding the NaN, rather than selecting it, keeps the NaN in the derivative too.
    y = step.y + jnp.where(sound, jnp.zeros((), x.dtype), jnp.nan)
    return jax.tree.leaves(product.variables.restore(y))


def _read_limits(tol: Any, max_steps: Any, method: Method, bar: Bar | None) -> Limits:
    if tol is None:
        tol = np.array(-1.0)
    else:
        tol = as_array(tol, "tol")
        if is_traced(tol):
            tol = jnp.maximum(tol, 0)
        elif not np.all(np.asarray(tol) >= 0):
            raise ValueError(f"`tol` must be at least 0, not {tol}.")
    if max_steps is None:
        max_steps = np.int32(method._default_max_steps)
    elif not is_traced(max_steps):
        max_steps = np.int32(min(as_count(max_steps, "max_steps"), 2**31 - 2))
    return Limits(tol, max_steps, bar)


def _read_smoothing(smoothing: Any) -> Any:
    """`None` if it is known to be 0, so that nothing is compiled for it."""
    if isinstance(smoothing, int | float) and smoothing == 0:
        return None
    return as_nonnegative(smoothing, "smoothing")
