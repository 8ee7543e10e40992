"""The Design protocol: products with X and gathered columns, for dense and sparse X.

Columns come out as rows. Products are made in X's own precision.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

BLOCK = 2**17  # Entries that are worked on at a time, so that they stay in cache.
_THIN = 0.02  # The share of non-zeros below which a vector counts as sparse.


class Design(Protocol):
    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def work(self) -> int:
        """The multiplications in one product with a vector."""

    def times(self, coef: np.ndarray) -> np.ndarray:
        """X times each row of `coef`."""

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        """Xᵀ times each of the `rows`."""

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """Each column's weighted sum of squares."""

    def columns(self, indices: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        """A dense copy of some columns."""

    def subset(self, indices: np.ndarray) -> "Design": ...


@dataclasses.dataclass(frozen=True)
class Dense:
    """The columns are `features`, less `centre` and times `factor` if those are given.

    That lets a user's X be standardised without a copy. Centring after a product would
    cancel the digits of columns far from zero, so an `origin` near each column's values
    can be taken from them first, a tile at a time.
    """

    features: np.ndarray
    centre: np.ndarray | None = None
    factor: Any = None
    origin: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[1], self.features.shape[0]

    @property
    def dtype(self) -> np.dtype:
        return self.features.dtype

    @property
    def work(self) -> int:
        return self.features.size

    def times(self, coef: np.ndarray) -> np.ndarray:
        if self.centre is None:
            return coef.astype(self.dtype, copy=False) @ self.features
        coef = coef * self.factor
        eta = -(coef @ self._rest)[:, None] + np.zeros(self.shape[0])
        for columns, rows, tile in tiles(self.features, self.origin, whole=True):
            eta[:, rows] += coef[:, columns].astype(self.dtype) @ tile
        return eta

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(self.dtype, copy=False)
        if self.origin is not None:
            products = np.zeros((len(rows), self.shape[1]), self.dtype)
            for columns, own, tile in tiles(self.features, self.origin):
                products[:, columns] += rows[:, own] @ tile.T
        elif len(rows) == 2 and self.work > BLOCK:
            # A matrix product first repacks X, which two rows do not repay.
            products = np.array([self.features @ row for row in rows])
        else:
            products = rows @ self.features.T
        if self.centre is not None:
            products -= rows.sum(axis=1, keepdims=True) * self._rest.astype(self.dtype)
            products *= self.factor.astype(self.dtype)
        return products

    def squares(self, weights: np.ndarray) -> np.ndarray:
        sums, squares = power_sums(self.features, weights, self.origin)
        if self.centre is None:
            return squares
        moved = squares - self._rest * (2 * sums - self._rest * weights.sum())
        return np.maximum(moved, 0) * self.factor**2

    @property
    def _rest(self) -> Any:
        """What is left of the centre once the origin has been taken."""
        return self.centre if self.origin is None else self.centre - self.origin

    def columns(self, indices: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        return self._gathered(indices, dtype, "C")

    def subset(self, indices: np.ndarray) -> "Dense":
        return Dense(self._gathered(indices, self.dtype, "K"))

    def _gathered(self, indices: np.ndarray, dtype: Any, order: Any) -> np.ndarray:
        block = np.asarray(take_rows(self.features, indices), dtype, order)
        if self.centre is not None:
            block -= self.centre[indices, None].astype(dtype)
            block *= self.factor[indices, None].astype(dtype)
        return block


@dataclasses.dataclass(frozen=True)
class Sparse:
    """`features` is Xᵀ as a CSR array."""

    features: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[::-1]

    @property
    def dtype(self) -> np.dtype:
        return self.features.dtype

    @property
    def work(self) -> int:
        return self.features.nnz + sum(self.shape)

    def times(self, coef: np.ndarray) -> np.ndarray:
        return (self.features.T @ coef.T.astype(self.dtype)).T

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        # Rows that are themselves columns of X are far cheaper as a sparse matrix.
        thin = np.count_nonzero(rows, axis=1) < _THIN * rows.shape[1]
        products = np.empty((len(rows), self.shape[1]), self.dtype)
        products[~thin] = (self.features @ rows[~thin].T.astype(self.dtype)).T
        if thin.any():
            own = type(self.features)(rows[thin].T)
            products[thin] = (self.features @ own).T.toarray()
        return products

    def squares(self, weights: np.ndarray) -> np.ndarray:
        return self.features.power(2) @ weights

    def columns(self, indices: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        return self.features[indices].toarray().astype(dtype, copy=False)

    def subset(self, indices: np.ndarray) -> "Sparse":
        return Sparse(self.features[indices])


def take_rows(matrix: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`matrix[indices]`, read in the order in which it lies in memory."""
    if matrix.flags.f_contiguous:
        return matrix.T.take(indices, axis=1).T
    return matrix[indices]


def tiles(
    features: np.ndarray, origin: np.ndarray | None, whole: bool = False
) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Parts of `features`, less `origin`, with their places along both axes.

    With `whole`, there is only one part unless there is an origin to take.
    """
    d, n = features.shape
    # Where X lies by rows, a tile is tall enough that adding up tiles costs little.
    width = max(BLOCK // n, 1) if features.flags.c_contiguous else min(d, BLOCK // 64)
    width, height = (d, n) if whole and origin is None else (width, BLOCK // width)
    for first in range(0, d, width):
        for top in range(0, n, height):
            at = slice(first, first + width), slice(top, top + height)
            tile = features[at]
            yield *at, tile if origin is None else tile - origin[at[0], None]


def power_sums(
    features: np.ndarray, weights: np.ndarray, origin: np.ndarray | None = None
) -> np.ndarray:
    """Each row's weighted sum and sum of squares, from one pass with no copy."""
    weights, sums = weights.astype(features.dtype), np.zeros((2, len(features)))
    for columns, rows, tile in tiles(features, origin):
        sums[0, columns] += tile @ weights[rows]
        sums[1, columns] += np.square(tile) @ weights[rows]
    return sums
