"""Harrell's concordance, with entry times and strata, in O(n log n)."""

import numpy as np

_ROUNDING = 16 * np.finfo(np.float64).eps  # Equal rows' scores may differ this much.


def concordance(
    y: np.ndarray,
    risk: np.ndarray,
    weights: np.ndarray,
    strata: np.ndarray | None = None,
) -> float:
    """The share of concordant pairs of an event and a row at risk that outlasts it.

    A pair weighs the product of its rows' weights. `strata` are numbered from 0.
    """
    strata = np.zeros(len(y), int) if strata is None else strata
    ranks = _ranks(risk)
    events = np.flatnonzero(y["event"])
    times = np.unique(y["time"][events])
    # Keys sort by stratum, and then by the number of event times that a row outlasts.
    base = strata * (len(times) + 1)
    outlasted = base + np.searchsorted(times, y["time"], "right") - y["event"]
    bounds = np.stack([outlasted[events] + 1, base[events] + len(times) + 1])

    def beyond(keys: np.ndarray) -> np.ndarray:
        """The count, weight and concordant weight of the rows with keys in bounds."""
        order = np.argsort(keys, kind="stable")
        span, own = np.searchsorted(keys[order], bounds), weights[order]
        below, equal = _weight_within(ranks[order], own, span, ranks[events])
        count, total = (np.diff(_running(a)[span], axis=0)[0] for a in (own > 0, own))
        return np.stack([count, total, below + equal / 2])

    sums = beyond(outlasted)
    if "entry" in (y.dtype.names or ()):
        sums -= beyond(base + np.searchsorted(times, y["entry"], "right"))
    count, pairs, concordant = sums @ weights[events]
    if not count > 0:
        raise ValueError(
            "the concordance is undefined: no row of y outlasts another's event"
            + (" in its stratum" if strata.any() else "")
        )
    return float(np.clip(concordant / pairs, 0, 1))


def _ranks(values: np.ndarray) -> np.ndarray:
    distinct, index = np.unique(values, return_inverse=True)
    return _running(np.diff(distinct) > _ROUNDING * np.abs(values).max())[index]


def _weight_within(
    ranks: np.ndarray, weights: np.ndarray, span: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In each span of rows, the weight of the ranks below its target, and equal to it.

    A wavelet matrix: bit by bit, the rows are stably split into zeros and ones, and
    each query's range follows the rows that agree with its target so far.
    """
    below = np.zeros(len(targets))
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
