"""A dense matrix, read where it lies: by sample or by feature."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._matrices import centring, copies, products
from jsp._matrices.products import SMALL, Table, across, down, summed
from jsp._matrices.protocol import BLOCK, Matrix, Values
from jsp._polyak import selection
from jsp._utils import lanes, snapshots
from jsp._utils.numerics import matmul
from jsp._utils.trees import take

_FEW = 64  # Columns of a row-major X that are gathered afresh for a product.
_COLUMN_COST = 32  # Gathering a column takes as long as reading this many in a pass.
_FUSED, _GATHERED = 8, 32  # Features summed at a time, for one vector and for several.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense(Matrix):
    """X less `shift` in each column. `array` is Xᵀ if `by_feature`, and X otherwise."""

    array: Values
    by_feature: bool = dataclasses.field(default=True, metadata={"static": True})
    shift: Values = None

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.array.shape[-2:]
        return (width, height) if self.by_feature else (height, width)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def features(self) -> Values:
        """Xᵀ, without the shift."""
        return self.array if self.by_feature else self.array.T

    @property
    def is_contiguous(self) -> bool:
        return self.array.flags.forc

    @property
    def _in_numpy(self) -> bool:
        return isinstance(self.array, np.ndarray)

    def times(self, coef: Values) -> Values:
        if self._in_numpy:
            coef = coef.astype(self.array.dtype, copy=False)
            if self.shift is None:
                return coef @ self.features
            eta = np.zeros((len(coef), self.shape[0]))
            for columns, rows, tile in self._tiles():
                eta[:, rows] += coef[:, columns] @ tile
            return eta
        if self.by_feature:
            product = matmul(coef, self.array)
        elif len(coef) == 1:
            product = matmul(self.array, coef[0])[None]
        else:
            product = matmul(self.array, coef.T).T
        if self.shift is None:
            return product
        return product - matmul(coef, self.shift)[:, None]

    def times_sparse(self, coef: Values) -> Values:
        if self._in_numpy or (self.stored <= SMALL and self.shift is None):
            return self.times(coef)
        return _times_sparse(self, coef)

    def correlate(self, rows: Values) -> Values:
        if not self._in_numpy:
            return (across if self.by_feature else down)(self.table(), rows)
        rows = rows.astype(self.array.dtype, copy=False)
        if self.shift is not None or not isinstance(rows, np.ndarray):
            return self._correlate_tiles(rows, lambda tile: tile)
        if len(rows) == 2 and self.array.size > BLOCK:
            # A matrix product first repacks X, which two rows do not repay.
            return np.array([self.features @ row for row in rows])
        return rows @ self.features.T

    def correlate_squares(self, rows: Values) -> Values:
        if self._in_numpy:
            return self._correlate_tiles(rows.astype(self.dtype), np.square)
        return (across if self.by_feature else down)(self.table(squared=True), rows)

    def columns(self, indices: Values, dtype: Any = float) -> Values:
        if self._in_numpy:
            return self._gathered(indices, dtype, "C")
        if self.by_feature:
            columns = take(self.array, indices)
        else:
            columns = products.columns(Table(self.array), indices)
        if self.shift is None:
            return columns
        return columns - take(self.shift, indices)[:, None]

    def far_means(self) -> Values:
        if self._in_numpy or copies.is_on_host(self.array):
            array = np.asarray(self.array)
            return centring.host_shift(array.T if self.by_feature else array)
        return _far_means_on_device(self)

    def less(self, shift: Values) -> "Dense":
        if self._in_numpy:  # A shift that X's dtype holds is the same in every kernel.
            shift = shift.astype(self.dtype)
        total = shift if self.shift is None else self.shift + shift
        return Dense(self.array, self.by_feature, total)

    def on_device(self, dtype: np.dtype) -> "Dense":
        if self._in_numpy and self.shift is None and self.dtype == dtype:
            return Dense(snapshots.adopt(self.array), self.by_feature)
        # A small matrix is worth laying out by feature: `vmap` gathers from it often.
        if self._in_numpy or (self.stored <= SMALL and copies.is_on_host(self.array)):
            array = np.asarray(self.array)
            X = array.T if self.by_feature else array
            return copied(X, dtype, self.shift).on_device(dtype)
        shift = None if self.shift is None else snapshots.snapshot(self.shift, dtype)
        return Dense(snapshots.snapshot(self.array, dtype), self.by_feature, shift)

    def take(self, rows: np.ndarray) -> "Dense":
        return Dense(self.features.T[rows], False, self.shift)

    def subset(self, indices: np.ndarray, dtype: Any = None) -> "Dense":
        return Dense(self._gathered(indices, dtype or self.dtype, "K"))

    def gram(
        self, weights: np.ndarray, indices: np.ndarray | None = None
    ) -> np.ndarray:
        if indices is not None or self.shift is not None:
            return super().gram(weights, indices)
        root = self.features * np.sqrt(weights)
        return root @ root.T  # In this form NumPy computes only half.

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        X = np.array(self.features.T, dtype or float)
        return X if self.shift is None else X - self.shift

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.nonzero(np.isnan(self.features.T))
        return rows, columns

    def filled(self, values: np.ndarray) -> "Dense":
        X = self.features.T
        return Dense(np.where(np.isnan(X), values.astype(X.dtype), X), False)

    def _gathered(self, indices: np.ndarray, dtype: Any, order: Any) -> np.ndarray:
        features = self.features
        if features.flags.f_contiguous:  # This reads X in the order in which it lies.
            block = np.asarray(features.T.take(indices, axis=1).T, dtype, order)
        else:
            block = np.asarray(features[indices], dtype, order)
        if self.shift is not None:
            block -= self.shift[indices, None]
        return block

    def _tiles(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Parts of Xᵀ less the shift, each with its columns and its rows of X."""
        (n, d), features = self.shape, self.features
        # Where X lies by rows, a tile is tall enough that adding up tiles costs little.
        width = max(
            BLOCK // n if features.flags.c_contiguous else min(d, BLOCK // 64), 1
        )
        height = BLOCK // width if width > 1 else n
        for first in range(0, d, width):
            for top in range(0, n, height):
                columns, rows = slice(first, first + width), slice(top, top + height)
                tile = features[columns, rows]
                if self.shift is not None:
                    tile = tile - self.shift[columns, None]
                yield columns, rows, tile

    def _correlate_tiles(self, vectors: Any, change: Any) -> np.ndarray:
        sums = np.zeros((vectors.shape[0], self.shape[1]), self.dtype)
        for columns, rows, tile in self._tiles():
            own = vectors if tile.shape[1] == self.shape[0] else vectors[:, rows]
            sums[:, columns] += own @ change(tile).T
        return sums

    def table(self, squared: bool = False) -> Table:
        if self.shift is None:
            return Table(self.array, None, squared)
        shift = self.shift[:, None] if self.by_feature else self.shift[None]
        return Table(self.array, shift, squared)


