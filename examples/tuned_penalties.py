"""One ridge penalty for each feature, tuned by the gradient of a validation loss.

The model is nonnegative least squares on scikit-learn's diabetes data, with each feature present
in both signs, few training rows, and 30 added features of pure noise. The baseline is the best
single penalty on a grid, chosen on the same validation rows.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes

import jaxcd


def main(steps=40):
    X, y = load_diabetes(return_X_y=True)
    X = np.hstack([X / X.std(0), np.random.default_rng(0).normal(size=(len(X), 30))])
    X, y = np.hstack([X, -X]), (y - y.mean()) / y.std()
    train, validation, test = slice(0, 60), slice(60, 260), slice(260, None)

    def validation_loss(log_penalties):
        fun = jaxcd.LeastSquares(X[train], y[train], ridge=jnp.exp(log_penalties))
        weights = jaxcd.solve(fun, jnp.zeros(X.shape[1]), jaxcd.NonNegative()).x
        squares = (X @ weights - y) ** 2
        return squares[validation].mean(), squares[test].mean()

    evaluate = jax.jit(jax.value_and_grad(validation_loss, has_aux=True))
    grid = [np.full(X.shape[1], value) for value in np.linspace(0, 8, 17)]
    single = tuned = min(grid, key=lambda penalties: evaluate(penalties)[0][0])
    optimizer = optax.sgd(60.0)
    state = optimizer.init(tuned)
    for _ in range(steps):
        updates, state = optimizer.update(evaluate(tuned)[1], state)
        tuned = optax.apply_updates(tuned, updates)

    figures = {}
    for name, penalties in [("one penalty", single), ("a penalty for each feature", tuned)]:
        seen, figures[name] = map(float, evaluate(penalties)[0])
        print(f"Mean squared error, {name}: validation {seen:.3f}, held out {figures[name]:.3f}")
    return figures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
