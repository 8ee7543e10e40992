"""A sparse design matrix, stored by columns and never densified whole."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.experimental import sparse

from jsp._base import checks, lanes
from jsp._base.trees import take
from jsp._core import selection

_COLUMN_CHUNK = 128
_ENTRY_CHUNK = 2048
_LARGEST = np.iinfo(np.int32).max - _ENTRY_CHUNK


def is_sparse(matrix: Any) -> bool:
    return scipy.sparse.issparse(matrix) or isinstance(matrix, sparse.JAXSparse)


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

    @classmethod
    def of(cls, matrix: Any, dtype: np.dtype) -> "Sparse":
        n, d = shape = int(matrix.shape[0]), int(matrix.shape[1])
        stored = matrix.nnz if scipy.sparse.issparse(matrix) else matrix.data.size
        if max(n, d, stored) > _LARGEST:
            raise ValueError(
                f"a sparse X can have at most {_LARGEST} rows, columns and non-zeros, "
                f"got shape {shape} with {stored} non-zeros"
            )
        if isinstance(matrix, sparse.JAXSparse):
            if any(map(checks.is_traced, jax.tree.leaves(matrix))):
                return cls._of_traced(*_triplets(matrix), shape, dtype)
            with jax.ensure_compile_time_eval():
                data, sample, feature = map(np.asarray, _triplets(matrix))
            matrix = scipy.sparse.coo_array(
                (data.astype(dtype), (sample, feature)), shape
            )
        if matrix.nnz == 0:  # Nothing can be gathered from an empty array.
            matrix = scipy.sparse.coo_array(([0.0], ([0], [0])), shape)
        csc = matrix.tocsc(copy=True).astype(dtype, copy=False)
        csc.sum_duplicates()
        feature = np.repeat(np.arange(d, dtype=np.int32), np.diff(csc.indptr))
        indices = [
            jnp.asarray(a, jnp.int32) for a in (csc.indices, feature, csc.indptr)
        ]
        return cls(jnp.asarray(csc.data), indices[0], indices[1], indices[2], shape)

    @classmethod
    def _of_traced(
        cls,
        data: Array,
        sample: Array,
        feature: Array,
        shape: tuple[int, int],
        dtype: np.dtype,
    ) -> "Sparse":
        feature, sample, data = lax.sort((feature, sample, data.astype(dtype)))
        starts = jnp.searchsorted(feature, jnp.arange(shape[1] + 1, dtype=jnp.int32))
        return cls(data, sample, feature, starts.astype(jnp.int32), shape)

    @property
    def stored(self) -> int:
        return self.data.size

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
    def one_row(row: Array) -> Array:
        terms = matrix.data * row.at[matrix.sample].get(mode="promise_in_bounds")
        return jax.ops.segment_sum(
            terms, matrix.feature, matrix.shape[1], indices_are_sorted=True
        )

    # One at a time, so that the scratch space stays the size of X's non-zeros.
    return lax.map(one_row, rows)


def _triplets(matrix: Any) -> tuple[Array, Array, Array]:
    """Values, rows and columns of a JAX sparse array; padding becomes zeros."""
    if isinstance(matrix, sparse.BCSR):
        matrix = matrix.to_bcoo()
    if not isinstance(matrix, sparse.BCOO) or matrix.n_batch or matrix.n_dense:
        raise TypeError(
            "a JAX sparse X must be a BCOO or BCSR without batch or dense dimensions, "
            f"got {matrix!r}"
        )
    indices = matrix.indices.astype(jnp.int32)
    inside = jnp.all(indices < jnp.array(matrix.shape, jnp.int32), axis=1)
    sample, feature = jnp.where(inside[:, None], indices, 0).T
    return jnp.where(inside, matrix.data, 0), sample, feature
