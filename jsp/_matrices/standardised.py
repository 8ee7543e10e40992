"""The one wrapper that centres and scales the columns of any storage, with no copy."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jsp._matrices.dense import Dense
from jsp._matrices.protocol import Matrix


@dataclasses.dataclass(frozen=True)
class Standardised(Matrix):
    """(`inner` − `centre`) × `factor`, column by column.

    Products are centred afterwards, which cancels the digits of a column that lies far
    from zero. `inner.less` must first bring such a column near zero. A `centre` of
    zeros keeps a sparse matrix sparse.
    """

    inner: Matrix
    centre: np.ndarray
    factor: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def is_sparse(self) -> bool:
        return self.inner.is_sparse and not self.centre.any()

    @property
    def is_streamed(self) -> bool:
        return self.inner.is_streamed

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    def stored(self) -> int:
        return self.inner.stored

    def times(self, coef: np.ndarray) -> np.ndarray:
        coef = coef * self.factor
        return self.inner.times(coef) - (coef @ self.centre)[:, None]

    @np.errstate(over="ignore", invalid="ignore")  # Only unused columns overflow.
    def correlate(self, rows: Any) -> np.ndarray:
        products, dtype = self.inner.correlate(rows), self.dtype
        if self.centre.any():
            products -= rows.sum(axis=1).astype(dtype)[:, None] * self.centre.astype(
                dtype
            )
        products *= self.factor.astype(dtype)
        return products

    @np.errstate(over="ignore", invalid="ignore")
    def correlate_squares(self, rows: np.ndarray) -> np.ndarray:
        squares, centre = self.inner.correlate_squares(rows), self.centre
        if centre.any():
            totals = rows.sum(axis=1, keepdims=True)
            squares = squares - centre * (
                2 * self.inner.correlate(rows) - centre * totals
            )
        return np.maximum(squares, 0) * self.factor**2

    def foreseeing(self, plain: np.ndarray, squared: np.ndarray) -> "Standardised":
        inner = self.inner.foreseeing(np.vstack([plain, squared]), squared)
        return dataclasses.replace(self, inner=inner)

    def columns(self, indices: np.ndarray, dtype: Any = float) -> np.ndarray:
        return self._applied(self.inner.columns(indices, dtype), indices)

    def subset(self, indices: np.ndarray, dtype: Any = None) -> Matrix:
        part = self.inner.subset(indices, dtype)
        if isinstance(part, Dense):
            return Dense(self._applied(part.features, indices))
        return Standardised(part, self.centre[indices], self.factor[indices])

    def column_blocks(self, indices: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        if not self.is_sparse:
            yield from super().column_blocks(indices)
            return
        for at, block in self.inner.column_blocks(indices):
            yield at, block * self.factor[indices[at], None]

    def _applied(self, block: np.ndarray, indices: np.ndarray) -> np.ndarray:
        block -= self.centre[indices, None].astype(block.dtype)
        block *= self.factor[indices, None].astype(block.dtype)
        return block
