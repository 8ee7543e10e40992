"""A sparse matrix, stored by columns and never densified whole."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._matrices import centring
from jsp._matrices.products import part
from jsp._matrices.protocol import Matrix, Values
from jsp._polyak import selection
from jsp._utils import lanes, snapshots
from jsp._utils.trees import take

_COLUMN_CHUNK = 128
_ENTRY_CHUNK = 2048
_TERMS = 2**20  # Products of an entry with a row that are held at a time.
LARGEST = np.iinfo(np.int32).max - _ENTRY_CHUNK


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse(Matrix):
    """Entry e is `data[e]` at (`sample[e]`, `feature[e]`), sorted by feature."""

    data: Values
    sample: Values
    feature: Values  # May be None in NumPy: only the kernels for JAX read it.
    starts: Values  # Where each feature's entries begin, and the last one's end.
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    is_sparse = True

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        """A SciPy matrix with no duplicates as a `Sparse`, which may share arrays."""
        csc, (n, d) = matrix.tocsc(), matrix.shape
        return cls(csc.data, csc.indices, None, csc.indptr, (int(n), int(d)))

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def stored(self) -> int:
        return self.data.size

    @property
    def features(self) -> Any:
        """Xᵀ as a SciPy CSR array, on the same memory."""
        import scipy.sparse  # At the top, this would be a third of `import jsp`.

        end = self.starts[self.shape[1]]
        entries = self.data[:end], self.sample[:end], self.starts
        return scipy.sparse.csr_array(entries, self.shape[::-1])

    @property
    def _in_numpy(self) -> bool:
        return isinstance(self.data, np.ndarray)

    def times(self, coef: Values) -> Values:
        if self._in_numpy:
            return (self.features.T @ coef.T.astype(self.dtype)).T
        terms = self.data[:, None] * coef.T[self.feature]
        return jax.ops.segment_sum(terms, self.sample, self.shape[0]).T

    def times_sparse(self, coef: Values) -> Values:
        return self.times(coef) if self._in_numpy else _times_sparse(self, coef)

    def correlate(self, rows: Values) -> Values:
        if not self._in_numpy:
            return _correlate(self, rows)
        products = (self.features @ rows.T.astype(self.dtype)).T
        return products if isinstance(products, np.ndarray) else products.toarray()

    def correlate_squares(self, rows: Values) -> Values:
        return dataclasses.replace(self, data=self.data**2).correlate(rows)

    def columns(self, indices: Values, dtype: Any = float) -> Values:
        if self._in_numpy:
            return self.features[indices].toarray().astype(dtype, copy=False)

        def add(block: Array, slot: Array, sample: Array, data: Array) -> Array:
            return block.at[slot, sample].add(data)

        zero = jnp.zeros((indices.size, self.shape[0]), self.data.dtype)
        return self.fold_columns(indices, add, zero)

    def far_means(self) -> Values:
        n, d = self.shape
        if not self._in_numpy:
            return _far_means_of_full_columns(self)
        # A column far from zero is over half full, so filling it at most doubles it.
        full, shift = np.flatnonzero(np.diff(self.starts) > n / 2), np.zeros(d)
        sampled = self.features[full][:, centring.sampled(n)]
        shift[full] = centring.host_shift(sampled.toarray().T)
        return shift

    def less(self, shift: Values) -> "Sparse":
        if not self._in_numpy:
            moved = jnp.where(_is_first_in_its_place(self), shift[self.feature], 0)
            return dataclasses.replace(self, data=self.data - moved)
        csr = type(self.features)
        moved = csr(shift[:, None]) @ csr(np.ones((1, self.shape[0])))
        return Sparse.of((self.features - moved).T)

    def on_device(self, dtype: np.dtype) -> "Sparse":
        if not self._in_numpy:
            return dataclasses.replace(self, data=self.data.astype(dtype))
        if not self.stored:  # Nothing can be gathered from an empty array.
            zero = type(self.features)(([0.0], ([0], [0])), self.shape)
            return Sparse.of(zero).on_device(dtype)
        owner = np.arange(self.shape[1], dtype=np.int32).repeat(np.diff(self.starts))
        places = (snapshots.snapshot(a, np.int32) for a in (self.sample, owner))
        starts = snapshots.snapshot(self.starts, np.int32)
        data = snapshots.snapshot(self.data, dtype)
        return Sparse(data, next(places), next(places), starts, self.shape)

    def take(self, rows: np.ndarray) -> "Sparse":
        return Sparse.of(self.features.T[rows])

    def subset(self, indices: np.ndarray, dtype: Any = None) -> "Sparse":
        return Sparse.of(self.features[indices].T.astype(dtype or self.dtype))

    def column_blocks(self, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        yield np.arange(indices.size), self.features[indices].astype(float)

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        at = np.flatnonzero(np.isnan(self.data))
        return self.sample[at], np.searchsorted(self.starts, at, "right") - 1

    def filled(self, values: np.ndarray) -> "Sparse":
        data = self.data.copy()
        data[np.isnan(data)] = values[self.gaps()[1]]
        return dataclasses.replace(self, data=data)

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


def _is_first_in_its_place(matrix: Sparse) -> Array:
    """A mask of the first entry in each place. A traced matrix may hold duplicates."""
    moves = (jnp.diff(a, prepend=-1) != 0 for a in (matrix.feature, matrix.sample))
    return next(moves) | next(moves)


def _far_means_of_full_columns(matrix: Sparse) -> Array:
    """`far_means` in JAX, which can add no entry and so centres only full columns.

    A column that holds a zero never lies very far from zero.
    """
    (n, d), feature = matrix.shape, matrix.feature

    def totals(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, feature, d, indices_are_sorted=True)

    first, rows = _is_first_in_its_place(matrix), centring.sampled(n)
    values = lax.stop_gradient(matrix.data)
    share = jnp.where(matrix.sample % rows.step == 0, 1 / len(range(n)[rows]), 0)
    share = share.astype(values.dtype)
    shift = centring.shift(
        lambda by: totals(share * (values - jnp.where(first, by[feature], 0))),
        totals(share * values**2),
    )
    return jnp.where(totals(first.astype(jnp.int32)) == n, shift, 0)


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
    """Xᵀ times each row, over chunks of entries so that terms take little memory."""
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
