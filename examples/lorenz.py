"""Recover the Lorenz equations from a polynomial library, with a budget for each."""

import itertools

import numpy as np
from scipy import integrate

import jsp

DEGREE = 3
TERMS = [
    "".join(factors)
    for degree in range(DEGREE + 1)
    for factors in itertools.combinations_with_replacement("xyz", degree)
]
BUDGETS = [2, 3, 2]  # The number of terms in each equation.


def lorenz(_: float, state: np.ndarray) -> np.ndarray:
    x, y, z = state
    return np.array([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """States along one trajectory, and their velocities with noise."""
    times = np.linspace(0, 10, 1000)
    states = integrate.solve_ivp(lorenz, (0, 10), [-8, 7, 27], t_eval=times).y
    noise = np.random.default_rng(seed).standard_normal(states.shape)
    return states.T, (lorenz(0, states) + 0.5 * noise).T


def fit(states: np.ndarray, velocities: np.ndarray) -> np.ndarray:
    """The coefficients, with a row for each term and a column for each equation."""
    columns = [states[:, ["xyz".index(v) for v in term]].prod(axis=1) for term in TERMS]
    library = np.column_stack(columns)
    scales = np.sqrt(np.mean(library**2, axis=0))
    loss = jsp.losses.squared(library / scales, velocities)
    equations = jsp.structures.per_group(np.tile(np.arange(3), (len(TERMS), 1)))
    solution = jsp.solve(loss, loss.zeros(), BUDGETS, structure=equations, refit=True)
    return np.asarray(solution.theta) / scales[:, None]


def main() -> None:
    for name, column in zip("xyz", fit(*simulate(seed=0)).T, strict=True):
        terms = (f"{column[i]:+.1f} {TERMS[i]}" for i in np.flatnonzero(column))
        print(f"d{name}/dt =", *terms)


if __name__ == "__main__":
    main()
