"""How seldom shuffled residuals would line up with a direction as well as they do.

A sum over a few rows of skewed residuals is far from normal. Its tail comes from the
saddlepoint of their empirical law instead (Robinson, 1982), and is given as the χ² that
has the same tail.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

# The ratio of consecutive bin edges, as ranks from either end of the sorted values.
_GROWTH = 1.25
_CERTAIN = 700  # An exponent beyond any threshold.
_DOUBLINGS = 40


class Pairs(NamedTuple):
    """The sum of `counts` × `residuals` × `direction`, plus a normal term.

    Attributes:
        residuals: Values that are exchangeable if the direction explains nothing.
        raw: The residuals before a robust loss has clipped them.
        counts: How often each pair occurs.
        extra: The normal term's value, and then its variance.
    """

    residuals: np.ndarray
    raw: np.ndarray
    direction: np.ndarray
    counts: np.ndarray
    extra: tuple[float, float] = (0.0, 0.0)


def statistics(pairs: Pairs) -> Iterator[float]:
    """The χ² statistics that the pairs can claim, cheapest first.

    One extreme row hides what all the others say, so the ranks are tested too.
    """
    residuals, raw, direction, counts, extra = pairs
    yield _statistic(residuals, direction, counts, extra, roughly=True)
    yield _statistic(residuals, direction, counts, extra)
    ranked = normal_scores(raw, counts)
    yield _deviance(_statistic(ranked, direction, counts), counts.sum())
    ranks = normal_scores(direction, counts)
    yield _deviance(_statistic(ranked, ranks, counts), counts.sum())


def normal_scores(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The normal quantiles of the ranks. Values that differ by rounding are tied."""
    sizes = np.sort(abs(values))
    rounded = (values / (sizes[9 * sizes.size // 10] or sizes[-1] or 1)).round(12)
    level = np.unique(rounded, return_inverse=True)[1]
    totals = np.bincount(level, counts)
    return special.ndtri((totals.cumsum() - totals / 2) / totals.sum())[level]


def _statistic(
    residuals: np.ndarray,
    direction: np.ndarray,
    counts: np.ndarray,
    extra: tuple[float, float] = (0.0, 0.0),
    roughly: bool = False,
) -> float:
    """The χ² with the shuffled sum's tail, or if `roughly` Bernstein's lower bound."""
    n = counts.sum()
    e, c = (values - counts @ values / n for values in (residuals, direction))
    total = counts @ (e * c) + extra[0]
    variance = (counts @ e**2) * (counts @ c**2) / n + extra[1]
    if not (variance > 0 and total):
        return 0.0
    e, z = e * (np.sign(total) / math.sqrt(variance)), abs(total) / math.sqrt(variance)
    if roughly:
        return float(z**2 / (1 + z * abs(e).max() * abs(c).max() / 3))
    return _saddlepoint(z, _binned(e, counts), _binned(c, counts), extra[1] / variance)


def _deviance(square: float, n: float) -> float:
    """The deviance −n log(1 − R²), from the score statistic n R² of normal noise."""
    return -n * math.log1p(-square / n) if square < n else math.inf


def _binned(values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few dozen values and counts, with the same extremes and variance."""
    order, n = np.argsort(values), counts.sum()
    steps = np.arange(math.log(max(n / 2, 1), _GROWTH))
    half = np.unique(np.append(np.floor(_GROWTH**steps), [0, n / 2]))
    edges = np.append(half, n - half[-2::-1])
    ranks, sums = (
        np.append(0, each[order].cumsum()) for each in (counts, counts * values)
    )
    sizes = np.diff(edges)
    means = np.diff(np.interp(edges, ranks, sums)) / sizes
    return means * math.sqrt(counts @ values**2 / (sizes @ means**2 or 1)), sizes


def _saddlepoint(
    z: float,
    residuals: tuple[np.ndarray, np.ndarray],
    direction: tuple[np.ndarray, np.ndarray],
    normal_variance: float,
) -> float:
    """The χ² with the saddlepoint tail beyond z of a shuffled sum of variance 1."""
    terms, counts = np.outer(direction[0], residuals[0]), direction[1]
    chances, top = residuals[1] / residuals[1].sum(), terms.max(axis=1)
    terms -= top[:, None]

    def cumulants(t: float) -> tuple[float, float, float]:
        """The exponent t z − K(t), its slope, and K″(t)."""
        tilted = np.exp(t * terms) * chances
        mass = tilted.sum(axis=1)
        mean, square = ((tilted * terms**k).sum(axis=1) / mass for k in (1, 2))
        left = z - counts @ top
        return (
            t * left - counts @ np.log(mass) - normal_variance * t**2 / 2,
            left - counts @ mean - normal_variance * t,
            counts @ (square - mean**2) + normal_variance,
        )

    low, t = 0.0, z
    for _ in range(_DOUBLINGS):
        exponent, slope, _ = cumulants(t)
        if exponent > _CERTAIN:
            return 2 * exponent
        if slope <= 0:
            if cumulants(low)[1] > 0:
                t = optimize.brentq(lambda t: cumulants(t)[1], low, t, rtol=1e-3)
            break
        low, t = t, 2 * t
    exponent, _, variance = cumulants(t)
    log_tail = (
        math.log(special.erfcx(t * math.sqrt(max(variance, 0) / 2)) / 2) - exponent
    )
    return float(special.ndtri_exp(min(log_tail, math.log(0.5))) ** 2)
