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
_LONG = 2**17  # From this length, a guess at the cut saves most of the passes.
_TOP_BLOCKS = 512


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
    s, magnitudes = jnp.asarray(s), jnp.abs(lax.stop_gradient(magnitudes))
    cut = lax.platform_dependent(magnitudes, s, cpu=_quick_cut, default=_steady_cut)
    return _reaches(_bits(magnitudes), cut) & (s > 0)


def _quick_cut(magnitudes: Array, s: Array) -> Array:
    guess = _guess(magnitudes, s) if magnitudes.size >= _LONG else None
    return _find_cut(_bits(magnitudes), s, guess)


def _steady_cut(magnitudes: Array, s: Array) -> Array:
    """Tries every bit: on a GPU, a loop that may end early waits for the host."""
    bits = _bits(magnitudes)
    top = _top_place(bits)

    def try_bit(done: Array, cut: Array) -> Array:
        trial = _with_bit(bits, cut, top - done)
        return jnp.where(_count(_reaches(bits, trial)) >= s, trial, cut)

    return lax.fori_loop(0, top + 1, try_bit, jnp.zeros(2, bits.dtype))


def _bits(magnitudes: Array) -> Array:
    integer = jnp.dtype(f"int{8 * magnitudes.dtype.itemsize}")
    return lax.bitcast_convert_type(magnitudes, integer)


def _reaches(bits: Array, cut: Array) -> Array:
    """A cut is one long number: a magnitude's bits, then a rank that breaks ties."""
    rank = bits.size - 1 - lax.iota(bits.dtype, bits.size)
    return (bits > cut[0] - (rank >= cut[1]).astype(bits.dtype)) & (bits > 0)


def _top_place(bits: Array) -> int:
    return 8 * bits.dtype.itemsize - 2 + bits.size.bit_length()


def _with_bit(bits: Array, cut: Array, place: Array) -> Array:
    width, rank_width = 8 * bits.dtype.itemsize, bits.size.bit_length()
    places = jnp.asarray(place, bits.dtype) - jnp.array([rank_width, 0], bits.dtype)
    inside = (places >= 0) & (places < jnp.array([width, rank_width], bits.dtype))
    return cut | jnp.where(inside, 1 << places, 0)


def _find_cut(bits: Array, s: Array, guess: Array | None = None) -> Array:
    """A cut that exactly s entries reach, or all non-zeros if there are fewer."""

    def try_bit(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, reached, place = search
        trial = _with_bit(bits, cut, place)
        count = _count(_reaches(bits, trial))
        enough = count >= s
        return (
            jnp.where(enough, trial, cut),
            jnp.where(enough, count, reached),
            place - 1,
        )

    cut = jnp.zeros(2, bits.dtype)
    if guess is None:
        reached = _count(bits > 0)
    else:
        right = _count(_reaches(bits, guess)) == s
        cut = jnp.where(right, guess, cut)
        reached = jnp.where(right, s, bits.size + 1).astype(jnp.int32)
    top = jnp.asarray(_top_place(bits), bits.dtype)
    return lax.while_loop(
        lambda search: (search[1] > s) & (search[2] >= 0), try_bit, (cut, reached, top)
    )[0]


def _guess(magnitudes: Array, s: Array) -> Array:
    """The cut within the blocks whose maxima are largest: right for a small s."""
    blocks = jnp.pad(magnitudes, (0, -magnitudes.size % _BLOCK)).reshape(-1, _BLOCK)
    peaks = _bits(blocks.max(axis=1))
    top = _reaches(peaks, _find_cut(peaks, jnp.minimum(s, _TOP_BLOCKS)))
    chosen = blocks.at[first_true(top, _TOP_BLOCKS)].get(mode="fill", fill_value=0)
    bits = _bits(chosen.ravel())
    least = jnp.where(_reaches(bits, _find_cut(bits, s)), bits, bits.max()).min()
    return jnp.stack([least, jnp.zeros_like(least)])


def enumerate_true(mask: Array) -> tuple[Array, Callable[[Array], Array]]:
    """Count a mask's true entries, and give a map from rank to position among them.

    Ranks past the count map to `mask.size`. Counting by blocks spares a cumulative sum
    over the whole mask, which costs several passes over it.
    """
    blocks = jnp.pad(mask, (0, -mask.size % _BLOCK)).reshape(-1, _BLOCK)
    counts = jnp.sum(blocks, axis=1, dtype=jnp.int32)
    ends = jnp.cumsum(counts)

    def position(ranks: Array) -> Array:
        method = "compare_all" if ends.size <= 1024 else "scan"
        block = jnp.searchsorted(ends, ranks, side="right", method=method)
        within = ranks - (ends - counts)[block]
        seen = jnp.cumsum(blocks[block], axis=1, dtype=jnp.int32)
        offset = jnp.sum(seen <= within[:, None], axis=1, dtype=jnp.int32)
        return jnp.where(ranks < ends[-1], block * _BLOCK + offset, mask.size)

    return ends[-1], position


def first_true(mask: Array, length: int) -> Array:
    """The first `length` positions at which `mask` holds, padded with `mask.size`."""
    _, position = enumerate_true(mask)
    return position(jnp.arange(length, dtype=jnp.int32))
