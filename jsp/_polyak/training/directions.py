"""Where a training step heads: along the gradient, or along a preconditioned one."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsp._utils import numerics
from jsp.structures._layout import Layout

# Where momentum opposes the gradient, the slope can vanish and Polyak's step explode.
# So the target lies no further than this many times max(‖θ‖, 1) away. The default rule
# damps a step by the same factor, which keeps it within about the length of θ.
_MAX_PRECONDITIONED_DISTANCE = 5.0


class Heading(NamedTuple):
    """The direction of one step, and how the loss changes along it.

    Attributes:
        direction: The vector d in θ ← θ − γ d.
        slope: The gradient in the direction's metric, which the step rule sees.
        rate: How much the loss falls for each unit of distance moved.
        grad: The gradient.
        max_distance: The target is no lower than the loss would fall, at `rate`, over
            this many times max(‖θ‖, 1).
    """

    direction: Array
    slope: Array
    rate: Array
    grad: Array
    max_distance: float


def gradient(layout: Layout, x: Array, grad: Array) -> Heading:
    slope = layout.movable(grad, x)
    return Heading(grad, slope, numerics.norm(slope), grad, math.inf)


def preconditioned(
    layout: Layout, x: Array, grad: Array, scaled: Array, noisy: Array
) -> Heading:
    """For `scaled` = D⁻¹ grad, the slope is D^(−1/2) grad, with squares gᵢ dᵢ.

    Adam gives every entry a direction near ±1, which says nothing of which should
    enter. So entries at zero follow the gradient, stretched to the same norm.

    Entries where momentum points uphill get a slope of zero. They move only if the
    losses are `noisy`, since momentum is then a better guide than one batch's gradient.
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
    return Heading(direction, slope, rate, grad, _MAX_PRECONDITIONED_DISTANCE)


def orientation(known: Array, grad: Array, scaled: Array) -> Array:
    """1 for a preconditioner that keeps the gradient's sign, −1 for one that flips it.

    It is read off the first direction that is not zero: later, momentum may oppose
    the gradient for a while.
    """
    return jnp.where(known == 0, jnp.sign(jnp.sum(jnp.sign(grad) * scaled)), known)
