"""Products of pairs of columns, which are built only when they are asked for."""

import dataclasses
from typing import Any

import numpy as np

from jsp._matrices.dense import Dense
from jsp._matrices.protocol import MOST_DECODED, Matrix, chunks
from jsp._utils.caching import cached

_BAND = 128  # The rows of a symmetric product that are made at a time.


@dataclasses.dataclass(frozen=True)
class Pairs(Matrix):
    """Column k is `base[left[k]] * base[right[k]]`, in NumPy only.

    With B for `base`, the products of all columns with r are in B diag(r) Bᵀ.

    Attributes:
        base: (factors, rows), finite and in float64.
        left: Indices into `base`, none of which is above its own in `right`.
    """

    base: np.ndarray
    left: np.ndarray
    right: np.ndarray

    is_finite = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape[1], self.left.size

    @property
    def dtype(self) -> np.dtype:
        return self.base.dtype

    def times(self, coef: np.ndarray) -> np.ndarray:
        count, eta = len(self.base), np.empty((len(coef), self.shape[0]))
        for own, result in zip(coef, eta, strict=True):
            table = np.bincount(self._places, own, count**2).reshape(count, count)
            np.einsum("ij,ij->j", table @ self.base, self.base, out=result)
        return eta

    def correlate(self, rows: Any) -> np.ndarray:
        dense = rows if isinstance(rows, np.ndarray) else rows.toarray()
        return self._products(self.base, dense)

    def correlate_squares(self, rows: np.ndarray) -> np.ndarray:
        return self._products(self.base**2, rows)

    def columns(self, indices: np.ndarray, dtype: Any = float) -> np.ndarray:
        block = np.empty((indices.size, self.shape[0]), dtype)
        for at in chunks(indices.size, self.shape[0]):
            own = indices[at]
            block[at] = self.base[self.left[own]] * self.base[self.right[own]]
        return block

    def take(self, rows: np.ndarray) -> "Pairs":
        return Pairs(self.base.take(rows, axis=1), self.left, self.right)

    def subset(self, indices: np.ndarray, dtype: Any = None) -> Matrix:
        if indices.size * self.shape[0] <= MOST_DECODED:
            return Dense(self.columns(indices))
        return Pairs(self.base, self.left[indices], self.right[indices])

    def far_means(self) -> np.ndarray:
        return np.zeros(self.shape[1])

    def glance(self) -> np.ndarray:
        """One row, since the usual number would outweigh the whole storage."""
        return (self.base[self.left, 0] * self.base[self.right, 0])[None]

    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(0, int), np.zeros(0, int)

    def filled(self, values: np.ndarray) -> "Pairs":
        return self

    @cached
    def _places(self) -> np.ndarray:
        return self.left.astype(np.intp) * len(self.base) + self.right

    def _products(self, base: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The pairs' entries of B diag(r) Bᵀ, for each r, from its upper half."""
        table = np.empty((len(base), len(base)))
        result = np.empty((len(rows), self.shape[1]))
        for row, own in zip(rows, result, strict=True):
            for top in range(0, len(base), _BAND):
                band = slice(top, top + _BAND)
                np.matmul(base[band] * row, base[top:].T, out=table[band, top:])
            table.take(self._places, out=own)
        return result
