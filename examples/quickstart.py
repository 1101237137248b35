"""Each of scikit-learn's 1797 digits as a mixture of 32 prototypes, in one batched solve."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import jaxcd


@jax.enable_x64(True)
def main():
    images, labels = load_digits(return_X_y=True)
    train = np.random.default_rng(0).permutation(len(images)) < 1200
    clusters = KMeans(32, n_init=3, random_state=0).fit(images[train])
    prototypes, start = clusters.cluster_centers_.T, jnp.ones(32) / 32

    def mix(image):
        return jaxcd.solve(jaxcd.LeastSquares(prototypes, image), start, jaxcd.Simplex())

    mix_all, times = jax.jit(jax.vmap(mix)), []
    for _ in range(2):
        begin = time.perf_counter()
        sol = jax.block_until_ready(mix_all(images))
        times.append(time.perf_counter() - begin)
    sol.raise_if_failed()

    def accuracy(features):
        classifier = LogisticRegression(C=100, max_iter=1000).fit(features[train], labels[train])
        return classifier.score(features[~train], labels[~train])

    # How fast would plain projected gradient be? Predict it from each answer, then run it.
    centred = prototypes - prototypes.mean(axis=1, keepdims=True)
    method = jaxcd.GradientProjection(jaxcd.Fixed(1 / np.linalg.norm(centred, 2) ** 2))

    def rates(image, weights):
        fun, simplex = jaxcd.LeastSquares(prototypes, image), jaxcd.Simplex()
        rate = jaxcd.rate(fun, weights, simplex, method=method)
        run = jaxcd.trace(fun, start, simplex, num_steps=1000, method=method, keep_x=False)
        return jnp.where(rate.valid, rate.iterate, jnp.nan), run.observed_rate()

    predicted, observed = np.asarray(jax.jit(jax.vmap(rates))(images[:100], sol.x[:100]))
    compared = np.isfinite(predicted + observed)
    error = np.abs(predicted - observed)[compared] / (1 - predicted[compared])
    figures = {
        "accuracy": accuracy(np.asarray(sol.x)),
        "baseline": accuracy(np.eye(32)[clusters.predict(images)]),
        "first call": times[0],
        "warm call": times[1],
        "predicted": predicted,
        "observed": observed,
        "agreeing": int(np.sum(error < 0.01)),
    }

    print(f"Solved {len(images)} problems on a simplex of 32 weights.")
    print(f"Time: {times[0]:.2f} s with compilation, then {times[1]:.3f} s.")
    print(f"Accuracy on {np.sum(~train)} held-out digits:")
    print(f"  {figures['accuracy']:.1%} from the mixture weights")
    print(f"  {figures['baseline']:.1%} from the nearest prototype alone")
    print("Rate of projected gradient:\n  image  predicted  observed")
    for i in range(5):
        print(f"  {i:5}  {predicted[i]:9.5f}  {observed[i]:8.5f}")
    print(f"1 - rate agrees to 1% on {figures['agreeing']} of the first {len(predicted)} images.")
    return figures


if __name__ == "__main__":
    main()
