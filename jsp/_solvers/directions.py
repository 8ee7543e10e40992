"""Where a training step heads: along the gradient, or along a preconditioned one."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._base import numerics
from jsp.structures._layout import Layout

# Against momentum the slope can vanish. Damped by 5, a step is then θ's length at most.
_LONGEST = 5.0


class Heading(NamedTuple):
    direction: Array  # θ moves against it.
    slope: Array  # The gradient in the direction's metric: what the step rule sees.
    rate: Array  # How fast the loss falls along it, per unit of length.
    grad: Array
    longest: float  # The target's greatest depth, in extents of θ, on any batch.


def gradient(layout: Layout, x: Array, grad: Array) -> Heading:
    slope = layout.movable(grad, x)
    return Heading(grad, slope, numerics.norm(slope), grad, math.inf)


def preconditioned(
    layout: Layout, x: Array, grad: Array, scaled: Array, noisy: Array
) -> Heading:
    """For `scaled` = D⁻¹ grad, the slope is D^(−1/2) grad, with squares gᵢ dᵢ.

    Adam gives every entry a direction near ±1, which says nothing of which should
    enter. So entries at zero follow the gradient, stretched to the same norm.

    Entries where momentum points uphill promise no gain, and count for none. They move
    only if the losses are `noisy`: momentum then knows better than one batch.
    """
    unit = numerics.divide(grad, numerics.norm(grad))
    direction = jnp.where(x == 0, numerics.norm(scaled) * unit, scaled)
    free = layout.movable(grad, x)
    uphill = jnp.sign(free) == -jnp.sign(direction)
    direction = jnp.where(uphill & ~noisy, 0, direction)
    slope = jnp.sign(free) * jnp.sqrt(jnp.abs(free)) * jnp.sqrt(jnp.abs(direction))
    slope = jnp.where(uphill, 0, slope)
    steepness, length = map(numerics.norm, (slope, layout.movable(direction, x)))
    rate = steepness * numerics.divide(steepness, length)
    return Heading(direction, slope, rate, grad, _LONGEST)


def orientation(known: Array, grad: Array, scaled: Array) -> Array:
    """1 for a preconditioner that keeps the gradient's sign, −1 for one that flips it.

    It is read off the first direction that is not zero: later, momentum may oppose
    the gradient for a while.
    """
    return jnp.where(known == 0, jnp.sign(jnp.sum(jnp.sign(grad) * scaled)), known)
