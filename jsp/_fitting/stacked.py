"""Several outputs as one, so that each coefficient is a column of its own.

The stacked matrix has a copy of X for each output along its diagonal. Its column
j × outputs + k is feature j in output k, and its rows are each output's in turn.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from jsp._families.datafit import Datafit, Pair
from jsp._matrices import Dense, Matrix


@dataclasses.dataclass(frozen=True)
class Stacked(Matrix):
    """The block-diagonal matrix, which is never formed."""

    inner: Matrix
    outputs: int

    @property
    def shape(self) -> tuple[int, int]:
        n, d = self.inner.shape
        return n * self.outputs, d * self.outputs

    @property
    def dtype(self) -> np.dtype:
        return self.inner.dtype

    @property
    def work(self) -> int:
        return self.inner.work * self.outputs

    def times(self, coef: np.ndarray) -> np.ndarray:
        n, d = self.inner.shape
        table = coef.reshape(len(coef), d, self.outputs).swapaxes(1, 2)
        product = self.inner.times(table.reshape(-1, d))
        return product.reshape(len(coef), n * self.outputs)

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        n, d = self.inner.shape
        table = self.inner.correlate(rows.reshape(-1, n))
        table = table.reshape(len(rows), self.outputs, d).swapaxes(1, 2)
        return table.reshape(len(rows), d * self.outputs)

    def squares(self, weights: np.ndarray) -> np.ndarray:
        parts = weights.reshape(self.outputs, -1)
        return np.stack([self.inner.squares(part) for part in parts], axis=1).ravel()

    def columns(self, indices: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        feature, output = np.divmod(indices, self.outputs)
        block = np.zeros((indices.size, self.outputs, self.inner.shape[0]), dtype)
        block[np.arange(indices.size), output] = self.inner.columns(feature, dtype)
        return block.reshape(indices.size, self.shape[0])

    def subset(self, indices: np.ndarray, dtype: Any = None) -> Dense:
        return Dense(self.columns(indices, dtype or self.dtype))


@dataclasses.dataclass(frozen=True)
class Flattened(Datafit):
    """The mean over the outputs of a datafit, as a function of the stacked predictors.

    Attributes:
        intercepts: Each output's first intercept, or empty if there are none. They
            become the free parameters, since no ridge applies to them.
    """

    inner: Datafit
    outputs: int
    intercepts: np.ndarray

    @property
    def quadratic(self) -> bool:
        # The engine's closed forms have no place for free parameters.
        return self.inner.quadratic and not self.intercepts.size

    @property
    def well_behaved(self) -> bool:
        return self.inner.well_behaved

    @property
    def separable(self) -> bool:
        return self.inner.separable and not self.intercepts.size

    @property
    def start(self) -> np.ndarray:
        return self.intercepts

    def value(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.inner.losses(self._table(eta, free), free[:0]).sum() / self.outputs

    def smoothings(self, eta: np.ndarray) -> Iterator[Datafit]:
        for inner in self.inner.smoothings(self._table(eta, self.intercepts)):
            yield dataclasses.replace(self, inner=inner)

    def gradient(self, eta: np.ndarray, free: np.ndarray) -> Pair:
        return self._flat(self.inner.gradient(self._table(eta, free), free[..., :0])[0])

    def diagonal(self, eta: np.ndarray, free: np.ndarray) -> Pair:
        return self._flat(self.inner.diagonal(self._table(eta, free), free[..., :0])[0])

    def hessian_times(
        self, eta: np.ndarray, free: np.ndarray, directions: Pair
    ) -> Pair:
        moves = self._table(*directions), directions[1][:, :0]
        table = self._table(eta, free)
        return self._flat(self.inner.hessian_times(table, free[:0], moves)[0])

    def steady(self, eta: np.ndarray, free: np.ndarray) -> tuple[Datafit, float]:
        """An intercept and the rest of a predictor may each take half the radius."""
        inner, radius = self.inner.steady(self._table(eta, free), free[:0])
        return dataclasses.replace(self, inner=inner), radius / 2

    def _table(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        rows = eta.shape[-1] // self.outputs
        table = eta.reshape(*eta.shape[:-2], self.outputs, rows)
        return table + free[..., None] if self.intercepts.size else table

    def _flat(self, table: np.ndarray) -> Pair:
        """The transpose of `_table`, for the mean over the outputs."""
        table = table / self.outputs
        flat = table.reshape(*table.shape[:-2], 1, self.outputs * table.shape[-1])
        return flat, table.sum(axis=-1)[..., : self.intercepts.size]
