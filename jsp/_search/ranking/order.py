"""Ordering the units by backward elimination under an adaptive ridge.

Each stage fits the columns that are left, and drops the weakest. The next gives each a
ridge in inverse proportion to its importance so far, which tends to an ℓ1 penalty.
Unlike the best subset, the order changes little from one sample to the next.
"""

from typing import Any, NamedTuple

import numpy as np

from jsp._search.ranking.ridges import Regression, joined, ridge_fits

# The share of the units that a stage keeps: with far more than rows, and with fewer.
_KEPT_OF_MANY, _KEPT_OF_FEW = 0.6, 0.7
_TOLERANCE, _MOST_STEPS = 1e-3, 8  # Only the order matters, and stages start warm.
_LEAST_IMPORTANCE = 1e-3  # A share of the mean is added, so that no ridge is infinite.


class Shrinkage(NamedTuple):
    """A unit's importance is coefficient ** `own` × (slope at θ = 0) ** `marginal`.

    Attributes:
        ridge: A stage's ridge ÷ the loss's curvature, if the stage has as many columns
            as rows. With fewer columns the ridge falls in proportion.
    """

    own: float
    marginal: float
    ridge: float


class _Stage(NamedTuple):
    """A stage's columns, with their units' ranks (−1 if forced) and importance."""

    units: int
    columns: np.ndarray
    place: np.ndarray
    importance: np.ndarray


class Order:
    """Nested sets of columns, one for each size.

    Args:
        unit_of: For each of the problem's columns: its unit, −1 if it is forced, or −2
            if it is not to be used.
        within: The columns' inner products within each unit as a sparse matrix, or None
            if every unit is one column.
        start: The parameters with no column, as one row.
        rows: How many rows the sample counts as.
    """

    def __init__(
        self,
        problem: Regression,
        unit_of: np.ndarray,
        within: Any,
        start: np.ndarray,
        rows: float,
        shrinkage: Shrinkage,
    ) -> None:
        table, free = problem.split(start)
        columns = kept = np.flatnonzero(unit_of >= -1)
        weights, self._stages, marginal = np.ones(columns.size), [], None
        while True:
            if kept.size < problem.design.shape[1]:
                problem, table = problem.on(kept), table[..., np.append(kept, -1)]
            if marginal is None:
                eta = problem.predictors(joined(table, free))
                slope = problem.correlate(problem.datafit.gradient(eta, free))
                marginal = problem.split(slope)[0][0, :, :-1]
            else:
                marginal = marginal[:, kept]
            units = np.unique(unit_of[columns], return_inverse=True)[1]
            forced = unit_of[columns] < 0
            ridges = shrinkage.ridge * min(1, columns.size / rows) * weights[None]
            z = ridge_fits(
                problem, ridges, joined(table, free), _TOLERANCE, _MOST_STEPS
            )[0]
            table, free = problem.split(z)
            coef = table[0, :, :-1]
            # A factor counts by the variance of its effect, whichever its reference is.
            image = coef if within is None else coef @ within[columns][:, columns]
            sizes = _per_column(coef * image, units)
            importance = _clear_of_zero(sizes) ** shrinkage.own
            if shrinkage.marginal:
                slopes = _clear_of_zero(_per_column(marginal**2, units))
                importance *= slopes**shrinkage.marginal
            sizes[units[forced]] = np.inf
            place = np.argsort(np.argsort(-sizes, kind="stable"))[units] - forced.any()
            count = int(place.max(initial=-1)) + 1
            self._stages.append(_Stage(count, columns, place, importance[units]))
            if count <= 2:
                return
            size = int(count * (_KEPT_OF_MANY if count > 2 * rows else _KEPT_OF_FEW))
            kept = np.flatnonzero(place < size)
            columns, weights = _leading(self._stages[-1], size)

    def leading(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns of the first units, and the factor on each one's ridge."""
        larger = [stage for stage in self._stages if stage.units > size]
        return _leading((larger or self._stages[:1])[-1], size)


def _leading(stage: _Stage, size: int) -> tuple[np.ndarray, np.ndarray]:
    kept = stage.place < size
    importance, optional = stage.importance[kept], stage.place[kept] >= 0
    weights = np.ones(importance.size)
    if optional.any():
        weights[optional] = importance[optional].mean() / importance[optional]
    return stage.columns[kept], weights


def _per_column(squares: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Each unit's root mean square, by which a wide one pays for its columns."""
    totals = np.maximum(np.bincount(units, squares.sum(axis=0)), 0)
    return np.sqrt(totals / np.bincount(units))


def _clear_of_zero(sizes: np.ndarray) -> np.ndarray:
    return sizes + (_LEAST_IMPORTANCE * sizes.sum() / max(sizes.size, 1) or 1)
