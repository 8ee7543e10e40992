"""The target loss that the solver sets itself when f̂ is not given.

It aims `depth` below the best loss so far. Only differences of losses enter, and the
first depth comes from the gradient, so the loss's scale, offset and sign do not matter.
"""

import jax.numpy as jnp
from jax import Array

from jsp import _numerics

_FIRST_MOVE = 1e-2  # Of max(‖θ‖, 1): too short a move costs a few steps, no more.
_DEEPEN = 1.5
_RETREAT = 0.8
DEPTH_PER_GAIN = 5.0  # With refit: the default step then expects the last gain again.


def first_depth(x: Array, grad: Array) -> Array:
    return _FIRST_MOVE * _numerics.norm(grad) * jnp.maximum(_numerics.norm(x), 1)


def next_depth(depth: Array, value: Array, best: Array) -> Array:
    """Aim further after a step that did no harm, and less far after one that did."""
    return depth * jnp.where(value <= best, _DEEPEN, _RETREAT).astype(depth.dtype)
