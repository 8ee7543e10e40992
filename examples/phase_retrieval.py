"""Recover a sparse signal from the squares of its projections, whose signs are lost."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jsp

LENGTH, MEASUREMENTS, NONZEROS, SIGNALS = 1000, 250, 10, 20
STEP = 0.1  # Of IHT. It recovers fewer signals with 0.05 or 0.15.


def misfit(theta: Array, A: Array, y: Array) -> Array:
    """The misfit of the intensities. It is not convex, and θ = 0 is a local maximum."""
    return jnp.mean(((A @ theta) ** 2 - y) ** 2) / 4


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A signal of unit length, a Gaussian matrix, and the intensities."""
    rng, truth = np.random.default_rng(seed), np.zeros(LENGTH)
    truth[rng.choice(LENGTH, NONZEROS, replace=False)] = rng.standard_normal(NONZEROS)
    truth /= np.linalg.norm(truth)
    A = rng.standard_normal((MEASUREMENTS, LENGTH))
    return truth, A, (A @ truth) ** 2


def by_refit(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """It needs no start but zero, and no step size."""
    solution = jsp.solve(misfit, np.zeros(LENGTH), NONZEROS, args=(A, y), refit=True)
    return np.asarray(solution.theta)


def spectral_start(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The leading eigenvector of Σ yᵢ aᵢ aᵢᵀ, where its diagonal is largest."""
    columns = np.argsort(y @ A**2)[-NONZEROS:]
    vectors = np.linalg.eigh(A[:, columns].T * y @ A[:, columns])[1]
    theta = np.zeros(LENGTH)
    theta[columns] = np.sqrt(y.mean()) * vectors[:, -1]
    return theta


def by_hard_thresholding(A: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Iterative hard thresholding (IHT) on the same loss, from the spectral start."""
    solution = jsp.solve(
        misfit,
        spectral_start(A, y),
        NONZEROS,
        args=(A, y),
        threshold=jsp.hard_threshold,
        step=jsp.steps.fixed(STEP / y.mean()),
        max_steps=2000,
    )
    return np.asarray(solution.theta)


def is_recovered(theta: np.ndarray, truth: np.ndarray) -> bool:
    """Up to the sign, which the intensities cannot show."""
    return bool(min(np.linalg.norm(theta - sign * truth) for sign in (1, -1)) < 1e-3)


def main() -> None:
    problems = [simulate(seed) for seed in range(SIGNALS)]
    methods = {"refit from zero": by_refit, "IHT, spectral start": by_hard_thresholding}
    for name, method in methods.items():
        found = sum(is_recovered(method(A, y), truth) for truth, A, y in problems)
        print(f"{name}: recovered {found} of {SIGNALS} signals")


if __name__ == "__main__":
    main()
