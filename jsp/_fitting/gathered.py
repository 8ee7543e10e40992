"""The columns that were gathered last, since one support is much like the next."""

import numpy as np

from jsp._fitting.designs import Design

ONES = -1  # The index of the intercept's column.


class Gathered:
    """Columns in float64, and their inner products under fixed `weights`."""

    def __init__(self, design: Design, weights: np.ndarray | None) -> None:
        self._design, self._weights = design, weights
        n, d = design.shape
        self._indices, self._position = np.array([ONES]), np.full(d + 1, -1)
        self._position[ONES] = 0
        self._block = np.ones((1, n))
        self._gram = np.full((1, 1), 0.0 if weights is None else weights.sum())

    def block(self, indices: np.ndarray) -> np.ndarray:
        """The columns as rows. The caller must not write to them."""
        at = self._hold(indices)
        return self._block if at is None else self._block[at]

    def gram(self, indices: np.ndarray) -> np.ndarray:
        at = self._hold(indices)
        return self._gram.copy() if at is None else self._gram[at][:, at]

    def _hold(self, indices: np.ndarray) -> np.ndarray | None:
        """Their positions among the columns held, or None if they are just those."""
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
