"""A dense design matrix, read where it lies: by sample or by feature."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._matrices import products
from jsp._matrices.products import SMALL, Table, across, down, summed
from jsp._polyak import selection
from jsp._utils import lanes
from jsp._utils.numerics import matmul
from jsp._utils.trees import take

_FEW = 64  # Columns of a row-major X that are gathered afresh for a product.
_COLUMN_COST = 32  # Gathering one takes as long as reading this many in a pass.
_FUSED, _GATHERED = 8, 32  # Features summed at a time, for one vector and for several.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """X less `shift` in each column. `array` is Xᵀ if `by_feature`, and X otherwise."""

    array: Array
    by_feature: bool = dataclasses.field(default=True, metadata={"static": True})
    shift: Array | None = None

    cheap_rows = True

    @property
    def shape(self) -> tuple[int, int]:
        height, width = self.array.shape[-2:]
        return (width, height) if self.by_feature else (height, width)

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    @property
    def stored(self) -> int:
        return self.array.size

    @property
    def pass_cost(self) -> int:
        return self.stored

    def times(self, coef: Array) -> Array:
        if self.by_feature:
            product = matmul(coef, self.array)
        elif len(coef) == 1:
            product = matmul(self.array, coef[0])[None]
        else:
            product = matmul(self.array, coef.T).T
        if self.shift is None:
            return product
        return product - matmul(coef, self.shift)[:, None]

    def times_sparse(self, coef: Array) -> Array:
        if self.stored <= SMALL and self.shift is None:
            return self.times(coef)
        return _times_sparse(self, coef)

    def correlate(self, rows: Array) -> Array:
        return (across if self.by_feature else down)(self.table(), rows)

    def correlate_squares(self, rows: Array) -> Array:
        return (across if self.by_feature else down)(self.table(squared=True), rows)

    def columns(self, indices: Array) -> Array:
        if self.by_feature:
            columns = take(self.array, indices)
        else:
            columns = products.columns(Table(self.array), indices)
        if self.shift is None:
            return columns
        return columns - take(self.shift, indices)[:, None]

    def table(self, squared: bool = False) -> Table:
        if self.shift is None:
            return Table(self.array, None, squared)
        shift = self.shift[:, None] if self.by_feature else self.shift[None]
        return Table(self.array, shift, squared)


def _times_whole(matrix: Dense, coef: Array) -> Array:
    """Unlike `times`, this subtracts the shift entry by entry, so nothing cancels."""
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
