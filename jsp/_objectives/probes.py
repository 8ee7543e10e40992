"""The diagonal of a matrix that is known only through its products."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._objectives.dependence import Form

# An estimate is off by the norm of the rest of its row, over the root of this number.
_RANDOM_PROBES = 16


def diagonal(product: Callable[[Array], Array], like: Array, form: Form) -> Array:
    """Exact where `form` allows, and else Hutchinson's estimate."""
    if form.by_entry:
        return product(jnp.ones_like(like))
    if form.by_column:
        rows = jnp.eye(len(like), dtype=like.dtype)[:, :, None]
        probes = jnp.broadcast_to(rows, (len(like), *like.shape))
        return jnp.sum(probes * jax.vmap(product)(probes), axis=0)
    probes = signs(_RANDOM_PROBES, like)
    return jnp.maximum(jnp.mean(probes * jax.vmap(product)(probes), axis=0), 0)


def signs(count: int, like: Array) -> Array:
    """That many fixed arrays of ±1, shaped like `like`, which pass for random.

    They are one hash (MurmurHash3's finaliser) of their positions: a single kernel.
    """
    bits = lax.iota(np.uint32, count * like.size) + np.uint32(1)
    for shift, factor in (16, 0x85EBCA6B), (13, 0xC2B2AE35), (16, 0x9E3779B1):
        bits = (bits ^ (bits >> np.uint32(shift))) * np.uint32(factor)
    one = jnp.ones((), like.dtype)
    return jnp.where(bits >> np.uint32(31), one, -one).reshape(count, *like.shape)
