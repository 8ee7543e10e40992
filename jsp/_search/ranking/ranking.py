"""The ranking as a selector: the models among which the CV estimators choose."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jsp._fitting.linalg import runs
from jsp._fitting.problem import Fit, Problem, SparsePoint
from jsp._search.numpy.gram import Gram
from jsp._search.ranking import shortlist
from jsp._search.ranking.order import Order, Shrinkage
from jsp._search.ranking.ridges import Regression, joined, ridge_fits
from jsp._utils.caching import cached

# A label says less than a number, so for classes the steadier marginal slopes count.
_FOR_NUMBERS = Shrinkage(own=1.0, marginal=0.0, ridge=1.0)
_FOR_CLASSES = Shrinkage(own=0.5, marginal=0.5, ridge=0.3)
# With little noise, as in spectra, a strong ridge would drop columns that fine detail
# needs. Weak ridges win there, so they get a ranking of their own.
_FOR_DETAIL = _FOR_NUMBERS._replace(ridge=0.1)
_UNSHRUNK = Shrinkage(own=0.0, marginal=0.0, ridge=0.0)
_NEGLIGIBLE, _WEAK = 1e-6, 5e-3  # These are ridges ÷ the loss's curvature.
_TOLERANCE, _MOST_STEPS = 2e-4, 30  # The scores' noise is far larger than what is left.
_COMPRESSED = 512  # Up to this many columns, least squares is fitted from their Gram.


def is_tall(problem: Problem, rows: float) -> bool:
    """Whether all columns can be fitted at once with no ridge."""
    units = problem.units
    return 2 * (units.columns.size + units.forced.size) <= rows


def curvature_of(problem: Problem) -> float:
    """The null model's curvature, which is the scale for ridges."""
    point = problem.origin
    curvature = problem.datafit.diagonal(problem.predictors(point), point.free)[0]
    return float(curvature.sum(axis=-1).mean())


class Ranking:
    """Ridge fits on nested supports. Ridges share their orders and passes over X.

    Args:
        rows: How many rows the sample counts as.
        classifies: Whether y holds labels.
        noisy: Whether y is known to be too noisy for fine detail to show.
        dispersed: Whether the loss tells the variance of the noise.
    """

    def __init__(
        self,
        problem: Problem,
        alphas: np.ndarray,
        rows: float,
        classifies: bool,
        max_steps: int,
        noisy: bool = False,
        dispersed: bool = False,
    ) -> None:
        self._problem, self._alphas, self._rows = problem, alphas, rows
        self._max_steps = min(_MOST_STEPS, max_steps)
        self._curvature, self._dispersed = curvature_of(problem), dispersed
        # Only an order with no ridge can find columns that are of use in a difference.
        bare = (alphas < _NEGLIGIBLE * self._curvature) & is_tall(problem, rows)
        weak = (alphas < _WEAK * self._curvature) & ~bare & (not (classifies or noisy))
        usual = _FOR_CLASSES if classifies else _FOR_NUMBERS
        kinds = (~bare & ~weak, usual), (weak, _FOR_DETAIL), (bare, _UNSHRUNK)
        self._kinds = [(np.flatnonzero(mask), own) for mask, own in kinds if mask.any()]
        self._orders: dict[int, list[tuple[np.ndarray, Order]]] = {}
        # Each size starts from the one before.
        starts = self._start.repeat(alphas.size, 0)
        self._table, self._free = self._regression.split(starts)
        self.converged, self.steps = True, 0

    def path(self, sizes: Sequence[int]) -> Iterator[list[SparsePoint]]:
        for size in sizes:
            points: dict[int, SparsePoint] = {}
            for which, order in self._parts(size):
                found = self._points(which, *order.leading(size))
                points.update(zip(which.tolist(), found, strict=True))
            yield [points[i] for i in range(self._alphas.size)]

    def fit(self, size: int) -> Fit:
        order = next(order for which, order in self._parts(size) if 0 in which)
        support, weights = order.leading(size)
        point = self._points(np.array([0]), support, weights)[0]
        units = self._problem.units
        kept = np.isin(support, units.support(units.holding(support)))
        start = point._replace(support=support[kept], coef=point.coef[:, kept])
        fit = self._problem.polished(start, self._alphas[0] * weights[kept])
        self.converged &= fit.converged
        return fit

    def _points(
        self, which: np.ndarray, support: np.ndarray, weights: np.ndarray
    ) -> list[SparsePoint]:
        regression, at = self._regression.on(support), np.append(support, -1)
        place = np.ix_(which, np.arange(self._problem.outputs), at)
        start = joined(self._table[place], self._free[which])
        ridges = self._alphas[which, None] * weights
        z, steps = ridge_fits(regression, ridges, start, _TOLERANCE, self._max_steps)
        table, free = self._table[place], self._free[which] = regression.split(z)
        self.steps += steps + 1
        pairs = zip(table, free, strict=True)
        return [
            SparsePoint(support, own[:, :-1], own[:, -1], rest) for own, rest in pairs
        ]

    def _parts(self, size: int) -> list[tuple[np.ndarray, Order]]:
        """The ridges of each kind, with their order of the units for this size."""
        if (count := shortlist.length(self._problem, size)) not in self._orders:
            among = shortlist.steepest(self._problem, count)
            parts = [(which, self._order(among, own)) for which, own in self._kinds]
            self._orders[count] = parts
        return self._orders[count]

    def _order(self, among: np.ndarray, shrinkage: Shrinkage) -> Order:
        units = self._problem.units
        unit_of = np.full(self._problem.design.shape[1], -2)
        unit_of[units.columns[units.positions(among)]] = among.repeat(
            units.widths[among]
        )
        unit_of[units.forced] = -1
        shrinkage = shrinkage._replace(ridge=shrinkage.ridge * self._curvature)
        return Order(
            self._regression,
            unit_of,
            self._within,
            self._start,
            self._rows,
            shrinkage,
            units.hierarchy,
            self._chance,
        )

    def _chance(self, loss: float) -> float:
        """The variance of a column's coefficients if it has no effect, summed."""
        dispersion = 2 * loss if self._dispersed else self._problem.outputs
        return dispersion / (self._rows * self._curvature)

    @cached
    def _within(self) -> Any:
        """The columns' inner products within each unit."""
        problem, units = self._problem, self._problem.units
        if units.columns.size == units.count:
            return None
        members = [units.columns[at] for at in runs(units.widths)]
        rows = np.concatenate([at.repeat(at.shape[1]) for at in members])
        columns = np.concatenate([np.tile(at, at.shape[1]).ravel() for at in members])
        values = np.concatenate([run.ravel() for run in Gram(problem).blocks])
        return sparse.csr_array((values, (rows, columns)), 2 * problem.design.shape[1:])

    @cached
    def _start(self) -> np.ndarray:
        origin, d = self._problem.origin, self._problem.design.shape[1]
        table = np.pad(origin.intercept[None, :, None], ((0, 0), (0, 0), (d, 0)))
        return joined(table, origin.free[None])

    @cached
    def _regression(self) -> Regression:
        problem, (n, d) = self._problem, self._problem.design.shape
        # A loss with a kink is ranked and scored by its first smoothing.
        datafit = problem.datafit
        if not datafit.well_behaved:
            datafit = next(datafit.smoothings(problem.predictors(problem.origin)))
        ones = np.full(n, float(problem.intercept))
        whole = Regression(
            datafit,
            problem.design,
            problem.outputs,
            ones,
            problem.offset,
            problem.bounds,
        )
        few = d <= min(n // 2, _COMPRESSED)
        return whole.compressed() if problem.quadratic and few else whole
