"""Exact selection of the s largest magnitudes, without sorting.

Non-negative floats are ordered like their bit patterns, so the cut can be found by
counting. Unlike `lax.top_k`, this takes a traced s, is fast in every dtype, and needs
only small sums when the vector is sharded.

A cut is a pair (level, end). It keeps the entries above the level, and those exactly on
it whose index is below `end`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jsp._utils import lanes, varying
from jsp._utils.numerics import reduce_together

# On an accelerator, a vector this short is ranked by comparing all pairs in one kernel.
_FEW_ENTRIES = 256
_DIGIT_BITS = 4  # Counting against 15 levels costs little more than reading.
_LONG = 2**20  # A longer vector would leave the cache between two of those levels.

_WORD = 32  # Entries of a mask that are packed into one integer.
_ALL_PAIRS = 2**17  # Up to this many pairs, one kernel for all of them is fastest.
_FEW_RANKS = 64  # For so few ranks, a binary search is not worth compiling.
_SHORT = 16  # Up to this length, comparing all pairs is less work than selecting.


@jax.jit
def largest(magnitudes: Array, s: ArrayLike) -> Array:
    """Mask the s largest entries of a non-negative vector, leaving out zeros.

    Among equals the lowest index wins. NaN counts as largest, so it is never hidden.
    """
    magnitudes = jnp.abs(lax.stop_gradient(magnitudes))
    if magnitudes.dtype.itemsize < 4:  # Too few bits to hold an index.
        magnitudes = magnitudes.astype(jnp.float32)
    integer = jnp.dtype(f"int{8 * magnitudes.dtype.itemsize}")
    bits = lax.bitcast_convert_type(magnitudes, integer)
    s = jnp.asarray(s).astype(jnp.int32)
    mask = lax.platform_dependent(bits, s, cpu=_on_cpu, default=_on_accelerator)
    return mask & (bits > 0) & (s > 0)


# XLA would compute the magnitudes anew in each kernel that reads them, and may round
# them differently there, so that an entry on the cut falls below it. Both forms below
# make it store them once.


def _on_cpu(bits: Array, s: Array) -> Array:
    """Bisect in a branch: on a CPU, XLA drops barriers but stores branch operands."""
    nothing = varying.along(varying.axes_of((bits, s)), jnp.zeros(bits.shape, bool))
    return lax.cond(
        lanes.highest(s > 0), lambda: _by_bisection(bits, s), lambda: nothing
    )


def _on_accelerator(bits: Array, s: Array) -> Array:
    return _by_counting(lax.optimization_barrier(bits), s)


def _kept(bits: Array, level: Array, end: Array) -> Array:
    index = lax.broadcasted_iota(bits.dtype, bits.shape, bits.ndim - 1)
    return bits > level - (index < end).astype(bits.dtype)


def _by_bisection(bits: Array, s: Array) -> Array:
    """Bisect the level, then `end` if ties remain, until exactly s entries are kept.

    The bounds move to values that occur, so about log₂ d passes suffice.
    """
    top, s = np.iinfo(bits.dtype).max, s.astype(bits.dtype)

    # The cut (low, end) keeps s or more. No level above `high` would, nor (low, short).
    def narrow(bounds: Array) -> Array:
        low, high, short, end = bounds
        tied = low == high
        level = high - ((high - low) >> 1)
        trial = jnp.where(tied, end - ((end - short) >> 1), end)
        kept = _kept(bits, level, trial)
        count, least_kept, most_dropped = reduce_together(
            (kept.astype(bits.dtype), lax.add, 0),
            (lax.select(kept, bits, jnp.full_like(bits, top)), lax.min, top),
            (lax.select(kept, jnp.zeros_like(bits), bits), lax.max, 0),
        )
        raised = jnp.stack([least_kept, jnp.where(count == s, 0, high), short, trial])
        lowered = jnp.stack([low, most_dropped, jnp.where(tied, trial, short), end])
        return jnp.where(count >= s, raised, lowered)

    def undecided(bounds: Array) -> Array:
        low, high, short, end = bounds
        return (low <= high) & (end - short > jnp.where(low == high, 1, 0)) & (s > 0)

    # One small array, since each scalar of a loop's state costs a kernel to compile.
    start = jnp.array([1, top, 0, bits.size], bits.dtype)
    start = varying.along(varying.axes_of((bits, s)), start)
    low, _, _, end = lax.while_loop(undecided, narrow, start)
    return _kept(bits, low, end)


def _by_counting(bits: Array, s: Array) -> Array:
    """The mask from a fixed sequence of reductions, since a loop would stall a GPU."""
    if bits.size <= _FEW_ENTRIES:
        index = lax.iota(bits.dtype, bits.size)
        ahead = _kept(bits[None], bits[:, None], index[:, None])
        return jnp.sum(ahead, axis=1, dtype=jnp.int32) < s
    # Each row is counted apart, while it is in the cache. A power of two of them lets
    # devices share a vector evenly. The padding is zero, and so is never counted.
    count = 2 ** (bits.size.bit_length() // 2)
    rows = jnp.pad(bits, (0, -bits.size % count)).reshape(count, -1)
    level = _level_by_digits(rows if bits.size > _LONG else bits[None], s)
    return _kept(bits, level, _end_of_ties(rows, level, s).astype(bits.dtype))


def _level_by_digits(rows: Array, s: Array) -> Array:
    """The s-th largest entry. Each pass counts against 15 levels to find four bits."""
    level = jnp.zeros((), rows.dtype)
    for place in reversed(range(0, 8 * rows.dtype.itemsize, _DIGIT_BITS)):
        # The first digit has one bit fewer, which is the sign's.
        count = min(2**_DIGIT_BITS, (np.iinfo(rows.dtype).max >> place) + 1)
        trials = level + (np.arange(1, count, dtype=rows.dtype) << place)
        reached = rows[:, None] >= trials[None, :, None]
        counts = jnp.sum(reached, axis=2, dtype=jnp.int32)
        if len(rows) > 1:  # Merged with the next sum, this one would reread the rows.
            counts = lax.optimization_barrier(counts)
        enough = jnp.sum(counts, axis=0, dtype=jnp.int32) >= s
        level = jnp.max(jnp.where(enough, trials, level))
    return level


def _end_of_ties(rows: Array, level: Array, s: Array) -> Array:
    """The index below which entries on `level` make up s: its row, then its column."""
    tied = rows == level
    above, ties = (jnp.sum(m, axis=1, dtype=jnp.int32) for m in (rows > level, tied))
    wanted, ends = s - jnp.sum(above, dtype=jnp.int32), jnp.cumsum(ties)
    row = jnp.sum(ends <= wanted, dtype=jnp.int32)
    left = wanted - jnp.max(jnp.where(ends <= wanted, ends, 0))
    chosen = jnp.arange(len(rows), dtype=jnp.int32)[:, None] == row
    seen = jnp.cumsum(jnp.sum(tied & chosen, axis=0, dtype=jnp.int32))
    return row * rows.shape[1] + jnp.sum(seen <= left, dtype=jnp.int32)


def kept(magnitudes: Array, s: Array) -> Array:
    """`largest`, by direct comparisons where the vector is short.

    The comparisons fuse into one kernel, also over the many short budgets of a network.
    """
    if magnitudes.size > _SHORT:
        return largest(magnitudes, s)
    keys = jnp.where(jnp.isnan(magnitudes), jnp.inf, magnitudes)
    places = jnp.arange(keys.size)
    # No entry is compared with itself, since XLA may round its two copies differently.
    ahead = sum(
        jnp.where(i < places, keys[i] >= keys, (keys[i] > keys) & (i > places)).astype(
            jnp.int32
        )
        for i in range(keys.size)
    )
    return (ahead < s) & (keys > 0)


def enumerate_true(mask: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Count a mask's true entries, and give a map from ranks to their positions.

    Ranks past the count map to `mask.size`. Packing the mask into words spares a
    cumulative sum over all of it, which costs several passes.
    """
    flags = jnp.pad(mask, (0, -mask.size % _WORD)).reshape(-1, _WORD).astype(jnp.uint32)
    places = lax.broadcasted_iota(jnp.uint32, flags.shape, 1)
    words = jnp.sum(flags << places, axis=1, dtype=jnp.uint32)
    ends, total = _running_totals(_ones(words))

    def position(ranks: Array) -> Array:
        word, before = _locate(ends, ranks)
        offset = _place_of_one(words.at[word].get(mode="clip"), ranks - before)
        return jnp.where(ranks < total, word * _WORD + offset, mask.size)

    return total, position


