"""Exact selection of the s largest magnitudes, without sorting.

Non-negative floats are ordered like their bit patterns, so the cut can be found bit by
bit, by counting. Unlike `lax.top_k`, this takes a traced s, is fast in every dtype, and
needs only scalar sums when the vector is sharded.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_BLOCK = 64


def _count(mask: Array) -> Array:
    if mask.size >= 2**24:
        return jnp.sum(mask, dtype=jnp.int32)
    # Exact below 2²⁴, and XLA's CPU backend sums floats faster than integers.
    return jnp.sum(mask.astype(jnp.float32)).astype(jnp.int32)


@jax.jit
def largest(magnitudes: Array, s: ArrayLike) -> Array:
    """Mask the s largest entries of a non-negative vector, leaving out zeros.

    Among equals the lowest index wins. NaN counts as largest, so it is never hidden.
    """
    width = 8 * magnitudes.dtype.itemsize
    integer = jnp.dtype(f"int{width}")
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(magnitudes)), integer)
    rank_width = bits.size.bit_length()

    # The cut is one long number: a magnitude's bits, then a rank that breaks ties.
    def reaches(cut: Array) -> Array:
        rank = bits.size - 1 - lax.iota(integer, bits.size)
        return bits > cut[0] - (rank >= cut[1]).astype(integer)

    def try_bit(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, reached, place = search
        places = place - jnp.array([rank_width, 0], integer)
        inside = (places >= 0) & (places < jnp.array([width, rank_width], integer))
        trial = cut | jnp.where(inside, 1 << places, 0)
        count = _count(reaches(trial) & (bits > 0))
        enough = count >= s
        return (
            jnp.where(enough, trial, cut),
            jnp.where(enough, count, reached),
            place - 1,
        )

    top = jnp.asarray(width - 2 + rank_width, integer)
    cut, _, _ = lax.while_loop(
        lambda search: (search[1] > s) & (search[2] >= 0),
        try_bit,
        (jnp.zeros(2, integer), _count(bits > 0), top),
    )
    return reaches(cut) & (bits > 0) & (jnp.asarray(s) > 0)


def enumerate_true(mask: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Count a mask's true entries, and give a map from rank to position among them.

    Ranks past the count map to `mask.size`. Counting by blocks spares a cumulative sum
    over the whole mask, which costs several passes over it.
    """
    blocks = jnp.pad(mask, (0, -mask.size % _BLOCK)).reshape(-1, _BLOCK)
    counts = jnp.sum(blocks, axis=1, dtype=jnp.int32)
    ends = jnp.cumsum(counts)

    def position(ranks: Array) -> Array:
        block = jnp.sum(ends <= ranks[:, None], axis=1, dtype=jnp.int32)
        within = ranks - (ends - counts)[block]
        seen = jnp.cumsum(blocks[block], axis=1, dtype=jnp.int32)
        offset = jnp.sum(seen <= within[:, None], axis=1, dtype=jnp.int32)
        return jnp.where(ranks < ends[-1], block * _BLOCK + offset, mask.size)

    return ends[-1], position


def first_true(mask: Array, length: int) -> Array:
    """The first `length` positions at which `mask` holds, padded with `mask.size`."""
    _, position = enumerate_true(mask)
    return position(jnp.arange(length, dtype=jnp.int32))
