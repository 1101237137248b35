"""Train a Flax model whose parameters are constrained, with an ordinary optax loop.

The model mixes three sensors with weights on a simplex, and passes the mixture through a network
with nonnegative kernels. So its response can only rise with each sensor, whatever the data.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxcd

TRUE_MIX = np.array([0.7, 0.3, 0.0])
NOISE = 0.05


class Monotone(nn.Module):
    @nn.compact
    def __call__(self, sensors):
        mix = self.param("mix", nn.initializers.constant(1 / 3), (3,))
        hidden = nn.tanh(nn.Dense(12, name="hidden")(sensors @ mix[:, None]))
        return nn.Dense(1, name="output")(hidden)[:, 0]


def draw(key, count):
    sensor_key, noise_key = jax.random.split(key)
    sensors = jax.random.normal(sensor_key, (count, 3), jnp.float32)
    signal = sensors @ jnp.asarray(TRUE_MIX, jnp.float32)
    noise = NOISE * jax.random.normal(noise_key, (count,), jnp.float32)
    return sensors, jnp.tanh(2 * signal) + signal / 2 + noise


def main(num_steps=2000):
    model = Monotone()
    init_key, train_key, test_key = jax.random.split(jax.random.key(0), 3)
    params = model.init(init_key, jnp.zeros((1, 3), jnp.float32))["params"]

    layer = {"kernel": jaxcd.NonNegative(), "bias": None}
    constraint = {"mix": jaxcd.Simplex(), "hidden": layer, "output": layer}
    tx = jaxcd.projected(optax.adam(optax.cosine_decay_schedule(0.03, num_steps)), constraint)

    def loss(params, sensors, target):
        return jnp.mean((model.apply({"params": params}, sensors) - target) ** 2)

    @jax.jit
    def train(params, state, number):
        grads = jax.grad(loss)(params, *draw(jax.random.fold_in(train_key, number), 64))
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    state = tx.init(params)
    for number in range(num_steps):
        params, state = train(params, state, number)

    return {
        "mix": np.asarray(params["mix"]),
        "least kernel entry": min(float(params[n]["kernel"].min()) for n in ("hidden", "output")),
        "test error": float(jax.jit(lambda: loss(params, *draw(test_key, 4000)))()) ** 0.5,
        "noise": NOISE,
    }


if __name__ == "__main__":
    for name, figure in main().items():
        print(f"{name}: {np.round(figure, 4)}")
