"""Ordered responses, checked and laid out against the cut points between them."""

from typing import Any, NamedTuple

import numpy as np

from jsp._base import checks
from jsp.losses import _inputs
from jsp.losses._arrays import Values, matmul, namespace, one_hot

_MOST_LEVELS = 256  # Each costs two vectors over the rows, and a free parameter.
# A level with no row has probability 0, which no finite cut points give. It is held at
# a width, or for one at either end a distance, that makes it negligible.
_EMPTY_WIDTH, _EMPTY_DISTANCE = 1e-3, 15.0
_PULL = 0.1  # The curvature that holds it there: about that of any other cut point.


class Levels(NamedTuple):
    """Gap g is the width of level g + 1: the two end levels have none."""

    sides: Values  # (cuts, 2, n): marks each row's upper cut point, and its lower.
    shares: Values  # (2, n): each row's share of the weight; 0 without such a cut.
    gaps: Values  # (cuts, gaps): from cut points to gaps.
    gap_shares: Values  # The share of a level that lies between two others with rows.
    pull: Values  # For any other gap, the strength that holds it at its target.
    targets: Values
    start: Values  # The cut points that are best for zero coefficients.


def of(y: Any, n_levels: int | None, weights: Any, shape: tuple[int, ...]) -> Levels:
    codes, count = _codes(y, n_levels, shape)
    weights = _inputs.shares_of(_inputs.checked_weights(weights, shape))
    xp = namespace(codes, weights)
    # A bad traced code is NaN by now. Then no level is used, and the loss is NaN.
    weights = weights + 0 * codes
    codes, dtype = xp.asarray(codes).astype(np.int32), weights.dtype
    level = xp.arange(count, dtype=np.int32)
    totals = matmul(weights, one_hot(codes, count, dtype))
    used = totals > 0
    lowest, highest = xp.argmax(used), count - 1 - xp.argmax(used[::-1])
    if xp is np and lowest == highest:
        raise ValueError("y must have at least 2 levels with rows of positive weight")

    # A level's lower cut point is the upper one of the nearest level below with rows.
    below = xp.where(used[None] & (level[None] < level[:, None]), level[None], -1)
    below = below.max(axis=1)
    sides = [one_hot(a, count - 1, dtype).T for a in (codes, below[codes])]
    shares = [xp.where(has, weights, 0) for has in (codes < highest, codes > lowest)]

    inner = level[1:-1]
    between = (inner > lowest) & (inner < highest)
    real = between & used[1:-1]
    lower = xp.where(real, below[1:-1], inner - 1)
    gaps = one_hot(inner, count - 1, dtype) - one_hot(lower, count - 1, dtype)
    targets = xp.where(real, 0, xp.where(between, _EMPTY_WIDTH, _EMPTY_DISTANCE))

    nearest = xp.clip(level[:-1], lowest, highest - 1)
    odds = xp.cumsum(totals)[nearest] / xp.cumsum(totals[::-1])[::-1][nearest + 1]
    empty = (~used & (level > lowest) & (level < highest))[:-1]
    start = xp.log(odds) + _EMPTY_DISTANCE * (level[:-1] - nearest).astype(dtype)
    start = start + _EMPTY_WIDTH * xp.where(empty, level[:-1] - below[1:], 0).astype(
        dtype
    )
    return Levels(
        xp.stack(sides, axis=1),
        xp.where(used.sum() > 1, xp.stack(shares), np.nan),
        gaps.T,
        xp.where(real, totals[1:-1], 0),
        xp.where(real, 0, _PULL),
        targets,
        start,
    )


def _codes(y: Any, n_levels: int | None, shape: tuple[int, ...]) -> tuple[Values, int]:
    """Each row's level as a float from 0, and the number of levels."""
    category = getattr(y, "cat", y)
    if getattr(category, "ordered", False) is True:
        y, n_levels = np.asarray(category.codes), n_levels or len(category.categories)
        if (y < 0).any():
            raise ValueError("y has missing values: fill or drop them")
    unordered = getattr(category, "ordered", None) is False
    y = _inputs.column("y", checks.as_array(y, "y"), shape)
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
