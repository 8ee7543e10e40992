"""Which columns lie far from zero, and how far.

In float32 such a column cannot be told from an intercept. Any shift near its mean cures
that, so a sample of the rows decides it. Other columns get a shift of exactly zero.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_SAMPLED = 128  # Rows. Their mean is off by about a tenth of a standard deviation.


def sampled(n: int) -> slice:
    return slice(0, n, -(-n // _SAMPLED))


def is_far(mean: Any, mean_square: Any) -> Any:
    """Whether the mean exceeds the standard deviation. Nothing cancels in this form."""
    return 2 * mean * mean > mean_square


def host_shift(matrix: np.ndarray) -> np.ndarray:
    """Each column's shift, in float64."""
    rows = matrix[sampled(len(matrix))]
    if rows.dtype not in (np.float32, np.float64):
        rows = rows.astype(float)
    shift = np.zeros(rows.shape[1])
    with np.errstate(all="ignore"):
        squares = np.einsum("ij,ij->j", rows, rows)
        far = is_far(np.einsum("ij->j", rows) / len(rows), squares / len(rows))
    shift[far] = _mean(rows[:, far].astype(float))
    return shift


def device_shift(rows: Array) -> Array:
    """The same from the sampled rows, in their precision. It carries no gradient."""
    rows = lax.stop_gradient(rows)
    mean = _mean(rows)
    return jnp.where(is_far(mean, jnp.mean(rows * rows, axis=0)), mean, 0)


def _mean(rows: Any) -> Any:
    """Summed about the first row, so that it is accurate, and exact for a constant."""
    return rows[0] + (rows - rows[:1]).mean(axis=0)
