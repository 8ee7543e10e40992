"""Gamma regression with a log link."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np

from jsp._families.arrays import Values, namespace, scipy
from jsp._families.log_link import LogLink, exp, exp_above_tangent


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gamma(LogLink):
    name: ClassVar[str] = "gamma"
    requirement: ClassVar[str] = "a positive y"

    def value(self, eta: Values, y: Values) -> Values:
        return exp(_log_ratio(eta, y)) + eta

    def deviance(self, eta: Values, y: Values) -> Values:
        return exp_above_tangent(_log_ratio(eta, y))

    def slope(self, eta: Values, y: Values) -> Values:
        return 1 - exp(_log_ratio(eta, y), 1)

    def curvature(self, eta: Values, y: Values) -> Values:
        return exp(_log_ratio(eta, y), 2)

    def admits(self, y: Values) -> Values:
        return (y > 0) & (y < np.inf)

    def log_unit(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.log(y) @ shares

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        """The maximum over the shape k: log k − ψ(k) is half the mean deviance."""
        n = weights.sum()
        half = np.maximum(self.deviance(eta, y) @ weights / n, np.finfo(float).eps)
        # The best shape lies between 1 / (2 half) and 1 / half.
        shapes = np.linspace(0.5, 1, 4097)[:, None] / half
        log_gamma = scipy("special").gammaln(shapes)
        by_shape = shapes * (np.log(shapes) - 1 - half) - log_gamma
        return float(np.sum(n * by_shape.max(axis=0) - np.log(y) @ weights))


def _log_ratio(eta: Values, y: Values) -> Values:
    return namespace(eta).log(y) - eta
