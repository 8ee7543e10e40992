"""A loss on a matrix, the units among which to choose, and the models on them."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jsp._families.datafit import Datafit
from jsp._fitting import conditioning
from jsp._fitting.gathered import ONES, Gathered
from jsp._fitting.moments import EXTREME
from jsp._fitting.newton import ROUNDING, Iterate, Restricted, Stopping
from jsp._fitting.units import Units
from jsp._matrices import Matrix
from jsp._utils.caching import cached

MAX_PARAMETERS = 4096  # A fit factorises a matrix of this order, in a few seconds.

# Tolerances, as shares of the loss, for the search's fits and for published fits.
# The least gain that counts in the search is 10 × `_SEARCHED`.
_SEARCHED, _POLISHED = 1e-9, 1e-20
# Shares of the loss with no column, below which a loss counts as zero.
_EXACT_IF_QUADRATIC, _EXACT = 1e-14, 1e-6


class SparsePoint(NamedTuple):
    """A model on the design's columns.

    Attributes:
        support: Sorted columns.
        coef: (outputs, support).
        intercept: One for each output; zeros if the model has none.
        free: The family's further parameters, such as cut points.
    """

    support: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    free: np.ndarray

    def coef_on(self, columns: np.ndarray) -> np.ndarray:
        """The coefficients of any columns, with zeros outside the support."""
        if not self.support.size:
            return np.zeros((len(self.coef), columns.size))
        at = np.searchsorted(self.support[:-1], columns)
        return self.coef[:, at] * (self.support[at] == columns)


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The best model on a support.

    Attributes:
        units: The sorted units that have a non-zero coefficient, or that those need.
        losses: The datafit's terms, as in `Datafit.losses`.
        loss: The sum of `losses`, plus the ridge penalty.
        ridges: Each column's ridge, or None if the problem's own applies.
        precise: Whether the fit is known to be right to the last digits.
        refinements: How many of the units do not count towards the size.
    """

    point: SparsePoint
    units: np.ndarray
    losses: np.ndarray
    loss: float
    converged: bool
    ridges: Any = None
    precise: bool = False
    refinements: int = 0

    @property
    def size(self) -> int:
        return self.units.size - self.refinements

    @cached
    def columns(self) -> np.ndarray:
        """The columns that have a non-zero coefficient."""
        return self.point.support[self.point.coef.any(axis=0)]


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """Minimise g(X coef + intercept + offset, free) + ridge ‖coef‖² / 2.

    Attributes:
        datafit: g, with its data in float64 NumPy arrays.
        shares: Row weights that sum to 1. Where g's own curvature costs too much, the
            columns are compared under these weights.
        start: Roughly each output's intercept in a model with no column.
        bounds: The least and greatest coefficients, as (2, outputs, columns), or None.
        squares: Each column's mean square under `shares`, if that is known.
        rounding: The share of each column's spread that its dtype may have made.
        collinear: Columns that are nearly equal to another, and may help only with it.
        twins: Collinear pairs, as rows, whose difference is too small for a Hessian.
        bulk: As in `Moments`, if extreme values can mislead the search.
        lenience: A factor on each column's ridge. The screens do not heed it.
        prior: A further ridge on each column, which the screens do not heed either.
    """

    design: Matrix
    datafit: Datafit
    units: Units
    shares: np.ndarray
    start: np.ndarray
    intercept: bool
    ridge: float = 0.0
    offset: np.ndarray | None = None
    bounds: np.ndarray | None = None
    squares: np.ndarray | None = None
    rounding: Any = 0.0
    collinear: np.ndarray | None = None
    twins: np.ndarray | None = None
    bulk: np.ndarray | None = None
    lenience: np.ndarray | None = None
    prior: np.ndarray | None = None

    @property
    def outputs(self) -> int:
        return len(self.start)

    @property
    def quadratic(self) -> bool:
        return self.datafit.quadratic

    @property
    def exactly_modelled(self) -> bool:
        """Whether a quadratic model says exactly what any change of support gains."""
        return self.quadratic and self.bounds is None

    @cached
    def null(self) -> Fit:
        """The model with the forced columns alone."""
        return self.fit(np.zeros(0, int))

    @cached
    def gathered(self) -> Gathered:
        return Gathered(self.design, self.shares if self.quadratic else None)

    @cached
    def delicate(self) -> np.ndarray | None:
        """A mask of the columns that a plain Newton fit gets wrong, if any."""
        mask = np.zeros(self.design.shape[1], bool)
        if self.twins is not None:
            mask[self.twins] = True
        if self.bulk is not None:
            mask |= self.bulk < EXTREME
        return mask if mask.any() else None

    def noise(self, loss: float) -> float:
        """The least gain from this loss that the search believes."""
        negligible = Stopping(_SEARCHED, self._least_loss).negligible(loss)
        return 10 * (negligible + ROUNDING * abs(loss))

    @property
    def exact_loss(self) -> float:
        """A loss below which a better fit only fits rounding."""
        return (
            self._least_loss * (1e-6 if self.quadratic else 1e-4) + np.finfo(float).tiny
        )

    def fit(
        self,
        units: np.ndarray,
        start: SparsePoint | None = None,
        ceiling: float = np.inf,
    ) -> Fit:
        """The fit on these units. It may stop if it cannot get below `ceiling`."""
        support, start = self.units.support(units), start or self.origin
        if self._is_delicate(support):
            return self.polished(
                start._replace(support=support, coef=start.coef_on(support))
            )
        # Least squares gets the last digits for nothing.
        tolerance = _POLISHED if self.exactly_modelled else _SEARCHED
        loss = self.restricted(support)
        stopping = Stopping(tolerance, self._least_loss, ceiling)
        at, reached = loss.minimise(self.flat(start, support), stopping)
        precise = self.exactly_modelled and reached
        precise = precise and conditioning.is_conditioned(loss, self.shares)
        return self._found(support, at, reached, None, precise)

    def polished(self, start: SparsePoint, ridges: Any = None) -> Fit:
        """The fit on a point's support, to the last digits."""
        return self.fit_at(start.support, self.minimum(start, ridges), ridges)

    def minimum(
        self, start: SparsePoint, ridges: Any = None, thorough: bool = False
    ) -> conditioning.Minimum:
        """The minimum on a point's support, with what a proof needs to know of it."""
        support = start.support
        rounding = np.broadcast_to(self.rounding, self.design.shape[1])[support]
        return conditioning.minimum(
            self.restricted(support, ridges),
            self.flat(start, support),
            Stopping(_POLISHED, self._least_loss),
            self.shares,
            np.append(np.zeros(int(self.intercept)), rounding),
            thorough or self._is_delicate(support),
        )

    def fit_at(
        self, support: np.ndarray, found: conditioning.Minimum, ridges: Any = None
    ) -> Fit:
        return self._found(support, found.at, found.reached, ridges, True)

    def _is_delicate(self, support: np.ndarray) -> bool:
        return self.delicate is not None and bool(self.delicate[support].any())

    def restricted(self, columns: np.ndarray, ridges: Any = None) -> Restricted:
        """The loss as a function of `flat` on these columns."""
        held = np.concatenate([[ONES], columns]) if self.intercept else columns
        if ridges is None:
            ridges = self.ridge * (
                1 if self.lenience is None else self.lenience[columns]
            )
        if self.prior is not None:
            ridges = ridges + self.prior[columns]
        ridge = self.spread(ridges, 0.0, columns.size)
        bounds = None
        if self.bounds is not None:
            ends = zip(self.bounds[..., columns], (-np.inf, np.inf), strict=True)
            bounds = np.array([self.spread(*end, columns.size) for end in ends])
        gram = self.gathered.gram(held) if self.quadratic else None
        block = self.gathered.matrix(held)
        return Restricted(
            self.datafit, block, self.outputs, self.offset, ridge, bounds, gram
        )

    def flat(self, point: SparsePoint, columns: np.ndarray) -> np.ndarray:
        """Each output's intercept and coefficients, and then the free parameters."""
        table = point.coef_on(columns)
        if self.intercept:
            table = np.concatenate([point.intercept[:, None], table], axis=1)
        return np.concatenate([table.ravel(), point.free])

    def point(self, z: np.ndarray, columns: np.ndarray) -> SparsePoint:
        """The inverse of `flat`, for sorted columns."""
        width = columns.size + self.intercept
        table = z[: self.outputs * width].reshape(self.outputs, width)
        intercept = table[:, 0] if self.intercept else np.zeros(self.outputs)
        return SparsePoint(
            columns, table[:, int(self.intercept) :], intercept, z[table.size :]
        )

    def predictors(self, point: SparsePoint) -> np.ndarray:
        """η as (outputs, rows), with the offset."""
        eta = (
            self.gathered.matrix(point.support).times(point.coef)
            + point.intercept[:, None]
        )
        return self.datafit.completed(eta if self.offset is None else eta + self.offset)

    def spread(self, per_column: Any, other: float, columns: int) -> np.ndarray:
        """`per_column` in `flat`'s layout, with `other` for the other parameters."""
        width = columns + self.intercept
        values = np.full(self.outputs * width + self.origin.free.size, other)
        table = values[: self.outputs * width].reshape(self.outputs, width)
        table[:, int(self.intercept) :] = per_column
        return values

    def _found(
        self,
        support: np.ndarray,
        at: Iterate,
        reached: bool,
        ridges: Any,
        precise: bool,
    ) -> Fit:
        point = self.point(at.z, support)
        units = self.units.holding(support[point.coef.any(axis=0)])
        fit = Fit(point, units, at.losses, at.loss, reached, ridges, precise)
        if self.units.hierarchy is None:
            return fit
        units = self.units.closed(units)
        refinements = int(self.units.tallies(units)[:, -1].sum())
        return dataclasses.replace(fit, units=units, refinements=refinements)

    @cached
    def origin(self) -> SparsePoint:
        """Where a fit starts if nothing better is known."""
        none, free = np.zeros(0, int), np.asarray(self.datafit.start, float)
        return SparsePoint(
            none, np.zeros((self.outputs, 0)), self.start * self.intercept, free
        )

    @cached
    def _least_loss(self) -> float:
        eta = self.predictors(self.origin)
        first = abs(float(self.datafit.losses(eta, self.origin.free).sum()))
        return min(first, 1) * (_EXACT_IF_QUADRATIC if self.quadratic else _EXACT)
