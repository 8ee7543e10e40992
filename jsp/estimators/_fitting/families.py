"""Each family's likelihood in float64, beside the loss that the solver gets.

Predictors η and responses y have shape (rows, outputs). `shares` are the rows' weights,
and sum to 1.
"""

import numpy as np
from scipy import special

from jsp import losses
from jsp.estimators._data.scales import (
    HUBER_CUT,
    median,
    or_one,
    robust_scale,
    root_mean_square,
)

_EXACT = 1e-13  # Of y's variance. Below this, a better fit only fits rounding.
_OUTLYING, _FAR_OUT = 3, 300  # Robust standard deviations.
_RAREST = 1e-10  # Stands in for a mean of zero, whose logarithm is not finite.
_LARGEST_EXPONENT = 700.0

Scaling = tuple[np.ndarray, np.ndarray]


class Family:
    """The defaults suit a response that needs no scaling."""

    loss = staticmethod(losses.squared)
    default_ridge = 0.0  # Times 1/n.

    def check(self, y: np.ndarray) -> None:
        """Refuse responses outside the family's range."""

    def outputs(self, y: np.ndarray) -> int:
        """The number of linear predictors."""
        return y.shape[1]

    def scaling(self, y: np.ndarray, shares: np.ndarray, intercept: bool) -> Scaling:
        """The shift and scale that take the solver's η to the user's."""
        return np.zeros(y.shape[1]), np.ones(y.shape[1])

    def scaled(self, y: np.ndarray, scaling: Scaling) -> np.ndarray:
        """y for the solver."""
        return (y - scaling[0]) / scaling[1]

    def clipped(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """A scaled y without the extremes that float32 could not see past."""
        return y

    def null_intercept(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.zeros(y.shape[1])

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Half of each entry's deviance."""
        raise NotImplementedError

    def slope(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.mean(eta) - y

    def curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def misfit(self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> float:
        """−2 log-likelihood per row, up to a constant, at the best dispersion."""
        deviances = 2 * shares @ self.value(eta, y)
        return float(np.log(np.maximum(deviances, _EXACT)).sum())


class Gaussian(Family):
    def scaling(self, y: np.ndarray, shares: np.ndarray, intercept: bool) -> Scaling:
        shift = y[0] + shares @ (y - y[0]) if intercept else np.zeros(y.shape[1])
        return shift, or_one(root_mean_square((y - shift).T, shares))

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (eta - y) ** 2 / 2


class Huber(Family):
    """The threshold is 1: y comes in units of it."""

    loss = staticmethod(losses.huber)

    def scaling(self, y: np.ndarray, shares: np.ndarray, intercept: bool) -> Scaling:
        shift = np.array([median(column, shares) * intercept for column in y.T])
        return shift, or_one(HUBER_CUT * robust_scale(y - shift, shares))

    def clipped(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        # Where the loss is linear, moving an outlier changes it only by a constant.
        limit = _FAR_OUT * robust_scale(y, shares)
        return np.clip(y, -limit, limit)

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return special.huber(1.0, eta - y)

    def slope(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.clip(eta - y, -1, 1)

    def curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        # The true 0 outside the threshold could leave the Hessian singular.
        size = np.abs(eta - y)
        return np.where(size <= 1, 1, 1e-3 / np.maximum(size, 1))

    def misfit(self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> float:
        # The loss itself grows with the outliers, which would drown every gain.
        size = np.abs(y - eta)
        cut = np.maximum(_OUTLYING * robust_scale(size, shares), 1)
        variances = shares @ np.minimum(size, cut) ** 2
        exact = _EXACT * or_one(robust_scale(y, shares)) ** 2
        return float(np.log(np.maximum(variances, exact)).sum())


class _LogLink(Family):
    def null_intercept(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(shares @ y, _RAREST))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, _LARGEST_EXPONENT))


class Poisson(_LogLink):
    loss = staticmethod(losses.poisson)

    def check(self, y: np.ndarray) -> None:
        if y.min() < 0:
            raise ValueError(
                f"family='poisson' needs non-negative counts, but y holds {y.min():g}"
            )

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        # In terms of log(mean / y), so that large counts do not cancel.
        excess = np.minimum(eta - np.log(or_one(y)), _LARGEST_EXPONENT / 2)
        return np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(excess))

    def curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.mean(eta)

    def misfit(self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> float:
        # Counts often vary more than Poisson's law says, and that is not signal.
        deviances = 2 * shares @ self.value(eta, y)
        dispersions = np.maximum(deviances, 1)
        return float(np.sum(deviances / dispersions + np.log(dispersions)))


class Gamma(_LogLink):
    loss = staticmethod(losses.gamma)

    def check(self, y: np.ndarray) -> None:
        if y.min() <= 0:
            raise ValueError(
                f"family='gamma' needs a positive y, but y holds {y.min():g}"
            )

    def scaling(self, y: np.ndarray, shares: np.ndarray, intercept: bool) -> Scaling:
        return shares @ np.log(y) * intercept, np.ones(y.shape[1])

    def scaled(self, y: np.ndarray, scaling: Scaling) -> np.ndarray:
        return y / np.exp(scaling[0])

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        excess = np.minimum(np.log(y) - eta, _LARGEST_EXPONENT / 2)
        return np.expm1(excess) - excess

    def slope(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return 1 - self.curvature(eta, y)

    def curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.mean(np.log(y) - eta)


class _Classes(Family):
    default_ridge = 1.0

    def misfit(self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray) -> float:
        return float(2 * np.sum(shares @ self.value(eta, y)))


class Logistic(_Classes):
    loss = staticmethod(losses.logistic)

    def null_intercept(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return special.logit(np.clip(shares @ y, _RAREST, 1 - _RAREST))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.logaddexp(0, (1 - 2 * y) * eta)

    def curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return special.expit(eta) * special.expit(-eta)


class Multinomial(_Classes):
    """A row's Hessian is diag(p) − p pᵀ, and `curvature` gives p."""

    loss = staticmethod(losses.multinomial)

    def null_intercept(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(shares @ y, _RAREST))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.softmax(eta, axis=1)

    def value(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -y * special.log_softmax(eta, axis=1)

    def curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.mean(eta)
