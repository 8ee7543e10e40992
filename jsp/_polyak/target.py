"""The target loss that the solver sets itself when f̂ is not given.

The target lies radius × ‖g‖ below the best loss so far, where the norm is that of
`Method.steepness`. A convex loss can fall no further within that distance. A depth that
did not shrink with g would throw θ far away whenever it came close to a minimum. Only
differences of losses and the gradient enter, so the loss's scale, offset and sign do
not matter.
"""

import jax.numpy as jnp
from jax import Array

from jsp._utils import numerics

# The first and the largest radius, as multiples of max(‖θ‖, 1). Too small a start costs
# only a few steps. The upper limit keeps θ finite when the loss has no minimum.
_FIRST, _WIDEST = 1e-2, 5.0
# The radius is multiplied by these after a new best, and after a rise. Their product
# must be below 1, or a bounce about the minimum would never die down.
_WIDEN, _NARROW = 1.5, 0.65
# The radius is multiplied by this after a step out of the loss's domain.
_RETREAT = 0.25


def first_depth(x: Array, grad: Array) -> Array:
    return _FIRST * scale(x) * numerics.norm(grad)


def next_radius(
    radius: Array, x: Array, loss: Array, last: Array, best: Array
) -> Array:
    """Aim further after a new best, and less far after a step that raised the loss."""
    extent = scale(x)
    radius = jnp.select(
        [loss <= best, loss > last], [_WIDEN * radius, _NARROW * radius], radius
    )
    return jnp.where(radius > 0, jnp.minimum(radius, _WIDEST * extent), _FIRST * extent)


def nearer(radius: Array, loss: Array, best: Array) -> tuple[Array, Array]:
    """A radius and a best loss that put the target nearer to `loss`."""
    return _RETREAT * radius, loss - _RETREAT * (loss - best)


def scale(x: Array) -> Array:
    """The length against which distances in θ are measured: max(‖θ‖, 1)."""
    return jnp.maximum(numerics.norm(x), 1)
