"""Learn a cost from the decisions that it led to, through a linear programme.

Each day, four workers are matched with four jobs at least cost, and the costs depend on that day's
features. Only the matchings are seen. A linear programme's answer is a vertex, whose derivative is
zero, so the exact gradient learns nothing. The smoothed gradient does.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxcd

SIZE, FEATURES = 4, 3
SUMS = np.vstack([np.kron(np.eye(SIZE), np.ones(SIZE)), np.tile(np.eye(SIZE), SIZE)])


def matchings(costs, smoothing=0.0):
    def match(cost):
        fun = jaxcd.Quadratic(np.zeros((SIZE**2, SIZE**2)), cost)
        assignments = jaxcd.Polyhedron(A_eq=SUMS, b_eq=1, lower=0)
        return jaxcd.solve(fun, jnp.zeros(SIZE**2), assignments, smoothing=smoothing).x

    return jax.vmap(match)(costs)


def main(picture="learned_cost.png", steps=60):
    rng = np.random.default_rng(0)
    truth, guess = rng.normal(size=(2, FEATURES, SIZE**2))
    days, new_days = rng.normal(size=(2, 100, FEATURES))
    seen, unseen = matchings(days @ truth), matchings(new_days @ truth)
    optimizer = optax.adam(0.1)

    @jax.jit
    def train(smoothing):
        def loss(model):
            return jnp.mean((matchings(days @ model, smoothing) - seen) ** 2)

        def improve(carry, _):
            model, state = carry
            agreement = jnp.mean(jnp.sum(matchings(new_days @ model) * unseen, axis=1)) / SIZE
            updates, state = optimizer.update(jax.grad(loss)(model), state)
            return (optax.apply_updates(model, updates), state), agreement

        return jax.lax.scan(improve, (guess, optimizer.init(guess)), length=steps)[1]

    figures = {"exact": np.asarray(train(0.0)), "smoothed": np.asarray(train(0.1))}
    figure = Figure(figsize=(7, 3.2), layout="constrained")
    ax = figure.subplots()
    for name, agreement in figures.items():
        print(f"With the {name} gradient, {agreement[-1]:.0%} of new days' pairs are right.")
        ax.plot(agreement, label=f"{name} gradient")
    ax.set(xlabel="training step", ylabel="share of pairs right, on new days", ylim=(0, 1))
    ax.legend()
    figure.savefig(picture, dpi=100)
    return figures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
