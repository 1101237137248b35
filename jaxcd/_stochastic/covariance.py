"""The asymptotic covariance of a sample-average minimiser, and of a method's iterates."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcd._core.inputs import as_number
from jaxcd._core.numerics import divide, eps, finite_part, matmul, require_dense
from jaxcd._core.tree import pytree, static
from jaxcd._core.variables import Variables
from jaxcd._linalg.factors import eigh, inverse_factor
from jaxcd._methods.base import Method, Setting
from jaxcd._methods.cyclic import Cyclic
from jaxcd._methods.greedy import Greedy
from jaxcd._methods.pairwise import Pairwise
from jaxcd._methods.rules import scalar
from jaxcd._methods.scaled import ScaledMethod
from jaxcd._methods.taylor_newton import TaylorNewton
from jaxcd._objectives.base import Point
from jaxcd._objectives.function import Function
from jaxcd._rates.dense.basis import Basis, Columns, Submatrix
from jaxcd._rates.dense.reduced import Frame, step_matrix
from jaxcd._rates.local.scheme import Scheme, descent
from jaxcd._rates.local.site import evaluate_inside, locate
from jaxcd._sets.face import Face
from jaxcd._sets.partition import read_merging
from jaxcd._sets.product import read_product
from jaxcd._solve.problem import Arguments
from jaxcd._stochastic.assumptions import judge
from jaxcd._stochastic.average import Average, Chunk, read_loss
from jaxcd._stochastic.sources import DataSet, chunk_width, read_samples
from jaxcd._stochastic.stationary import after_fixed_steps, after_random_steps, congruence


@pytree
class Covariance:
    """The result of `covariance`. The matrices act on the flattened `x`, for a sample size of 1.

    Attributes:
        estimator: The covariance of the minimiser of a sample average. NaN if the Hessian is
            singular on the face.
        iterate: That of the method's iterates on fresh samples. NaN if they do not settle.
        A: With `y` the minimiser of a step's average, the step takes `x - x*` to
            `A (x - x*) + B (y - x*)`. For `Randomized` this is the mean step.
        B: The projector on the face, minus `A`.
        optimal: `x` is within the noise of a small sample of the samples' minimiser.
        strictly_complementary: Every multiplier and slack is two standard errors clear of zero.
        unit_steps: The step rule accepts the unit steps that `iterate`, `A` and `B` assume.
    """

    estimator: Array
    iterate: Array
    A: Array
    B: Array
    optimal: Array
    strictly_complementary: Array
    unit_steps: Array
    _variables: Variables = static(repr=False)

    @property
    def valid(self) -> Array:
        """Whether the theory's assumptions hold, and both covariances are finite."""
        finite = jnp.all(jnp.isfinite(self.estimator) & jnp.isfinite(self.iterate), axis=(-2, -1))
        return self.optimal & self.strictly_complementary & self.unit_steps & finite

    def standard_errors(self, sample_size: Any, *, iterate: bool = False) -> Any:
        """The standard errors of the estimator, or of the iterates, shaped like `x`."""
        variance = jnp.diagonal(self.iterate if iterate else self.estimator, axis1=-2, axis2=-1)
        size = scalar(as_number(sample_size, "sample_size", 0), variance.dtype, "sample_size")
        # A fixed entry has no variance, and the slope of the root there is infinite.
        root = jnp.sqrt(jnp.where(variance <= 0, 1, variance) / size)
        return self._variables.restore(jnp.where(variance <= 0, 0, root))


def covariance(
    loss: Callable[[Any, Any], Any],
    x: Any,
    constraint: Any = None,
    *,
    samples: Any,
    method: Method | None = None,
    blocks: Any = None,
    chunk_size: int | None = None,
) -> Covariance:
    """How far sampling scatters the minimiser `x` of the expectation of `loss(x, sample)`.

    With `E` a basis of the face, `H` the Hessian and `C` the covariance of one sample's gradient,
    `estimator` is `S = G C G` for `G = E (E'HE)^-1 E'`, and `iterate` solves `P = A P A' + B S B'`.
    For `Randomized` that equation holds in expectation over the draws. Divide by the sample size.

    Works under `jit`, `vmap` and `grad`. The matrices are dense, so `x` may have at most 2048
    entries. Bad values are reported in `valid`, not raised.

    Args:
        loss: The cost of one sample.
        x: The solution or an estimate of it, such as the last iterate of `minimize`.
        constraint: A set, `None`, or a pytree of these that is a prefix of `x`.
        samples: Arrays with a leading sample axis, from which `H` and `C` are estimated.
        method: Any method but `Auto`, `Greedy` and `Pairwise`. The default is `Cyclic()`.
        blocks: As in `solve`.
        chunk_size: How many samples are differentiated at once.

    >>> import jaxcd
    >>> cov = jaxcd.stochastic.covariance(lambda x, w: (x - w) ** 2, 3.0, samples=[1.0, 5.0])
    >>> print(f"{cov.standard_errors(100):.3f}")
    0.200
    """
    method = Cyclic() if method is None else method
    if not isinstance(method, ScaledMethod | TaylorNewton) or isinstance(method, Greedy | Pairwise):
        raise TypeError(
            f"`method` must take linear steps on whole blocks, like Cyclic(), unlike {method!r}. "
            "The covariance of the estimator is the same for all methods."
        )
    product, leaves = read_product(constraint, x, "x")
    variables = product.variables
    require_dense(variables.size, "`x`: `covariance`", "Compare runs over several keys instead.")
    data, shapes = read_samples(samples)
    if data.count < 2:
        raise ValueError("`samples` must hold at least two samples to show any scatter.")
    objective = Function(read_loss(loss, variables, shapes), [])
    method = method._closed(variables)
    arguments = Arguments(objective, product, method, leaves, read_merging(blocks))
    width = min(data.count, chunk_width(chunk_size, shapes, variables.size))
    return _covariance(arguments, data, width)


