"""A dense design matrix, stored feature by feature.

That one layout serves both products: Xθ reads only the rows of θ's support, and Xᵀr is
a plain matrix-vector product. An iteration is then one pass over X.
"""

import dataclasses
import functools
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsp._base import checks, lanes
from jsp._base.numerics import matmul
from jsp._base.trees import take
from jsp._core import selection

# Features located at a time; then summed at a time, for one vector and for several.
_BATCH, _FUSED, _GATHERED = 128, 8, 32
_SMALL = 2**16  # Up to this many entries, gathering saves nothing.
_LARGE_BYTES = 2**21
_ALIGNMENT = 64  # JAX on a CPU adopts a NumPy buffer aligned like this, with no copy.
_TILE, _TILES_PER_STRIPE = (256, 512), 64
_VECTOR = 16  # XLA's CPU products are up to twice as fast in multiples of this.
_TRANSPOSED = 256  # Features at a time, inside a compiled program.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    features: Array  # Xᵀ

    cheap_rows = True

    @classmethod
    def of(cls, matrix: Any, dtype: np.dtype) -> "Dense":
        large = isinstance(matrix, np.ndarray) and (
            matrix.nbytes > _LARGE_BYTES or not matrix.flags.c_contiguous
        )
        if large and jax.default_backend() == "cpu":
            return cls(jax.device_put(transposed_copy(matrix, dtype)))
        whole = functools.partial(_transposed, dtype=dtype)
        if not checks.is_traced(matrix) or _may_be_sharded(matrix):
            return cls(whole(matrix))
        by_blocks = functools.partial(_transposed_by_blocks, dtype=dtype)
        return cls(lax.platform_dependent(matrix, cpu=by_blocks, default=whole))

    @property
    def shape(self) -> tuple[int, int]:
        return self.features.shape[-1], self.features.shape[-2]

    @property
    def stored(self) -> int:
        return self.features.size

    def times(self, coef: Array) -> Array:
        return matmul(coef, self.features)

    def times_sparse(self, coef: Array) -> Array:
        if self.stored <= _SMALL:
            return self.times(coef)
        return _times_sparse(self.features, coef)

    def correlate(self, rows: Array) -> Array:
        return _correlate(self.features, rows)

    def correlate_squares(self, rows: Array) -> Array:
        # A sum fuses with the squaring. A product would first store X².
        return jnp.stack([jnp.sum(self.features**2 * row, axis=1) for row in rows])

    def columns(self, indices: Array) -> Array:
        return take(self.features, indices)


@lanes.share_matrix
def _times_sparse(features: Array, coef: Array) -> Array:
    # On an accelerator, a loop whose length depends on data waits for the host.
    return lax.platform_dependent(coef, features, cpu=_times_gathered, default=matmul)


def _times_gathered(coef: Array, features: Array) -> Array:
    count, position = selection.enumerate_true(jnp.any(coef != 0, axis=0))
    width = _FUSED if len(coef) == 1 else _GATHERED

    def add_batch(batch: Array, total: Array) -> Array:
        indices = position(batch * _BATCH + jnp.arange(_BATCH, dtype=jnp.int32))
        values = take(coef.T, indices).reshape(-1, width, len(coef))
        indices = indices.reshape(-1, width)
        chunks = -(-jnp.minimum(count - batch * _BATCH, _BATCH) // width)
        return lax.fori_loop(
            jnp.int32(0),
            chunks,
            lambda i, total: total + _combine(values[i], features, indices[i]),
            total,
        )

    zero = jnp.zeros((len(coef), features.shape[1]), coef.dtype)
    return lax.fori_loop(jnp.int32(0), -(-count // _BATCH), add_batch, zero)


def _combine(values: Array, features: Array, indices: Array) -> Array:
    """The features at `indices`, weighted by each column of `values`."""
    if values.shape[1] > 1 or _may_be_sharded(features):
        return matmul(values.T, features.at[indices].get(mode="clip"))
    # Written as a sum of slices, this reads the rows in place, in one fused loop.
    rows = (lax.dynamic_slice_in_dim(features, i, 1) for i in indices)
    return functools.reduce(jnp.add, map(jnp.multiply, values[:, 0], rows))


@lanes.share_matrix
def _correlate(features: Array, rows: Array) -> Array:
    return lax.platform_dependent(
        features, rows, cpu=_correlate_on_cpu, default=lambda a, b: matmul(b, a.T)
    )


def _correlate_on_cpu(features: Array, rows: Array) -> Array:
    if rows.shape[0] == 1:
        return matmul(features, rows[0])[None]
    spare = -len(rows) % _VECTOR if len(rows) > _VECTOR else 0
    padded = jnp.pad(rows, ((0, spare), (0, 0)))
    # The barriers keep XLA from folding the transposes into a slower product.
    product = matmul(features, lax.optimization_barrier(padded.T))
    return lax.optimization_barrier(product).T[: len(rows)]


def _may_be_sharded(array: Array) -> bool:
    """To slice an array that it has sharded, XLA would first gather all of it."""
    return bool(jax.typeof(array).sharding.mesh.auto_axes)


@functools.partial(jax.jit, static_argnames="dtype")
def _transposed(matrix: Array, dtype: np.dtype) -> Array:
    return lax.optimization_barrier(matrix.T.astype(dtype))


def _transposed_by_blocks(matrix: Array, dtype: np.dtype) -> Array:
    """XLA's CPU backend stores a loop's result once, and a transpose once per use."""
    n, d = matrix.shape
    width = min(-(-d // 2), _TRANSPOSED)  # A loop of one turn would be unrolled.

    def copy_block(block: Array, result: Array) -> Array:
        part = lax.dynamic_slice_in_dim(matrix, block * width, width, 1)
        part = part.T.astype(dtype)
        return lax.dynamic_update_slice_in_dim(result, part, block * width, 0)

    return lax.fori_loop(0, -(-d // width), copy_block, jnp.zeros((d, n), dtype))


def transposed_copy(matrix: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Xᵀ in one copy. Transposing on the device would take two, and thrice the time."""
    n, d = matrix.shape
    size = n * d * dtype.itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    result = raw[start : start + size].view(dtype).reshape(d, n)
    height, width = _TILE
    by_rows = matrix.strides[0] > matrix.strides[1]
    height = max(height, height * width // d) if by_rows else n

    # A thread fills whole rows, so that no two wait for the same page of new memory.
    def copy_stripe(corner: tuple[int, int]) -> None:
        features = slice(corner[0], corner[0] + width)
        for i in range(corner[1], min(corner[1] + length, n), height):
            result[features, i : i + height] = matrix[i : i + height, features].T

    length = height * _TILES_PER_STRIPE
    corners = itertools.product(range(0, d, width), range(0, n, length))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        list(pool.map(copy_stripe, corners))
    return result
