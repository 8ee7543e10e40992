"""Random numbers from a hash, which compiles far sooner than `jax.random`."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

_GOLDEN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio, which scatters integers.


def uniform(seed: ArrayLike, stream: ArrayLike, count: int) -> Array:
    """`count` float32 numbers in (0, 1], which depend only on the two integers."""
    seed, stream = (jnp.asarray(each).astype(np.uint32) for each in (seed, stream))
    key = _mixed(_mixed(seed) + stream)
    bits = _mixed(key + _GOLDEN * jnp.arange(count, dtype=np.uint32))
    return ((bits >> 8) + 1).astype(np.float32) / 2**24


def _mixed(bits: Array) -> Array:
    """The finaliser of MurmurHash3, in which every bit affects every other."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)
