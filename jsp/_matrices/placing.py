"""Filling the devices of a mesh from a matrix on the host, a block at a time."""

from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from jsp._matrices import copies, upload
from jsp._matrices.inputs import dtype_for
from jsp._matrices.protocol import Matrix
from jsp._matrices.sharded import Sharded, specs_of
from jsp._matrices.tiling import Tiling, as_axes, parts
from jsp._utils import checks


def assemble(X: Any, first: int, tiling: Tiling) -> Sharded:
    """Fill this process's devices from X, whose rows are numbered from `first`."""
    height, width, dtype = tiling.height, tiling.width, dtype_for(X)
    shape = width * tiling.grid[1], height * tiling.grid[0]
    sharding = NamedSharding(tiling.mesh, tiling.by_block)

    def block_for(device: Any, index: Any) -> Any:
        left, number = index[0].start or 0, (index[1].start or 0) // height
        start = tiling.starts[number] - first
        end = start + tiling.counts[number]
        # An empty block repeats the last row before its start.
        rows = slice(min(start, end - 1), end)
        if isinstance(X, Matrix):
            padded = np.minimum(np.arange(rows.start, rows.start + height), end - 1)
            return upload.block(X.take(padded), left, width, dtype, device)
        block = np.asarray(checks.as_stored(X[rows, left : left + width], "X"))
        if len(block) < height:
            block = np.pad(block, [(0, height - len(block)), (0, 0)], mode="edge")
        if block.shape[1] < width:
            block = np.pad(block, [(0, 0), (0, width - block.shape[1])])
        return jax.device_put(copies.by_feature(block, dtype), device)

    def joined(spec: P, *blocks: jax.Array) -> jax.Array:
        splits = [parts(tiling.mesh, as_axes(axes)) for axes in spec]
        whole = np.multiply(blocks[0].shape, splits or 1).tolist()
        return jax.make_array_from_single_device_arrays(
            tuple(whole), NamedSharding(tiling.mesh, spec), list(blocks)
        )

    # Waiting frees the host's copy before the next block is read.
    own = sharding.addressable_devices_indices_map(shape)
    blocks = [jax.block_until_ready(block_for(*each)) for each in own.items()]
    return Sharded(jax.tree.map(joined, specs_of(blocks[0], tiling), *blocks), tiling)
