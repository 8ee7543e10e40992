"""Hessian products of a user's function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def hessian_product(gradient: Callable[..., Any], *at: Array) -> Callable[..., Any]:
    """The function v ↦ Hv, where H is the Jacobian of `gradient` at `at`."""
    try:
        return jax.linearize(gradient, *at)[1]
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            "refit=True needs the loss's second derivatives, and JAX cannot "
            "differentiate its gradient. Give the gradient a derivative rule of its "
            "own, or solve without refit"
        ) from error


def in_batches(function: Callable[[Array], Array], items: Array, most: int) -> Array:
    """`vmap` over at most `most` items at a time.

    `lax.map` would compile `function` a second time for the items left over.
    """
    batches = -(-len(items) // max(most, 1))
    if batches <= 1:
        return jax.vmap(function)(items)
    size = -(-len(items) // batches)
    padded = jnp.concatenate([items, items[: batches * size - len(items)]])
    results = lax.map(
        jax.vmap(function), padded.reshape(batches, size, *items.shape[1:])
    )
    return results.reshape(-1, *results.shape[2:])[: len(items)]
