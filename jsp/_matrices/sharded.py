"""A dense or coded design matrix spread over a mesh, one block to a device.

Each device multiplies its own block, and only the results travel. Vectors over the
features are whole on every device, in their true size, so the solver knows nothing of
the mesh. Vectors over the samples are split and padded like the rows.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from jsp._matrices import centring
from jsp._matrices.coded import Coded
from jsp._matrices.dense import Dense
from jsp._matrices.protocol import Matrix
from jsp._matrices.tiling import Tiling, as_axes, parts
from jsp._utils import checks, snapshots


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Sharded(Matrix):
    """X on a mesh. To a user's own loss it offers `shape`, `dtype` and `X @ theta`."""

    # Spare features are zero. Spare samples repeat a real one, so that the loss is
    # finite there whenever it is finite at all.
    blocks: Array | Coded
    tiling: Tiling = dataclasses.field(metadata={"static": True})
    shift: Array | None = None  # Subtracted from each column.

    @classmethod
    def of(cls, matrix: Any, dtype: np.dtype, transposed: bool = False) -> "Sharded":
        """Adopt an array for which `is_sharded` holds, leaving each block in place."""
        matrix = checks.auto_sharded("X", matrix)
        mesh, order = matrix.sharding.mesh, -1 if transposed else 1
        n, d = matrix.shape[::order]
        rows, features = map(as_axes, (*matrix.sharding.spec, None, None)[:2][::order])
        height = n // parts(mesh, rows)
        starts = tuple(range(0, n, height))
        counts = (height,) * len(starts)
        tiling = Tiling(mesh, rows, features, starts, counts, d, transposed)
        return cls(snapshots.snapshot(matrix, dtype), tiling)

    def __repr__(self) -> str:
        grid = " × ".join(map(str, self.tiling.grid))
        return f"Sharded({self.dtype}{list(self.shape)} in {grid} blocks)"

    def __array__(self, *args: Any, **kwargs: Any) -> np.ndarray:
        raise TypeError(
            "a placed X is never gathered: pass it to jsp.losses, or use X @ theta"
        )

    def __matmul__(self, theta: Any) -> Array:
        theta, (n, d), tiling = jnp.asarray(theta), self.shape, self.tiling
        if theta.ndim not in (1, 2) or len(theta) != d:
            raise ValueError(f"cannot multiply X of shape {(n, d)} by {theta.shape}")
        product = self.times(theta.reshape(d, -1).T).T
        spans = sorted(
            (start, block * tiling.height, count)
            for block, (start, count) in enumerate(
                zip(tiling.starts, tiling.counts, strict=True)
            )
            if count
        )
        if any(start != at for start, at, _ in spans):
            product = jnp.concatenate([product[at : at + k] for _, at, k in spans])
        return product[:n].reshape(n, *theta.shape[1:])

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.tiling.counts), self.tiling.d

    @property
    def dtype(self) -> np.dtype:
        return self.blocks.dtype

    def times(self, coef: Array) -> Array:
        return self._over_samples(lambda X, c: X.times(self._own(c)), coef)

    def times_sparse(self, coef: Array) -> Array:
        return self._over_samples(lambda X, c: X.times_sparse(self._own(c)), coef)

    def correlate(self, rows: Array) -> Array:
        return self._over_features(lambda X, rows: X.correlate(rows), rows)

    def correlate_squares(self, rows: Array) -> Array:
        return self._over_features(lambda X, rows: X.correlate_squares(rows), rows)

    def columns(self, indices: Array, dtype: Any = float) -> Array:
        def own_columns(block: Matrix, indices: Array) -> Array:
            local = indices - self._first_feature()
            return block.columns(jnp.where(local < 0, self.tiling.width, local))

        return self._over_samples(own_columns, indices)

    def spread(self, table: Array) -> tuple[Array, Array]:
        """Split and pad one column per sample like X, and mark the real samples."""
        tiling = self.tiling

        def own_samples(block: Matrix, table: Array) -> tuple[Array, Array]:
            index = lax.axis_index(tiling.rows) if tiling.rows else 0
            start, count = jnp.array([tiling.starts, tiling.counts])[:, index]
            row = jnp.arange(tiling.height, dtype=count.dtype)
            return table[:, start + jnp.minimum(row, count - 1)], (row < count)[None]

        return self._on_blocks(own_samples, (table,), (P(),), tiling.by_sample)

    def less(self, shift: Array) -> "Sharded":
        return dataclasses.replace(self, shift=snapshots.snapshot(shift, self.dtype))

    def on_device(self, dtype: np.dtype) -> "Sharded":
        return self

    @jax.jit
    def far_means(self) -> Array:
        """Each column's shift, from the rows that one device would sample."""
        n, matrix = self.shape[0], lax.stop_gradient(self)
        rows = centring.sampled(n)
        share = 1 / len(range(n)[rows])
        chosen = jnp.arange(n, dtype=jnp.int32) % rows.step == 0
        weights, real = self.spread(
            jnp.where(chosen, share, 0).astype(self.dtype)[None]
        )
        weights = jnp.where(real, weights, 0)
        return centring.shift(
            lambda by: dataclasses.replace(matrix, shift=by).correlate(weights)[0],
            matrix.correlate_squares(weights)[0],
        )

    def _first_feature(self) -> Array | int:
        axes = self.tiling.features
        return lax.axis_index(axes) * self.tiling.width if axes else 0

    def _own(self, coef: Array) -> Array:
        tiling = self.tiling
        padded = jnp.pad(coef, [(0, 0), (0, tiling.width * tiling.grid[1] - tiling.d)])
        return lax.dynamic_slice_in_dim(padded, self._first_feature(), tiling.width, 1)

    def _over_samples(self, local: Callable[..., Array], operand: Array) -> Array:
        def total(block: Matrix, operand: Array) -> Array:
            return lax.psum(local(block, operand), self.tiling.features)

        return self._on_blocks(total, (operand,), (P(),), self.tiling.by_sample)

    def _over_features(self, local: Callable[..., Array], rows: Array) -> Array:
        tiling = self.tiling

        def total(block: Matrix, rows: Array) -> Array:
            own = lax.psum(local(block, rows), tiling.rows)
            if not tiling.features:
                return own
            whole = lax.all_gather(own, tiling.features, axis=1, tiled=True)
            return whole[:, : tiling.d]

        return self._on_blocks(total, (rows,), (tiling.by_sample,), P())

    def _on_blocks(
        self, function: Callable[..., Any], operands: Any, takes: Any, gives: Any
    ) -> Any:
        checks.refuse_explicit_mesh("a sharded X")

        def on_block(block: Array | Coded, shift: Array | None, *operands: Any) -> Any:
            own = None if shift is None else self._own(shift[None])[0]
            if not isinstance(block, Coded):
                return function(Dense(block, self.tiling.by_feature, own), *operands)
            local = block.from_column(self._first_feature())
            return function(local if own is None else local.less(own), *operands)

        return jax.shard_map(
            on_block,
            mesh=self.tiling.mesh,
            in_specs=(specs_of(self.blocks, self.tiling), P(), *takes),
            out_specs=gives,
            check_vma=False,  # The blocks' kernels are written for one device.
        )(self.blocks, self.shift, *operands)


def specs_of(blocks: Array | Coded, tiling: Tiling) -> Any:
    """How each of the blocks' arrays is split over the mesh."""
    if not isinstance(blocks, Coded):
        return tiling.by_block
    each: Any = P(tiling.features or None)
    specs: Any = {"codes": tiling.by_block, "floats": tiling.by_sample, "places": P()}
    return dataclasses.replace(blocks, fill=each, shift=each, **specs)


def is_sharded(matrix: Any) -> bool:
    """Whether this is an array that is known to be split over a mesh."""
    return (
        isinstance(matrix, Array)
        and not checks.is_traced(matrix)
        and isinstance(matrix.sharding, NamedSharding)
        and not matrix.is_fully_replicated
    )
