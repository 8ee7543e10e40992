"""Logistic regression."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from jsp._families.arrays import Values, sigmoid, softplus
from jsp._families.family import Formula
from jsp._families.samples import RAREST, one_class


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Logistic(Formula):
    """Each formula avoids subtracting near-equal terms when a row is fitted well."""

    name: ClassVar[str] = "logistic"
    ratio: ClassVar[str] = "odds ratio"
    classifies: ClassVar[bool] = True
    curvature_rate: ClassVar[float] = 1.0

    def value(self, eta: Values, y: Values) -> Values:
        return y * softplus(-eta) + (1 - y) * softplus(eta)

    def deviance(self, eta: Values, y: Values) -> Values:
        return np.log1p(np.exp(-abs(eta))) + ((eta > 0) - y) * eta

    def mean(self, eta: Values) -> Values:
        return sigmoid(eta)

    def slope(self, eta: Values, y: Values) -> Values:
        return (1 - y) * sigmoid(eta) - y * sigmoid(-eta)

    def curvature(self, eta: Values, y: Values) -> Values:
        return sigmoid(eta) * sigmoid(-eta)

    def admits(self, y: Values) -> Values:
        return (y >= 0) & (y <= 1)

    def kinds(self, y: np.ndarray) -> np.ndarray:
        return y[0].round()

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        return None if (y % 1).any() else one_class(y[0], classes)

    def start(self, y: np.ndarray, offset: Any, shares: np.ndarray) -> np.ndarray:
        mean = np.clip(y @ shares, RAREST, 1 - RAREST)
        log_odds = np.log(mean / (1 - mean))
        return log_odds if offset is None else log_odds - offset @ shares

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        return -float(np.sum(self.value(eta, y) @ weights))
