"""Who is at risk at each event time, and sums over those rows, in float64 NumPy.

The events of one stratum and time form a tie. Ties are numbered by stratum and then by
time, so a row is at risk for a run of them.
"""

from typing import Protocol

import numpy as np

from jsp._families import spans
from jsp._families.spans import LOG_OF_ZERO, Scaled

# Running sums serve while every risk set holds this share of all the risk: the first
# if they are only read, and the second if they are subtracted from each other.
_LEAST_SHARE, _LEAST_SHARE_OF_DIFFERENCE = 1e-200, 1e-8


class Timeline:
    """From y's four rows, as in `CoxFamily`, and weights.

    Attributes:
        start: Each row's first tie.
        stop: One past its last. A row of weight 0 is at risk for none.
        events: Each row's weight if it is an event, and else 0.
        counts: Each tie's weight.
        times: Each tie's time.
        strata: Each tie's stratum.
    """

    def __init__(self, y: np.ndarray, weights: np.ndarray) -> None:
        time, event, stratum, entry = y
        self.weights, self.events = weights, weights * event
        seen = self.events > 0
        times = np.unique(time[seen])
        base = stratum.astype(np.int64) * len(times)
        start, stop = (base + np.searchsorted(times, t, "right") for t in (entry, time))
        keys = np.unique(stop[seen] - 1)
        if base.any():
            start, stop = np.searchsorted(keys, start), np.searchsorted(keys, stop)
        at_risk = (weights > 0) & (start < stop)
        self.start, self.stop = start * at_risk, stop * at_risk
        self.counts = np.bincount(stop[seen] - 1, weights[seen], len(keys))
        self.strata, index = np.divmod(keys, max(len(times), 1))
        self.times = times[index]
        self._joining = _Passage(self.stop, len(keys))
        self._leaving = _Passage(self.start, len(keys)) if self.start.any() else None

    def risks(self, eta: np.ndarray) -> "Risks":
        """For predictors of shape (models, rows), whose largest is 0."""
        own = np.exp(eta)
        own *= self.weights
        totals = self.at_risk(own, exactly=True)
        least = _LEAST_SHARE if self._leaving is None else _LEAST_SHARE_OF_DIFFERENCE
        if (totals.min(axis=1, initial=np.inf) > least * own.sum(axis=1)).all():
            return _Running(self, own, totals)
        return _Rescaled(self, eta)

    def at_risk(self, values: np.ndarray, exactly: bool = False) -> np.ndarray:
        """For each tie, the sum of `values` (any, rows) over the rows at risk."""
        if self._leaving is None:
            return self._joining.sums(values)
        parts = _split(values) if exactly else values
        sums = self._joining.sums(parts) - self._leaving.sums(parts)
        return sums[: len(values)] + sums[len(values) :] if exactly else sums

    def exposed(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of `values` (any, ties) over the ties that it risks."""
        parts = values if self._leaving is None else _split(values)
        running = np.zeros((len(parts), len(self.counts) + 1))
        parts.cumsum(axis=1, out=running[:, 1:])
        sums = running.take(self.stop, axis=1)
        if self._leaving is None:
            return sums
        sums -= running.take(self.start, axis=1)
        return sums[: len(values)] + sums[len(values) :]


class _Passage:
    """For each tie, sums over the rows whose `bound` lies beyond it."""

    def __init__(self, bound: np.ndarray, ties: int) -> None:
        beyond = len(bound) - np.bincount(bound, minlength=ties + 1).cumsum()[:-1]
        self._order = np.argsort(-bound, kind="stable")[: beyond.max(initial=0)]
        self._last, self._filled = beyond - 1, np.count_nonzero(beyond)

    def sums(self, values: np.ndarray) -> np.ndarray:
        running = values.take(self._order, axis=1)
        sums = running.cumsum(axis=1, out=running).take(self._last, axis=1)
        sums[:, self._filled :] = 0
        return sums


def _split(values: np.ndarray) -> np.ndarray:
    """Leading digits, whose sums have no rounding error, stacked on the remainders."""
    large = 4 * np.abs(values).sum(axis=1, keepdims=True)
    leading = (values + large) - large
    return np.concatenate([leading, values - leading])


class Risks(Protocol):
    """Each row's share w exp(η) / R of the risk sets, for one model or several."""

    def log_totals(self) -> np.ndarray:
        """log R, as (models, ties)."""

    def shares(self, rows: np.ndarray, ties: np.ndarray) -> np.ndarray:
        """That of each of these rows in the tie beside it."""

    def means(self, columns: np.ndarray) -> np.ndarray:
        """Of each column in each risk set, under one model's shares."""

    def allotted(self, amounts: np.ndarray) -> np.ndarray:
        """What each row gets if each tie's amount is dealt out by the shares."""


class _Running:
    """By running sums, in one unit."""

    def __init__(self, timeline: Timeline, own: np.ndarray, totals: np.ndarray) -> None:
        self._timeline, self._own, self._totals = timeline, own, totals

    def log_totals(self) -> np.ndarray:
        return np.log(self._totals)

    def shares(self, rows: np.ndarray, ties: np.ndarray) -> np.ndarray:
        return self._own.take(rows, axis=1) / self._totals.take(ties, axis=1)

    def means(self, columns: np.ndarray) -> np.ndarray:
        return self._timeline.at_risk(columns * self._own) / self._totals

    def allotted(self, amounts: np.ndarray) -> np.ndarray:
        return self._own * self._timeline.exposed(amounts / self._totals)


class _Rescaled:
    """With a unit for each risk set: slower, but exact for predictors of any size."""

    def __init__(self, timeline: Timeline, eta: np.ndarray) -> None:
        self._spans = timeline.start, timeline.stop - timeline.start
        self._ties, kept = len(timeline.counts), timeline.weights > 0
        log_weights = np.log(np.where(kept, timeline.weights, 1))
        self._log_own = np.where(kept, eta + log_weights, LOG_OF_ZERO)
        totals = self._at_risk(np.ones_like(eta))
        self._log_totals = totals.level + np.log(totals.values)

    def log_totals(self) -> np.ndarray:
        return self._log_totals

    def shares(self, rows: np.ndarray, ties: np.ndarray) -> np.ndarray:
        return np.exp(self._log_own[:, rows] - self._log_totals[:, ties])

    def means(self, columns: np.ndarray) -> np.ndarray:
        return self._at_risk(columns).in_units(self._log_totals)

    def allotted(self, amounts: np.ndarray) -> np.ndarray:
        sums = spans.collect(Scaled(-self._log_totals, amounts), *self._spans)
        return sums.in_units(-self._log_own)

    def _at_risk(self, values: np.ndarray) -> Scaled:
        return spans.spread(Scaled(self._log_own, values), *self._spans, self._ties)
