"""The one rule for which columns are centred, and by how much.

A column that lies far from zero can hardly be told from an intercept. Any shift
near its mean cures that, so sampled rows decide the shift. Other columns get a shift
of exactly zero.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsp._matrices.protocol import chunks

# The mean of this many rows is off by about a tenth of a standard deviation.
_SAMPLED = 128


def sampled(n: int) -> slice:
    return slice(0, n, -(-n // _SAMPLED))


def shift(mean_less: Callable[[Any], Any], mean_square: Any) -> Any:
    """Each column's mean where that exceeds its standard deviation, and 0 elsewhere.

    Each kind of matrix supplies its own sums over the `sampled` rows.

    Args:
        mean_less: Maps one number for each column to the column's mean less that
            number, subtracted entry by entry.
        mean_square: The mean of each column's squares.
    """
    xp: Any = jnp if isinstance(mean_square, Array) else np
    rough = mean_less(xp.zeros_like(mean_square))
    # The second sum is of small terms, so it corrects the rounding of the first.
    mean = rough + mean_less(rough)
    # This is mean² > variance, in a form in which nothing cancels.
    return xp.where(2 * mean * mean > mean_square, mean, 0)


def shift_of_rows(rows: Any) -> Any:
    """`shift` from the sampled rows themselves, in NumPy or JAX."""
    with np.errstate(all="ignore"):
        return shift(
            lambda by: (rows - by[None]).mean(axis=0), (rows * rows).mean(axis=0)
        )


def host_shift(matrix: np.ndarray) -> np.ndarray:
    """The shift of a NumPy matrix, in float64."""
    rows = matrix[sampled(len(matrix))]
    if rows.dtype not in (np.float32, np.float64):
        rows = rows.astype(float)
    # Quick sums find the few columns that are worth converting and summing with care.
    with np.errstate(all="ignore"):
        mean = np.einsum("ij->j", rows) / len(rows)
        mean_square = np.einsum("ij,ij->j", rows, rows) / len(rows)
        far = np.flatnonzero(shift(lambda by: mean - by, mean_square))
    shifts = np.zeros(rows.shape[1])
    for at in chunks(far.size, len(rows)):
        shifts[far[at]] = shift_of_rows(rows[:, far[at]].astype(float))
    return shifts
