"""Negative binomial regression with a log link, for counts that vary widely."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from jsp._families.arrays import Values, namespace, scipy, sigmoid, softplus
from jsp._families.family import Family, Response
from jsp._families.log_link import LogLink, exp, log_of_positive

# An estimate stays in this range. At its lower end the model is Poisson's.
_DISPERSIONS = 1e-8, 1e6


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class NegativeBinomial(LogLink):
    """The variance is μ + `dispersion` μ². The dispersion is None until estimated."""

    name: ClassVar[str] = "negative_binomial"
    requirement: ClassVar[str] = "non-negative counts"
    ratio: ClassVar[str] = "rate ratio"
    counts: ClassVar[bool] = True
    tuned_jointly: ClassVar[bool] = True

    dispersion: Any = None

    def value(self, eta: Values, y: Values) -> Values:
        odds = self._log_odds(eta)
        return softplus(odds) / self.dispersion + y * softplus(-odds)

    def deviance(self, eta: Values, y: Values) -> Values:
        least = namespace(eta).where(y > 0, self.value(log_of_positive(y), y), 0)
        return self.value(eta, y) - least

    def slope(self, eta: Values, y: Values) -> Values:
        odds = self._log_odds(eta)
        return sigmoid(odds) / self.dispersion - y * sigmoid(-odds)

    def curvature(self, eta: Values, y: Values) -> Values:
        odds = self._log_odds(eta)
        return (y + 1 / self.dispersion) * sigmoid(odds) * sigmoid(-odds)

    def _log_odds(self, eta: Values) -> Values:
        return eta + namespace(eta).log(self.dispersion)

    def standardised(
        self, y: np.ndarray, offset: Any, shares: np.ndarray, intercept: bool
    ) -> Response:
        if self.dispersion is not None:
            return super().standardised(y, offset, shares, intercept)
        # The first estimate takes all of y's variance for noise.
        eta = self.start(y, offset, shares)[:, None] + (0 if offset is None else offset)
        first = self.tuned(eta + 0 * y, y, shares)[0]
        return first.standardised(y, offset, shares, intercept)

    @property
    def needs_tuning(self) -> bool:
        return self.dispersion is None

    def tuned(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray
    ) -> tuple[Family, float]:
        pairs = zip(exp(eta), y, strict=True)
        best = np.array([[_likeliest(mean, counts, shares)] for mean, counts in pairs])
        old = np.inf if self.dispersion is None else self.dispersion
        return NegativeBinomial(best), float(np.max(abs(best / old - 1)))

    def learnt(self, outputs: int) -> dict[str, Any]:
        values = np.ravel(self.dispersion)
        return {"dispersion_": values if outputs > 1 else float(values[0])}

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        size = 1 / self.dispersion
        log_ways = -np.log(size + y) - scipy("special").betaln(size, y + 1)
        return float(np.sum((log_ways - self.value(eta, y)) @ weights))


def _likeliest(mean: np.ndarray, y: np.ndarray, shares: np.ndarray) -> float:
    """The dispersion of greatest likelihood for these means."""
    counts, row = np.unique(y, return_inverse=True)
    totals = np.bincount(row, shares)
    digamma = scipy("special").digamma

    def slope(log_dispersion: float) -> float:
        size = np.exp(-log_dispersion)
        gammas = totals @ (digamma(counts + size) - digamma(size))
        return shares @ (np.log1p(mean / size) + (y - mean) / (size + mean)) - gammas

    # The slope at a dispersion of 0 has a closed form, in which nothing cancels.
    if shares @ ((y - mean) ** 2 - y) <= 0:
        return _DISPERSIONS[0]
    high = np.log(_DISPERSIONS[1])
    if slope(high) > 0:
        return _DISPERSIONS[1]
    # Stepping down from above stops before rounding decides the slope's sign.
    for low in np.linspace(high, np.log(_DISPERSIONS[0]), 8)[1:]:
        if slope(low) > 0:
            return float(np.exp(scipy("optimize").brentq(slope, low, high)))
        high = low
    return _DISPERSIONS[0]
