"""The loss's gradient and curvature at a point, as its quadratic model takes them."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jsp._search.compiled import rounding
from jsp._search.compiled.curvature import Curvature
from jsp._utils.numerics import largest_magnitudes
from jsp._utils.trees import take


@dataclasses.dataclass(frozen=True)
class Expansion:
    """The terms of the quadratic model for some parameters, with the support's first.

    Attributes:
        z: The values, (parameters, outputs), as are `gradient` and both `bounds`.
        gradient: The gradient, zeroed where a bound stops a member, so that the model
            leaves that member in place.
        added: The curvature that the model adds to each parameter's own.
    """

    z: Array
    gradient: Array
    bounds: tuple[Array, Array] | None
    added: Array

    @classmethod
    def at(
        cls,
        curvature: Curvature,
        x: Array,
        gradient: Array,
        indices: Array,
        diagonal: Array,
    ) -> "Expansion":
        """Expand at `x`, where the Hessian has this `diagonal` at the `indices`."""
        layout = curvature.slots.layout

        def gathered(vector: Array) -> Array:
            return curvature.table(take(vector, indices))

        z, slope = gathered(x), gathered(gradient)
        added = jnp.zeros_like(diagonal)
        if not (curvature.objective.quadratic and curvature.objective.well_behaved):
            added = _where_flat(diagonal, slope, z)
        if (bounds := layout.bounds(x)) is None:
            return cls(z, slope, None, added)
        member = (jnp.arange(len(z)) < curvature.held)[:, None]
        slope = jnp.where(member, gathered(layout.movable(gradient, x)), slope)
        lower, upper = gathered(bounds[0]), gathered(bounds[1])
        # A member on a bound cannot stand in for a copy of itself. A little added
        # curvature tells the two apart, so that the copy can enter.
        stopped = (((z == lower) | (z == upper)) & (z != 0)).any(axis=1)
        share = rounding.MARGIN * rounding.resolution(z.dtype)
        added += jnp.where(stopped, share * jnp.abs(diagonal), 0)
        return cls(z, slope, (lower, upper), added)


def _where_flat(diagonal: Array, gradient: Array, z: Array) -> Array:
    """A curvature of max |g| / max |z| for parameters in which the loss is linear."""
    flat = (diagonal == 0) & ((gradient != 0) | (z != 0)).any(axis=1)
    assumed = jnp.divide(*largest_magnitudes(gradient.ravel(), z.ravel()))
    assumed = jnp.where((assumed > 0) & (assumed < jnp.inf), assumed, 1)
    return jnp.where(flat, assumed, 0)
