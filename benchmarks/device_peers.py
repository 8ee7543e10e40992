"""What `encode` and `prune` are timed against on an accelerator, in plain JAX."""

import jax
import jax.numpy as jnp
from jax import lax

_BLOCK, _DAMPING = 128, 0.01  # As in SparseGPT's paper.


@jax.default_matmul_precision("highest")
def omp_residuals(D: jax.Array, Y: jax.Array, s: int) -> jax.Array:
    """Batched orthogonal matching pursuit, which finds no coefficients."""
    residuals, basis = Y.T, []
    for _ in range(s):
        new = D.T[jnp.abs(residuals @ D).argmax(axis=1)]
        for old in basis:
            new -= old * jnp.sum(old * new, axis=1, keepdims=True)
        basis.append(new := new / jnp.linalg.norm(new, axis=1, keepdims=True))
        residuals -= new * jnp.sum(new * residuals, axis=1, keepdims=True)
    return residuals.T


@jax.default_matmul_precision("highest")
def sparsegpt(weights: jax.Array, gram: jax.Array) -> jax.Array:
    """Half of each block of inputs, as Frantar and Alistarh (2023) prune it."""
    identity = jnp.eye(len(gram))
    damped = gram + _DAMPING * jnp.diag(gram).mean() * identity
    lower = jnp.linalg.cholesky(damped[::-1, ::-1])
    factor = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)[::-1, ::-1]

    def prune_block(number: jax.Array, weights: jax.Array) -> jax.Array:
        start = number * _BLOCK
        block, rows = (
            lax.dynamic_slice_in_dim(a, start, _BLOCK) for a in (weights, factor)
        )
        own = lax.dynamic_slice_in_dim(rows, start, _BLOCK, axis=1)
        scores = jnp.abs(block / jnp.diag(own)[:, None])
        dropped = scores <= jnp.median(scores)

        def prune_input(block: jax.Array, i: jax.Array) -> tuple[jax.Array, jax.Array]:
            error = dropped[i] * block[i] / own[i, i]
            return block - jnp.outer(own[i], error), error

        block, errors = lax.scan(prune_input, block, jnp.arange(_BLOCK))
        # Shapes are fixed, so this product is twice as large as the paper's on average.
        weights -= rows.T @ errors
        return lax.dynamic_update_slice_in_dim(weights, block * ~dropped, start, 0)

    return lax.fori_loop(0, len(gram) // _BLOCK, prune_block, weights)
