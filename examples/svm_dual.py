"""A linear support vector machine with a bias, through its dual, on the breast cancer data."""

import jax
import numpy as np
from sklearn.datasets import load_breast_cancer
from sklearn.svm import SVC

import jaxcd


def main(C=0.1):
    X, labels = load_breast_cancer(return_X_y=True)
    X, y = (X - X[::2].mean(0)) / X[::2].std(0), 2.0 * labels - 1
    (X, y), (X_test, y_test) = (X[::2], y[::2]), (X[1::2], y[1::2])

    # Minimise |A a|^2 / 2 - sum(a) with 0 <= a <= C and y'a = 0.
    A = (y[:, None] * X).T
    dual = jaxcd.LeastSquares(A, 0.0, q=-1.0)
    sol = jaxcd.solve(dual, np.zeros(len(y)), jaxcd.BoxSection(y, 0.0, 0.0, C)).raise_if_failed()
    weights, bias = A @ np.asarray(sol.x), float(sol.multipliers.equality)

    accuracy = np.mean(np.sign(X_test @ weights + bias) == y_test)
    peer = SVC(C=C, kernel="linear", tol=1e-6).fit(X, y)
    print(f"{np.count_nonzero(sol.x)} support vectors")
    print(f"Bias {bias:.5f} (SVC: {peer.intercept_[0]:.5f})")
    print(f"Held-out accuracy {accuracy:.3f} (SVC: {peer.score(X_test, y_test):.3f})")
    return {"accuracy": accuracy, "bias": bias, "peer_bias": peer.intercept_[0]}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
