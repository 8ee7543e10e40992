"""Copying a NumPy X into the layout that suits it, cast and centred on the way."""

from typing import Any

import jax
import numpy as np

from jsp._utils import checks, snapshots

_TILE = 128, 1024  # Samples by features: what is transposed within the cache.
_WIDE, _WIDE_RATIO = 2**14, 8  # The least features, in all and for each sample.


def is_on_host(array: Any) -> bool:
    """Whether NumPy can read this JAX array in place, and JAX would put it back."""
    if checks.is_traced(array) or not isinstance(array, jax.Array):
        return False
    return (
        array.devices() == {jax.local_devices()[0]} and jax.default_backend() == "cpu"
    )


def suits_features(matrix: np.ndarray) -> bool:
    """Whether to store Xᵀ, which doubles the time to copy a row-major X.

    Xᵀ pays if a solve gathers a fair share of the columns, as it does unless X is wide.
    """
    n, d = matrix.shape
    return not _is_row_major(matrix) or d < max(_WIDE, _WIDE_RATIO * n)


def _is_row_major(matrix: np.ndarray) -> bool:
    return abs(matrix.strides[0]) > abs(matrix.strides[1])


def by_sample(
    matrix: np.ndarray, dtype: np.dtype, shift: np.ndarray | None = None
) -> np.ndarray:
    """X − shift, ready to be adopted. The difference is taken before the cast."""
    result = snapshots.aligned_empty(matrix.shape, dtype)

    def copy(samples: slice) -> None:
        _write(result[samples], matrix[samples], shift)

    snapshots.in_threads(copy, len(result), result.nbytes)
    return result


def by_feature(
    matrix: np.ndarray, dtype: np.dtype, shift: np.ndarray | None = None
) -> np.ndarray:
    """(X − shift)ᵀ, ready to be adopted."""
    n, d = matrix.shape
    result = snapshots.aligned_empty((d, n), dtype)
    height, width = _TILE
    height = max(height, height * width // d) if _is_row_major(matrix) else n

    def copy(samples: slice, features: slice) -> None:
        for j in range(features.start, features.stop, width):
            across = slice(j, min(j + width, features.stop))
            for i in range(samples.start, samples.stop, height):
                down = slice(i, min(i + height, samples.stop))
                own = None if shift is None else shift[across, None]
                _write(result[across, down], matrix[down, across].T, own)

    # A thread fills whole rows, so that no two wait for the same page of new memory,
    # unless X is so narrow that they would then all read the same lines.
    if d >= width:
        snapshots.in_threads(lambda own: copy(slice(0, n), own), d, result.nbytes)
    else:
        snapshots.in_threads(lambda own: copy(own, slice(0, d)), n, result.nbytes)
    return result


def _write(target: np.ndarray, source: np.ndarray, shift: np.ndarray | None) -> None:
    if shift is None:
        target[...] = source
    else:
        np.subtract(source, shift, target, casting="unsafe")