def first_true(mask: Array, length: int) -> Array:
    """The first `length` positions at which `mask` holds, padded with `mask.size`."""
    _, position = enumerate_true(mask)
    return position(jnp.arange(length, dtype=jnp.int32))


def _ones(words: Array) -> Array:
    return lax.population_count(words).astype(jnp.int32)


def _running_totals(counts: Array) -> tuple[Array, Array]:
    if counts.size**2 > _ALL_PAIRS:
        ends = jnp.cumsum(counts)
        return ends, ends[-1]
    table = jnp.broadcast_to(counts, (counts.size, counts.size))
    ends, totals = reduce_together((jnp.tril(table), lax.add, 0), (table, lax.add, 0))
    return ends, totals[0]


def _locate(ends: Array, ranks: Array) -> tuple[Array, Array]:
    """For each rank, the number of rising `ends` ≤ it, and the largest such end."""
    if ranks.size > _FEW_RANKS and ends.size * ranks.size > _ALL_PAIRS:
        passed = jnp.searchsorted(ends, ranks, side="right").astype(jnp.int32)
        return passed, jnp.where(passed > 0, ends[passed - 1], 0)
    flags = (ends[None] <= ranks[:, None]).astype(jnp.int32)
    passed, last = reduce_together(
        (flags, lax.add, 0), (flags * ends[None], lax.max, 0)
    )
    return passed, last


def _place_of_one(words: Array, ranks: Array) -> Array:
    """Where each word has the 1 of that rank, counted from the lowest bit."""
    below = (np.uint32(2) << jnp.arange(_WORD, dtype=jnp.uint32)) - np.uint32(1)
    earlier = _ones(words[:, None] & below[None]) <= ranks[:, None]
    return jnp.sum(earlier, axis=1, dtype=jnp.int32)
