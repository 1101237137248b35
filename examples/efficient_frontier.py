"""An efficient frontier of long-only, capped portfolios in one vmap, on generated returns."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd


def main(assets=30, cap=0.2):
    rng = np.random.default_rng(0)
    loadings = 0.1 * rng.normal(size=(assets, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.04, assets))
    mean = 0.02 + 0.25 * np.sqrt(np.diag(covariance)) + 0.02 * rng.normal(size=assets)

    def least_variance(target):
        rows, totals = np.stack([np.ones(assets), mean]), jnp.stack([1.0, target])
        portfolios = jaxcd.Polyhedron(A_eq=rows, b_eq=totals, lower=0.0, upper=cap)
        return jaxcd.solve(jaxcd.Quadratic(2 * covariance, 0.0), np.zeros(assets), portfolios)

    # The last targets are out of reach. Those members say so, and the others are not affected.
    targets = np.linspace(mean.mean(), mean.max(), 12)
    sol = jax.vmap(least_variance)(targets)
    print("return  volatility  assets held")
    for target, value, x, status in zip(targets, sol.value, sol.x, sol.status, strict=True):
        outcome = (
            jaxcd.Status(int(status)).name if status else f"{value**0.5:10.4f}  {np.sum(x > 0)}"
        )
        print(f"{target:6.4f}  {outcome}")
    best = np.sort(mean)[-round(1 / cap) :].mean()
    return {"variance": sol.value, "success": sol.success, "reachable": targets <= best}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
