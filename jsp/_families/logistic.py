"""Logistic regression."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np

from jsp._families.arrays import Values, sigmoid, softplus
from jsp._families.binary import Binary


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Logistic(Binary):
    """Each formula avoids subtracting near-equal terms when a row is fitted well."""

    name: ClassVar[str] = "logistic"
    ratio: ClassVar[str] = "odds ratio"
    curvature_rate: ClassVar[float] = 1.0

    def link(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean / (1 - mean))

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
