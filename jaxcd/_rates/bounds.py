"""Rates for objectives whose curvature is only known to lie between two matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.inputs import as_array
from jaxcd._core.numerics import divide, eps, largest, matmul, probes, require_dense
from jaxcd._core.tree import replace
from jaxcd._linalg.factors import eigh, inverse_factor
from jaxcd._methods.base import Method
from jaxcd._methods.pairwise import Pairwise
from jaxcd._methods.scalings import Explicit
from jaxcd._objectives.quadratic import Quadratic
from jaxcd._rates.api import read_rate_arguments
from jaxcd._rates.dense.basis import Basis, Columns, Submatrix
from jaxcd._rates.dense.face import curvature_of
from jaxcd._rates.dense.figures import Spectra, sweep_of
from jaxcd._rates.dense.reduced import Frame, Reduced
from jaxcd._rates.dense.spectrum import Spectrum, distance_from_one
from jaxcd._rates.local.scheme import Scheme, descent, shrinkage
from jaxcd._rates.local.site import evaluate_inside, locate
from jaxcd._rates.local.slopes import root, with_slope
from jaxcd._rates.local.verdict import judge
from jaxcd._rates.results import RateBounds
from jaxcd._rates.stage import SEARCH, stage
from jaxcd._solve.problem import Arguments

_STARTS = 6
_ASCENTS = 24


def rate_bounds(
    fun: Callable[..., Any],
    x: Any,
    constraint: Any = None,
    *,
    U: Any,
    L: Any,
    method: Method,
    args: tuple[Any, ...] = (),
    blocks: Any = None,
) -> RateBounds:
    """Bound the rate at the minimiser `x` of a function that is not twice differentiable.

    Near `x`, `fun - x'Ux / 2` and `x'Lx / 2 - fun` must be convex, with `U` positive definite.
    `U` and `L` are scalars, diagonals or dense matrices on the flattened `x`, which may have at
    most 2048 entries. The scaling of `method` is `Fixed` or a continuous function of `x`. The
    other arguments are those of `rate`. Only the gradient of `fun` is used, to find the face.

    >>> import jax.numpy as jnp, jaxcd
    >>> def fun(x):
    ...     return jnp.sum(jnp.where(x > 0, 1.5, 0.5) * x**2) / 2
    >>> method = jaxcd.Jacobi(jaxcd.Fixed(1.0))
    >>> print(f"{jaxcd.rate_bounds(fun, [0, 0], U=0.5, L=1.5, method=method).iterate:.2f}")
    0.50
    """
    arguments = read_rate_arguments(fun, x, constraint, args, method, blocks)
    if not isinstance(getattr(method, "scaling", None), Explicit):
        raise ValueError(
            "`method` needs a scaling that does not use the Hessian, such as Cyclic(Fixed(T))."
        )
    if isinstance(method, Pairwise):
        raise TypeError("`method`: no bounds are known for Pairwise. Use `rate` at U and at L.")
    return _bounds(arguments, as_array(U, "U"), as_array(L, "L"))


@partial(stage, limit=SEARCH)
def _bounds(arguments: Arguments, U: Array, L: Array) -> RateBounds:
    problem = arguments.problem()
    setting, x = problem.setting(), problem.x
    require_dense(len(x), "`rate_bounds`", "")
    U, L = _read_matrix(U, x, "U"), _read_matrix(L, x, "L")
    point = evaluate_inside(setting, x)
    scheme, site = (
        Scheme.of(problem.method, setting, point),
        locate(setting.domain, x, point, jnp.diagonal(L)),
    )
    basis = Basis.of(setting.domain, site.face, site.scale, scheme)
    frame, dimension = Frame.of(basis, scheme), basis.columns.dimension
    low, high = (
        Spectra.of(Reduced.of(frame, scheme, site, basis.cut(M)), jnp.int32(0)) for M in (U, L)
    )

    # The flattest quadratic with this gradient puts the minimiser furthest away.
    flattest = Quadratic(U, point.grad - matmul(U, point.x))._model()
    model, domain, frozen = lax.stop_gradient((flattest, setting.domain, site))
    curvature = curvature_of(site, basis, Spectrum.of(low.reduced.hessian.leading(), dimension))
    verdict = judge(setting._replace(model=model, domain=domain), frozen, curvature)

    gap = Spectrum.of(high.A - low.A, dimension)
    ordered = gap.minimum() >= -64 * eps(x) * largest(high.whole.values)
    objective, estimate, descends = _figures(low, high, gap)
    valid = verdict.optimal & verdict.strict & ~curvature.singular & ordered & scheme.definite
    objective = jnp.where(dimension == 0, 0, objective)
    return RateBounds(root(objective), objective, estimate, valid & descends)


def _figures(low: Spectra, high: Spectra, gap: Spectrum) -> tuple[Array, Array, Array]:
    """The bound on the objective, the estimate, and whether unit steps are taken and descend."""
    kind, rule, columns, count = low.reduced.kind, low.reduced.rule, low.columns, low.reduced.count
    if kind == "joint":
        rate = jnp.maximum(*(end.whole.maximum(distance_from_one) for end in (low, high)))
        accepted, gain = descent(rule, high.whole.maximum())
        return rate**2, rate, accepted & (gain > 0)

    accepted, gain = descent(rule, high.block_top())
    own = columns.within_blocks(high.A)
    W = 2 * columns.eye(own) - own
    inverse_root = inverse_factor(W + columns.padding(W))
    W_root = matmul(inverse_root, W)
    if kind == "greedy":
        share = divide(low.whole.minimum(), columns.moving_blocks().astype(gain.dtype))
        objective = shrinkage(gain, share, columns.dimension, count)
        estimate = jnp.full_like(gain, jnp.nan)
    elif kind == "random":
        chances, mean = low.mean_draw()
        objective = (
            1 - _similar(root(chances)[:, None] * W_root, low.A, columns).minimum()
        ) ** count
        ends = (mean, high.mean_draw()[1])
        estimate = jnp.maximum(*(end.maximum(distance_from_one) for end in ends)) ** count
    else:
        c = _similar(inverse_root, high.A, columns).maximum()
        s = _sum_of_block_maxima(matmul(W, own), columns)
        objective = 1 - _similar(W_root, low.A, columns).minimum() / (1 + root(c * s)) ** 2
        # The search has no slope, which must not pass for a slope of zero.
        estimate = with_slope(_worst_sweep(low, gap), objective * jnp.nan)
    return jnp.where(gain > 0, objective, jnp.inf), estimate, accepted & (gain > 0)


def _similar(factor: Array, A: Array, columns: Columns) -> Spectrum:
    """The spectrum of `factor' factor A`."""
    return Spectrum.of(matmul(factor, matmul(A, factor.T)), columns.dimension)


def _sum_of_block_maxima(matrix: Array, columns: Columns) -> Array:
    spectrum, n = Spectrum.of(matrix, columns.dimension), len(matrix)
    vectors = spectrum.vectors
    values = with_slope(spectrum.values, jnp.sum(vectors * matmul(matrix, vectors), axis=0))
    # Blocks that share an eigenvalue share its vectors, and each has 1 / n of one at least.
    shares = jax.ops.segment_sum(vectors**2, columns.block, n)
    return jnp.sum(jnp.max(jnp.where(shares > 0.5 / n, values[None, :], 0), axis=1))


def _worst_sweep(low: Spectra, gap: Spectrum) -> Array:
    """Climb the radius over `U + R'XR` with `0 <= X <= I`, from both ends and from corners."""
    (U, reduced), R = lax.stop_gradient((low.A, low.reduced)), gap.roots()[0]

    def radius(X: Array) -> Array:
        A = U + matmul(R.T, matmul(X + X.T, R)) / 2
        return sweep_of(replace(reduced, hessian=Submatrix(A), whitened=Submatrix(A))).rate

    def climb(X: Array, length: Array) -> tuple[Array, Array]:
        values, vectors = eigh((X + X.T) / 2)
        X = matmul(vectors * jnp.clip(values, 0, 1)[None, :], vectors.T)
        value, slope = jax.value_and_grad(radius)(X)
        return X + length * divide(slope, jnp.linalg.norm(slope)), value

    n = len(U)
    corners = 4 * probes(_STARTS - 2, n * n, U.dtype).reshape(-1, n, n)
    starts = jnp.concatenate([jnp.stack([0 * U, jnp.eye(n, dtype=U.dtype)]), corners])
    lengths = 4 * 0.85 ** jnp.arange(_ASCENTS, dtype=U.dtype)
    return jnp.nanmax(lax.map(lambda X: lax.scan(climb, X, lengths)[1], starts))


def _read_matrix(value: Array, x: Array, name: str) -> Array:
    value, n = jnp.asarray(value, x.dtype), len(x)
    if value.shape in ((), (n,)):
        return jnp.diag(jnp.broadcast_to(value, (n,)))
    if value.shape != (n, n):
        raise ValueError(
            f"`{name}` has shape {value.shape}, but must be a scalar, a diagonal of {n} entries "
            f"or a {n} x {n} matrix."
        )
    return (value + value.T) / 2
