"""The columns that were gathered last, since one support is much like the next."""

from typing import Any

import numpy as np

from jsp._matrices import Dense, Joined, Matrix

ONES = -1  # The index of the intercept's column.
_DENSE_ENTRIES = 2**21  # More columns of a sparse matrix than fill these stay sparse.


def stays_sparse(design: Matrix, columns: int) -> bool:
    return design.is_sparse and columns * design.shape[0] > _DENSE_ENTRIES


class Gathered:
    """Columns in float64, and their inner products under fixed `weights`."""

    def __init__(self, design: Matrix, weights: Any) -> None:
        self._design, self._weights = design, weights
        n, d = design.shape
        self._indices, self._position = np.array([ONES]), np.full(d + 1, -1)
        self._position[ONES] = 0
        self._block = np.ones((1, n))
        self._gram = np.full((1, 1), 0.0 if weights is None else weights.sum())

    def matrix(self, indices: np.ndarray) -> Matrix:
        """The matrix of these columns. The caller must not write to it."""
        if stays_sparse(self._design, indices.size):
            ones, own = np.flatnonzero(indices == ONES), np.flatnonzero(indices != ONES)
            intercept = Dense(np.ones((ones.size, self._design.shape[0])))
            return Joined.of(
                [intercept, self._design.subset(indices[own], float)], [ones, own]
            )
        at = self._hold(indices)
        return Dense(self._block if at is None else self._block[at])

    def gram(
        self, indices: np.ndarray, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """The columns' inner products, by default under the fixed weights."""
        if weights is not None or stays_sparse(self._design, indices.size):
            return self.matrix(indices).gram(
                self._weights if weights is None else weights
            )
        at = self._hold(indices)
        return self._gram.copy() if at is None else self._gram[at][:, at]

    def _hold(self, indices: np.ndarray) -> np.ndarray | None:
        """Cache these columns. Returns their positions, or None for the whole cache."""
        at = self._position[indices]
        if at.min(initial=0) >= 0:
            return None if np.array_equal(indices, self._indices) else at
        new = np.flatnonzero(at < 0)
        if 2 * new.size > at.size:  # Starting afresh takes fewer copies.
            block = self._design.columns(indices)
        else:
            block = self._block[at]
            block[new] = self._design.columns(indices[new])
        block[indices == ONES] = 1
        if self._weights is not None and 2 * new.size > at.size:
            root = block * np.sqrt(self._weights)
            self._gram = root @ root.T
        elif self._weights is not None:
            self._gram = self._gram[at][:, at]
            self._gram[new] = (block[new] * self._weights) @ block.T
            self._gram[:, new] = self._gram[new].T
        self._position[self._indices] = -1
        self._position[indices] = np.arange(indices.size)
        self._indices, self._block = indices, block
        return None
