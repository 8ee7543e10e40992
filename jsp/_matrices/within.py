"""A matrix less its means within the levels of a factor."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jsp._matrices.dense import Dense
from jsp._matrices.protocol import Matrix


@dataclasses.dataclass(frozen=True)
class LevelCodes:
    """Each row's level, numbered from 0 with no gaps. Rows are on the last axis."""

    codes: np.ndarray

    @functools.cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def sums(self, values: np.ndarray) -> np.ndarray:
        rows = values.reshape(-1, self.codes.size)
        sums = np.array([np.bincount(self.codes, row) for row in rows])
        return sums.reshape(*values.shape[:-1], self.count)

    def maxima(self, values: np.ndarray) -> np.ndarray:
        order, firsts = self._runs
        return np.maximum.reduceat(values.take(order, axis=-1), firsts, axis=-1)

    @functools.cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self.codes)
        return order, self.codes[order].searchsorted(np.arange(self.count))

    def means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted mean in each row's level."""
        totals = self.sums(weights) + np.finfo(float).tiny
        return (self.sums(values * weights) / totals).take(self.codes, axis=-1)


@dataclasses.dataclass(frozen=True)
class Within(Matrix):
    """`inner` less each column's weighted mean in the row's level, in NumPy only.

    Attributes:
        shares: The rows' weights in the means.
        varied: The columns that may differ within a level. The others' squares are 0.
    """

    inner: Matrix
    levels: LevelCodes
    shares: np.ndarray
    varied: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def is_streamed(self) -> bool:
        return self.inner.is_streamed

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    def stored(self) -> int:
        return self.inner.work

    def times(self, coef: np.ndarray) -> np.ndarray:
        eta = self.inner.times(coef)
        return eta - self.levels.means(eta, self.shares)

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        sums = self.levels.sums(rows) / self.levels.sums(self.shares)
        return self.inner.correlate(
            rows - self.shares * sums.take(self.levels.codes, -1)
        )

    def correlate_squares(self, rows: np.ndarray) -> np.ndarray:
        squares = np.zeros((len(rows), self.shape[1]))
        for at, block in self.column_blocks(self.varied):
            squares[:, self.varied[at]] = rows @ np.square(block).T
        return squares

    def columns(self, indices: np.ndarray, dtype: Any = float) -> np.ndarray:
        block = self.inner.columns(indices)
        return (block - self.levels.means(block, self.shares)).astype(dtype, copy=False)

    def subset(self, indices: np.ndarray, dtype: Any = None) -> Dense:
        return Dense(self.columns(indices, dtype or self.dtype))
