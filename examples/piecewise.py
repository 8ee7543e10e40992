"""Find the jumps of a piecewise-constant signal in noise, with a custom loss."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jsp

LENGTH, JUMPS, NOISE = 500, 8, 0.5


def misfit(theta: Array, signal: Array) -> Array:
    """Half the mean squared error. θ holds the first level, then each change."""
    return jnp.mean((jnp.cumsum(theta) - signal) ** 2) / 2


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A first level and jumps of size 1 to 3 at least 20 apart, and a noisy signal."""
    rng = np.random.default_rng(seed)
    theta = np.zeros(LENGTH)
    theta[0] = rng.standard_normal()
    positions = rng.choice(np.arange(20, LENGTH, 20), JUMPS, replace=False)
    theta[positions] = rng.choice([-1, 1], JUMPS) * rng.uniform(1, 3, JUMPS)
    return theta, np.cumsum(theta) + NOISE * rng.standard_normal(LENGTH)


def fit(signal: np.ndarray, jumps: int) -> jsp.Solution:
    first_level_is_free = jsp.structures.entries(free=np.arange(signal.size) == 0)
    return jsp.solve(
        misfit,
        np.zeros(signal.size),
        jumps,
        args=(signal,),
        structure=first_level_is_free,
        refit=True,
    )


def main() -> None:
    truth, signal = simulate(seed=0)
    solution = fit(signal, JUMPS)
    print(solution)
    print("true jumps: ", np.flatnonzero(truth[1:]) + 1)
    print("found jumps:", np.flatnonzero(solution.theta[1:]) + 1)


if __name__ == "__main__":
    main()
