"""Ordering the units by backward elimination under an adaptive ridge.

Each stage fits the columns that are left, and drops the weakest. The next gives each a
ridge in inverse proportion to its importance so far, which tends to an ℓ1 penalty.
Unlike the best subset, the order changes little from one sample to the next.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jsp._fitting.hierarchy import REFINEMENT, Hierarchy
from jsp._search.ranking.ridges import Regression, joined, ridge_fits

# The share of the units that a stage keeps: with far more than rows, and with fewer.
_KEPT_OF_MANY, _KEPT_OF_FEW = 0.6, 0.7
_TOLERANCE, _MOST_STEPS = 1e-3, 8  # Only the order matters, and stages start warm.
_LEAST_IMPORTANCE = 1e-3  # A share of the mean is added, so that no ridge is infinite.
_WORTH = 2  # A refinement needs this χ² for each column, as under AIC.
_NEVER = 2**31  # The place of a column that no size has.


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
    """A stage's columns, with their units' importance.

    Attributes:
        size: That of the model with all the stage's units.
        place: For each column, the size below which it is left out, less 1. That is −1
            if it is forced.
    """

    size: int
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
        hierarchy: That of the units, or None.
        chance: The variance of a coefficient that has no effect, from the fit's loss.
    """

    def __init__(
        self,
        problem: Regression,
        unit_of: np.ndarray,
        within: Any,
        start: np.ndarray,
        rows: float,
        shrinkage: Shrinkage,
        hierarchy: Hierarchy | None,
        chance: Callable[[float], float],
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
            labels, units = np.unique(unit_of[columns], return_inverse=True)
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
            optional = labels >= 0
            ranks, places = np.full((2, labels.size), -1)
            if hierarchy is None:
                ranks[optional] = places[optional] = _ranks(-sizes[optional])
            else:
                eta, own = problem.predictors(z), hierarchy.among(labels[optional])
                noise = chance(problem.datafit.losses(eta, free).sum())
                ranks[optional], places[optional] = _nested(
                    sizes[optional], np.bincount(units)[optional], own, noise
                )
            size = int(places.max(initial=-1, where=places < _NEVER)) + 1
            stage = _Stage(size, columns, places[units], importance[units])
            self._stages.append(stage)
            if (count := int(optional.sum())) <= 2:
                return
            count = int(count * (_KEPT_OF_MANY if count > 2 * rows else _KEPT_OF_FEW))
            kept = np.flatnonzero(ranks[units] < count)
            columns, weights = _leading(stage._replace(place=ranks[units]), count)

    def leading(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns of the first units, and the factor on each one's ridge."""
        larger = [stage for stage in self._stages if stage.size > size]
        return _leading((larger or self._stages[:1])[-1], size)


def _ranks(*keys: np.ndarray) -> np.ndarray:
    return np.argsort(np.lexsort(keys))


def _nested(
    sizes: np.ndarray, widths: np.ndarray, hierarchy: Hierarchy, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The units' ranks, and their `_Stage.place`. A unit follows all that it needs.

    A term ranks by its first column, and what all its others gain beyond chance. A
    refinement goes with its term, unless chance explains it and all that need it.
    """
    refines, terms = hierarchy.kinds == REFINEMENT, hierarchy.terms
    net = np.maximum(sizes**2 - _WORTH * noise, 0)
    pays = ~refines | (hierarchy.highest(net * refines) > 0)
    totals = np.bincount(terms, net * (widths - ~refines) + sizes**2 * ~refines)
    scores = hierarchy.highest(np.where(pays, totals[terms], sizes**2))
    ranks = _ranks(hierarchy.depths, -scores)
    places = np.cumsum(~refines[ranks.argsort()])[ranks] - 1
    # A refinement that is its own term bends a forced column.
    places = np.where(refines[terms], -1, places[terms])
    return ranks, np.where(pays, places, _NEVER)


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
