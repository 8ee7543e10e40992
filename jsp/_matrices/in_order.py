"""A sharded matrix as a datafit that couples rows must see it: without the padding."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jsp._matrices.protocol import Matrix
from jsp._matrices.sharded import Sharded
from jsp._utils import snapshots
from jsp._utils.trees import take


def in_order(design: Sharded) -> Matrix:
    tiling, samples = design.tiling, design.shape[0]
    row = np.arange(tiling.height)[None]
    starts, counts = np.array([tiling.starts, tiling.counts])[:, :, None]
    sample = np.where(row < counts, starts + row, samples).ravel()
    if np.array_equal(sample, np.arange(samples)):
        return design
    slot = np.argsort(sample, kind="stable")[:samples]
    return _InOrder(design, *(snapshots.snapshot(a, np.int32) for a in (sample, slot)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _InOrder(Matrix):
    padded: Any
    sample: Array  # Each padded row's sample; out of range for padding.
    slot: Array  # Each sample's padded row.

    @property
    def shape(self) -> tuple[int, int]:
        return self.padded.shape

    @property
    def dtype(self) -> np.dtype:
        return self.padded.dtype

    def times(self, coef: Array) -> Array:
        return self.padded.times(coef)[:, self.slot]

    def times_sparse(self, coef: Array) -> Array:
        return self.padded.times_sparse(coef)[:, self.slot]

    def correlate(self, rows: Array) -> Array:
        return self.padded.correlate(take(rows.T, self.sample).T)

    def correlate_squares(self, rows: Array) -> Array:
        return self.padded.correlate_squares(take(rows.T, self.sample).T)

    def columns(self, indices: Array, dtype: Any = float) -> Array:
        return self.padded.columns(indices)[:, self.slot]
