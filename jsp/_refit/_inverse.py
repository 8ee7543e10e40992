"""Inverting a small Hessian that may be singular or indefinite."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jsp._numerics import matmul

_MAX_JITTER = 1e6


def resolution(dtype: jnp.dtype) -> float:
    """The share of a column's curvature that must be its own for it to be distinct."""
    return 80 * float(jnp.finfo(dtype).eps)


def invert(hessian: Array, live: Array, jitter: float = 0.0) -> tuple[Array, Array]:
    """The inverse over the `live` parameters, and which of them repeat earlier ones.

    The Hessian is scaled to a unit diagonal, so the columns' units do not matter, and
    shifted just enough for its Cholesky factor to exist.
    """
    diagonal = jnp.abs(jnp.diagonal(hessian))
    curved = live & (diagonal > 0)
    scale = jnp.where(curved, lax.rsqrt(jnp.where(curved, diagonal, 1)), 0)
    identity = jnp.eye(live.size, dtype=hessian.dtype)
    scaled = hessian * scale[:, None] * scale[None] + jnp.diag(~curved).astype(
        scale.dtype
    )
    least = max(jitter, resolution(hessian.dtype) / 20)

    def failed(attempt: tuple[Array, Array]) -> Array:
        return ~jnp.isfinite(attempt[0][-1, -1]) & (attempt[1] < _MAX_JITTER)

    def factorise(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = jnp.maximum(10 * attempt[1], least)
        return lax.linalg.cholesky(
            scaled + shift * identity, symmetrize_input=False
        ), shift

    start = jnp.full_like(scaled, jnp.nan), jnp.zeros((), scaled.dtype)
    factor, shift = lax.while_loop(failed, factorise, start)
    # A larger shift means negative curvature, of which small pivots say nothing.
    repeats = (jnp.diagonal(factor) ** 2 < 20 * shift) & (shift < 2000 * least)
    root = solve_triangular(factor, identity, lower=True)
    root = root * jnp.where(curved, scale, live)[None]
    return matmul(root.T, root), live & repeats
