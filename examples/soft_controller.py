"""A predictive controller that rides out a disturbance, because its limit has a price.

A cart must reach a mark just short of a line, and stay behind that line. A gust throws it forward
faster than its motor can brake. With a hard limit the plan is then infeasible. With a priced one
the cart crosses the line as little as it can, and everywhere else it does what the hard plan does.
"""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxcd

TICK, HORIZON, MARK, LINE = 0.1, 20, 0.9, 1.0


def drive(price, gusts):
    """The position, the push and the planner's success at each tick."""
    ahead = np.arange(1, HORIZON + 1)
    response = TICK**2 * np.maximum(ahead[:, None] - ahead[None] + 0.5, 0)

    def tick(state, gust):
        position, speed, plan = state
        coasting = position + TICK * ahead * speed
        fun = jaxcd.LeastSquares(response, MARK - coasting, ridge=0.01)
        limits = jaxcd.Polyhedron(response, LINE - coasting, lower=-1, upper=1, price=price)
        sol = jaxcd.solve(fun, plan, limits)
        push = jnp.where(sol.success, sol.x[0], 0)
        position += TICK * speed + TICK**2 / 2 * push
        state = position, speed + TICK * push + gust, jnp.roll(sol.x, -1)
        return state, (position, push, sol.success)

    return jax.lax.scan(tick, (0.0, 0.0, jnp.zeros(HORIZON)), gusts)[1]


def main(picture="soft_controller.png"):
    gusts = np.where(np.arange(100) == 40, 1.0, 0)
    prices = jnp.array([jnp.inf, 100.0])
    positions, pushes, solved = map(np.asarray, jax.vmap(drive, (0, None))(prices, gusts))
    print(f"Ticks without a plan: {np.sum(~solved[0])} hard, {np.sum(~solved[1])} priced.")
    print(f"The priced controller crosses the line by {positions[1].max() - LINE:.2f}.")

    figure = Figure(figsize=(7, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.plot(TICK * np.arange(100), positions.T, label=["hard limit: no plan, no push", "priced"])
    ax.axhline(LINE, color="black", linestyle=":", label="limit")
    ax.set(xlabel="time", ylabel="position", ylim=(0, 2))
    ax.legend()
    figure.savefig(picture, dpi=100)
    return {"positions": positions, "pushes": pushes, "solved": solved}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
