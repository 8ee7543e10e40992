"""The best model of each size on one sample: found by the solver, then refitted."""

import dataclasses
import functools

import numpy as np

from jsp.estimators._fitting.pruning import Pruner
from jsp.estimators._fitting.refit import Fit, Point, Refitter
from jsp.estimators._fitting.solver import Solver

__all__ = ["Fit", "Fitter"]

_MOST_COLLINEAR = 64  # With more, as in a spectrum, a fit on all of them says nothing.
_ROUNDING = 1e-12  # Of the loss.


class Fitter:
    """Here a size counts only the units that are not forced.

    A size that is `searched` is solved from nothing, whichever others have been. So it
    is never worse on a path than alone. A `scouted` one comes from its neighbours.
    """

    def __init__(self, refitter: Refitter) -> None:
        self.refitter = refitter
        self._fits: dict[int, Fit] = {}
        self._searched: set[int] = set()

    @functools.cached_property
    def solver(self) -> Solver:
        return Solver(self.refitter)

    def searched(self, size: int) -> Fit:
        refitter, size = self.refitter, min(size, self.refitter.candidates)
        if size in self._searched:
            return self._fits[size]
        if size in (0, refitter.candidates):  # There is nothing to choose.
            support = np.flatnonzero(refitter.columns.usable & (size > 0))
            self._keep(
                size, refitter.fit(refitter.completed(refitter.null.on(support)))
            )
        else:
            self._keep(size, self._solved(size, refitter.null, thorough=True))
            rivals = [self._with_collinear(size)]
            rivals += [fit for other, fit in self._fits.items() if other < size]
            best = min(filter(None, rivals), key=lambda fit: fit.loss, default=None)
            if best is not None and _beats(best, self._fits[size]):
                self._keep(size, best)
                self._keep(size, self._solved(size, best.point, thorough=True))
        self._searched.add(size)
        return self._fits[size]

    def scouted(self, size: int) -> Fit:
        """By backward elimination from a larger model, or by a quick search."""
        size = min(size, self.refitter.candidates)
        if size in (0, self.refitter.candidates):
            return self.searched(size)
        if size not in self._fits:
            if larger := [other for other in self._fits if other > size]:
                self._keep(size, self._pruned(self._fits[min(larger)].point, size))
            else:
                self._grow(size)
        return self._fits[size]

    def settle(self, size: int) -> bool:
        """Search a scouted size, and let its neighbours gain. False if it had been."""
        if size in self._searched:
            return False
        scout, fit = self._fits.get(size), self.searched(size)
        if scout is not None and _beats(fit, scout):
            if size - 1 in self._fits:
                self._keep(size - 1, self._pruned(fit.point, size - 1))
            if size + 1 in self._fits and _beats(fit, self._fits[size + 1]):
                self._grow(size + 1)
        return True

    def _grow(self, size: int) -> None:
        below = max((other for other in self._fits if other < size), default=0)
        self._keep(size, self._solved(size, self.scouted(below).point, thorough=False))
        if (rival := self._with_collinear(size)) is not None:
            self._keep(size, rival)

    def _keep(self, size: int, fit: Fit) -> None:
        old = self._fits.get(size)
        if old is not None:
            better = fit if _beats(fit, old) else old
            fit = dataclasses.replace(better, steps=old.steps + fit.steps)
        self._fits[size] = fit

    def _solved(self, size: int, start: Point, thorough: bool) -> Fit:
        solved = self.solver.solve(size, start, thorough)
        fit = self.refitter.fit(solved.point)
        converged = fit.converged and solved.converged
        return dataclasses.replace(fit, steps=solved.steps + 1, converged=converged)

    def _pruned(self, point: Point, size: int) -> Fit:
        return self.refitter.fit(Pruner(self.refitter, point).down_to(size))

    def _with_collinear(self, size: int) -> Fit | None:
        """Columns that help only together are found by dropping, and not by adding."""
        refitter, point = self.refitter, self._fits[size].point
        collinear = refitter.columns.collinear
        support = np.union1d(point.support, collinear)
        most = min(_MOST_COLLINEAR, len(refitter.y) // 2)
        if collinear.size > most or support.size == point.support.size:
            return None
        return self._pruned(
            refitter.fit(refitter.completed(point.on(support))).point, size
        )


def _beats(fit: Fit, other: Fit) -> bool:
    return fit.loss < other.loss - _ROUNDING * abs(other.loss)
