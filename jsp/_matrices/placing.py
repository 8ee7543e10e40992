"""Filling the devices of a mesh from a matrix on the host, a block at a time."""

from typing import Any

import jax
import numpy as np
from jax.sharding import NamedSharding

from jsp._matrices import copies
from jsp._matrices.inputs import dtype_for
from jsp._matrices.sharded import Sharded
from jsp._matrices.tiling import Tiling
from jsp._utils import checks


def assemble(X: Any, first: int, tiling: Tiling) -> Sharded:
    """Fill this process's devices from X, whose rows are numbered from `first`."""
    height, width, dtype = tiling.height, tiling.width, dtype_for(X)
    shape = width * tiling.grid[1], height * tiling.grid[0]
    sharding = NamedSharding(tiling.mesh, tiling.by_block)

    def block_for(device: Any, index: Any) -> jax.Array:
        left, number = index[0].start or 0, (index[1].start or 0) // height
        start = tiling.starts[number] - first
        end = start + tiling.counts[number]
        # An empty block repeats the last row before its start.
        block = checks.as_stored(X[min(start, end - 1) : end, left : left + width], "X")
        block = np.asarray(block)
        if len(block) < height:
            block = np.pad(block, [(0, height - len(block)), (0, 0)], mode="edge")
        if block.shape[1] < width:
            block = np.pad(block, [(0, 0), (0, width - block.shape[1])])
        # Waiting frees the host's copy before the next block is read.
        return jax.device_put(
            copies.by_feature(block, dtype), device
        ).block_until_ready()

    own = sharding.addressable_devices_indices_map(shape)
    blocks = [block_for(device, index) for device, index in own.items()]
    array = jax.make_array_from_single_device_arrays(shape, sharding, blocks)
    return Sharded(array, tiling)
