"""What swapping a unit in would gain, on the loss's quadratic model.

Let a candidate have the gradient g and the curvature C once the support is projected
out. Along the directions that only the leaving member provides, let the fit be z and
the candidate's columns be A. With the candidate at t in the member's place, the loss
falls by

    −gᵀt − tᵀC t / 2 − ‖z − A t‖² / 2.

Removing the member alone can cost 10⁸ times the loss, so the gain is computed in this
form, and not as the difference of what the removal costs and the addition gains.

There are K slots and N candidates, each of w parameters, and m outputs that share one
Hessian. An empty slot has z = 0 and A = 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jsp._search.compiled import factor
from jsp._search.compiled.factor import total
from jsp._utils.numerics import einsum


class Leaving(NamedTuple):
    """The units that may leave. Every array is zero for a parameter not in the fit.

    Attributes:
        z: The values, (K, w, m).
        root: The rows of a square root of the inverse Hessian, (K, w, any).
        response: Each candidate's regression on the support, H_SS⁻¹ H_Sj, (K, w, N, w).
    """

    z: Array
    root: Array
    response: Array


class Entering(NamedTuple):
    """The units that may enter.

    Attributes:
        slope: The gradient after projecting out the support, (N, w, m).
        left: The curvature after projecting out the support, (N, w, w).
        least: The curvature below which a parameter only repeats others, (N, w).
        bounds: The least and greatest values, each (N, w, m), or None.
    """

    slope: Array
    left: Array
    least: Array
    bounds: tuple[Array, Array] | None


def swap_gains(members: Leaving, candidates: Entering) -> tuple[Array, Array]:
    """What each swap gains, (K, N), and what emptying each slot costs, (K,)."""
    single = members.z.shape[1] == 1
    return (_entry_gains if single else _block_gains)(members, candidates)


def _entry_gains(members: Leaving, candidates: Entering) -> tuple[Array, Array]:
    scale = factor.unit_scale(jnp.sum(members.root[:, 0] ** 2, axis=1))[:, None]
    z = (members.z[:, 0] * scale)[:, None]
    along = members.response[:, 0] * scale[:, None]
    slope, left = candidates.slope[None, :, 0], candidates.left[None, :, 0]
    curvature = left + along**2
    step = (along * z - slope) / curvature
    if candidates.bounds is not None:
        step = jnp.clip(step, *(bound[None, :, 0] for bound in candidates.bounds))
    step = jnp.where(curvature > candidates.least[None], step, 0)
    gains = -step * (slope + left * step / 2) - (z - along * step) ** 2 / 2
    return total(jnp.moveaxis(gains, -1, 0)), jnp.sum(z**2, axis=(1, 2)) / 2


def _block_gains(members: Leaving, candidates: Entering) -> tuple[Array, Array]:
    """With C = L Lᵀ and h = −L⁻¹g, twice the gain is ‖h‖² − ‖h − Lᵀt‖² − ‖z − A t‖².

    Gram–Schmidt solves this least-squares problem in t for each slot and candidate. The
    candidates lie on the last axis, where the eliminations are vectorised over them.
    """
    left = candidates.left.transpose(1, 2, 0)
    slope = candidates.slope.transpose(1, 2, 0)
    width, least = len(left), candidates.least.T
    white = factor.whiten(jnp.hstack([left, -slope]), least)

    def of_slot(member: tuple[Array, Array]) -> tuple[Array, Array]:
        z, along = member
        values = jnp.broadcast_to(z[..., None], slope.shape)
        # The columns of [Lᵀ | h] stacked on [A | z].
        vectors = jnp.vstack([white, jnp.hstack([along, values])]).swapaxes(0, 1)
        if candidates.bounds is not None:
            after = slope - total(along[:, :, None] * values[:, None])
            low, high = (bound.transpose(1, 2, 0) for bound in candidates.bounds)
            inward = jnp.where(jnp.where(after > 0, low, high) == 0, 0, after)
            extra = jnp.pad(inward, ((0, z.shape[1]), (0, 0), (0, 0)))
            vectors = jnp.hstack([vectors, extra])
        vectors = factor.orthogonalise_each(vectors, 2 * width, least)
        cost = jnp.sum(z**2) / 2
        residual = vectors[width:, : 2 * width]
        gain = _half_square(white[:, width:]) - _half_square(residual)
        if candidates.bounds is None:
            return gain, cost
        # Without the slopes that push against a bound of zero, the gain is still never
        # too low. The elimination has whitened the slopes that remain.
        at_most = _half_square(vectors[:width, 2 * width :]) - cost
        pushes = (inward != after).any(axis=(0, 1))
        return jnp.where(pushes, jnp.minimum(gain, at_most), gain), cost

    # One slot's arrays stay in the cache, where those of all slots would not.
    return lax.map(of_slot, _own_directions(members))


def _own_directions(members: Leaving) -> tuple[Array, Array]:
    """Each member's z, (K, w, m), and its A for each candidate, (K, w, w, N)."""
    root = members.root.transpose(1, 2, 0)
    width, length, count = root.shape
    identity = jnp.eye(width, dtype=root.dtype)[..., None]
    table = jnp.hstack([root, jnp.broadcast_to(identity, (width, width, count))])
    least = jnp.zeros((width, count), root.dtype)
    mixing = factor.orthogonalise_each(table, length, least)[:, length:]
    return (
        einsum("abk,kbm->kam", mixing, members.z),
        einsum("abk,kbnc->kacn", mixing, members.response),
    )


def _half_square(part: Array) -> Array:
    return total(total(part**2)) / 2
