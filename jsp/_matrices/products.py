"""Products with a row-major array, read where it lies.

`down` sums over the array's rows and `across` along them. Between them they give Xθ and
Xᵀr in either layout of X. The forms for a CPU are those that XLA runs fastest.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._utils import lanes
from jsp._utils.numerics import matmul

SMALL = 2**16  # Up to this many entries, no form is faster than the plainest.
_CACHED = 2**22  # Up to this many entries, a plain product with one vector is best.
_LONG_ROW = 2**14  # The plain product is also best for rows of this many or more.
_BLOCK = 2**18  # Entries that stay in a CPU's cache, and that XLA still splits in two.
_BLOCKS = 8  # The fewest blocks, so that each takes little memory beside the array.
_FOLDED = 8  # Blocks that one fused kernel adds up.
_TRANSPOSED = 256  # Rows from which columns are gathered at a time.
_VECTOR = 16  # XLA's CPU products are up to twice as fast in multiples of this.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """The entries of `array` less `shift`, squared or not, and never all stored."""

    array: Array
    shift: Array | None = None  # One row or one column.
    squared: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def plain(self) -> bool:
        return self.shift is None and not self.squared

    @property
    def sliceable(self) -> bool:
        """Whether the array is large and unsharded: XLA gathers shards to slice."""
        sharded = bool(jax.typeof(self.array).sharding.mesh.auto_axes)
        return self.array.size > SMALL and not sharded

    def whole(self) -> Array:
        entries = self.array if self.shift is None else self.array - self.shift
        return entries * entries if self.squared else entries

    def rows(self, start: Array, count: int) -> Array:
        shift = self.shift
        if shift is not None and len(shift) > 1:
            shift = part(shift, start, count)
        return Table(part(self.array, start, count), shift, self.squared).whole()

    def gathered(self, indices: Array) -> Array:
        """The rows at `indices`, which are clipped. Any shift must be a column."""
        shift = None if self.shift is None else self.shift.at[indices].get(mode="clip")
        rows = self.array.at[indices].get(mode="clip")
        return Table(rows, shift, self.squared).whole()


def part(array: Array, start: Array, count: int, axis: int = 0) -> Array:
    """A slice, moved back if it would pass the end."""
    return lax.dynamic_slice_in_dim(
        array, start, count, axis, allow_negative_indices=False
    )


def summed(count: Any, term: Callable[[Array], Array], zero: Array) -> Array:
    """The sum of `term(i)` for i below `count`.

    Each term is added one turn late. Fused with a sum in place, its kernel would see
    its input and output overlap, and fall back on scalar code.
    """

    def add(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        return sums[0] + sums[1], term(i)

    return jnp.add(*lax.fori_loop(np.int32(0), count, add, (zero, zero)))


def _down_apart(table: Table, weights: Array) -> Array:
    """`down`, in `vmap` lanes that each have a table of their own.

    On a GPU, XLA turns a product with one row into a sum, and keeps transposed copies
    of all the tables for it. A further row of zeros keeps it a product.
    """

    def padded(table: Table, weights: Array) -> Array:
        return _down(table, jnp.pad(weights, ((0, 1), (0, 0))))[:-1]

    elsewhere = padded if len(weights) == 1 else _down
    return lax.platform_dependent(table, weights, cpu=_down_on_cpu, default=elsewhere)


@functools.partial(lanes.share_matrix, apart=_down_apart)
def down(table: Table, weights: Array) -> Array:
    """`weights @ table`."""
    return lax.platform_dependent(table, weights, cpu=_down_on_cpu, default=_down)


@lanes.share_matrix
def across(table: Table, vectors: Array) -> Array:
    """`vectors @ table.T`."""
    return lax.platform_dependent(table, vectors, cpu=_across_on_cpu, default=_across)


def columns(table: Table, indices: Array) -> Array:
    """A plain table's columns at `indices`, as rows; zeros for one out of range."""

    def gather(table: Table, indices: Array) -> Array:
        return table.array.at[:, indices].get(mode="fill", fill_value=0).T

    def by_blocks(table: Table, indices: Array) -> Array:
        """A block is transposed while it is in the cache, which halves the time."""
        return _across_by_blocks(table, indices, _TRANSPOSED, gather)

    if not table.sliceable or len(table.array) * len(indices) <= _BLOCK:
        return gather(table, indices)
    return lax.platform_dependent(table, indices, cpu=by_blocks, default=gather)


