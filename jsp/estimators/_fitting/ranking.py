"""Ordering the units by backward elimination under an adaptive ridge.

Each stage fits the columns that are left, and drops the weakest. The next gives each a
ridge in inverse proportion to its importance so far, which tends to an ℓ1 penalty.
Unlike the best subset, the order changes little from one sample to the next.
"""

from typing import NamedTuple

import numpy as np

from jsp.estimators._fitting.ridges import Regression, ridge_fits

# The share of the units that a stage keeps: with far more than rows, and with fewer.
_KEPT_OF_MANY, _KEPT_OF_FEW = 0.6, 0.7
_TOLERANCE, _MOST_STEPS = 1e-3, 8  # Only the order matters, and stages start warm.
_LEAST_IMPORTANCE = 1e-3  # Of the mean, so that no ridge is infinite.


class Shrinkage(NamedTuple):
    """A unit's importance is coefficient ** `own` × (slope at θ = 0) ** `marginal`.

    Attributes:
        ridge: A stage's, over the loss's curvature, once it has as many columns as
            rows. With fewer it falls in proportion.
    """

    own: float
    marginal: float
    ridge: float


class _Stage(NamedTuple):
    """Columns, the place of each one's unit (−1 if forced), and its importance."""

    units: int
    columns: np.ndarray
    place: np.ndarray
    importance: np.ndarray


class Ranking:
    """Nested sets of columns, one for each size.

    Args:
        columns: Those of `problem` to rank.
        unit_of: For each of its columns; −1 for those that are forced.
        null: The coefficients with no column, of shape (1, outputs, 1).
        rows: How many rows the sample counts as.
    """

    def __init__(
        self,
        problem: Regression,
        columns: np.ndarray,
        unit_of: np.ndarray,
        null: np.ndarray,
        rows: float,
        shrinkage: Shrinkage,
    ) -> None:
        if columns.size < unit_of.size:
            problem = problem.on(columns)
        coef = np.pad(null, ((0, 0), (0, 0), (columns.size, 0)))
        slope = problem.formula.slope(null * problem.ones, problem.y) * problem.shares
        marginal = problem.correlate(slope.astype(problem.y.dtype))[0]
        weights, self._stages = np.ones(columns.size), []
        while True:
            units = np.unique(unit_of[columns], return_inverse=True)[1]
            forced = unit_of[columns] < 0
            ridge = shrinkage.ridge * min(1, columns.size / rows)
            ridges = ridge * weights[None]
            coef = ridge_fits(problem, ridges, coef, _TOLERANCE, _MOST_STEPS)[0]
            norms, typical = _magnitudes(coef[0], units)
            norms[units[forced]] = np.inf
            place = np.argsort(np.argsort(-norms, kind="stable"))[units] - forced.any()
            importance = typical**shrinkage.own
            if shrinkage.marginal:
                importance *= _magnitudes(marginal, units)[1] ** shrinkage.marginal
            count = int(place.max(initial=-1)) + 1
            self._stages.append(_Stage(count, columns, place, importance[units]))
            if count <= 2:
                return
            size = int(count * (_KEPT_OF_MANY if count > 2 * rows else _KEPT_OF_FEW))
            kept = np.flatnonzero(place < size)
            columns, weights = _leading(self._stages[-1], size)
            problem, kept = problem.on(kept), np.append(kept, -1)
            coef, marginal = coef[..., kept], marginal[:, kept]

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


def _magnitudes(coef: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's norm, and its root mean square, which is kept clear of zero."""
    squares = np.bincount(units, np.square(coef[:, :-1], dtype=float).sum(axis=0))
    typical = np.sqrt(squares / np.bincount(units))
    floor = _LEAST_IMPORTANCE * typical.sum() / max(typical.size, 1)
    return np.sqrt(squares), typical + (floor or 1)
