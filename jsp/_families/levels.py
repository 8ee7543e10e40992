"""Ordered responses, checked and laid out against the cut points between them."""

from typing import Any, NamedTuple

import numpy as np

from jsp._families import samples
from jsp._families.arrays import Values, matmul, namespace, one_hot
from jsp._utils import checks

_MOST_LEVELS = 256  # Each level costs a free parameter.
# Up to this many levels, a product with their indicators is the quickest way to sum by
# level. It also rounds less than adding a level's many rows one after another.
FEW_LEVELS = 16
# A level with no row has probability 0, which no finite, distinct cut points give. It
# gets this width, or at either end starts at this distance, where its probability
# underflows for all but absurd predictors.
EMPTY_WIDTH, _EMPTY_DISTANCE = 1e-4, 1e4


class Levels(NamedTuple):
    """Gap g is the width of level g + 1: the two end levels have none.

    A level reaches down over any empty ones to the nearest level with rows.
    """

    codes: Values  # Each row's level.
    shares: Values  # (2, n): a row's share of the weight, or 0 if it lacks that cut.
    sides: Values  # (cuts, 2, levels): marks a level's upper cut point, and its lower.
    gaps: Values  # (cuts, gaps): from cut points to gaps.
    gap_shares: Values  # The share of each gap's level.
    enclosed: Values  # Whether that level is empty, and between two that are not.
    start: Values  # The cut points that are best for zero coefficients.


def of(y: Any, n_levels: int | None, weights: Any, shape: tuple[int, ...]) -> Levels:
    codes, count = _codes(y, n_levels, shape)
    weights = samples.shares_of(samples.checked_weights(weights, shape))
    xp = namespace(codes, weights)
    # A bad traced code is NaN by now. Then no level is used, and the loss is NaN.
    weights = weights + 0 * codes
    codes = xp.asarray(codes).astype(np.int32)
    dtype = weights.dtype
    level = xp.arange(count, dtype=np.int32)
    totals = sums_by_level(weights, codes, count) + 0 * weights.sum()
    used = totals > 0
    lowest, highest = xp.argmax(used), count - 1 - xp.argmax(used[::-1])
    if xp is np and lowest == highest:
        raise ValueError("y must have at least 2 levels with rows of positive weight")

    below = xp.where(used[None] & (level[None] < level[:, None]), level[None], -1)
    below = below.max(axis=1)
    lower = xp.where(used & (level > lowest), below, level - 1)
    sides = xp.stack([one_hot(a, count - 1, dtype).T for a in (level, lower)], axis=1)
    shares = [xp.where(has, weights, 0) for has in (codes < count - 1, codes > 0)]
    enclosed = ~used & (level > lowest) & (level < highest)

    nearest = xp.clip(level[:-1], lowest, highest - 1)
    odds = xp.cumsum(totals)[nearest] / xp.cumsum(totals[::-1])[::-1][nearest + 1]
    widths = xp.where(enclosed, level - below, 0)[:-1].astype(dtype)
    distances = (level[:-1] - nearest).astype(dtype)
    return Levels(
        codes,
        xp.where(used.sum() > 1, xp.stack(shares), np.nan),
        sides,
        (sides[:, 0] - sides[:, 1])[:, 1:-1],
        totals[1:-1],
        enclosed[1:-1],
        xp.log(odds) + _EMPTY_DISTANCE * distances + EMPTY_WIDTH * widths,
    )


def sums_by_level(values: Values, codes: Values, count: int) -> Values:
    """The sum of `values` (..., rows) over each level's rows, as (..., levels)."""
    shape = (*values.shape[:-1], count)
    if (xp := namespace(values, codes)) is np:
        each = values.reshape(-1, len(codes))
        if count <= min(len(each), FEW_LEVELS):
            return (each @ np.eye(count).take(codes, axis=0)).reshape(shape)
        return np.array([np.bincount(codes, row, count) for row in each]).reshape(shape)
    if count <= FEW_LEVELS:
        return matmul(values, one_hot(codes, count, values.dtype))
    return xp.zeros(shape, values.dtype).at[..., codes].add(values)


def _codes(y: Any, n_levels: int | None, shape: tuple[int, ...]) -> tuple[Values, int]:
    """Each row's level as a float from 0, and the number of levels."""
    category = getattr(y, "cat", y)
    if getattr(category, "ordered", False) is True:
        y = np.asarray(category.codes)
        n_levels = n_levels or len(category.categories)
        if (y < 0).any():
            raise ValueError("y has missing values: fill or drop them")
    unordered = getattr(category, "ordered", None) is False
    y = samples.column("y", checks.as_array(y, "y"), shape)
    if unordered or not checks.is_real(y.dtype):
        raise TypeError(
            "y has no order: give integers in the levels' order, or an ordered category"
        )
    y = checks.require(
        "y", y, lambda y: (y == y.round()) & (abs(y) < np.inf), "integers"
    )
    if n_levels is not None:
        count = checks.static_count("n_levels", n_levels)
    elif checks.is_traced(y):
        raise ValueError("n_levels must be given when y is traced")
    else:
        values, y = np.unique(np.asarray(y), return_inverse=True)
        count = len(values)
    if not 2 <= count <= _MOST_LEVELS:
        raise ValueError(f"y must have from 2 to {_MOST_LEVELS} levels, got {count}")
    expected = f"levels 0 to {count - 1}"
    return checks.require("y", y, lambda y: (y >= 0) & (y < count), expected), count
