"""A sparse design matrix, stored by columns and never densified whole."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._matrices.products import part
from jsp._polyak import selection
from jsp._utils import lanes
from jsp._utils.trees import take

_COLUMN_CHUNK = 128
_ENTRY_CHUNK = 2048
_TERMS = 2**20  # Products of an entry with a row that are held at a time.
_ENTRY_COST = 16  # A stored entry is gathered and scattered, which takes this long.
LARGEST = np.iinfo(np.int32).max - _ENTRY_CHUNK


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """Entry e is `data[e]` at (`sample[e]`, `feature[e]`), sorted by feature."""

    data: Array
    sample: Array
    feature: Array
    starts: Array  # Where each feature's entries begin, and the last one's end.
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    cheap_rows = False

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def stored(self) -> int:
        return self.data.size

    @property
    def pass_cost(self) -> int:
        return _ENTRY_COST * self.stored

    def times(self, coef: Array) -> Array:
        terms = self.data[:, None] * coef.T[self.feature]
        return jax.ops.segment_sum(terms, self.sample, self.shape[0]).T

    def times_sparse(self, coef: Array) -> Array:
        return _times_sparse(self, coef)

    def correlate(self, rows: Array) -> Array:
        return _correlate(self, rows)

    def correlate_squares(self, rows: Array) -> Array:
        return _correlate(dataclasses.replace(self, data=self.data**2), rows)

    def columns(self, indices: Array) -> Array:
        def add(block: Array, slot: Array, sample: Array, data: Array) -> Array:
            return block.at[slot, sample].add(data)

        zero = jnp.zeros((indices.size, self.shape[0]), self.data.dtype)
        return self.fold_columns(indices, add, zero)

    def fold_columns(
        self, indices: Array, add: Callable[..., Array], total: Array
    ) -> Array:
        """Fold `add(total, slot, sample, data)` over these columns' entries, in chunks.

        `slot` is the entry's column as a position in `indices`.
        """
        first = self.starts[indices]
        lengths = self.starts[indices + 1] - first
        ends = jnp.cumsum(lengths)

        def add_chunk(chunk: Array, total: Array) -> Array:
            rank = chunk * _ENTRY_CHUNK + jnp.arange(_ENTRY_CHUNK, dtype=jnp.int32)
            slot = jnp.searchsorted(ends, rank, side="right", method="scan_unrolled")
            entry = rank + (first + lengths - ends)[slot]
            data = jnp.where(rank < ends[-1], self.data[entry], 0)
            return add(total, slot, self.sample[entry], data)

        chunks = -(-ends[-1] // _ENTRY_CHUNK)
        return lax.fori_loop(jnp.int32(0), chunks, add_chunk, total)


@lanes.share_matrix
def _times_sparse(matrix: Sparse, coef: Array) -> Array:
    # On an accelerator, a loop whose length depends on data waits for the host.
    return lax.platform_dependent(matrix, coef, cpu=_times_used, default=Sparse.times)


def _times_used(matrix: Sparse, coef: Array) -> Array:
    count, position = selection.enumerate_true(jnp.any(coef != 0, axis=0))

    def add_columns(chunk: Array, total: Array) -> Array:
        ranks = chunk * _COLUMN_CHUNK + jnp.arange(_COLUMN_CHUNK, dtype=jnp.int32)
        indices = position(ranks)
        values = take(coef.T, indices)

        def add(total: Array, slot: Array, sample: Array, data: Array) -> Array:
            return total.at[sample].add(data[:, None] * values[slot])

        return matrix.fold_columns(indices, add, total)

    zero = jnp.zeros((matrix.shape[0], coef.shape[0]), coef.dtype)
    chunks = -(-count // _COLUMN_CHUNK)
    return lax.fori_loop(jnp.int32(0), chunks, add_columns, zero).T


@lanes.share_matrix
def _correlate(matrix: Sparse, rows: Array) -> Array:
    """The entries go in chunks, so that their terms for all rows take little memory."""
    if len(rows) == 1:  # Scalar terms are quicker than vectors of one.
        terms = matrix.data * rows[0].at[matrix.sample].get(mode="promise_in_bounds")
        totals = jax.ops.segment_sum(
            terms, matrix.feature, matrix.shape[1], indices_are_sorted=True
        )
        return totals[None]
    by_sample, stored = rows.T, matrix.stored
    width = min(max(_TERMS // max(len(rows), 1), 1), stored)

    def add_chunk(chunk: Array, total: Array) -> Array:
        data, sample, feature = (
            part(each, chunk * width, width)
            for each in (matrix.data, matrix.sample, matrix.feature)
        )
        # The last chunk is moved back, onto entries that were added already.
        is_new = jnp.arange(width, dtype=jnp.int32) >= width - (stored - chunk * width)
        terms = data[:, None] * by_sample.at[sample].get(mode="promise_in_bounds")
        terms = jnp.where(is_new[:, None], terms, 0)
        return total.at[feature].add(terms, indices_are_sorted=True, mode="drop")

    zero = jnp.zeros((matrix.shape[1], len(rows)), rows.dtype)
    return lax.fori_loop(np.int32(0), np.int32(-(-stored // width)), add_chunk, zero).T
