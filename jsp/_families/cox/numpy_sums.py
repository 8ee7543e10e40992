"""Sums over risk sets in float64 NumPy: by running sums, with a term for each tie."""

import functools
from typing import Any

import numpy as np

from jsp._families.cox import efron, spans
from jsp._families.cox.risk_sets import RiskSets
from jsp._families.cox.spans import Scaled
from jsp._families.datafit import Pair

# Running sums serve while every risk set holds this share of all the risk: the first
# if they are only read, and the second if they are subtracted from each other.
_LEAST_SHARE, _LEAST_SHARE_OF_DIFFERENCE = 1e-200, 1e-8


class Timeline:
    """Indices into `RiskSets` for its ties of events, numbered in sorted order.

    Attributes:
        last: Each tie's last position.
        start: For each position, the first tie at which its row is at risk.
        stop: One past the last such tie.
        leaving: The positions by `stop`, or None if no row leaves before the last tie.
        tied: The positions of the ties that Efron's rule corrects.
    """

    def __init__(self, sets: RiskSets) -> None:
        is_event, rows = sets.events > 0, len(sets.order)
        self.last = np.flatnonzero(is_event & (sets.last == np.arange(rows)))
        ties = len(self.last)
        before = np.bincount(self.last + 1, minlength=rows + 1).cumsum()
        self.start = before[:-1]
        if sets.span is None:
            opens = ~sets.same_stratum
            self.stop = np.append(self.start[opens], ties).take(opens.cumsum())
        else:
            self.stop = before[sets.first + sets.span]
        self._left = np.bincount(self.stop, minlength=ties + 1).cumsum()[:-1]
        self.leaving = None
        if self._left.any():
            self.leaving = np.argsort(self.stop, kind="stable")[: self._left[-1]]
        self._from_start, self._from_stop = ties - self.start, ties - self.stop

        # Leaves that have been through float32 no longer agree in their last digits.
        self.weights = sets.weights.astype(float)[None]
        self.events = self.weights * is_event / self.weights.sum()
        self.counts = np.bincount(self.start, self.events[0], ties)[None, :ties]
        self.efron: Any = None
        m = sets.multiplicity
        if m is not None and (m[self.last] > 1).any():
            self.corrected = np.flatnonzero(m[self.last] > 1)
            self.efron = efron.correction(m[self.last[self.corrected]].astype(float))
            self.tied = np.flatnonzero(is_event & (m > 1))
            self.tie_starts = np.flatnonzero(~sets.same_tie[self.tied])
            self.tie_sizes = np.bincount(self.start[self.tied])[self.corrected]

    def at_risk(self, values: np.ndarray, exactly: bool = False) -> np.ndarray:
        """Each tie's sum of `values` over the rows at risk. It overwrites `values`."""
        if self.leaving is None:
            return values.cumsum(axis=1, out=values).take(self.last, 1)
        parts = _split(values) if exactly else values
        gone = _running(parts.take(self.leaving, 1)).take(self._left, 1)
        sums = parts.cumsum(axis=1, out=parts).take(self.last, 1)
        sums -= gone
        return sums[: len(values)] + sums[len(values) :] if exactly else sums

    def exposed(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of `values` over the ties at which it is at risk."""
        if self.leaving is None:
            return _running(values[:, ::-1]).take(self._from_start, 1)
        running = _running(_split(values)[:, ::-1])
        sums = running.take(self._from_start, 1) - running.take(self._from_stop, 1)
        return sums[: len(values)] + sums[len(values) :]


class NumpySums:
    """All risk sets share one unit. Where that loses digits, slower `spans` serve.

    The plain sums are Breslow's, and `efron` has the formulas that correct them.
    """

    def __init__(self, line: Timeline, eta: np.ndarray) -> None:
        self._line, self.events, self.counts = line, line.events, line.counts
        self.lowered = np.subtract(eta, eta.max(axis=1, keepdims=True), dtype=float)
        risks = np.exp(self.lowered) * line.weights
        totals = line.at_risk(risks.copy(), exactly=True)
        least = _LEAST_SHARE if line.leaving is None else _LEAST_SHARE_OF_DIFFERENCE
        self._in_logs = (totals <= least * risks.sum(axis=1, keepdims=True)).any()
        if self._in_logs:  # The risks and the totals are then held as logarithms.
            # Each risk set gets the unit of its own largest η, so that an extreme η
            # elsewhere rounds none of the others away.
            largest = spans.log_risks(eta, np.sign(line.weights))
            level, sums = self._spread(Scaled(largest, line.weights + 0 * risks))
            self.lowered = eta - level.take(line.start, 1, mode="clip")
            self._logs, risks = np.log(sums), spans.log_risks(eta, line.weights)
            totals = level + self._logs
        self._risks, self._totals = risks, totals
        if line.efron:
            own = risks.take(line.tied, 1)
            total = totals.take(line.corrected, 1).repeat(line.tie_sizes, 1)
            self._shares = np.exp(own - total) if self._in_logs else own / total
            self._q = np.minimum(np.add.reduceat(self._shares, line.tie_starts, 1), 1)

    def log_totals(self) -> np.ndarray:
        logs = self._logs.copy() if self._in_logs else np.log(self._totals)
        if self._line.efron:
            logs[:, self._line.corrected] += self._line.efron.value(self._q)
        return logs

    def means(self, columns: np.ndarray) -> Pair:
        line = self._line
        if self._in_logs:
            means = self._spread(Scaled(self._risks, columns)).in_units(self._totals)
        else:
            means = line.at_risk(columns * self._risks)
            means /= self._totals
        if not line.efron:
            return means, None
        tied = columns.take(line.tied, 1) * self._shares
        plain = means.take(line.corrected, 1)
        gaps = self._q * plain - np.add.reduceat(tied, line.tie_starts, 1)
        means[:, line.corrected] = plain + self._rho * gaps
        return means, gaps * self._spreads

    def allotted(self, amounts: np.ndarray, gaps: np.ndarray | None) -> np.ndarray:
        line = self._line
        if line.efron:
            plain = amounts.take(line.corrected, 1)
            refunds = self._rho * plain + (0 if gaps is None else self._spreads * gaps)
            amounts[:, line.corrected] = plain + self._q * refunds
        if self._in_logs:
            terms = Scaled(-self._totals, amounts)
            sums = spans.collect(terms, line.start, line.stop - line.start)
            result = sums.in_units(-self._risks)
        else:
            result = self._risks * line.exposed(amounts / self._totals)
        if line.efron:
            result[:, line.tied] -= self._shares * refunds.repeat(line.tie_sizes, 1)
        return result

    @functools.cached_property
    def expected(self) -> np.ndarray:
        expected = self.allotted(self.counts.repeat(len(self.lowered), 0), None)
        return np.maximum(expected, 0, out=expected)

    @functools.cached_property
    def _rho(self) -> np.ndarray:
        """The mean of ρₗ in each corrected tie."""
        return self._line.efron.moment(self._q, 1)

    @functools.cached_property
    def _spreads(self) -> np.ndarray:
        """√(count × the variance of ρₗ) in each corrected tie."""
        variance = np.maximum(self._line.efron.moment(self._q, 2) - self._rho**2, 0)
        return np.sqrt(self.counts.take(self._line.corrected, 1) * variance)

    def _spread(self, rows: Scaled) -> Scaled:
        line = self._line
        return spans.spread(rows, line.start, line.stop - line.start, len(line.last))


def _running(values: np.ndarray) -> np.ndarray:
    """The sum of the first k entries of each row, for k from 0 to their number."""
    sums = np.zeros((len(values), values.shape[1] + 1))
    values.cumsum(axis=1, out=sums[:, 1:])
    return sums


def _split(values: np.ndarray) -> np.ndarray:
    """Leading digits, whose sums have no rounding error, stacked on the remainders."""
    large = 4 * np.abs(values).sum(axis=1, keepdims=True)
    leading = (values + large) - large
    return np.concatenate([leading, values - leading])