@partial(jax.jit, static_argnums=2)
def _covariance(arguments: Arguments, data: DataSet, width: int) -> Covariance:
    problem = arguments.problem()
    average = Average(arguments.objective.traced, data.rows, data.count, width)  # type: ignore[attr-defined]
    setting = problem.setting()._replace(model=average)
    point = evaluate_inside(setting, problem.x)
    H = average.dense_hessian(point)
    site = locate(setting.domain, problem.x, point, jnp.diagonal(H))
    scheme = Scheme.of(problem.method, setting, point)
    face = Face.of(site.domain, site.active)
    basis = Basis.of(setting.domain, face, jnp.ones_like(point.x), scheme)
    reduced, frame, columns = basis.reduce(basis.cut(H)), Frame.of(basis, scheme), basis.columns
    E, hessian, T = basis.matrix(), reduced.leading(), frame.scaling()
    M = step_matrix(scheme, columns, matmul(T, hessian))
    top = _top(scheme, frame, reduced)
    C, on_face = _scatter(setting, average, point, basis)

    # With hessian = L L', the coordinates z = L'E'(x - x*) have x - x* = F z and a unit Hessian.
    back = inverse_factor(hessian + columns.padding(H)).T
    back = jnp.where(site.sound & _is_definite(basis, H, hessian), back, jnp.nan)
    L = matmul(hessian + columns.padding(H), back)
    F, step = matmul(E, back), matmul(L.T, matmul(M, back))
    S = congruence(back.T, on_face)
    if scheme.probabilities is None:
        P = after_fixed_steps(step, S)
    else:
        draw = _draw(columns, scheme.probabilities[columns.block], T, L)
        P = after_random_steps(step, draw, scheme.blocks.num_blocks, S)
        P = jnp.where(top < 2, P, jnp.nan)

    frozen = lax.stop_gradient((site, finite_part(H), matmul(F, F.T), C))
    A = jnp.where(site.sound, congruence(E, M), jnp.nan)
    estimator, iterate = ((X + X.T) / 2 for X in (congruence(F, S), congruence(F, P)))
    checks = (*judge(*frozen, data.count), descent(scheme.rule, top)[0])
    return Covariance(estimator, iterate, A, matmul(E, E.T) - A, *checks, problem.variables)


def _scatter(setting: Setting, average: Average, point: Point, basis: Basis) -> tuple[Array, Array]:
    """The covariance of one sample's gradient, and that of its coordinates on the face.

    Each is centred and projected before it is squared. A large mean, or much noise that is normal
    to the face, would otherwise leave its rounding in the result.
    """
    pinned = setting.domain.lower == setting.domain.upper

    def part(chunk: Chunk) -> tuple[Array, ...]:
        weights, *samples = chunk.args
        grads = jax.vmap(lambda *sample: jax.grad(chunk.traced.__call__)(point.x, *sample))(
            *samples
        )
        centred = jnp.where(pinned[None], 0, grads - point.grad[None])
        both = centred, jax.vmap(basis.gather)(centred)
        return tuple(matmul(G.T, weights[:, None] * G) for G in both)

    return average.total(part, point.x.dtype)


def _is_definite(basis: Basis, H: Array, hessian: Array) -> Array:
    """Whether the reduced Hessian is positive definite by more than the rounding of its terms."""
    E, H, hessian = lax.stop_gradient((jnp.abs(basis.matrix()), finite_part(H), hessian))
    root = jnp.sqrt(jnp.sum(E * matmul(jnp.abs(H), E), axis=0))
    unit = finite_part(divide(hessian, root[:, None] * root[None, :]))
    values = eigh(lax.stop_gradient(unit) + basis.columns.padding(H))[0]
    return values[0] > 16 * eps(H) * jnp.maximum(values[-1], 1)


def _top(scheme: Scheme, frame: Frame, hessian: Submatrix) -> Array:
    """The largest eigenvalue of `TH` among the blocks that are searched along."""
    whitened = lax.stop_gradient(frame.whiten(hessian).leading())
    searched = whitened if scheme.kind == "joint" else frame.basis.columns.within_blocks(whitened)
    return eigh(searched)[0][-1]


def _draw(columns: Columns, chances: Array, T: Array, L: Array) -> Callable[[Array], Array]:
    """`X -> sum p_i G_i X G_i'` for `G_i = I - L' P_i T L`, and 0 on the padding."""
    TL = matmul(T, L)
    mean = matmul(L.T, chances[:, None] * TL)
    live = columns.live[:, None] & columns.live[None, :]

    def draw(X: Array) -> Array:
        X = jnp.where(live, X, 0)
        twice = columns.within_blocks(chances[:, None] * congruence(TL, X))
        return X - matmul(mean, X) - matmul(X, mean.T) + congruence(L.T, twice)

    return draw
