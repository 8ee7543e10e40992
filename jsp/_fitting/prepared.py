"""A sample as a standardised problem, and that problem's models in the user's units."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jsp._families import Family
from jsp._families.scales import or_one
from jsp._fitting import copies, moments, read_ahead, separation
from jsp._fitting.absorbed import Absorbed
from jsp._fitting.conditioning import RANK_TOLERANCE
from jsp._fitting.problem import Fit, Problem, SparsePoint
from jsp._fitting.separation import Separation
from jsp._fitting.task import Sample, Settings
from jsp._fitting.units import Units
from jsp._matrices import Matrix, Standardised
from jsp._matrices.within import Within
from jsp._utils.caching import cached

_IGNORED = 1e-60  # A weight that counts only where a level has no other.
_NEAR_COPY = 1e-6  # The default ridge's factor for a column that nearly equals another.
_SURFACE_RIDGE = 5  # The default ridge on a surface's columns is this ÷ n.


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
        shares, centred = sample.shares, settings.centred
        if (X := sample.X).is_streamed:
            plain = np.vstack([shares, copies.probes_for(shares, centred)])
            X = X.foreseeing(plain, shares[None])
        self._design, self.moments = moments.standardised(X, shares, centred)
        centre, scale, mean, _ = self.moments
        if np.any(calls := settings.calls):
            variances = scale[calls] ** 2 - (not centred) * mean[calls] ** 2
            scale[calls] *= ~moments.are_monomorphic(variances, shares)
        self._rounding = moments.rounding(sample.X, centre, scale)
        varied = scale > 0
        varied[settings.absorbed] = False
        # Curves and pairs are not made of copies, so the search skips them.
        mains, d = settings.main_columns, varied.size
        compared = self._design if mains == d else self._design.subset(np.arange(mains))
        close = copies.resemblance(
            compared, varied[:mains], shares, centred, self._rounding, self.moments.bulk
        )
        original = copies.originals(close, settings)
        usable, forced = copies.usable(varied, original, settings), settings.forced
        # Only a column that is not centred on its mean has a mean square above 1.
        excess = (mean - centre) / or_one(scale)
        self._searched, self._squares = self._design, varied * (1 + centred * excess**2)
        if sample.levels is not None:
            # Outside least squares any means will do, so they leave out extreme values.
            far = moments.extreme_rows(self._design, self.moments.bulk)
            weights = shares * np.where(far & (not self.family.quadratic), _IGNORED, 1)
            self._searched = Within(
                self._design, sample.levels, weights, np.flatnonzero(usable)
            )
            self._squares = self._searched.squares(shares)
            noise = np.maximum(self._rounding, RANK_TOLERANCE)
            usable = self._squares > noise**2
        self.units = Units.of(
            settings.parts,
            usable & ~forced,
            usable & forced,
            original,
            settings.hierarchy,
        )
        self._collinear = np.unique(original[close.collinear])
        self._twins = original[close.twins]

    def with_family(self, family: Family) -> "Prepared":
        """The same columns, for a family whose own parameter has been tuned."""
        other = copy.copy(self)
        other.family = family
        for name in "response", "problem", "_plain", "count":
            vars(other).pop(name, None)
        return other

    @cached
    def response(self) -> Any:
        sample, intercept = self.sample, self.settings.intercept
        return self.family.standardised(
            sample.y, sample.offset, sample.shares, intercept
        )

    @cached
    def problem(self) -> Problem:
        """The search's problem, with a default ridge 1 / n if classes may separate."""
        plain = self._plain
        guarded = self.settings.alpha is None and self.family.classifies
        if guarded and not separation.is_ruled_out(plain):
            return dataclasses.replace(plain, ridge=1 / self.sample.count)
        return plain

    def unguarded(self) -> "Prepared":
        """The same sample with no ridge but the user's, for the published model."""
        if self.problem is self._plain:
            return self
        other = copy.copy(self)
        other.problem = self._plain
        return other

    @cached
    def _plain(self) -> Problem:
        sample, settings, bulk = self.sample, self.settings, self.moments.bulk
        family, y, offset, *_ = self.response
        datafit = family.datafit(y, sample.weights)
        if sample.levels is not None and family.quadratic:
            offset = sample.levels.means(y, sample.shares)
        elif sample.levels is not None:
            datafit = Absorbed(datafit, sample.levels)
        # The default ridge must not hide what extreme values or a near copy make small.
        lenience = bulk**2
        lenience[self._collinear] *= _NEAR_COPY
        # Correlated columns leave much of their surface without rows to pin it down.
        prior = None
        if settings.alpha is None and settings.surfaces is not None:
            prior = settings.surfaces * (_SURFACE_RIDGE / sample.count)
        problem = Problem(
            self._searched,
            datafit,
            self.units,
            sample.shares,
            family.start(y, offset, sample.shares),
            settings.intercept and sample.levels is None,
            settings.alpha or 0.0,
            offset,
            self._bounds,
            self._squares,
            self._rounding,
            self._collinear,
            self._twins,
            None if family.quadratic else bulk,
            lenience if settings.alpha is None else None,
            prior,
        )
        return read_ahead.attached(problem)

    @cached
    def count(self) -> float:
        """The effective sample size for a column that is constant in each group."""
        sample, problem = self.sample, self.problem
        # Each absorbed level uses up one observation.
        count = sample.count * (1 - sample.level_count / (sample.repeats.sum() + 1))
        if sample.groups is None:
            return count
        point = problem.null.point
        eta = problem.predictors(point)
        slope = problem.datafit.gradient(eta, point.free)[0].T
        apart = np.sum(slope**2 / sample.repeats[:, None])
        if sample.trials:  # A share does not show how its trials differ.
            apart = (
                problem.datafit.diagonal(eta, point.free)[0][0] @ sample.single_shares
            )
        together = np.sum(sample.by_group(slope) ** 2)
        return count * (apart / together if together > apart else 1)

    @cached
    def least_dispersion(self) -> float:
        """The family's least dispersion, or 0 for rates under sampling weights."""
        floor, sample = self.family.least_dispersion, self.sample
        return 0.0 if floor and sample.sampled and (sample.y % 1).any() else floor

    def finite(self, fit: Fit) -> tuple[Fit, Separation | None]:
        """A polished fit with a ridge on any separated terms, and the separation."""
        problem, count = self.problem, self.sample.count
        found = (
            separation.find(problem, fit, count) if self.family.can_separate else None
        )
        return separation.regularised(problem, fit, found, count), found

    def with_levels(self, point: SparsePoint) -> SparsePoint:
        """The same model, with the absorbed factor's effects as its columns' terms."""
        sample, problem, levels = self.sample, self.problem, self.sample.levels
        if levels is None or sample.absorbed is None:
            return point
        eta, offset = problem.predictors(point), self.response.offset
        if isinstance(problem.datafit, Absorbed):
            # The levels with no event share half of the least event. Their effects are
            # then finite, and the predicted total is still the observed one.
            y, count = self.response.y, np.count_nonzero(problem.datafit.unbounded)
            least = min(y[y > 0].min(initial=1), 1) * sample.single_shares.min()
            eta = problem.datafit.levelled(eta, least / 2 / max(count, 1))
        eta = eta - self._design.subset(point.support, float).times(point.coef)
        present, rows = np.unique(sample.absorbed, return_index=True)
        effects = (eta if offset is None else eta - offset)[:, rows]
        # Where the reference has no row, the first level with a row stands in.
        first = effects[:, :1] * self.settings.intercept
        columns = self.settings.absorbed[present[present > 0] - 1]
        effects = (effects - first)[:, present > 0]
        support = np.append(point.support, columns)
        coef = np.hstack([point.coef, effects * self.moments.scale[columns]])
        intercept = first[:, 0] + effects @ self.moments.centre[columns]
        order = support.argsort()
        return SparsePoint(support[order], coef[:, order], intercept, point.free)

    def unbounded_levels(self) -> np.ndarray:
        """The absorbed factor's columns whose levels have no finite effect."""
        datafit, codes = self.problem.datafit, self.sample.absorbed
        if not isinstance(datafit, Absorbed) or codes is None:
            return np.zeros(0, int)
        found = np.unique(codes)[datafit.unbounded.any(axis=0)]
        return self.settings.absorbed[found[found > 0] - 1]

    def in_users_units(self, point: SparsePoint) -> Coefficients:
        point = self.with_levels(point)
        settings, (centre, spread, mean, _) = self.settings, self.moments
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

    def fitted_values(self, point: SparsePoint) -> np.ndarray:
        """The sample's own predictors in the user's units, with the offset."""
        _, _, own, shift, scale = self.response
        eta = self.problem.predictors(point) - (0 if own is None else own)
        offset = self.sample.offset
        return eta * scale + shift + (0 if offset is None else offset)

    def standardised(self, X: Matrix, columns: np.ndarray) -> Matrix:
        """Some columns of new rows, scaled and imputed by this sample's moments."""
        centre, scale, mean, _ = (each[columns] for each in self.moments)
        filled = X.subset(columns, float).filled(mean)
        return Standardised(filled, centre, 1 / scale).subset(np.arange(columns.size))

    def predictors(self, points: Sequence[SparsePoint], block: Matrix) -> np.ndarray:
        """η as (models, outputs, rows), in the user's units and without an offset.

        The points share one support, whose standardised columns are `block`.
        """
        coef, intercept = (np.array([p[field] for p in points]) for field in (1, 2))
        eta = block.times(np.concatenate(coef)).reshape(*intercept.shape, -1)
        eta += intercept[..., None]
        return eta * self.response.scale + self.response.shift

    @property
    def _bounds(self) -> np.ndarray | None:
        """The bounds on the standardised coefficients, as (2, outputs, columns)."""
        if self.settings.bounds is None:
            return None
        given = self.settings.bounds[:, None]
        scaled = np.where(np.isinf(given), 0, given) * self.moments.scale
        return np.where(np.isinf(given), given, scaled / self.response.scale)
