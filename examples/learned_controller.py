"""Learn what a controller cares about from its plans, through a sparse quadratic programme.

Three masses hang between springs, and a bounded motor pushes each. The variables of a plan are all
its states and pushes, tied by sparse rows. An expert's pushes are seen, and the weights that the
expert puts on the six states are recovered.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcd

TICK, HORIZON, STATES, MOTORS = 0.3, 40, 6, 3
EXPERT = np.array([4.0, 0.5, 2.0, 0.3, 1.5, 3.0])

SPRINGS = np.eye(3, k=1) + np.eye(3, k=-1) - 2 * np.eye(3)
DRIFT = np.eye(STATES) + TICK * np.block([[TICK * SPRINGS, np.eye(3)], [SPRINGS, np.zeros((3, 3))]])
PUSH = TICK * np.vstack([TICK * np.eye(3), np.eye(3)])

# A tick holds its push, then the state that follows: state = DRIFT @ previous + PUSH @ push.
ROWS = scipy.sparse.csc_array(
    np.kron(np.eye(HORIZON), np.hstack([-PUSH, np.eye(STATES)]))
    - np.kron(np.eye(HORIZON, k=-1), np.hstack([0 * PUSH, DRIFT]))
)
REACH = np.tile([0.5] * MOTORS + [np.inf] * STATES, HORIZON)


def pushes(weights, start):
    """The best plan from one state. A push has the weight 1."""
    size = len(REACH)
    diagonal = jnp.tile(jnp.append(jnp.ones(MOTORS), weights), HORIZON)
    Q = BCOO((diagonal, np.column_stack([np.arange(size)] * 2)), shape=(size, size))
    first = jnp.zeros(ROWS.shape[0]).at[:STATES].set(DRIFT @ start)
    plans = jaxcd.Polyhedron(A_eq=ROWS, b_eq=first, lower=-REACH, upper=REACH)
    return jaxcd.solve(jaxcd.Quadratic(Q), jnp.zeros(size), plans).x.reshape(HORIZON, -1)[
        :, :MOTORS
    ]


def main(steps=150):
    starts = np.random.default_rng(0).normal(size=(4, STATES)) / 2
    plan = jax.jit(jax.vmap(pushes, (None, 0)))
    seen, optimiser = plan(EXPERT, starts), optax.adam(0.1)

    def loss(logs):
        return jnp.mean((plan(jnp.exp(logs), starts) - seen) ** 2)

    @jax.jit
    def update(logs, state):
        move, state = optimiser.update(jax.grad(loss)(logs), state)
        return logs + move, state

    logs = jnp.zeros(STATES)
    state = optimiser.init(logs)
    for _ in range(steps):
        logs, state = update(logs, state)
    print("The expert's weights:", EXPERT)
    print("The learned weights: ", np.exp(logs).round(2))
    return {"weights": np.exp(logs)}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
