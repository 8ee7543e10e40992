"""What swapping a unit in would gain, on the loss's quadratic model.

A candidate is scored after projecting out the support: by the gradient and curvature
that are left once the other values have adapted. For an empty slot, that is the gain of
simply adding the candidate.

There are K slots and N candidates, each of w parameters, and m outputs that share one
Hessian.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._base.numerics import einsum
from jsp._solvers.subset import sweep
from jsp._solvers.subset.sweep import total


class Members(NamedTuple):
    """The support. All is zero for a parameter that is not in the fit.

    Attributes:
        z: The values, (K, w, m).
        inverse: The diagonal blocks of the inverse Hessian, (K, w, w).
        response: That inverse times the Hessian with the candidates, (K, w, N, w).
    """

    z: Array
    inverse: Array
    response: Array


class Candidates(NamedTuple):
    """The units that may enter.

    Attributes:
        slope: The gradient, (N, w, m).
        left: The curvature after projecting out the support, (N, w, w).
        least: The curvature below which a parameter only repeats others, (N, w).
        bounds: The least and greatest values, each (N, w, m), or None.
    """

    slope: Array
    left: Array
    least: Array
    bounds: tuple[Array, Array] | None


def swap_gains(members: Members, candidates: Candidates) -> tuple[Array, Array]:
    """What each candidate gains in each slot, (K, N), and what emptying it costs."""
    single = members.z.shape[1] == 1
    return (_entry_gains if single else _block_gains)(members, candidates)


def _entry_gains(members: Members, candidates: Candidates) -> tuple[Array, Array]:
    root = sweep.unit_scale(members.inverse[:, 0])
    z, response = members.z[:, 0] * root, members.response[:, 0] * root[:, None]
    slope = candidates.slope[None, :, 0] - response * z[:, None]
    curvature = candidates.left[None, :, 0] + response**2
    step = -slope / curvature
    if candidates.bounds is not None:
        step = jnp.clip(step, *(bound[None, :, 0] for bound in candidates.bounds))
    gains = -step * (slope + curvature * step / 2)
    gains = jnp.where(curvature > candidates.least[None], gains, 0)
    return total(jnp.moveaxis(gains, -1, 0)), jnp.sum(z**2, axis=-1) / 2


def _block_gains(members: Members, candidates: Candidates) -> tuple[Array, Array]:
    # The batch goes last, where the eliminations are vectorised over it.
    inverse = members.inverse.transpose(1, 2, 0)
    identity = jnp.eye(len(inverse), dtype=inverse.dtype)[..., None] + 0 * inverse
    least = jnp.finfo(inverse.dtype).eps * jnp.abs(jnp.diagonal(inverse).T)
    root = sweep.whiten(jnp.hstack([inverse, identity]), least)
    z = einsum("abk,kbm->amk", root, members.z)
    response = einsum("abk,kbnc->ackn", root, members.response)

    slope = candidates.slope.transpose(1, 2, 0)[:, :, None]
    slope = slope - total(response[:, :, None] * z[:, None, :, :, None])
    curvature = candidates.left.transpose(1, 2, 0)[:, :, None]
    curvature = curvature + total(response[:, :, None] * response[:, None])
    if candidates.bounds is not None:
        # Without the slopes that push against a bound, the gain is never too low.
        lower, upper = (b.transpose(1, 2, 0)[:, :, None] for b in candidates.bounds)
        slope = jnp.where(jnp.where(slope > 0, lower, upper) == 0, 0, slope)
    white = sweep.whiten(jnp.hstack([curvature, slope]), candidates.least.T[:, None])
    return total(total(white**2)) / 2, jnp.sum(z**2, axis=(0, 1)) / 2
