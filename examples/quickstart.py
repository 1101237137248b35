"""Each of scikit-learn's 1797 digits as a mixture of 32 prototypes, in one batched solve."""

import time

import jax
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import jaxcd


@jax.enable_x64(True)
def main():
    images, labels = load_digits(return_X_y=True)
    train = np.random.default_rng(0).permutation(len(images)) < 1200
    clusters = KMeans(32, n_init=1, random_state=0).fit(images[train])
    prototypes, start = clusters.cluster_centers_.T, np.ones(32) / 32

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

    print(f"Solved {len(images)} problems on a simplex of 32 weights.")
    print(f"Time: {times[0]:.2f} s with compilation, then {times[1]:.3f} s.")
    print(f"Accuracy on {np.sum(~train)} held-out digits:")
    print(f"  {accuracy(np.asarray(sol.x)):.1%} from the mixture weights")
    print(f"  {accuracy(np.eye(32)[clusters.predict(images)]):.1%} from the nearest prototype")

    # How fast would plain projected gradient be? Predict it from the answer, without running it.
    centred = prototypes - prototypes.mean(axis=1, keepdims=True)
    method = jaxcd.GradientProjection(jaxcd.Fixed(1 / np.linalg.norm(centred, 2) ** 2))
    fun, weights = jaxcd.LeastSquares(prototypes, images[0]), np.asarray(sol.x)[0]
    print("Projected gradient on the first image:")
    print(jaxcd.rate(fun, weights, jaxcd.Simplex(), method=method))


if __name__ == "__main__":
    main()
