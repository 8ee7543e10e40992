"""The target loss that the solver sets itself when f̂ is not given.

It aims `depth` below the best loss so far. Only differences of losses and the gradient
enter, so the loss's scale, offset and sign do not matter.
"""

import jax.numpy as jnp
from jax import Array

from jsp import _numerics

_FIRST = 1e-2  # Of `_reach`. Too shallow a start costs a few steps, no more.
_DEEPEST = 5.0  # Of `_reach`. It keeps θ finite when the loss has no minimum.
_DEEPEN = 1.5
_RETREAT = 0.8


def first_depth(x: Array, grad: Array) -> Array:
    return _FIRST * _reach(x, grad)


def next_depth(
    depth: Array, x: Array, grad: Array, loss: Array, last: Array, best: Array
) -> Array:
    """Aim further after a new best, and less far after a step that raised the loss."""
    reach = _reach(x, grad)
    depth = jnp.select(
        [loss <= best, loss > last], [_DEEPEN * depth, _RETREAT * depth], depth
    )
    return jnp.where(depth > 0, jnp.minimum(depth, _DEEPEST * reach), _FIRST * reach)


def _reach(x: Array, grad: Array) -> Array:
    """The most that a convex loss can fall within a distance of max(‖θ‖, 1)."""
    return _numerics.norm(grad) * jnp.maximum(_numerics.norm(x), 1)
