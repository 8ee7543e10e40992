"""Completing a matrix of low rank."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jsp
from benchmarks.speed import tools
from benchmarks.speed.tools import Row

_RANK, _SEEN = 5, 0.3


def misfit(theta: jax.Array, seen: jax.Array, values: jax.Array) -> jax.Array:
    return jnp.sum((seen * (theta - values)) ** 2) / 2


def completion(quick: bool) -> Iterator[Row]:
    """A step under `structures.rank()`, as a share of one SVD of the matrix."""
    n, rng = 200 if quick else 600, np.random.default_rng(0)
    left, right = rng.standard_normal((2, n, _RANK), np.float32)
    truth, seen = left @ right.T, rng.random((n, n)) < _SEEN
    options = {"args": (seen, seen * truth), "structure": jsp.structures.rank()}

    def run(max_steps: int) -> jsp.Solution:
        start = np.zeros_like(truth)
        return jsp.solve(misfit, start, _RANK, 0.0, max_steps=max_steps, **options)

    ours, other = tools.per_iteration(
        [run], [tools.blocking(jnp.linalg.svd, seen * truth)]
    )
    error = np.linalg.norm(ours.result.theta - truth) / np.linalg.norm(truth)
    figure = f"{n} × {n}, rank {_RANK}: error {error:.1g} in {ours.result.steps} steps"
    yield tools.time_row(figure, ours, other, 0.2)
