"""The models that the cross-validated estimators choose among, on one sample."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jsp.estimators._data.moments import Moments
from jsp.estimators._fitting.families import Logistic, Multinomial, Quantile
from jsp.estimators._fitting.polish import RoundedPinball
from jsp.estimators._fitting.ranking import Ranking, Shrinkage
from jsp.estimators._fitting.refit import Fit, Point, Refitter
from jsp.estimators._fitting.ridges import Regression, ridge_fits

# A label says less than a number, so for classes the steadier marginal slopes count.
FOR_NUMBERS = Shrinkage(own=1.0, marginal=0.0, ridge=1.0)
FOR_CLASSES = Shrinkage(own=0.5, marginal=0.5, ridge=0.3)
# With little noise, as in spectra, a strong ridge would drop columns that fine detail
# needs. Weak ridges win there, so they get a ranking of their own.
_FOR_DETAIL = FOR_NUMBERS._replace(ridge=0.1)
_UNSHRUNK = Shrinkage(own=0.0, marginal=0.0, ridge=0.0)
_NEGLIGIBLE, _WEAK = 1e-6, 5e-3  # Ridges, over the loss's curvature.
_TOLERANCE, _MOST_STEPS = 2e-4, 30  # The scores' noise is far larger than what is left.
_CORNER = 0.05  # The pinball's, in about standard deviations of y, until the last fit.


class Models(NamedTuple):
    """Those of one size for some of the ridges, on `columns.features`.

    Attributes:
        which: The ridges' indices.
        ridges: (ridges, support).
        coef: (ridges, outputs, support + 1), with the intercept last.
    """

    which: np.ndarray
    support: np.ndarray
    ridges: np.ndarray
    coef: np.ndarray
    steps: int


class Shrunken:
    """Ridge fits on nested supports. Ridges share their rankings and passes over X."""

    def __init__(self, refitter: Refitter) -> None:
        self.refitter, family = refitter, refitter.settings.family
        self.classifies = isinstance(family, Logistic | Multinomial)
        rounded = isinstance(family, Quantile)
        self._formula = RoundedPinball(family.q, _CORNER) if rounded else family.formula  # type: ignore[attr-defined]
        self._null = refitter.null.intercept.sum(axis=1)[None, :, None]

    @property
    def is_tall(self) -> bool:
        """Whether all columns can be fitted at once with no ridge."""
        return 2 * self.refitter.columns.usable.sum() <= len(self.refitter.y)

    @functools.cached_property
    def curvature(self) -> float:
        """The loss's, with no column: the scale on which a ridge is large or small."""
        y, shares = self.refitter.y.T, self.refitter.sample.shares
        whole = Regression(self._formula, None, shares, y, shares, None)
        eta = self._null + np.zeros_like(y)
        return float(whole.curvature(eta).sum(axis=-1).mean())

    def path(self, sizes: Sequence[int], alphas: np.ndarray) -> Iterator[list[Models]]:
        """For each size in turn, starting from the one before."""
        # Only a ranking with no ridge can find columns that are of use in a difference.
        bare = (alphas < _NEGLIGIBLE * self.curvature) & self.is_tall
        weak = (alphas < _WEAK * self.curvature) & ~bare & (not self.classifies)
        usual = FOR_CLASSES if self.classifies else FOR_NUMBERS
        rankings = (~bare & ~weak, usual), (weak, _FOR_DETAIL), (bare, _UNSHRUNK)
        parts = [
            self._path(sizes, np.flatnonzero(mask), alphas[mask], shrinkage)
            for mask, shrinkage in rankings
            if mask.any()
        ]
        return map(list, zip(*parts, strict=True))

    def point(self, models: Models, lane: int) -> Point:
        null, coef = self.refitter.null, models.coef[lane].astype(float)
        intercept = coef[:, -1:][:, : null.intercept.shape[1]]
        return Point(models.support, coef[:, :-1], intercept, null.cuts)

    def fit(self, models: Models, lane: int) -> Fit:
        """As it stands, in the user's units."""
        moments = Moments(*(a[models.support] for a in self.refitter.columns.moments))
        return self.refitter.in_users_units(self.point(models, lane), moments)

    def loss(self, models: Models) -> float:
        """That of the first ridge's model."""
        problem, coef = self._problem.on(models.support), models.coef[:1]
        formula = self.refitter.settings.family.formula
        fit = formula.deviance(problem.times(coef), problem.y) @ problem.shares
        return float(fit.sum() + np.sum(models.ridges[0] * coef[0, :, :-1] ** 2) / 2)

    def predictors(self, models: Models, features: np.ndarray) -> np.ndarray:
        """(ridges, outputs, rows) in the user's units, from standardised columns."""
        eta = models.coef[..., :-1] @ features + models.coef[..., -1:]
        return eta * self.refitter.scale[:, None] + self.refitter.shift[:, None]

    def _path(
        self,
        sizes: Sequence[int],
        which: np.ndarray,
        alphas: np.ndarray,
        shrinkage: Shrinkage,
    ) -> Iterator[Models]:
        refitter, settings, problem = (
            self.refitter,
            self.refitter.settings,
            self._problem,
        )
        ranking = Ranking(
            problem,
            np.flatnonzero(refitter.columns.usable),
            np.where(settings.forced, -1, settings.unit_of),
            self._null,
            refitter.sample.count,
            shrinkage._replace(ridge=shrinkage.ridge * self.curvature),
        )
        start = np.zeros((alphas.size, len(problem.y), settings.forced.size + 1))
        start[..., -1:], most = self._null, min(_MOST_STEPS, settings.max_iter)
        for size in sizes:
            support, weights = ranking.leading(size)
            ridges, at = alphas[:, None] * weights, np.append(support, -1)
            coef, steps = ridge_fits(
                problem.on(support), ridges, start[..., at], _TOLERANCE, most
            )
            start[..., at] = coef
            yield Models(which, support, ridges, coef, steps + 1)

    @functools.cached_property
    def _problem(self) -> Regression:
        refitter, columns = self.refitter, self.refitter.columns
        family, shares = refitter.settings.family, refitter.sample.shares
        bounds: Any = refitter.bounds(slice(None), columns.moments.scale)
        if bounds is not None:
            free = np.broadcast_to([[[-np.inf]], [[np.inf]]], (*bounds.shape[:2], 1))
            bounds = np.concatenate([bounds, free], axis=2).astype(columns.form.dtype)
        ones = np.full(len(shares), refitter.settings.intercept)
        y = family.clipped(refitter.y, shares).T
        arrays = (
            np.ascontiguousarray(a, columns.form.dtype) for a in (ones, y, shares)
        )
        problem = Regression(self._formula, columns.features, *arrays, bounds)  # type: ignore[call-arg]
        return problem.compressed() if self._compresses else problem

    @property
    def _compresses(self) -> bool:
        few = self.refitter.settings.forced.size <= min(len(self.refitter.y) // 2, 512)
        return self._formula.quadratic and few
