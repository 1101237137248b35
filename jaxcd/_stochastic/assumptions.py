"""Whether the samples support the face that a covariance is computed on.

Neither the samples' minimiser nor a noisy iterate is the true solution, so each test allows for
the noise.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxcd._core.numerics import matmul
from jaxcd._rates.local.margin import margin
from jaxcd._rates.local.site import Site
from jaxcd._rates.local.verdict import NEAR

_STANDARD_ERRORS = 2


def judge(site: Site, H: Array, inverse: Array, C: Array, count: int) -> tuple[Array, Array]:
    """Whether `x` is near the minimiser of the `count` samples, and that is clearly on one face.

    `inverse` inverts the Hessian `H` on the face. `C` is the covariance of one sample's gradient.
    """
    domain, on, x = site.domain, site.active, site.x
    best = site.y - matmul(inverse, site.grad + matmul(H, site.y - x))
    g = site.grad + matmul(H, best - x)

    # An estimate from q samples misses the minimiser by trace(inverse C) / q, in the square of the
    # Hessian's norm. One from four samples passes, and so does the truth when the samples are few.
    along = jnp.where(site.face.free, best - x, 0)
    miss = jnp.sum(along * matmul(H, along)) + jnp.sum(site.diagonal * (best - x - along) ** 2)
    allowed = jnp.sum(inverse * C) * max(1 / 4, 16 / count)
    near = miss <= allowed + NEAR**2 * jnp.sum(site.diagonal * jnp.maximum(x**2, best**2))

    def reach(response: Array) -> Array:
        """For figures that follow the gradient by the columns of `response`: their uncertainty."""
        variance = jnp.sum(response * matmul(C, response), axis=0) / count
        return _STANDARD_ERRORS * jnp.sqrt(jnp.maximum(variance, 0))

    force = jnp.eye(len(x), dtype=x.dtype) - matmul(inverse, H)
    rows = jax.vmap(lambda v: site.face.coefficients(site.scale * v))(force)
    pushing = margin(site, g, reach(force - jax.vmap(domain.normals)(rows)), reach(rows)).value > 1
    value, slack = domain.rows(best), jnp.minimum(best - domain.lower, domain.upper - best)
    row_slack = jnp.minimum(value - domain.lo, domain.hi - value)
    clear = jnp.all(on.lower | on.upper | (slack > reach(inverse)))
    clear &= jnp.all(on.lo | on.hi | (row_slack > reach(jax.vmap(domain.rows)(inverse))))
    return near & site.sound, pushing & clear & site.sound
