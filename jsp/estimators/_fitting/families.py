"""What the estimators need of each model beside its loss: scales, starts, likelihoods.

Predictors η and responses y have shape (rows, outputs). `shares` are the rows' weights,
and sum to 1. `cuts` are a model's further parameters.
"""

import dataclasses
from typing import Any

import numpy as np
from scipy import special

from jsp.estimators._data.scales import (
    HUBER_CUT,
    or_one,
    quantile,
    robust_scale,
    root_mean_square,
)
from jsp.losses import _cox, _formulas, _ordinal
from jsp.losses._datafit import Datafit, Rowwise

EXACT = 1e-20  # Of y's variance. Below this, a better fit only fits rounding.
_ROUGHLY_EXACT = 1e-13  # The same, for a fit that is found by iterating.
_OUTLYING, _FAR_OUT = 3, 300  # Robust standard deviations.
_RAREST = 1e-10  # Stands in for a mean of zero, whose logarithm is not finite.
_SLIGHT_RIDGE = 1e-4  # Keeps a perfect ordering finite, and moves no other fit.

Scaling = tuple[np.ndarray, np.ndarray]


class Family:
    """The defaults suit a response that needs no scaling."""

    formula: Any  # With the outputs on the axis before the last.
    default_ridge = 0.0  # Times 1/n.
    absorbs_shifts = False  # Whether it has no use for an intercept.

    def check(self, y: np.ndarray) -> None:
        """Refuse responses outside the family's range."""

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        """What these rows lack for any model to be fitted on them."""
        return None

    def outputs(self, y: np.ndarray) -> int:
        """The number of linear predictors."""
        return y.shape[1]

    def informative(self, y: np.ndarray, shares: np.ndarray) -> float:
        """The share of the rows that the criteria count."""
        return 1.0

    def scaling(self, y: np.ndarray, shares: np.ndarray, intercept: bool) -> Scaling:
        """The shift and scale that take the solver's η to the user's."""
        return np.zeros(self.outputs(y)), np.ones(self.outputs(y))

    def scaled(self, y: np.ndarray, scaling: Scaling) -> np.ndarray:
        """y for the solver."""
        return y

    def clipped(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """A scaled y without the extremes that float32 could not see past."""
        return y

    def null_intercept(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.zeros(self.outputs(y))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.formula.mean(eta.T).T

    def datafit(self, y: np.ndarray, shares: np.ndarray) -> Datafit:
        return Rowwise(self.formula, y.T, shares[None])

    def deviances(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray, cuts: np.ndarray
    ) -> np.ndarray:
        """Each output's mean deviance."""
        return 2 * self.formula.deviance(eta.T, y.T) @ shares

    def misfit(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray, cuts: np.ndarray
    ) -> float:
        """−2 log-likelihood per row, up to a constant, at the best dispersion."""
        return float(self.deviances(eta, y, shares, cuts).sum())


class _Location(Family):
    def scaled(self, y: np.ndarray, scaling: Scaling) -> np.ndarray:
        return (y - scaling[0]) / scaling[1]


class Gaussian(_Location):
    formula = _formulas.Squared()

    def scaling(self, y: np.ndarray, shares: np.ndarray, intercept: bool) -> Scaling:
        shift = y[0] + shares @ (y - y[0]) if intercept else np.zeros(y.shape[1])
        return shift, or_one(root_mean_square((y - shift).T, shares))

    def misfit(self, *fit: np.ndarray) -> float:  # type: ignore[override]
        return _log_sum(self.deviances(*fit), EXACT)


class _Robust(_Location):
    q = 0.5

    def scaling(self, y: np.ndarray, shares: np.ndarray, intercept: bool) -> Scaling:
        shift = np.array([quantile(each, shares, self.q) * intercept for each in y.T])
        return shift, or_one(HUBER_CUT * robust_scale(y - shift, shares))

    def clipped(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        # Where the loss is linear, moving an outlier changes it only by a constant.
        limit = _FAR_OUT * robust_scale(y, shares)
        return np.clip(y, -limit, limit)


class Huber(_Robust):
    """The threshold is 1: y comes in units of it."""

    formula = _formulas.Huber(1.0)

    def misfit(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray, cuts: np.ndarray
    ) -> float:
        # The loss itself grows with the outliers, which would drown every gain.
        size = np.abs(y - eta)
        cut = np.maximum(_OUTLYING * robust_scale(size, shares), 1)
        exact = _ROUGHLY_EXACT * or_one(robust_scale(y, shares)) ** 2
        return _log_sum(shares @ np.minimum(size, cut) ** 2, exact)


class Quantile(_Robust):
    def __init__(self, q: float) -> None:
        self.q, self.formula = q, _formulas.Quantile(q)

    def misfit(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray, cuts: np.ndarray
    ) -> float:
        """The asymmetric Laplace law's, scaled so that normal noise gains as a χ²."""
        cut = 2 * _OUTLYING * robust_scale(y - eta, shares)
        losses = shares @ self.formula.value(np.clip(eta - y, -cut, cut), 0.0)
        squared_density = np.exp(-(special.ndtri(self.q) ** 2)) / (2 * np.pi)
        weight = squared_density / (self.q * (1 - self.q))
        return float(weight * _log_sum(losses**2, _ROUGHLY_EXACT))


class _LogLink(Family):
    def null_intercept(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(shares @ y, _RAREST))


class Poisson(_LogLink):
    formula = _formulas.Poisson()

    def check(self, y: np.ndarray) -> None:
        if y.min() < 0:
            raise ValueError(
                f"family='poisson' needs non-negative counts, but y holds {y.min():g}"
            )

    def misfit(self, *fit: np.ndarray) -> float:  # type: ignore[override]
        # Counts often vary more than Poisson's law says, and that is not signal.
        deviances = self.deviances(*fit)
        dispersions = np.maximum(deviances, 1)
        return float(np.sum(deviances / dispersions + np.log(dispersions)))


class Gamma(_LogLink):
    formula = _formulas.Gamma()

    def check(self, y: np.ndarray) -> None:
        if y.min() <= 0:
            raise ValueError(
                f"family='gamma' needs a positive y, but y holds {y.min():g}"
            )

    def scaling(self, y: np.ndarray, shares: np.ndarray, intercept: bool) -> Scaling:
        return shares @ np.log(y) * intercept, np.ones(y.shape[1])

    def scaled(self, y: np.ndarray, scaling: Scaling) -> np.ndarray:
        return y / np.exp(scaling[0])

    def misfit(self, *fit: np.ndarray) -> float:  # type: ignore[override]
        return _log_sum(self.deviances(*fit), _ROUGHLY_EXACT)


class Logistic(Family):
    formula, default_ridge = _formulas.Logistic(), 1.0

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        return _one_class(y[:, 0], classes)

    def null_intercept(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return special.logit(np.clip(shares @ y, _RAREST, 1 - _RAREST))


class Multinomial(_LogLink):
    formula, default_ridge = _formulas.Multinomial(axis=-2), 1.0

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        return _one_class(y.argmax(axis=1), classes)


class _Unshifted(Family):
    default_ridge, absorbs_shifts = _SLIGHT_RIDGE, True

    def outputs(self, y: np.ndarray) -> int:
        return 1


@dataclasses.dataclass
class Cox(_Unshifted):
    """y holds each row's time, event and stratum."""

    ties: str = "efron"

    def check(self, y: np.ndarray) -> None:
        self.datafit(y, np.ones(len(y)))

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        return None if y[:, 1].any() else "holds no event"

    def informative(self, y: np.ndarray, shares: np.ndarray) -> float:
        return float(shares @ y[:, 1])

    def datafit(self, y: np.ndarray, shares: np.ndarray) -> Datafit:
        return _cox.Cox.of(y[:, 0], y[:, 1], y[:, 2].astype(int), self.ties, shares)

    def deviances(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray, cuts: np.ndarray
    ) -> np.ndarray:
        if self.lacks(y, None):
            return np.zeros(1)
        return np.array([2 * self.datafit(y, shares).value(eta.T, cuts)])


@dataclasses.dataclass
class Ordinal(_Unshifted):
    """y holds each row's level, from 0."""

    levels: int

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        return _one_class(y[:, 0], classes)

    def datafit(self, y: np.ndarray, shares: np.ndarray) -> Datafit:
        return _ordinal.Ordinal.of(y[:, 0], self.levels, shares)

    def deviances(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray, cuts: np.ndarray
    ) -> np.ndarray:
        # From the probabilities: held-out rows may lack levels or bring new ones.
        edges, level = np.concatenate([[-np.inf], cuts, [np.inf]]), y.astype(int)
        chance = special.expit(edges[level + 1] - eta) - special.expit(
            edges[level] - eta
        )
        return -2 * shares @ np.log(np.maximum(chance, _RAREST))


def _log_sum(variances: np.ndarray, least: Any) -> float:
    return float(np.log(np.maximum(variances, least)).sum())


def _one_class(codes: np.ndarray, classes: Any) -> str | None:
    if codes.min() < codes.max():
        return None
    only = int(codes[0])
    return f"holds only the class {only if classes is None else classes[only]!r}"
