"""Cox's partial likelihood for the eager engine."""

import functools

import numpy as np

from jsp._families import efron
from jsp._families.datafit import Datafit, Pair
from jsp._families.exposure import Timeline

_TINY = np.finfo(float).tiny
# A column that is constant in every risk set, such as a stratum's own indicator, has no
# curvature. Rounding leaves it less than this share of its mean square, of either sign.
_FLAT = 1e-13


class _Ties:
    """The ties that Efron's rule corrects, and their events in the same order.

    `events` has the number of events in each of the timeline's ties.
    """

    def __init__(self, timeline: Timeline, events: np.ndarray) -> None:
        corrected = events > 1
        rows = np.flatnonzero((timeline.events > 0) & corrected[timeline.stop - 1])
        self.rows = rows[np.argsort(timeline.stop[rows], kind="stable")]
        self.of_rows = timeline.stop[self.rows] - 1
        self.index, self._first, self._sizes = np.unique(
            self.of_rows, return_index=True, return_counts=True
        )
        self.counts = timeline.counts[self.index]
        self._correction = efron.correction(events[self.index])
        self._mean_weights = self.counts / events[self.index]

    def value(self, shares: np.ndarray) -> np.ndarray:
        return self._correction.value(shares) @ self._mean_weights

    def moment(self, shares: np.ndarray, power: int) -> np.ndarray:
        return self._correction.moment(shares, power) * self._mean_weights

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._first, axis=1)

    def repeated(self, values: np.ndarray) -> np.ndarray:
        return values.repeat(self._sizes, axis=1)


class _Evaluation:
    """The sums that the loss and its derivatives share at predictors (models, rows).

    Attributes:
        tie_shares: Each corrected tie's share of its risk set.
        event_shares: Each of their events' share of its tie's risk.
    """

    def __init__(self, timeline: Timeline, ties: _Ties | None, eta: np.ndarray) -> None:
        self._timeline, self._ties, self.eta = timeline, ties, eta.copy()
        self.lowered = np.subtract(eta, eta.max(axis=1, keepdims=True), dtype=float)
        self.risks = timeline.risks(self.lowered)
        if ties:
            shares = self.risks.shares(ties.rows, ties.of_rows)
            self.tie_shares = np.minimum(ties.sums(shares) + _TINY, 1)
            self.event_shares = shares / ties.repeated(self.tie_shares)

    @functools.cached_property
    def odds(self) -> np.ndarray:
        """Their first moment, for each corrected tie."""
        assert self._ties
        return self._ties.moment(self.tie_shares, 1)

    @functools.cached_property
    def expected(self) -> np.ndarray:
        """Each row's expected number of events."""
        amounts = self._timeline.counts[None].repeat(len(self.eta), axis=0)
        if not (ties := self._ties):
            return np.maximum(self.risks.allotted(amounts), 0)
        amounts[:, ties.index] += self.odds
        expected = self.risks.allotted(amounts)
        expected[:, ties.rows] -= self.event_shares * ties.repeated(self.odds)
        return np.maximum(expected, 0, out=expected)

    def gaps(self, columns: np.ndarray, means: np.ndarray) -> Pair:
        """A − B for each column and corrected tie, and the odds' second moment."""
        ties = self._ties
        assert ties
        own = ties.sums(columns.take(ties.rows, axis=1) * self.event_shares)
        squares = ties.moment(self.tie_shares, 2)
        return means.take(ties.index, axis=1) - own, squares


class PartialLikelihood(Datafit):
    """The negative log partial likelihood, divided by the total weight.

    Under Efron's rule, the l-th event of a tie sees the mean A + rₗ (A − B) of a
    column: A is its mean in the risk set, B that among the tied events, and rₗ the odds
    in `efron`. The Hessian is a sum of covariances about these means.
    """

    absorbs_shifts = True

    def __init__(
        self, y: np.ndarray, weights: np.ndarray, ties: str, sampled: bool = False
    ) -> None:
        weights = np.asarray(weights, float)
        self._timeline, self._weight = Timeline(y, weights), weights.sum()
        timeline, events = self._timeline, self._timeline.counts
        if sampled:  # Each row is one event, at the mean weight of its tie, as in R.
            events = np.bincount(timeline.stop[timeline.events > 0] - 1).astype(float)
        corrected = ties == "efron" and (events > 1).any()
        self._ties = _Ties(timeline, events) if corrected else None
        self._last: _Evaluation | None = None

    @property
    def well_behaved(self) -> bool:
        return True

    def value(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.losses(eta, free)[0]

    def losses(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        timeline, at = self._timeline, self._at(eta)
        sums = at.risks.log_totals() @ timeline.counts - at.lowered @ timeline.events
        if self._ties:
            sums += self._ties.value(at.tie_shares)
        return (sums / self._weight).reshape(eta.shape[:-1])

    def gradient(self, eta: np.ndarray, free: np.ndarray) -> Pair:
        residuals = self._at(eta).expected - self._timeline.events
        residuals *= 1 / self._weight
        return residuals.reshape(eta.shape), free

    def diagonal(self, eta: np.ndarray, free: np.ndarray) -> Pair:
        """An upper bound, close for a column whose mean in the risk sets is small."""
        return (self._at(eta).expected * (1 / self._weight)).reshape(eta.shape), free

    def hessian(
        self, eta: np.ndarray, free: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        at, ties = self._at(eta), self._ties
        root = columns * np.sqrt(at.expected)
        hessian, means = root @ root.T, at.risks.means(columns)
        squared_norms = hessian.diagonal().copy()
        if ties:
            gaps, squares = at.gaps(columns, means)
            means[:, ties.index] += gaps * (at.odds / ties.counts)
            gaps *= np.sqrt(np.maximum(squares - at.odds**2 / ties.counts, 0))
            hessian -= gaps @ gaps.T
        means *= np.sqrt(self._timeline.counts)
        hessian -= means @ means.T
        if (flat := hessian.diagonal() <= _FLAT * squared_norms).any():
            hessian[flat] = hessian[:, flat] = 0
        return hessian / self._weight

    def hessian_times(
        self, eta: np.ndarray, free: np.ndarray, directions: Pair
    ) -> Pair:
        at, ties, moves = self._at(eta), self._ties, directions[0][:, 0]
        changes, means = at.expected * moves, at.risks.means(moves)
        amounts = means * self._timeline.counts
        if ties:
            gaps, squares = at.gaps(moves, means)
            moved = at.odds * means[:, ties.index] + squares * gaps
            amounts[:, ties.index] += at.odds * gaps + moved
            changes[:, ties.rows] += at.event_shares * ties.repeated(moved)
        changes -= at.risks.allotted(amounts)
        return changes[:, None] / self._weight, directions[1]

    def scores(
        self, eta: np.ndarray, free: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Minus the score residuals of Lin and Wei, times each row's share."""
        timeline, ties, at = self._timeline, self._ties, self._at(eta)
        means = at.risks.means(columns)
        if ties:
            means[:, ties.index] += at.gaps(columns, means)[0] * (at.odds / ties.counts)
        seen = timeline.events * (columns - means[:, timeline.stop - 1]) / self._weight
        return self.hessian_times(eta, free, (columns[:, None], free))[0][:, 0] - seen

    def _at(self, eta: np.ndarray) -> _Evaluation:
        """The last is kept, as solvers ask for a loss and then its derivatives."""
        eta, last = eta.reshape(-1, eta.shape[-1]), self._last
        if last is None or last.eta.shape != eta.shape or (last.eta != eta).any():
            last = self._last = _Evaluation(self._timeline, self._ties, eta)
        return last
