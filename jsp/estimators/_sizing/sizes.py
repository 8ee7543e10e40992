"""Choosing the size: information criteria, and which sizes to try."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from jsp.estimators._data.columns import Shape, standardise
from jsp.estimators._data.scales import HUBER_CUT, robust_scale
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.families import Huber
from jsp.estimators._fitting.fitter import Fit, Fitter
from jsp.estimators._fitting.solver import SHORT_PATH, next_rung

CRITERIA = "ebic", "aic", "bic", "gic"
_PILOTS = 8
_RISK, _TINY = 0.1, 1e-300

Costs = Callable[[Sequence[int]], Sequence[float]]


def information(criterion: str, fitter: Fitter, fit: Fit) -> float:
    """The criterion's value: lower is better."""
    n, d = fitter.sample.count, fitter.candidates
    price = {
        "aic": 2.0,
        "bic": math.log(n),
        "ebic": math.log(n),
        "gic": math.log(max(d, 2)) * math.log(math.log(max(n, 3))),
    }[criterion]
    penalty = price * fit.parameters
    if criterion == "ebic" and fit.units:
        subsets = float(_log_subsets(d, fit.units))
        penalty = max(penalty + 2 * subsets, _luck(n, fit.support.size, subsets))
    return float(n * fit.misfit + penalty)


def _luck(n: float, columns: int, log_subsets: float) -> float:
    """A gain that the best of that many subsets rarely exceeds on pure noise.

    EBIC's own penalty falls short of this once the columns use up much of n. For one
    subset, the share of the noise left unexplained has a beta distribution.
    """
    chance = max(_RISK * math.exp(-log_subsets), _TINY)
    left = special.betaincinv(max(n - columns - 1, 1) / 2, columns / 2, chance)
    return -n * math.log(max(left, _TINY))


def largest_size(fitter: Fitter, cross_validated: bool) -> int:
    """Where the automatic search must end.

    Among more than eⁿ subsets some fit pure noise so well that no criterion, unlike
    held-out data, can tell.
    """
    n, settings = fitter.sample.count, fitter.settings
    half = max(int(n - settings.forced.sum()) // 2, 1)
    largest = min(fitter.candidates, settings.room(fitter.y.shape[1]), half)
    if cross_validated:
        return largest
    too_many = _log_subsets(fitter.candidates, np.arange(2, largest + 1)) > n
    return 1 + int(too_many.argmax()) if too_many.any() else largest


def search(costs_of: Costs, largest: int) -> dict[int, float]:
    """Try all small sizes, larger ones while that pays, then close in on the best."""
    costs: dict[int, float] = {}
    sizes = list(range(min(SHORT_PATH, largest) + 1))
    while sizes:
        costs.update(zip(sizes, costs_of(sizes), strict=True))
        best, last = cheapest(costs), max(costs)
        if last < largest and best > 0.75 * last:
            sizes = [min(next_rung(last), largest)]
        else:
            below = max((size for size in costs if size < best), default=best)
            above = min((size for size in costs if size > best), default=best)
            sizes = sorted({(below + best) // 2, (best + above) // 2} - set(costs))
    return costs


def cheapest(costs: dict[int, float]) -> int:
    """The smallest size whose cost is lowest, rounding aside."""
    lowest = min(costs.values())
    return min(s for s, cost in costs.items() if cost <= lowest + 1e-10 * abs(lowest))


def prepare(sample: Sample, settings: Settings, least: Shape | None = None) -> Fitter:
    """Learn every scale from this sample alone."""
    columns, matrix = standardise(sample, settings, least)
    scaling = settings.family.scaling(sample.y, sample.shares, settings.intercept)
    if not isinstance(settings.family, Huber):
        return Fitter(sample, settings, columns, matrix, scaling)

    def with_threshold(delta: np.ndarray) -> Fitter:
        return Fitter(sample, settings, columns, matrix, (shift, delta))

    shift, delta = scaling
    if settings.huber_delta is not None:
        return with_threshold(np.full_like(delta, settings.huber_delta))
    # The threshold should suit the noise, which shows only once the signal is fitted.
    floor = 1e-4 * delta
    for _ in range(_PILOTS):
        fitter = with_threshold(delta)
        residuals = sample.y - _by_ebic(fitter).predictor(columns.X)
        needed = np.maximum(HUBER_CUT * robust_scale(residuals, sample.shares), floor)
        if (needed > 0.9 * delta).all():
            break
        delta = np.minimum(needed, delta)
    return fitter


def _by_ebic(fitter: Fitter) -> Fit:
    def costs_of(sizes: Sequence[int]) -> list[float]:
        return [information("ebic", fitter, fit) for fit in fitter.fits(sizes)]

    return next(fitter.fits([cheapest(search(costs_of, largest_size(fitter, False)))]))


def _log_subsets(d: int, size: int | np.ndarray) -> np.ndarray:
    return -np.log(d + 1) - special.betaln(d - size + 1, size + 1)
