"""A sample as a standardised problem, and that problem's models in the user's units."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jsp._families import Family
from jsp._fitting import copies, moments, separation
from jsp._fitting.designs import Design
from jsp._fitting.problem import Fit, Point, Problem
from jsp._fitting.separation import Separation
from jsp._fitting.task import Sample, Settings
from jsp._fitting.units import Units

_NEAR_COPY = 1e-6  # The default ridge's factor for a column that nearly equals another.


class Coefficients(NamedTuple):
    """A model in the user's units.

    Attributes:
        support: The columns with a non-zero coefficient.
        coef: (outputs, support).
        free: An ordinal model's cut points.
        fill: What stands in for the support's missing values.
    """

    support: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    free: np.ndarray
    fill: np.ndarray

    def dense(self, columns: int) -> np.ndarray:
        coef = np.zeros((len(self.coef), columns))
        coef[:, self.support] = self.coef
        return coef


class Prepared:
    """All that is learnt from one sample before any column is chosen.

    Every row of the sample has weight.

    Attributes:
        moments: Each column's centre, standard deviation and mean.
    """

    def __init__(self, sample: Sample, settings: Settings) -> None:
        self.sample, self.settings, self.family = sample, settings, settings.family
        X = sample.X
        if sparse.issparse(X) and np.prod(X.shape) <= moments.SMALL:
            X = X.toarray()
        standardise = moments.of_sparse if sparse.issparse(X) else moments.of_dense
        design, self.moments = standardise(X, sample.shares, settings.centred)
        self._design: Design = design
        self._copies = copies.find(
            design, self.moments.scale > 0, sample.shares, settings
        )
        usable, forced = self._copies.usable, settings.forced
        self.units = Units.of(
            settings.unit_of, usable & ~forced, usable & forced, self._copies.original
        )

    def with_family(self, family: Family) -> "Prepared":
        """The same columns, for a family whose own parameter has been tuned."""
        other = copy.copy(self)
        other.family = family
        for name in "response", "problem", "_plain", "count":
            vars(other).pop(name, None)
        return other

    @functools.cached_property
    def response(self) -> Any:
        sample, intercept = self.sample, self.settings.intercept
        return self.family.standardised(
            sample.y, sample.offset, sample.shares, intercept
        )

    @functools.cached_property
    def problem(self) -> Problem:
        """For the search, in which classes that may separate get a default ridge."""
        plain = self._plain
        guarded = self.settings.alpha is None and self.family.classifies
        if guarded and not separation.is_ruled_out(plain):
            return dataclasses.replace(plain, ridge=1 / self.sample.count)
        return plain

    def unguarded(self) -> "Prepared":
        """With no ridge but the user's, for the model that is published."""
        if self.problem is self._plain:
            return self
        other = copy.copy(self)
        other.problem = self._plain
        return other

    @functools.cached_property
    def _plain(self) -> Problem:
        sample, settings, (family, y, offset, *_) = (
            self.sample,
            self.settings,
            self.response,
        )
        centre, scale, mean = self.moments
        # Only the sparse columns, which are not centred, have a mean square above 1.
        excess = np.divide(mean - centre, scale, out=0 * scale, where=scale > 0)
        bulk = (
            np.ones(scale.size) if family.quadratic else moments.bulk(sample.X, scale)
        )
        # The default ridge must not hide what extreme values or a near copy make small.
        lenience = bulk**2
        lenience[self._copies.collinear] *= _NEAR_COPY
        return Problem(
            self._design,
            family.datafit(y, sample.weights),
            self.units,
            sample.shares,
            family.start(y, offset, sample.shares),
            settings.intercept,
            settings.alpha or 0.0,
            offset,
            self._bounds,
            (scale > 0) + settings.centred * excess**2,
            self._copies.collinear,
            np.flatnonzero(bulk < 1),
            lenience if settings.alpha is None else None,
        )

    @functools.cached_property
    def count(self) -> float:
        """The effective observations, for a column that is constant in each group."""
        sample, problem = self.sample, self.problem
        if sample.groups is None:
            return sample.count
        point = problem.null.point
        eta = problem.predictors(point)
        slope = problem.datafit.gradient(eta, point.free)[0].T
        apart = np.sum(slope**2 / sample.repeats[:, None])
        if sample.trials:  # A share does not show how its trials differ.
            apart = (
                problem.datafit.diagonal(eta, point.free)[0][0] @ sample.single_shares
            )
        together = np.sum(sample.by_group(slope) ** 2)
        return sample.count * (apart / together if together > apart else 1)

    @functools.cached_property
    def least_dispersion(self) -> float:
        """Rates under weights of no known scale may have any."""
        floor, sample = self.family.least_dispersion, self.sample
        return 0.0 if floor and sample.sampled and (sample.y % 1).any() else floor

    def finite(self, fit: Fit) -> tuple[Fit, Separation | None]:
        """A polished fit under the default ridge's remedy, and what needed that."""
        problem, count = self.problem, self.sample.count
        found = (
            separation.find(problem, fit, count) if self.family.can_separate else None
        )
        return separation.regularised(problem, fit, found, count), found

    def in_users_units(self, point: Point) -> Coefficients:
        settings, (centre, spread, mean) = self.settings, self.moments
        support, values = point.support, self.family.identified(point.coef)
        coef = values * self.response.scale / spread[support]
        if settings.bounds is not None:
            assert self._bounds is not None
            lower, upper = settings.bounds[:, support]
            coef = np.clip(coef, lower, upper)
            coef = np.where(values <= self._bounds[0][:, support], lower, coef)
            coef = np.where(values >= self._bounds[1][:, support], upper, coef)
            # A constant column whose bounds exclude 0 takes the nearest value in them.
            nearest = np.clip(0, *settings.bounds) * (spread == 0)
            support = np.union1d(support, np.flatnonzero(nearest))
            coef = point._replace(coef=coef).coef_on(support) + nearest[support]
        moved, used = coef @ centre[support], coef.any(axis=0)
        intercept = self.family.identified(point.intercept) * self.response.scale[:, 0]
        intercept = intercept + self.response.shift[:, 0] - moved * settings.intercept
        support, free = support[used], point.free + moved[0]
        return Coefficients(support, coef[:, used], intercept, free, mean[support])

    def fitted_values(self, point: Point) -> np.ndarray:
        """The sample's own predictors in the user's units, with the offset."""
        _, _, own, shift, scale = self.response
        eta = self.problem.predictors(point) - (0 if own is None else own)
        offset = self.sample.offset
        return eta * scale + shift + (0 if offset is None else offset)

    def standardised(self, X: Any, columns: np.ndarray) -> np.ndarray:
        """Some columns of other rows, as this sample's are scaled and imputed."""
        block = X[:, columns]
        block = (block.toarray() if sparse.issparse(block) else block).T
        centre, scale, mean = (each[columns, None] for each in self.moments)
        return (np.where(np.isnan(block), mean, block) - centre) / scale

    def predictors(self, points: Sequence[Point], block: np.ndarray) -> np.ndarray:
        """As (models, outputs, rows) in the user's units, without an offset.

        The points share one support, whose standardised columns are `block`.
        """
        coef, intercept = (np.array([p[field] for p in points]) for field in (1, 2))
        eta = coef @ block + intercept[..., None]
        return eta * self.response.scale + self.response.shift

    @property
    def _bounds(self) -> np.ndarray | None:
        """For the standardised coefficients, as (2, outputs, columns)."""
        if self.settings.bounds is None:
            return None
        given = self.settings.bounds[:, None]
        scaled = np.where(np.isinf(given), 0, given) * self.moments.scale
        return np.where(np.isinf(given), given, scaled / self.response.scale)
