"""The plain fit on given columns, with no ridge or bounds, and what it can estimate."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jsp._fitting import moments, separation, tails
from jsp._fitting.absorbed import Absorbed
from jsp._fitting.newton import Restricted, Stopping
from jsp._fitting.task import Sample, Settings
from jsp._inference import limits
from jsp._inference.limits import Obstacle
from jsp._inference.sandwich import Errors, Sandwich
from jsp._matrices import Dense

_STOPPING = Stopping(tolerance=1e-15, least_loss=1e-6)
_NEGLIGIBLE = 1e-4  # A contrast may lean this far along a flat direction, by rounding.
_ROUNDING = 1e-20  # The least dispersion of a standardised y, which is an exact fit's.


class Contrasts(NamedTuple):
    """Linear combinations of the coefficients, in the user's units.

    Attributes:
        obstacles: For each contrast, why it has no standard error, or None.
        values: The estimates of the contrasts with no obstacle; `errors` likewise.
        inflation: The share of each value that may be the bias of a small sample.
    """

    obstacles: list[Obstacle | None]
    values: np.ndarray
    errors: Errors
    inflation: float = 0.0

    def take(self, mask: np.ndarray) -> "Contrasts":
        obstacles = [self.obstacles[i] for i in np.flatnonzero(mask)]
        at = np.flatnonzero(mask[self.valid])
        return Contrasts(
            obstacles, self.values[at], self.errors.take(at), self.inflation
        )

    @property
    def valid(self) -> np.ndarray:
        return ~np.array(self.obstacles, bool)


class Refit:
    """The plain fit. A collinear or separating column spoils only its own contrasts.

    Args:
        sample: Rows of positive weight, with only the model's columns in X.
        exact: Whether to allow for bias and skewness. Splits leave room for both.

    Attributes:
        means: The columns' means, with each row weighted by its information.
    """

    def __init__(self, sample: Sample, settings: Settings, exact: bool = True) -> None:
        sample = _without_saturated_rows(sample, settings)
        shares = sample.shares
        self._skipped = int(settings.intercept and sample.levels is None)
        block, found = moments.exactly(sample.X, shares, settings.centred)
        standard, self.means = block, found.mean
        block = np.vstack([np.ones((self._skipped, shares.size)), block])
        self._constant = np.zeros((0, len(block)))
        family, y, offset, _, scale = settings.family.standardised(
            sample.y, sample.offset, shares, settings.intercept
        )
        self._units = scale.item() / np.where(found.scale > 0, found.scale, 1)
        self._obstacle: Obstacle | None = None
        self._inflation = exact * limits.inflation(sample, settings, len(standard))

        datafit, free = family.datafit(y, sample.weights), np.zeros(0)
        most = limits.most_columns(sample, settings)
        enough = limits.evidence(sample, settings).amount >= limits.LEAST_EVIDENCE
        if np.count_nonzero(found.scale) > most or not enough:
            self._obstacle = Obstacle.CROWDED
            return
        if sample.levels is not None:
            datafit = Absorbed(datafit, sample.levels)
        start = np.zeros(len(block))
        start[: self._skipped] = family.start(y, offset, shares)
        eta = (start @ block)[None] + (0 if offset is None else offset)
        # A robust loss overstates its curvature for the search, and less so in the end.
        *_, datafit = datafit.smoothings(eta)

        # The fit is made in coordinates in which the first Hessian is the identity.
        values, vectors = np.linalg.eigh(datafit.hessian(eta, free, block))
        varied = values > separation.CONSTANT * datafit.diagonal(eta, free)[0].sum()
        self._constant, root = vectors.T[~varied], np.sqrt(values[varied])
        self._basis = vectors.T[varied] / root[:, None]
        block, start = self._basis @ block, root * (vectors.T[varied] @ start)
        loss = Restricted(datafit, Dense(block), 1, offset, 0 * start)
        at, reached = loss.minimise(start, _STOPPING)
        if not reached:
            self._obstacle = Obstacle.SEPARATED
            return

        curvature = datafit.diagonal(at.eta, free)[0][0] + np.finfo(float).tiny
        self.means = found.centre + found.scale * np.average(standard, 1, curvature)
        values, vectors = np.linalg.eigh(loss.hessian(at))
        moves = vectors.T @ (at.z - start)
        finite = ~separation.diverging(values, moves, sample.count) & (values > 0)
        self._separated, self._z = vectors.T[~finite], at.z
        self._white = vectors.T[finite] / np.sqrt(values[finite, None])
        self._sandwich = Sandwich(
            datafit,
            datafit.completed(at.eta),
            self._white @ block,
            sample,
            _ROUNDING if family.dispersed else 1.0,
            exact * _skewness(family, datafit.completed(at.eta), y, shares),
        )

    @property
    def is_spoilt(self) -> bool:
        """Whether the fit failed, or most of its directions are separated."""
        return bool(self._obstacle or len(self._separated) > len(self._white))

    def tied_to(self, picks: np.ndarray) -> np.ndarray:
        """A mask of the other columns that determine the columns in `picks`."""
        constant, own = self._constant[:, self._skipped :], picks.any(axis=0)
        shared = abs(constant[:, own].T @ constant).max(axis=0)
        return (shared > _NEGLIGIBLE) & ~own

    def contrasts(self, weights: np.ndarray) -> Contrasts:
        """The contrasts `weights` @ coef, for `weights` as (contrasts, columns)."""
        if self._obstacle:
            return Contrasts(
                [self._obstacle] * len(weights), np.zeros(0), Errors.none()
            )
        weights = np.hstack(
            [np.zeros((len(weights), self._skipped)), weights * self._units]
        )
        turned = weights @ self._basis.T
        white = turned @ self._white.T
        obstacles = np.full(len(weights), None)
        obstacles[_leans(turned, self._separated)] = Obstacle.SEPARATED
        obstacles[_leans(weights, self._constant)] = Obstacle.COLLINEAR
        left = np.flatnonzero(~obstacles.astype(bool))
        obstacles[left[self._sandwich.isolated(white[left])]] = Obstacle.ISOLATED
        valid = ~obstacles.astype(bool)
        errors = self._sandwich.errors(white[valid])
        return Contrasts(
            obstacles.tolist(), turned[valid] @ self._z, errors, self._inflation
        )


def refit(
    sample: Sample,
    settings: Settings,
    columns: np.ndarray,
    half: np.ndarray | None = None,
) -> Refit:
    """The `Refit` on some columns of a sample, and on all its rows or a half."""
    narrow = dataclasses.replace(sample, X=sample.X.subset(columns))
    return Refit(narrow.take(half), settings, exact=half is None)


def _without_saturated_rows(sample: Sample, settings: Settings) -> Sample:
    """The sample less the rows that an extreme value fits at any coefficient.

    Such rows hold no information, but would leave the others no digits in that column.
    """
    family, shares = settings.family, sample.shares
    if not family.can_separate:
        return sample
    block, found = moments.exactly(sample.X, shares, settings.centred)
    if not (is_far := moments.extreme_rows(Dense(block), found.bulk)).any():
        return sample
    block = np.vstack([np.ones((int(settings.intercept), shares.size)), block])
    family, y, offset, *_ = family.standardised(
        sample.y, sample.offset, shares, settings.intercept
    )
    start = np.zeros(len(block))
    loss = Restricted(family.datafit(y, sample.weights), Dense(block), 1, offset, start)
    at = tails.passed(loss, loss.minimise(start, _STOPPING)[0])
    return sample.take(np.flatnonzero(tails.curved(loss, at)[0] | ~is_far))


def _skewness(family: Any, eta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> float:
    """The skewness of Pearson's residuals, or 0 for a family with no dispersion."""
    if not family.dispersed:
        return 0.0
    information = family.curvature(eta, family.mean(eta))[0] + _ROUNDING
    noise = -family.slope(eta, y)[0] / np.sqrt(information)
    weights = shares * information
    variance, third = (np.average(noise**k, weights=weights) for k in (2, 3))
    return float(third / variance**1.5) if variance > _ROUNDING else 0.0


def _leans(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Whether each vector has a part along any of the orthonormal directions."""
    parts = np.linalg.norm(vectors @ directions.T, axis=1)
    return parts > _NEGLIGIBLE * np.linalg.norm(vectors, axis=1)
