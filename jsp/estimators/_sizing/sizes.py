"""Choosing the size: information criteria, and which sizes to try."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special

from jsp.estimators._data.columns import Form, standardise
from jsp.estimators._data.scales import HUBER_CUT, robust_scale
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.families import Huber
from jsp.estimators._fitting.fitter import Fit, Fitter
from jsp.estimators._fitting.refit import Refitter

CRITERIA = "ebic", "aic", "bic", "gic"
_PILOTS = 8
_RISK, _TINY = 0.1, 1e-300
_SMALL_SIZES = 16
_BEYOND = 2  # Sizes past the best that must be worse: these, or a tenth more.
_SMALL_ENTRIES = 2**19  # Up to here, restarts at all sizes take a part of a second.
_FIRST_SCOUT = 32  # In a larger table. Smaller sizes come from it with no pass over X.

Costs = Callable[[Sequence[int]], Sequence[float]]


def evidence(refitter: Refitter) -> float:
    """The n of the criteria: the number of rows, or for survival times of events."""
    sample = refitter.sample
    return sample.count * refitter.settings.family.informative(sample.y, sample.shares)


def information(criterion: str, refitter: Refitter, fit: Fit) -> float:
    """The criterion's value: lower is better."""
    n, d = max(evidence(refitter), 1), refitter.candidates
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
    return float(refitter.sample.count * fit.misfit + penalty)


def _luck(n: float, columns: int, log_subsets: float) -> float:
    """A gain that the best of that many subsets rarely exceeds on pure noise.

    EBIC's own penalty falls short of this once the columns use up much of n. For one
    subset, the share of the noise left unexplained has a beta distribution.
    """
    chance = max(_RISK * math.exp(-log_subsets), _TINY)
    left = special.betaincinv(max(n - columns - 1, 1) / 2, columns / 2, chance)
    return -n * math.log(max(left, _TINY))


def largest_size(refitter: Refitter, cross_validated: bool) -> int:
    """Where the automatic search must end.

    Among more than eⁿ subsets some fit pure noise so well that no criterion, unlike
    held-out data, can tell.
    """
    n, settings = evidence(refitter), refitter.settings
    half = max(int(n - settings.forced.sum()) // 2, 1)
    largest = min(refitter.candidates, settings.room(len(refitter.null.coef)), half)
    if cross_validated:
        return largest
    too_many = _log_subsets(refitter.candidates, np.arange(2, largest + 1)) > n
    return 1 + int(too_many.argmax()) if too_many.any() else largest


def search(costs_of: Costs, first: Sequence[int], largest: int) -> dict[int, float]:
    """Try the `first` sizes, larger ones while that pays, then close in on the best."""
    costs: dict[int, float] = {}
    sizes = first
    while sizes:
        costs.update(zip(sizes, costs_of(sizes), strict=True))
        best, last = cheapest(costs), max(costs)
        near_the_end = max(last - max(_BEYOND, last // 10), 0)
        if best > near_the_end and last < largest:
            grows = near_the_end in costs
            sizes = [min(_next_rung(last), largest) if grows else near_the_end]
        else:
            below = max((size for size in costs if size < best), default=best)
            above = min((size for size in costs if size > best), default=best)
            sizes = sorted({(below + best) // 2, (best + above) // 2} - set(costs))
    return costs


def search_every_small_size(costs_of: Costs, largest: int) -> dict[int, float]:
    return search(costs_of, range(min(_SMALL_SIZES, largest) + 1), largest)


def _next_rung(size: int) -> int:
    """The first of 1, 2, 3, 4, 6, 8, 12, 16, 24, … above `size`."""
    step = 2 ** max(size.bit_length() - 2, 0)
    return (size // step + 1) * step


def by_criterion(
    criterion: str, fitter: Fitter, report: Callable[[int, float], None]
) -> dict[int, Fit]:
    """The models of an automatic search: scouts find the best size, which is searched.

    A small table can afford a search at each size up to there, and shows only those.
    """
    refitter, largest = fitter.refitter, largest_size(fitter.refitter, False)
    costs: dict[int, float] = {}

    def costs_of(sizes: Sequence[int]) -> list[float]:
        for size in sizes:
            cost = information(criterion, refitter, fitter.scouted(size))
            if costs.get(size) != cost:
                report(size, cost)
            costs[size] = cost
        return [costs[size] for size in sizes]

    small = math.prod(refitter.columns.X.shape) <= _SMALL_ENTRIES
    scout = min(_SMALL_SIZES if small else _FIRST_SCOUT, largest)
    if scout < refitter.candidates:
        scout = min(scout, fitter.solver.capacity(1))
    # Where the scout fits noise, the cost may fall towards it and yet be far too high.
    first = 0, scout, scout // 2, scout // 4
    while True:
        best = cheapest(search(costs_of, list(costs or first), largest))
        wanted = [best]
        if small:
            shown = range(min(best + _BEYOND, largest) + 1)
            wanted = [s for s in shown if s <= _SMALL_SIZES or s >= best - _BEYOND]
        if not sum(map(fitter.settle, wanted)):
            return {size: fitter.scouted(size) for size in (wanted if small else costs)}
        costs_of(wanted)


def cheapest(costs: dict[int, float]) -> int:
    """The smallest size whose cost is lowest, rounding aside."""
    lowest = min(costs.values())
    return min(s for s, cost in costs.items() if cost <= lowest + 1e-10 * abs(lowest))


def prepare(sample: Sample, settings: Settings, least: Form | None = None) -> Refitter:
    """Learn every scale from this sample alone."""
    columns = standardise(sample, settings, least)
    scaling = settings.family.scaling(sample.y, sample.shares, settings.intercept)
    if not isinstance(settings.family, Huber):
        return Refitter(sample, settings, columns, scaling)

    def with_threshold(delta: np.ndarray) -> Refitter:
        return Refitter(sample, settings, columns, (shift, delta))

    shift, delta = scaling
    if settings.huber_delta is not None:
        return with_threshold(np.full_like(delta, settings.huber_delta))
    # The threshold should suit the noise, which shows only once the signal is fitted.
    floor = 1e-4 * delta
    for _ in range(_PILOTS):
        refitter = with_threshold(delta)
        fits = by_criterion("ebic", Fitter(refitter), lambda *_: None)
        costs = {s: information("ebic", refitter, fit) for s, fit in fits.items()}
        residuals = sample.y - fits[cheapest(costs)].predictor(columns.X)
        needed = np.maximum(HUBER_CUT * robust_scale(residuals, sample.shares), floor)
        if (needed > 0.9 * delta).all():
            break
        delta = np.minimum(needed, delta)
    return refitter


def _log_subsets(d: int, size: int | np.ndarray) -> np.ndarray:
    return -np.log(d + 1) - special.betaln(d - size + 1, size + 1)
