"""The plain fit on given columns, with no ridge or bounds, and what it can estimate."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jsp._host.data import moments
from jsp._host.data.task import Sample, Settings
from jsp._host.inference import limits
from jsp._host.inference.limits import Obstacle
from jsp._host.inference.sandwich import Errors, Sandwich
from jsp._host.newton import Restricted, Stopping

_STOPPING = Stopping(tolerance=1e-15, least_loss=1e-6)
# A combination of standardised columns with less variance than this is constant.
_CONSTANT = 1e-11
# Under separation the curvature in some direction vanishes as the fit goes on. It has
# vanished once it is this share of what it was at the start.
_VANISHED = 1e-6
_NEGLIGIBLE = 1e-4  # A contrast may lean this far into such directions, by rounding.
_ROUNDING = 1e-20  # The least dispersion of a standardised y, which is an exact fit's.


class Contrasts(NamedTuple):
    """Linear combinations of the coefficients, in the user's units.

    Attributes:
        obstacles: For each, why it has no error, or None.
        values: Those of the contrasts with no obstacle; `errors` likewise.
    """

    obstacles: list[Obstacle | None]
    values: np.ndarray
    errors: Errors

    @property
    def valid(self) -> np.ndarray:
        return np.array([each is None for each in self.obstacles], bool)


class Refit:
    """Columns that repeat others, or that separate y, spoil only their own contrasts.

    Args:
        sample: Its X holds the model's columns alone, and every row has weight.
        groups: An integer for each row. Rows that share one may be dependent.

    Attributes:
        means: The columns', with each row weighted by the information that it holds.
    """

    def __init__(self, sample: Sample, settings: Settings, groups: np.ndarray) -> None:
        shares, self._skipped = sample.shares, int(settings.intercept)
        block, found = moments.exactly(sample.X, shares, settings.centred)
        standard, self.means = block, found.mean
        block = np.vstack([np.ones((self._skipped, shares.size)), block])
        self._constant = np.zeros((0, len(block)))
        family, y, offset, _, scale = settings.family.standardised(
            sample.y, sample.offset, shares, settings.intercept
        )
        self._units = scale.item() / np.where(found.scale > 0, found.scale, 1)
        self._obstacle: Obstacle | None = None

        datafit, free = family.datafit(y, sample.weights), np.zeros(0)
        most = limits.most_columns(sample, settings, datafit.quadratic)
        enough = limits.evidence(sample, settings).amount >= limits.LEAST_EVIDENCE
        if np.count_nonzero(found.scale) > most or not enough:
            self._obstacle = Obstacle.CROWDED
            return
        start = np.zeros(len(block))
        start[: self._skipped] = family.start(y, offset, shares)
        eta = (start @ block)[None] + (0 if offset is None else offset)
        # A robust loss overstates its curvature for the search, and less so in the end.
        *_, datafit = datafit.smoothings(eta)

        # The fit is made in coordinates in which the first Hessian is the identity.
        values, vectors = np.linalg.eigh(datafit.hessian(eta, free, block))
        varied = values > _CONSTANT * datafit.diagonal(eta, free)[0].sum()
        self._constant, root = vectors.T[~varied], np.sqrt(values[varied])
        self._basis = vectors.T[varied] / root[:, None]
        block, start = self._basis @ block, root * (vectors.T[varied] @ start)
        loss = Restricted(datafit, block, 1, offset, 0 * start)
        at, reached = loss.minimise(start, _STOPPING)
        if not reached:
            self._obstacle = Obstacle.SEPARATED
            return

        curvature = datafit.diagonal(at.eta, free)[0][0] + np.finfo(float).tiny
        self.means = found.centre + found.scale * np.average(standard, 1, curvature)
        values, vectors = np.linalg.eigh(loss.hessian(at))
        finite = values > _VANISHED
        self._separated, self._z = vectors.T[~finite], at.z
        self._white = vectors.T[finite] / np.sqrt(values[finite, None])
        self._sandwich = Sandwich(
            datafit,
            at.eta,
            self._white @ block,
            shares,
            groups,
            _ROUNDING if family.dispersed else 1.0,
        )

    def tied_to(self, picks: np.ndarray) -> np.ndarray:
        """A mask of the other columns that determine those which `picks` marks."""
        constant, own = self._constant[:, self._skipped :], picks.any(axis=0)
        shared = abs(constant[:, own].T @ constant).max(axis=0)
        return (shared > _NEGLIGIBLE) & ~own

    def contrasts(self, weights: np.ndarray) -> Contrasts:
        """Each row of `weights` gives one, with an entry for each column."""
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
        return Contrasts(obstacles.tolist(), turned[valid] @ self._z, errors)


def refit(
    sample: Sample,
    settings: Settings,
    groups: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
) -> Refit:
    """On some rows and columns of a sample."""
    narrow = dataclasses.replace(sample, X=sample.X[:, columns])
    return Refit(narrow.take(rows), settings, groups[rows])


def _leans(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Whether each vector has a part along any of the orthonormal directions."""
    parts = np.linalg.norm(vectors @ directions.T, axis=1)
    return parts > _NEGLIGIBLE * np.linalg.norm(vectors, axis=1)
