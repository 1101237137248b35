"""Nonnegative least squares on scikit-learn's diabetes data, beside SciPy."""

import jax
import numpy as np
from scipy.optimize import nnls
from sklearn.datasets import load_diabetes

import jaxcd


def main():
    A, y = load_diabetes(return_X_y=True)
    b = y - y.mean()
    sol = jaxcd.solve(jaxcd.LeastSquares(A, b), np.zeros(10), jaxcd.NonNegative())
    difference = abs(np.asarray(sol.raise_if_failed().x) - nnls(A, b)[0]).max()
    print(sol)
    print(f"Largest difference from scipy.optimize.nnls: {difference:.1e}")
    return {"difference": difference}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
