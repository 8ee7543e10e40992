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


def _bisect(
    count_from: Callable[[Array], Array], s: Array, total: Array, top_bit: Array
) -> tuple[Array, Array]:
    """Find a cut that s entries reach, or else the highest one that more than s do.

    `count_from(cut)` counts the entries that reach `cut`, and is `total` at 0.
    """

    def try_bit(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, reached, bit = search
        trial = count_from(cut | bit)
        keep = trial >= s
        return (
            jnp.where(keep, cut | bit, cut),
            jnp.where(keep, trial, reached),
            bit >> 1,
        )

    cut, reached, _ = lax.while_loop(
        lambda search: (search[1] > s) & (search[2] > 0),
        try_bit,
        (jnp.zeros_like(top_bit), total, top_bit),
    )
    return cut, reached


def _count(mask: Array) -> Array:
    """The number of true entries."""
    if mask.size >= 2**24:
        return jnp.sum(mask, dtype=jnp.int32)
    # Exact below 2²⁴, and XLA's CPU backend vectorises float sums best.
    return jnp.sum(mask.astype(jnp.float32)).astype(jnp.int32)


@jax.jit
def largest(magnitudes: Array, s: ArrayLike) -> Array:
    """Mask the s largest entries of a non-negative vector, leaving out zeros.

    Among equals the lowest index wins. NaN counts as largest, so it is never hidden.
    """
    width = 8 * magnitudes.dtype.itemsize
    integer = jnp.dtype(f"int{width}")
    bits = lax.bitcast_convert_type(jnp.abs(lax.stop_gradient(magnitudes)), integer)
    nonzero = _count(bits > 0)
    keep = jnp.clip(jnp.asarray(s, jnp.int32), 0, nonzero)
    top_bit = jnp.asarray(1 << (width - 2), integer)
    cut, reached = _bisect(lambda cut: _count(bits >= cut), keep, nonzero, top_bit)

    # Where the cut splits equal entries, the same search finds the last one to keep.
    seniority = jnp.arange(bits.size - 1, -1, -1, dtype=jnp.int32)

    def kept_from(rank: Array) -> Array:
        return (bits > cut) | ((bits == cut) & (seniority >= rank) & (bits > 0))

    top_rank = jnp.asarray(1 << (bits.size.bit_length() - 1), jnp.int32)
    rank, _ = _bisect(lambda rank: _count(kept_from(rank)), keep, reached, top_rank)
    return kept_from(rank) & (keep > 0)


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
