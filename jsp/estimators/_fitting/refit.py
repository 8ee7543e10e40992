"""The model on a given support: fitted in float64, and put in the user's units."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jsp.estimators._data.columns import Columns
from jsp.estimators._data.features import imputed
from jsp.estimators._data.moments import Moments
from jsp.estimators._data.scales import or_one
from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.families import Multinomial, Scaling
from jsp.estimators._fitting.polish import Restricted


class Point(NamedTuple):
    """A model for the standardised columns and the scaled y.

    Attributes:
        coef: (outputs, support).
        intercept: (outputs, 1), or (outputs, 0) for a model with none.
    """

    support: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    cuts: np.ndarray

    @property
    def flat(self) -> np.ndarray:
        return np.append(np.hstack([self.coef, self.intercept]), self.cuts)

    def like(self, flat: np.ndarray) -> "Point":
        end, p = flat.size - self.cuts.size, self.support.size
        table = flat[:end].reshape(len(self.coef), p + self.intercept.shape[1])
        return Point(self.support, table[:, :p], table[:, p:], flat[end:])

    def on(self, support: np.ndarray) -> "Point":
        """On another sorted support, with zeros for the columns that are new."""
        coef = np.zeros((len(self.coef), support.size))
        _, new, old = np.intersect1d(support, self.support, True, return_indices=True)
        coef[:, new] = self.coef[:, old]
        return self._replace(support=support, coef=coef)


@dataclasses.dataclass(frozen=True)
class Fit:
    """A model in the user's units.

    Attributes:
        support: The columns with a coefficient.
        coef: Of shape (support, outputs).
        cuts: An ordinal model's cut points.
        fill: What stands in for the support's missing values.
        loss: The training loss with its ridge, for standardised data.
        misfit: −2 log-likelihood per row, up to a constant.
        units: The number of units chosen, beside the forced ones.
        parameters: The degrees of freedom, without the intercept.
    """

    support: np.ndarray
    coef: np.ndarray
    intercept: np.ndarray
    cuts: np.ndarray
    fill: np.ndarray
    point: Point
    loss: float = np.nan
    misfit: float = np.nan
    units: int = 0
    parameters: int = 0
    steps: int = 1
    converged: bool = True

    def predictor(self, X: Any) -> np.ndarray:
        return imputed(X[:, self.support], self.fill) @ self.coef + self.intercept

    def dense_coef(self, features: int) -> np.ndarray:
        coef = np.zeros((self.coef.shape[1], features))
        coef[:, self.support] = self.coef.T
        return coef


class Refitter:
    """Everything that is learnt from one sample before any column is chosen."""

    def __init__(
        self, sample: Sample, settings: Settings, columns: Columns, scaling: Scaling
    ) -> None:
        family = settings.family
        self.sample, self.settings, self.columns = sample, settings, columns
        self.shift, self.scale = scaling
        self.y = family.scaled(sample.y, scaling)
        self.datafit = family.datafit(self.y, sample.shares)
        default = family.default_ridge / sample.count
        self.alpha = default if settings.alpha is None else settings.alpha
        optional = settings.unit_of[columns.usable & ~settings.forced]
        self.candidates = int(np.count_nonzero(np.bincount(optional)))
        intercept = family.null_intercept(self.y, sample.shares)[:, None]
        self.null = Point(
            np.zeros(0, int),
            intercept[:, :0],
            intercept[:, : int(settings.intercept)],
            np.asarray(self.datafit.start),
        )

    def bounds(self, support: Any, spread: np.ndarray) -> np.ndarray | None:
        """For the standardised coefficients, as (2, outputs, support)."""
        if self.settings.bounds is None:
            return None
        given = self.settings.bounds[:, None, support]
        finite = np.where(np.isinf(given), 0, given)
        return np.where(np.isinf(given), given, finite * spread / self.scale[:, None])

    def restricted(self, point: Point, ridge: Any = None) -> tuple[Restricted, Moments]:
        """The loss as a function of `point.flat`. `ridge` may differ by column."""
        block, moments = self.columns.exact(point.support)
        ones = np.ones((point.intercept.shape[1], block.shape[1]))

        def spread_out(coef: Any, rest: float) -> np.ndarray:
            flat = point.like(np.full(point.flat.size, rest))
            return flat._replace(coef=np.broadcast_to(coef, point.coef.shape)).flat

        if (bounds := self.bounds(point.support, moments.scale)) is not None:
            bounds = np.array(list(map(spread_out, bounds, (-np.inf, np.inf))))
        ridge = spread_out(self.alpha if ridge is None else ridge, 0.0)
        columns, outputs = np.vstack([block, ones]), len(point.coef)
        return Restricted(self.datafit, columns, outputs, ridge, bounds), moments

    def recentred(self, point: Point, sign: int) -> Point:
        """From `columns.features` to centred columns, or with a sign of −1 back."""
        centre, scale, mean = (each[point.support] for each in self.columns.moments)
        offsets = (mean * self.columns.centred - centre) / or_one(scale)
        shift = sign * point.coef @ offsets
        return point._replace(
            intercept=point.intercept + shift[:, None], cuts=point.cuts - shift[0]
        )

    def completed(self, point: Point) -> Point:
        """With whole units and the forced columns, and with no column twice."""
        columns, unit_of = self.columns, self.settings.unit_of
        chosen = np.zeros(unit_of.size, bool)
        chosen[unit_of[point.support]] = True
        chosen = chosen[unit_of] | self.settings.forced
        support = np.flatnonzero(chosen & columns.usable)
        # Two groups may have brought in the same column.
        first = np.unique(columns.original[support], return_index=True)[1]
        return point.on(support[np.sort(first)])

    def fit(self, start: Point, ridge: Any = None) -> Fit:
        """The best model on the support of `start`, which has been `completed`."""
        settings, support = self.settings, start.support
        problem, moments = self.restricted(start, ridge)
        z, reached = problem.minimise(start.flat)
        point, loss = start.like(z), float(problem.value(z))
        eta = (problem.split(z)[0] @ problem.columns).T
        fit = self.in_users_units(point, moments)
        optional = support[point.coef.any(axis=0) & ~settings.forced[support]]
        redundant = isinstance(settings.family, Multinomial)
        return dataclasses.replace(
            fit,
            loss=loss,
            misfit=settings.family.misfit(eta, self.y, self.sample.shares, point.cuts),
            units=np.unique(settings.unit_of[optional]).size,
            parameters=fit.support.size * (len(point.coef) - redundant),
            converged=reached,
        )

    def in_users_units(self, point: Point, moments: Moments) -> Fit:
        """`moments` are those by which the support was standardised."""
        settings, support = self.settings, point.support
        values, intercept = point.coef, point.intercept.sum(axis=1)
        if isinstance(settings.family, Multinomial):
            # Adding one number to every class changes no probability.
            values, intercept = (
                values - values.mean(axis=0),
                intercept - intercept.mean(),
            )
        coef, centre, fill = values.T * self.scale, moments.centre, moments.mean
        coef = coef / moments.scale[:, None]
        if (bounds := self.bounds(support, moments.scale)) is not None:
            assert settings.bounds is not None
            lower, upper = settings.bounds[:, support, None]
            coef = np.where(values.T <= bounds[0].T, lower, np.clip(coef, lower, upper))
            coef = np.where(values.T >= bounds[1].T, upper, coef)
            # A constant column whose bounds exclude 0 takes the nearest value in them.
            nearest = np.clip(0, *settings.bounds) * (self.columns.moments.scale == 0)
            if (idle := np.flatnonzero(nearest)).size:
                whole = self.columns.moments
                order = np.argsort(np.append(support, idle))
                support = np.append(support, idle)[order]
                coef = np.vstack([coef, np.outer(nearest[idle], self.scale**0)])[order]
                centre = np.append(centre, whole.centre[idle])[order]
                fill = np.append(fill, whole.mean[idle])[order]
        offset, used = centre @ coef, coef.any(axis=1)
        intercept = self.shift + self.scale * intercept - offset * settings.intercept
        cuts = point.cuts + offset[0]
        return Fit(support[used], coef[used], intercept, cuts, fill[used], point)
