"""Where a training step heads: along the gradient, or along a preconditioned one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jsp._utils import checks, lanes, numerics
from jsp._utils.trees import PyTree


def checked_scaling(precondition: Any) -> optax.GradientTransformationExtraArgs | None:
    if precondition is None:
        return None
    if not (hasattr(precondition, "init") and hasattr(precondition, "update")):
        raise TypeError(
            "precondition must be an optax transformation, such as "
            f"optax.scale_by_adam(), got {precondition!r}"
        )
    return optax.with_extra_args_support(precondition)


def gain(known: Array, scale: Callable[[PyTree], PyTree], grads: PyTree) -> Array:
    """The factor, such as minus a learning rate, by which `scale` multiplies.

    It is the mean response to gradients of 1, less that to −1, which cancels momentum
    and weight decay. It is asked for until it is not 0, as a warm-up starts at 0.
    """

    def response(size: float) -> Array:
        result = scale(jax.tree.map(lambda leaf: jnp.full_like(leaf, size), grads))
        leaves = jax.tree.leaves(result)
        return jnp.stack([leaf.real.sum(dtype=known.dtype) for leaf in leaves]).sum()

    def measured() -> Array:
        entries = sum(leaf.size for leaf in jax.tree.leaves(grads))
        return (response(1) - response(-1)) / (2.0 * entries)

    if checks.is_traced(known):
        return lanes.when(known == 0, measured, known)
    return known if known else measured()


def preconditioned(x: Array, grad: Array, scaled: Array, gain: Array) -> Array:
    """`scaled` without its gain. Entries at zero follow the gradient instead.

    Adam's direction is near ±1 everywhere, and so says nothing of which should enter.
    The steepest entry gets the top speed, or intruders would outrun those that are in.
    """
    scaled = numerics.divide(scaled, gain)
    steepest, fastest = numerics.largest_magnitudes(grad, scaled)
    return jnp.where(x == 0, fastest * numerics.divide(grad, steepest), scaled)


def slope(x: Array, grad: Array, direction: Array, is_first: Array) -> Array:
    """The gradient on the support, in the direction's metric: its squares are |gᵢ dᵢ|.

    The gradient off the support never vanishes, so counting it would stall the steps.
    It counts only where the support has no slope, as at θ = 0. Where there has never
    been any slope, the direction stands in, so that weight decay still moves θ.
    """
    whole = jnp.sign(grad) * numerics.sqrt(abs(grad)) * numerics.sqrt(abs(direction))
    own = jnp.where(x == 0, 0, whole)
    return jnp.select([own.any(), whole.any() | ~is_first], [own, whole], direction)
