"""What swapping a unit in would gain, on the loss's quadratic model.

A candidate is scored after projecting out the support: by the gradient and curvature
that are left once the other values have adapted. An empty slot has no softness, and its
row gives the gain of simply adding the candidate.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jsp._base.numerics import divide, einsum
from jsp._solvers.subset import sweep


def entry_gain(slope: Array, curvature: Array, least: Array | float) -> Array:
    """The gain of a Newton step in one entry; none if its curvature is not its own."""
    return jnp.where(curvature > least, slope * (slope / curvature) / 2, 0)


def entry_gains(
    z: Array,
    softness: Array,
    response: Array,
    slope: Array,
    left: Array,
    least: Array | float,
    nonnegative: bool,
) -> Array:
    """The gain of putting each of N entries in each of K slots, as (K, N).

    Args:
        z: The slots' values, (K,).
        softness: The inverse Hessian's diagonal on the support, (K,).
        response: That inverse times the Hessian between support and entries, (K, N).
        slope: The entries' gradient, (N,).
        left: Their curvature after projecting out the support, (N,).
        least: The curvature below which an entry only repeats the support.
        nonnegative: Whether an entry must come in with a positive value.
    """
    stiffness = divide(jnp.ones_like(z), softness)[:, None]
    pull = stiffness * z[:, None]
    slope = slope[None] - response * pull
    slope = jnp.minimum(slope, 0) if nonnegative else slope
    curvature = left[None] + response * (response * stiffness)
    return entry_gain(slope, curvature, least) - pull * z[:, None] / 2


def block_gains(
    z: Array,
    softness: Array,
    response: Array,
    slope: Array,
    left: Array,
    nonnegative: bool,
) -> Array:
    """`entry_gains` for units of m entries: each K becomes (K, m), and each N (N, m).

    `softness` and `left` hold one m × m block per unit.
    """
    stiffness = -jax.vmap(_sweep_all)(softness)
    pull = einsum("iab,ib->ia", stiffness, z)
    slope = slope[None] - einsum("iajb,ia->ijb", response, pull)
    curvature = left[None] + einsum(
        "iajb,iac,icjd->ijbd", response, stiffness, response
    )
    if nonnegative:
        rises = slope < 0
        curvature = jnp.where(rises[..., None] & rises[..., None, :], curvature, 0)
    entering = -einsum(
        "ijab,ijb->ija", jax.vmap(jax.vmap(_sweep_all))(curvature), slope
    )
    return (
        jnp.sum(slope * entering, axis=-1) - jnp.sum(pull * z, axis=-1)[:, None]
    ) / 2


def _sweep_all(block: Array) -> Array:
    """Minus the inverse over a small block's distinct parameters, zero elsewhere."""

    positions, every = (
        jnp.arange(len(block), dtype=jnp.int32),
        jnp.ones(len(block), bool),
    )
    table, swept = sweep.toggle(block, ~every, positions, every)
    return jnp.where(swept[:, None] & swept[None], table, 0)