def _down(table: Table, weights: Array) -> Array:
    if table.plain or not table.sliceable:
        return matmul(weights, table.whole())
    return _down_by_blocks(table, weights, len(table.array))


def _across(table: Table, vectors: Array) -> Array:
    if table.plain or not table.sliceable:
        return matmul(vectors, table.whole().T)
    return _across_by_blocks(table, vectors, len(table.array), _across)


def _down_on_cpu(table: Table, weights: Array) -> Array:
    fast = table.array.size <= _CACHED or table.array.shape[1] >= _LONG_ROW
    if len(weights) == 1 and table.sliceable and not (table.plain and fast):
        return _down_folded(table, weights)
    if table.plain or not table.sliceable:
        return matmul(weights, table.whole())
    return _down_by_blocks(table, weights, _height(table, len(weights)))


def _across_on_cpu(table: Table, vectors: Array) -> Array:
    if not table.plain and table.sliceable:
        height = _height(table, len(vectors))
        return _across_by_blocks(table, vectors, height, _across_on_cpu)
    if len(vectors) == 1:
        return matmul(table.whole(), vectors[0])[None]
    spare = -len(vectors) % _VECTOR if len(vectors) > _VECTOR else 0
    padded = jnp.pad(vectors, ((0, spare), (0, 0)))
    # The barriers keep XLA from folding the transposes into a slower product.
    product = matmul(table.whole(), lax.optimization_barrier(padded.T))
    return lax.optimization_barrier(product).T[: len(vectors)]


def _height(table: Table, vectors: int) -> int:
    """Rows in a block: enough that reading them outweighs reading the vectors."""
    return max(-(-_BLOCK // table.array.shape[1]), 4 * vectors - 3)


def _down_folded(table: Table, weights: Array) -> Array:
    """`down` for one vector, as a sum of blocks: a third faster than XLA's product."""
    length, width = table.array.shape
    turns = -(-length // (_FOLDED * _height(table, 1)))
    height = -(-length // (_FOLDED * turns))

    def fold(turn: Array) -> Array:
        starts = ((turn * _FOLDED + block) * height for block in range(_FOLDED))
        folded = sum(
            _unused(weights, start, height).T * table.rows(start, height)
            for start in starts
        )
        return matmul(jnp.ones((1, height), weights.dtype), folded)

    return summed(np.int32(turns), fold, jnp.zeros((1, width), weights.dtype))


def _down_by_blocks(table: Table, weights: Array, height: int) -> Array:
    length, width = table.array.shape
    height = min(height, -(-length // _BLOCKS))

    def add_block(block: Array, total: Array) -> Array:
        own = _unused(weights, block * height, height)
        return total + matmul(own, table.rows(block * height, height))

    return _repeat(-(-length // height), add_block, (len(weights), width), weights)


def _across_by_blocks(table: Table, vectors: Array, height: int, product: Any) -> Array:
    length = len(table.array)
    height = min(height, -(-length // _BLOCKS))

    def put_block(block: Array, result: Array) -> Array:
        own = product(Table(table.rows(block * height, height)), vectors)
        return lax.dynamic_update_slice_in_dim(result, own, block * height, 1)

    return _repeat(-(-length // height), put_block, (len(vectors), length), table.array)


def _unused(weights: Array, start: Array, count: int) -> Array:
    """A block's weights. Where it was moved back, the rows used already get none."""
    repeated = start + count - weights.shape[1]
    own = part(weights, start, count, axis=1)
    return jnp.where(jnp.arange(count, dtype=jnp.int32)[None] >= repeated, own, 0)


def _repeat(turns: int, body: Any, shape: tuple[int, int], like: Array) -> Array:
    return lax.fori_loop(
        np.int32(0), np.int32(turns), body, jnp.zeros(shape, like.dtype)
    )
