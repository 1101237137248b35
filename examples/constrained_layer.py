"""A nonnegative sparse code as a layer, trained end to end with optax on scikit-learn's digits.

Each image is written as a nonnegative mix of 16 atoms, and a linear classifier reads the mix. The
baseline trains the classifier alone; the model also trains the atoms, through the solver.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxcd

ATOMS = 16


def logits(params, images):
    gram = params["atoms"] @ params["atoms"].T + 0.1 * jnp.eye(ATOMS)

    def code(image):
        fun = jaxcd.Quadratic(gram, -params["atoms"] @ image)
        return jaxcd.solve(fun, jnp.zeros(ATOMS), jaxcd.NonNegative()).x

    return jax.vmap(code)(images) @ params["weights"] + params["bias"][None]


def main(steps=150):
    images, labels = load_digits(return_X_y=True)
    images = images / 16
    train, test = slice(0, None, 2), slice(1, None, 2)
    atoms = images[train][:ATOMS] / np.linalg.norm(images[train][:ATOMS], axis=1, keepdims=True)
    start = {"atoms": atoms, "weights": np.zeros((ATOMS, 10)), "bias": np.zeros(10)}
    optimizer = optax.adam(0.05)

    def loss(params, batch):
        scores = logits(params, jnp.asarray(images)[batch])
        losses = optax.softmax_cross_entropy_with_integer_labels(scores, jnp.asarray(labels)[batch])
        return losses.mean(), scores.argmax(1)

    @jax.jit
    def update(params, state, batch, atom_speed):
        gradient, predictions = jax.grad(loss, has_aux=True)(params, batch)
        updates, state = optimizer.update(gradient, state)
        updates["atoms"] *= atom_speed
        return optax.apply_updates(params, updates), state, predictions

    figures, numbers = {}, np.arange(len(labels))
    for name, atom_speed in [("fixed atoms", 0.0), ("trained end to end", 0.2)]:
        params, state, rng = start, optimizer.init(start), np.random.default_rng(0)
        for _ in range(steps):
            params, state, _ = update(params, state, rng.choice(numbers[train], 128), atom_speed)
        batches = numbers[test][: 7 * 128].reshape(7, 128)
        right = [update(params, state, batch, 0.0)[2] == labels[batch] for batch in batches]
        figures[name] = np.mean(right)
        print(f"Held-out accuracy, {name}: {figures[name]:.3f}")
    return figures


if __name__ == "__main__":
    main()
