"""Recover the edges of an Ising graph from samples, with a custom loss."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jsp

NODES, EDGES, SAMPLES = 20, 25, 400
COUPLING = 0.5


def pseudo_likelihood(theta: Array, spins: Array) -> Array:
    """Minus the log probability of each ±1 spin given the others, per sample.

    θ holds one coupling for each pair of nodes.
    """
    nodes = spins.shape[1]
    upper = jnp.zeros((nodes, nodes)).at[np.triu_indices(nodes, 1)].set(theta)
    field = spins @ (upper + upper.T)
    return jnp.mean(jnp.sum(jax.nn.softplus(-2 * spins * field), axis=1))


def simulate(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The couplings of a random graph, and spins from independent Gibbs chains."""
    rng = np.random.default_rng(seed)
    theta = np.zeros(NODES * (NODES - 1) // 2)
    edges = rng.choice(theta.size, EDGES, replace=False)
    theta[edges] = rng.choice([-COUPLING, COUPLING], EDGES)
    couplings = np.zeros((NODES, NODES))
    couplings[np.triu_indices(NODES, 1)] = theta
    couplings += couplings.T
    spins = rng.choice([-1.0, 1.0], (SAMPLES, NODES))
    for _ in range(200):
        for node in range(NODES):
            up = 1 / (1 + np.exp(-2 * spins @ couplings[node]))
            spins[:, node] = np.where(rng.random(SAMPLES) < up, 1, -1)
    return theta, spins


def fit(spins: np.ndarray, edges: int) -> jsp.Solution:
    nodes = spins.shape[1]
    theta0 = np.zeros(nodes * (nodes - 1) // 2)
    return jsp.solve(pseudo_likelihood, theta0, edges, args=(spins,), refit=True)


def main() -> None:
    truth, spins = simulate(seed=0)
    solution = fit(spins, EDGES)
    found = np.count_nonzero(np.asarray(solution.theta)[truth != 0])
    print(solution)
    print(f"found {found} of {EDGES} edges among {truth.size} pairs")


if __name__ == "__main__":
    main()
