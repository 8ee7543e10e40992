"""What swapping a unit in would gain, on the loss's quadratic model.

A candidate is scored after projecting out the support: by the gradient and curvature
that are left once the other values have adapted. A slot with z = 0 and a zero block
of the inverse is empty, and its row gives the gain of adding the candidate.
"""

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jsp._numerics import divide, einsum, matmul
from jsp._refit._inverse import resolution

BLOCK_JITTER = 1e-4  # A block can be singular, as a row of a multinomial model is.


def entry_gains(
    inverse: Array,
    rows: Array,
    diagonal: Array,
    grad: Array,
    z: Array,
    nonnegative: bool,
    doubt: Array | float = 0.0,
) -> tuple[Array, Array]:
    """The gains of adding each entry, and of putting it in place of each parameter.

    Args:
        inverse: The inverse Hessian on the support, (P, P).
        rows: The Hessian between the support and the candidates, (P, N).
        diagonal: The candidates' own curvature, (N,).
        grad: Their gradient, (N,).
        z: The minimiser on the support, (P,).
        nonnegative: Whether a candidate must enter with a positive value.
        doubt: The relative error of `diagonal`.
    """
    response = matmul(inverse, rows)
    left = jnp.maximum(diagonal - jnp.sum(rows * response, axis=0), doubt * diagonal)
    least = resolution(z.dtype) * diagonal

    def gain(slope: Array, curvature: Array, least: Array) -> Array:
        slope = jnp.minimum(slope, 0) if nonnegative else slope
        return jnp.where(curvature > least, slope * divide(slope, curvature), 0) / 2

    stiffness = divide(jnp.ones_like(z), jnp.diagonal(inverse))[:, None]
    pull = stiffness * z[:, None]
    slope = grad[None] - response * pull
    swap = gain(slope, left[None] + response * (response * stiffness), least[None])
    return gain(grad, left, least), swap - pull * z[:, None] / 2


def block_gains(
    inverse: Array,
    rows: Array,
    hessian: Array,
    grad: Array,
    z: Array,
    free: int,
    width: int,
    nonnegative: bool,
) -> Array:
    """The same swaps for units of `width` entries, as (slots, candidates).

    `hessian` is the candidates' own, (N, N). The first `free` parameters never leave.
    """
    slots, candidates = (z.size - free) // width, grad.size // width
    response = matmul(inverse, rows)
    by_unit = (z.size, candidates, width)
    own = _diagonal_blocks(hessian, width)
    left = own - einsum(
        "pja,pjb->jab", rows.reshape(by_unit), response.reshape(by_unit)
    )
    response = response[free:].reshape(slots, width, candidates, width)

    softness = _diagonal_blocks(inverse[free:, free:], width)
    identity = jnp.broadcast_to(jnp.eye(width, dtype=z.dtype), softness.shape)
    stiffness = _solve(softness, identity, softness, resolution(z.dtype))
    values = z[free:].reshape(slots, width)
    pull = einsum("iab,ib->ia", stiffness, values)

    slope = grad.reshape(1, candidates, width) - einsum("iajb,ia->ijb", response, pull)
    slope = jnp.minimum(slope, 0) if nonnegative else slope
    regained = einsum("iajb,iac,icjd->ijbd", response, stiffness, response)
    entering = _solve(left[None] + regained, slope[..., None], own[None], BLOCK_JITTER)
    gain = jnp.sum(slope * entering[..., 0], axis=-1)
    return (gain - jnp.sum(pull * values, axis=-1)[:, None]) / 2


def _diagonal_blocks(matrix: Array, width: int) -> Array:
    count = matrix.shape[0] // width
    at = jnp.arange(count)
    return matrix.reshape(count, width, count, width)[at, :, at, :]


def _solve(blocks: Array, right: Array, scale: Array, jitter: float) -> Array:
    """Solve with each block, shifted by a share of `scale`'s diagonal; 0 on padding."""
    diagonal = jnp.abs(jnp.diagonal(scale, axis1=-2, axis2=-1))[..., None]
    shift = jnp.where(diagonal > 0, jitter * diagonal, 1)
    shifted = blocks + shift * jnp.eye(blocks.shape[-1], dtype=blocks.dtype).reshape(
        (1,) * (blocks.ndim - 2) + blocks.shape[-2:]
    )
    solution = cho_solve((jnp.linalg.cholesky(shifted), True), right)
    return jnp.where(diagonal > 0, solution, 0)
