"""Poisson regression."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np

from jsp._families.arrays import Values, namespace, scipy
from jsp._families.log_link import LogLink, exp, exp_above_tangent, log_of_positive


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Poisson(LogLink):
    name: ClassVar[str] = "poisson"
    requirement: ClassVar[str] = "non-negative counts"
    ratio: ClassVar[str] = "rate ratio"
    counts: ClassVar[bool] = True
    # Counts often vary more than Poisson's law says, and that is not signal.
    least_dispersion: ClassVar[float] = 1.0

    def value(self, eta: Values, y: Values) -> Values:
        return exp(eta) - y * eta

    def deviance(self, eta: Values, y: Values) -> Values:
        positive = y * exp_above_tangent(eta - log_of_positive(y))
        return namespace(eta).where(y > 0, positive, exp(eta))

    def curvature(self, eta: Values, y: Values) -> Values:
        return exp(eta, 2)

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        log_factorials = scipy("special").gammaln(y + 1)
        return -float(np.sum((self.value(eta, y) + log_factorials) @ weights))
