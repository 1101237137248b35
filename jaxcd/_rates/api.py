"""`rate` and `local_model`."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxcd._core.batching import mesh_context, mesh_of, on_any_mesh
from jaxcd._core.inputs import is_traced
from jaxcd._core.progress import read_progress
from jaxcd._methods.base import Method
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.scaled import ScaledMethod
from jaxcd._methods.taylor_newton import TaylorNewton
from jaxcd._rates.analysis import compute_rate
from jaxcd._rates.chunks import in_chunks
from jaxcd._rates.model import compute_local_model
from jaxcd._rates.results import LocalModel, Rate
from jaxcd._solve.problem import Arguments, read_arguments


def rate(
    fun: Callable[..., Any],
    x: Any,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
    progress: bool = False,
) -> Rate:
    """How fast `method` converges to the minimiser `x` of `fun(x, *args)` on `constraint`.

    Works under `jit` and `vmap`. The figures have first derivatives in the data of the objective
    and of the sets, in `x`, and in the numbers of the method. Entries that are held on a bound cost
    almost nothing, and a large face is handled without dense matrices. The work is bounded: a
    search that runs out of it gives what it has, and the rate is not `trusted`.

    Args:
        fun: A JAX function that returns a scalar, or a structured objective such as `Quadratic`.
        x: A minimiser, which may be any solver's approximate answer.
        constraint: A set, `None`, or a pytree of these that is a prefix of `x`.
        args: Further arguments of `fun`.
        method: Any method but `Auto`. The default is `Cyclic()`.
        blocks: How to merge blocks, as in `solve`.
        progress: Show progress bars, which need tqdm.

    Returns:
        A `Rate`. Check its `valid`: bad values are reported there, not raised.

    >>> import jaxcd
    >>> fun = jaxcd.Quadratic([[2, -1], [-1, 2]], [-1, -1])
    >>> rate = jaxcd.rate(fun, [1, 1], jaxcd.NonNegative())
    >>> print(f"{rate.iterate:.3f} {rate.valid}")
    0.250 True
    """
    arguments = read_rate_arguments(fun, x, constraint, args, method, blocks)
    return _rate(arguments, read_progress(progress, "rate", "transverse", 1))


def local_model(
    fun: Callable[..., Any],
    x: Any,
    constraint: Any = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    blocks: Any = None,
) -> LocalModel:
    """The face at the minimiser `x`, and the matrices of the objective and the method on it.

    The arguments are those of `rate`. The matrices are dense, so `x` may have at most 2048 entries.
    They and the rate have derivatives; for those of the multipliers, use `solve`.

    >>> import jaxcd
    >>> fun = jaxcd.Quadratic([[2, -1], [-1, 2]], [-2, 4])
    >>> model = jaxcd.local_model(fun, [1, 0], jaxcd.NonNegative())
    >>> print(f"{model.dimension} {model.margin:.1f} {model.active.lower}")
    1 3.0 [False  True]
    """
    return _local_model(read_rate_arguments(fun, x, constraint, args, method, blocks))


def read_rate_arguments(
    fun: Any, x: Any, constraint: Any, args: Any, method: Any, blocks: Any
) -> Arguments:
    """Check the arguments of `rate`, outside compiled code."""
    method = Cyclic() if method is None else method
    if isinstance(method, Method) and not isinstance(method, ScaledMethod | TaylorNewton):
        raise TypeError(
            f"`method`: {type(method).__name__} has no rate, because it changes its steps as it "
            "goes. Name a method such as Cyclic() or Jacobi()."
        )
    return read_arguments(fun, x, constraint, args, method, blocks, name="x")


def _staged_or_compiled(compute: Callable[..., Any]) -> Callable[..., Any]:
    """Known values go from stage to stage. Traced or sharded ones are compiled as a whole.

    A batch is then run in chunks, unless it is differentiated.
    """
    chunked = in_chunks(compute)

    @jax.custom_jvp
    def run(*inputs: Any) -> Any:
        return chunked(*inputs)

    def rule(primals: tuple[Any, ...], moves: tuple[Any, ...]) -> Any:
        tree: Any
        leaves, tree = jax.tree.flatten(primals)
        moving = {
            i: move
            for i, move in enumerate(tree.flatten_up_to(moves))
            if not isinstance(move, SymbolicZero) and move.dtype != jax.dtypes.float0
        }

        def changed(new: dict[int, Any]) -> Any:
            return compute(*tree.unflatten([new.get(i, leaf) for i, leaf in enumerate(leaves)]))

        return jax.jvp(changed, ({i: leaves[i] for i in moving},), (moving,))

    run.defjvp(rule, symbolic_zeros=True)
    compiled = jax.jit(on_any_mesh(run))

    def choose(*inputs: Any) -> Any:
        if is_traced(inputs) or mesh_of(jax.tree.leaves(inputs)) is not None:
            return compiled(*inputs)
        with mesh_context(inputs):
            return compute(*jax.device_put(inputs))

    return choose


_rate: Callable[..., Rate] = _staged_or_compiled(compute_rate)
_local_model: Callable[..., LocalModel] = _staged_or_compiled(compute_local_model)
