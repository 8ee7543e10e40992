"""A sparse principal component, beside abess's `SparsePCA` where that is installed."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import datasets

import jsp

SIZES = 3, 5, 10, 15


def misfit(v: Array, covariance: Array) -> Array:
    """‖Σ − v vᵀ‖² / 4, less a constant.

    On any support, its minimum is Σ's leading eigenvector there, with ‖v‖² the variance
    that it explains. Unlike the Rayleigh quotient, it has no flat direction.
    """
    return (v @ v) ** 2 / 4 - v @ covariance @ v / 2


@jax.jit
def best_fit(covariance: Array, s: int) -> Array:
    def solve(start: Array) -> jsp.Solution:
        options = {"args": (covariance,), "refit": True, "max_s": max(SIZES)}
        return jsp.solve(misfit, start, s, effort=0, **options)

    # The loss is not convex, so start from the neighbourhood of each variable in turn.
    solutions = jax.lax.map(solve, covariance)
    return solutions.theta[jnp.argmin(solutions.value)]


def component(covariance: np.ndarray, s: int) -> np.ndarray:
    """A unit vector with s non-zeros that explains as much variance as it can."""
    v = np.asarray(best_fit(covariance / np.diag(covariance).max(), s), float)
    return v / np.linalg.norm(v)


def abess_component(covariance: np.ndarray, s: int) -> np.ndarray:
    from abess.decomposition import SparsePCA

    symmetric = (covariance + covariance.T) / 2  # abess wants it to the last bit.
    loadings = SparsePCA(support_size=s).fit(Sigma=symmetric).coef_.ravel()
    return loadings / np.linalg.norm(loadings)


def correlations() -> np.ndarray:
    """Those of the 30 measurements in scikit-learn's breast cancer data."""
    return np.corrcoef(datasets.load_breast_cancer().data, rowvar=False)


def main() -> None:
    covariance, methods = correlations(), {"jsp": component}
    if importlib.util.find_spec("abess"):
        methods["abess"] = abess_component
    for s in SIZES:
        for name, method in methods.items():
            v = method(covariance, s)
            share = v @ covariance @ v / np.trace(covariance)
            print(f"s = {s:2}: {name:5} explains {share:.2%} of the variance")


if __name__ == "__main__":
    main()
