"""Traffic equilibrium on a generated grid of streets: each trip splits its demand over routes."""

import itertools

import jax
import numpy as np
import scipy.sparse

import jaxcd


def routes(origin, east, north):
    """Every shortest route across the grid, as a list of streets (x, y, direction)."""
    for turns in itertools.combinations(range(east + north), north):
        (x, y), streets = origin, []
        for k in range(east + north):
            streets.append((x, y, int(k in turns)))
            x, y = (x, y + 1) if k in turns else (x + 1, y)
        yield streets


def main(side=8, trips=120):
    rng = np.random.default_rng(0)
    shape = (side, side, 2)
    free_time, capacity = rng.uniform(1, 2, np.prod(shape)), rng.uniform(4, 8, np.prod(shape))
    demand, mask, links, paths = rng.uniform(1, 3, trips), np.zeros((trips, 20), bool), [], []
    for trip in range(trips):
        for k, streets in enumerate(routes(rng.integers(side - 3, size=2), *rng.integers(1, 4, 2))):
            mask[trip, k] = True
            links += [np.ravel_multi_index(street, shape) for street in streets]
            paths += [20 * trip + k] * len(streets)
    A = scipy.sparse.coo_array((np.ones(len(links)), (links, paths)), (len(capacity), mask.size))

    def integrated_delay(flow, free_time, capacity):
        return free_time * flow * (1 + 0.03 * (flow / capacity) ** 4)

    fun = jaxcd.LinearModel(A, integrated_delay, (free_time, capacity))
    sol = jaxcd.solve(fun, np.zeros(mask.shape), jaxcd.Simplex(demand, mask)).raise_if_failed()

    # At equilibrium, no driver can find a quicker route.
    x = np.asarray(sol.x)
    times = (A.T @ (free_time * (1 + 0.15 * (A @ x.ravel() / capacity) ** 4))).reshape(mask.shape)
    regret = (times - np.where(mask, times, np.inf).min(1, keepdims=True))[x > 1e-9].max()
    print(f"{mask.sum()} routes, {np.sum(x > 1e-9)} in use, {sol.num_steps} steps")
    print(f"The most time that any driver could save: {regret:.1e}")
    return {"regret": regret}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
