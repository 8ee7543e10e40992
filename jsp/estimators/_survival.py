"""What follows from risk scores: survival curves, and the concordance."""

import dataclasses
from typing import Any

import numpy as np

from jsp.estimators._data import cells

_ROUNDING = 16 * np.finfo(np.float64).eps  # Equal rows' scores may differ by this.


@dataclasses.dataclass(frozen=True, eq=False)
class SurvivalCurve:
    """S(t), the probability of no event up to and including t: a step function.

    It is 1 before the first time, and keeps its last value after the last.

    Attributes:
        x: The times at which it may step, in increasing order.
        y: Its value from each of them on.

    Examples:
        >>> import numpy as np
        >>> from jsp.estimators import SurvivalCurve
        >>> SurvivalCurve(np.array([1.0, 4.0]), np.array([0.8, 0.5]))([0, 1, 3, 9])
        array([1. , 0.8, 0.8, 0.5])
    """

    x: np.ndarray
    y: np.ndarray

    def __call__(self, times: Any) -> Any:
        """The curve at one time or several.

        Args:
            times: In the units of the times that were fitted.

        Returns:
            S at each, in the shape of `times`. A missing time gives NaN.
        """
        times = np.asarray(times)
        times = cells.days(times) if times.dtype.kind in "mM" else times
        values = np.append(1.0, self.y)[np.searchsorted(self.x, times, "right")]
        return np.where(np.isnan(times), np.nan, values)[()]


def log_baseline_hazard(
    y: np.ndarray, risk: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the logarithm of Breslow's cumulative hazard at each."""
    y, risk, weights = y[weights > 0], risk[weights > 0], weights[weights > 0]
    order = np.argsort(y["time"])
    times, first = np.unique(y["time"][order], return_index=True)
    # In logarithms, since a risk score holds no intercept and may be of any size.
    at_risk = np.logaddexp.accumulate((risk + np.log(weights))[order][::-1])[::-1]
    events = np.add.reduceat((weights * y["event"])[order], first)
    with np.errstate(divide="ignore"):
        return times, np.logaddexp.accumulate(np.log(events) - at_risk[first])


def concordance(y: np.ndarray, risk: np.ndarray, weights: np.ndarray) -> float:
    """Harrell's C in O(n log n). A pair weighs the product of its rows' weights."""
    order = np.lexsort((~y["event"], y["time"]))
    y, weights, ranks = y[order], weights[order], _ranks(risk[order])
    # An event is compared with all that follow the events of its own time.
    ends = np.append(np.flatnonzero(y[1:] != y[:-1]) + 1, len(y))
    events = np.flatnonzero(y["event"])
    starts = ends[np.searchsorted(ends, events, "right")]
    pairs = weights[events] @ _running(weights[::-1])[len(y) - starts]
    if not pairs > 0:
        raise ValueError(
            "the concordance is undefined: no row of y outlasts another's event"
        )
    below, equal = _weight_after(ranks, weights, starts, ranks[events])
    return float(weights[events] @ (below + equal / 2) / pairs)


def _ranks(values: np.ndarray) -> np.ndarray:
    distinct, index = np.unique(values, return_inverse=True)
    return _running(np.diff(distinct) > _ROUNDING * np.abs(values).max())[index]


def _weight_after(
    ranks: np.ndarray, weights: np.ndarray, starts: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From each start on, the weight of the ranks below its target, and equal to it.

    A wavelet matrix: bit by bit, the rows are stably split into zeros and ones, and
    each query's range follows those that agree with its target so far.
    """
    span = np.stack([starts, np.full_like(starts, len(ranks))])
    below = np.zeros(len(starts))
    for bit in reversed(range(int(ranks.max()).bit_length())):
        is_zero, wants_one = (ranks >> bit) & 1 == 0, (targets >> bit) & 1 == 1
        zeros, zero_weight = _running(is_zero), _running(weights * is_zero)
        below += wants_one * (zero_weight[span[1]] - zero_weight[span[0]])
        span = np.where(wants_one, zeros[-1] + span - zeros[span], zeros[span])
        split = np.append(np.flatnonzero(is_zero), np.flatnonzero(~is_zero))
        ranks, weights = ranks[split], weights[split]
    total = _running(weights)
    return below, total[span[1]] - total[span[0]]


def _running(values: np.ndarray) -> np.ndarray:
    """The sum of the first k values, for k from 0 to their number."""
    return np.append(0, np.cumsum(values))
