"""The dual of a network flow problem, by TaylorNewton of rising order.

Send a supply across a network at a cost of cosh(flow) on each arc. The dual variables are prices
at the nodes. A step of order q needs only what lies within q + 1 arcs of each node.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxcd


def conjugate_cost(tension):
    return tension * jnp.arcsinh(tension) - jnp.sqrt(1 + tension**2)


def main(nodes=20, orders=(0, 2, 8)):
    rng = np.random.default_rng(0)
    tails = np.tile(np.arange(nodes), 2)
    heads = (tails + np.append(np.ones(nodes, int), rng.integers(2, nodes - 1, nodes))) % nodes
    # Node 0 has price 0 and absorbs the balance.
    incidence, supply = (
        (np.eye(nodes)[tails] - np.eye(nodes)[heads])[:, 1:],
        rng.normal(size=nodes - 1),
    )
    dual = jaxcd.LinearModel(incidence, conjugate_cost, q=-supply)

    figures = []
    print("order  steps  predicted steps  largest imbalance")
    for order in orders:
        method = jaxcd.TaylorNewton(order)
        sol = jaxcd.solve(dual, np.zeros(nodes - 1), method=method, tol=1e-9).raise_if_failed()
        predicted = jaxcd.rate(dual, sol.x, method=method).steps_to(1e-9)
        imbalance = abs(incidence.T @ np.arcsinh(incidence @ np.asarray(sol.x)) - supply).max()
        print(f"{order:5}  {sol.num_steps:5}  {predicted:15.0f}  {imbalance:17.1e}")
        figures.append((int(sol.num_steps), float(predicted), imbalance))
    return dict(zip(("steps", "predicted", "imbalance"), np.transpose(figures), strict=True))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
