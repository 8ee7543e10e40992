"""One column of numbers: its outlying rows, and the ways in which its line may bend."""

from typing import TypedDict

import numpy as np
from scipy import interpolate, linalg

MOST_KNOTS = 12
_ROWS_PER_KNOT = 10
_TAIL = 0.01  # The share of the rows beyond each outer knot.
_OUTLYING = 0.02  # At most this share of the rows at each end can be outlying.
# A few values this many spans from the rest are codes, however many rows have them.
_CODES, _CODE_GAP = 3, 10
_CLOSE = 0.2  # Two knots are close if their gap is this share of those beside it.
_RESOLUTION = 1e-10  # A bend with less of the largest variance is rounding.


class Shape(TypedDict):
    """What was learnt of a column. Plain data, so that a pickle names no class of ours.

    Attributes:
        centre: The mean, without the outlying rows' excess.
        limits: Where outlying rows begin, below and above; ±∞ if there are none.
        knots: Those of the natural cubic splines; empty for a column that cannot bend.
        values: (knots, bends). The bends have a mean of 0 and a variance of 1 on the
            training rows. They are orthogonal to each other and to the line, and the
            smoothest comes first.
    """

    centre: float
    limits: np.ndarray
    knots: np.ndarray
    values: np.ndarray


def straight(centre: float) -> Shape:
    limits = np.array([-np.inf, np.inf])
    return Shape(
        centre=centre, limits=limits, knots=np.zeros(0), values=np.zeros((0, 0))
    )


def learn(x: np.ndarray, weights: np.ndarray, count: float) -> Shape:
    """The shape of a column with no gaps, whose weights count as `count` rows."""
    x, codes = np.unique(x, return_inverse=True)
    shares = np.bincount(codes, weights) / weights.sum()
    few = max(_OUTLYING, 1.5 / count)
    limits = np.array([-_limit(-x[::-1], shares[::-1], few), _limit(x, shares, few)])
    x = x.clip(*limits)
    shape = straight(float(shares @ x))
    shape["limits"] = limits
    most = min(MOST_KNOTS, max(int(count / _ROWS_PER_KNOT), 3))
    knots = _spaced(_knots(x, shares, most, max(_TAIL, 1.5 / count)))
    if knots.size > 2:
        shape["knots"], shape["values"] = knots, _bends(x, shares, knots)
    return shape


def evaluated(knots: np.ndarray, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The splines through `values`, as rows. They go on as lines past the knots."""
    # On [0, 1] the cubics keep their digits, whatever the column's units.
    knots, x = ((each - knots[0]) / np.ptp(knots) for each in (knots, x))
    spline = interpolate.CubicSpline(knots, values, bc_type="natural")
    low, high = spline([0, 1], 1)[..., None]
    return spline(x.clip(0, 1)).T + low * x.clip(max=0) + high * (x - 1).clip(min=0)


def _limit(x: np.ndarray, shares: np.ndarray, few: float) -> float:
    """The value above which lie codes, or a few rows further off than the rest span."""
    above = shares[::-1].cumsum()[::-1][1:]
    start = x[np.searchsorted(shares.cumsum(), few)]
    span = x[:-1] - start
    gaps = np.diff(x)
    are_codes = (gaps > _CODE_GAP * span) & (np.arange(gaps.size, 0, -1) <= _CODES)
    is_last = ((above <= few) & (gaps > span) | are_codes) & (span > 0)
    return float(x[is_last.argmax()]) if is_last.any() else np.inf


def _knots(x: np.ndarray, shares: np.ndarray, most: int, tail: float) -> np.ndarray:
    """Quantiles of the sorted values, in which no tie counts for more than one knot."""
    below, above = shares.cumsum(), shares[::-1].cumsum()[::-1]
    inner = (below >= tail) & (above >= tail)
    x, shares = x[inner], shares[inner]
    if x.size <= most:
        return np.unique(x)
    for _ in range(most):
        shares = np.minimum(shares, shares.sum() / most)
    ranks = shares.cumsum() - shares / 2
    # The rounding keeps weights and repeated rows from breaking a tie differently.
    at = np.interp(np.linspace(ranks[0], ranks[-1], most), ranks, np.arange(x.size))
    return np.unique(x[at.round(6).round().astype(int)])


def _spaced(knots: np.ndarray) -> np.ndarray:
    """The knots, less one of any close pair, beside which a cubic would overshoot."""
    while knots.size > 3:
        gaps = np.diff(knots)
        beside = np.pad(gaps, 1, "reflect")
        ratios = gaps / np.minimum(beside[:-2], beside[2:])
        if ratios.min() >= _CLOSE:
            break
        knots = np.delete(knots, max(int(ratios.argmin()), 1))
    return knots


def _bends(x: np.ndarray, shares: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """`Shape.values`. Roughness is the squared second difference between knots.

    The gaps count by their square roots. With the gaps themselves, the smoothest bends
    of a skewed column would all lie in its tail.
    """
    basis = evaluated(knots, np.eye(knots.size), x)
    gram = (basis * shares) @ basis.T
    lines = np.array([np.ones(knots.size), (knots - knots[0]) / np.ptp(knots)])
    bends = linalg.null_space(lines @ gram)
    variances, axes = np.linalg.eigh(bends.T @ gram @ bends)
    kept = variances > _RESOLUTION * variances[-1]
    bends = bends @ axes[:, kept] / np.sqrt(variances[kept])
    gaps = np.diff(lines[1])[:, None] ** 0.5
    rough = np.diff(np.diff(bends, axis=0) / gaps, axis=0) / (gaps[1:] + gaps[:-1])
    bends = bends @ np.linalg.eigh(rough.T @ rough)[1]
    return bends * np.where(bends[-1] < 0, -1, 1)