def copied(X: np.ndarray, dtype: np.dtype, shift: Any = None) -> Dense:
    """A copy of X − shift that a CPU's JAX can adopt as it is."""
    by_feature = copies.suits_features(X)
    copy = copies.by_feature if by_feature else copies.by_sample
    return Dense(copy(X, dtype, shift), by_feature)


@jax.jit
def _far_means_on_device(matrix: Dense) -> Array:
    rows, array = centring.sampled(matrix.shape[0]), lax.stop_gradient(matrix.array)
    return centring.shift_of_rows(
        array[:, rows].T if matrix.by_feature else array[rows]
    )


def _times_whole(matrix: Dense, coef: Array) -> Array:
    """`times`, with the shift subtracted entry by entry so that nothing cancels."""
    return (down if matrix.by_feature else across)(matrix.table(), coef)


@lanes.share_matrix
def _times_sparse(matrix: Dense, coef: Array) -> Array:
    # On an accelerator, a loop whose length depends on data waits for the host.
    return lax.platform_dependent(matrix, coef, cpu=_times_used, default=_times_whole)


def _times_used(matrix: Dense, coef: Array) -> Array:
    used, table = jnp.any(coef != 0, axis=0), matrix.table()
    if matrix.by_feature and matrix.stored > SMALL:
        return _times_features(table, coef, used)
    if not table.sliceable or matrix.shape[1] < _FEW * _COLUMN_COST:
        return _times_whole(matrix, coef)
    count, position = selection.enumerate_true(used)

    def gathered() -> Array:
        indices = position(jnp.arange(_FEW, dtype=jnp.int32))
        return matmul(take(coef.T, indices).T, matrix.columns(indices))

    return lax.cond(count <= _FEW, gathered, lambda: _times_whole(matrix, coef))


def _times_features(features: Table, coef: Array, used: Array) -> Array:
    """The sum of the `used` rows of Xᵀ, weighted by each row of `coef`."""
    count, position = selection.enumerate_true(used)
    fused = len(coef) == 1 and features.sliceable
    width = _FUSED if fused else _GATHERED

    def chunk_sum(chunk: Array) -> Array:
        indices = position(chunk * width + jnp.arange(width, dtype=jnp.int32))
        values = take(coef.T, indices)
        if not fused:
            return matmul(values.T, features.gathered(indices))
        # Written as a sum of slices, this reads the rows in place, in one kernel.
        terms = (values[i, 0] * features.rows(indices[i], 1) for i in range(width))
        return functools.reduce(jnp.add, terms)

    zero = jnp.zeros((len(coef), features.array.shape[1]), coef.dtype)
    return summed((count + width - 1) // width, chunk_sum, zero)
