"""The best subsets found so far, and the loss that another must beat to join them."""

import bisect
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jsp._families.datafit import Rowwise
from jsp._fitting.problem import Fit, Problem
from jsp._search.numpy import screen
from jsp._search.numpy.gram import Gram
from jsp._search.proof.fits import checked_fit

# Rounding blurs a loss by a share of its geometric mean with the loss of no column.
# Losses count as tied within this share. The margins are smaller, so a gap of 0 closes.
_RESOLUTION = 1e-10
_COARSEST = 1e-6  # The resolution is never more than this share of the loss.
# A loss below this share of the loss of no column is a perfect fit's. The second share
# is for least squares in float64.
_PERFECT, _PERFECT_IN_FLOAT64 = 1e-13, 1e-20
_FLOAT32_ROUNDING = 1e-7
_EXTREME_ROW = 1e6  # The loss of no column counts as at most so many median rows'.


class Certified(NamedTuple):
    """One of the best subsets.

    Attributes:
        lower: For the i-th best subset, fewer than i subsets have a loss below `lower`.
        gap: (loss − `lower`) / |loss|.
    """

    fit: Fit
    lower: float = -np.inf
    gap: float = np.inf


class Leaders:
    """The `count` best fits so far. Fits with the same non-zero units count as one."""

    def __init__(self, problem: Problem, first: Fit, count: int, gap: float) -> None:
        self.fits, self._problem, self._count, self._gap = [first], problem, count, gap
        self._total = _first_loss(problem)
        is_fine = problem.quadratic and np.min(problem.rounding) < _FLOAT32_ROUNDING
        self._perfect = self._total * (_PERFECT_IN_FLOAT64 if is_fine else _PERFECT)
        self._margin, self._tried = 0.0, set[bytes]()

    @property
    def full(self) -> bool:
        return len(self.fits) == self._count

    @property
    def cutoff(self) -> float:
        """The loss at or above which a subset can be passed over."""
        last = self._last
        # A little is kept back, so that rounding cannot leave the gap above its goal.
        leeway = 0.999 * max(self._gap * abs(last), self._resolution(last))
        return last - leeway if self.full else np.inf

    def examine(self, units: np.ndarray) -> bool:
        """Fit one subset, and say whether that fit is known to be its best."""
        fit, margin = checked_fit(self._problem, units, self._problem.null.point)
        self.admit(fit)
        if margin < np.inf and fit.loss - margin < self._last:
            self._margin = max(self._margin, margin)
        return margin < np.inf

    def guess(self, units: np.ndarray) -> bool:
        """Try a subset, and say whether it was new and too poor to join the leaders."""
        problem, units = self._problem, np.sort(units)
        if (key := units.tobytes()) in self._tried:
            return False
        self._tried.add(key)
        fit = problem.fit(units, problem.null.point, self._last)
        if not fit.loss < self._last:
            return True
        self.admit(problem.polished(fit.point))
        return False

    def certified(self, lower: float, floor: float) -> list[Certified]:
        """The leaders' gaps, if `lower` bounds unexamined subsets and `floor` all."""
        found = []
        for fit in self.fits:
            margin = max(self._margin, self._resolution(fit.loss) / 16)
            own = min(max(min(lower, fit.loss - margin), floor), fit.loss)
            gap = 0.0
            if fit.loss - own > self._resolution(fit.loss):
                gap = (fit.loss - own) / abs(fit.loss) if fit.loss else np.inf
            found.append(Certified(fit, own, gap))
        return found

    def _resolution(self, loss: float) -> float:
        if abs(loss) <= self._perfect:
            return 2 * self._perfect
        blur = _RESOLUTION * math.sqrt(abs(loss)) * math.sqrt(self._total)
        return min(blur, _COARSEST * abs(loss))

    @property
    def _last(self) -> float:
        return self.fits[-1].loss if self.full else np.inf

    def admit(self, fit: Fit) -> None:
        key = fit.units.tolist()
        rival = next((f.loss for f in self.fits if f.units.tolist() == key), self._last)
        if fit.loss < rival:
            fits = [f for f in self.fits if f.units.tolist() != key]
            bisect.insort(fits, fit, key=lambda each: each.loss)
            self.fits = fits[: self._count]  # In one step, since Ctrl-C may come.


def _first_loss(problem: Problem) -> float:
    """The loss of no column, or less if a few extreme rows make up all of it."""
    datafit, eta = problem.datafit, problem.predictors(problem.origin)
    total = abs(float(datafit.losses(eta, problem.origin.free).sum()))
    if not isinstance(datafit, Rowwise):
        return total
    rows = datafit.formula.deviance(0 * eta, datafit.y).sum(axis=0)
    return min(total, _EXTREME_ROW * float(np.median(rows)) or total)


def add_swaps(
    problem: Problem, leaders: Leaders, fit: Fit, tick: Callable[[], None], gram: Gram
) -> None:
    """Offer the leaders the best replacements for each unit of a fit."""
    for unit in fit.units:
        tick()
        others = fit.units[fit.units != unit]
        kept = problem.fit(others, problem.null.point)
        gains = screen.Screen(problem, gram, kept, renewed=False).additions()
        gains[fit.units] = -np.inf
        for entering in np.argsort(-gains, kind="stable")[
            : gains.size - fit.units.size
        ]:
            tick()
            if leaders.guess(np.append(others, entering)):
                break


def neighbours(problem: Problem, best: Fit, count: int) -> list[Certified]:
    """Good subsets with no proof: no promising swap leads to a better one."""
    if count == 1:  # `Leaders` would take a pass over the rows.
        return [Certified(best)]
    leaders, gram, done = Leaders(problem, best, count, 0.0), Gram(problem), set[Fit]()
    while waiting := [f for f in leaders.fits if f not in done]:
        done.add(waiting[0])
        add_swaps(problem, leaders, waiting[0], lambda: None, gram)
    return [Certified(fit) for fit in leaders.fits]
