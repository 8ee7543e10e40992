"""The one copy that a NumPy X needs, cast and centred on the way."""

from typing import Any

import jax
import numpy as np

from jsp._base import checks, snapshots

_TILE = 128, 1024  # Samples by features: what is transposed within the cache.


def is_on_host(array: Any) -> bool:
    """Whether NumPy can read this JAX array in place, and JAX would put it back."""
    if checks.is_traced(array):
        return False
    return (
        array.devices() == {jax.local_devices()[0]} and jax.default_backend() == "cpu"
    )


def by_feature(
    matrix: np.ndarray, dtype: np.dtype, shift: np.ndarray | None = None
) -> np.ndarray:
    """(X − shift)ᵀ, ready to be adopted. The difference is taken before the cast."""
    n, d = matrix.shape
    result = snapshots.aligned_empty((d, n), dtype)
    height, width = _TILE
    by_rows = abs(matrix.strides[0]) > abs(matrix.strides[1])
    height = max(height, height * width // d) if by_rows else n

    def copy(samples: slice, features: slice) -> None:
        for j in range(features.start, features.stop, width):
            across = slice(j, min(j + width, features.stop))
            for i in range(samples.start, samples.stop, height):
                down = slice(i, min(i + height, samples.stop))
                tile, target = matrix[down, across].T, result[across, down]
                if shift is None:
                    target[...] = tile
                else:
                    np.subtract(tile, shift[across, None], target, casting="unsafe")

    # A thread fills whole rows, so that no two wait for the same page of new memory,
    # unless X is so narrow that they would then all read the same lines.
    if d >= width:
        snapshots.in_threads(lambda own: copy(slice(0, n), own), d, result.nbytes)
    else:
        snapshots.in_threads(lambda own: copy(own, slice(0, d)), n, result.nbytes)
    return result
