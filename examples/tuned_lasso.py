"""A lasso with one weight for each feature, tuned by the gradient of a validation loss.

The data is scikit-learn's diabetes set, with few training rows and 30 added features of pure noise.
The baseline is the best single weight on a grid, chosen on the same validation rows.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes

import jaxcd


def main(picture="tuned_lasso.png", steps=40):
    X, y = load_diabetes(return_X_y=True)
    X = np.hstack([X / X.std(0), np.random.default_rng(0).normal(size=(len(X), 30))])
    y = (y - y.mean()) / y.std()
    train, validation, test = slice(0, 60), slice(60, 260), slice(260, None)
    fun = jaxcd.LeastSquares(X[train], y[train])

    def validation_loss(log_weights):
        x = jaxcd.solve(fun, jnp.zeros(X.shape[1]), jaxcd.L1(jnp.exp(log_weights))).x
        squares = (X @ x - y) ** 2
        return squares[validation].mean(), (squares[test].mean(), x)

    evaluate = jax.jit(jax.value_and_grad(validation_loss, has_aux=True))
    grid = [np.full(X.shape[1], value) for value in np.linspace(0, 4, 17)]
    weights = min(grid, key=lambda weights: evaluate(weights)[0][0])
    optimizer, history = optax.sgd(10.0), []
    state = optimizer.init(weights)
    for _ in range(steps):
        record, slope = evaluate(weights)
        history.append(record)
        updates, state = optimizer.update(slope, state)
        weights = optax.apply_updates(weights, updates)
    seen, (held_out, fits) = jax.tree.map(lambda *parts: np.stack(parts), *history)

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    losses, bars = figure.subplots(1, 2)
    losses.plot(np.c_[seen, held_out], label=["validation", "held out"])
    losses.set(xlabel="gradient step", ylabel="mean squared error")
    for shift, turn, name in [(-0.2, 0, "one weight"), (0.2, -1, "a weight for each feature")]:
        bars.bar(np.arange(X.shape[1]) + shift, fits[turn], 0.4, label=name)
        print(f"{name}: held-out error {held_out[turn]:.3f}, {np.sum(fits[turn] != 0)} features")
    bars.set(xlabel="feature (from 10 on, pure noise)", ylabel="coefficient")
    losses.legend(), bars.legend()
    figure.savefig(picture, dpi=100)
    return {"held out": held_out, "noise kept": np.sum(fits[:, 10:] != 0, axis=1)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
