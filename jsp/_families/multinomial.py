"""Softmax regression."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from jsp._families.arrays import Values, log_softmax, namespace
from jsp._families.family import Formula
from jsp._families.samples import RAREST, one_class


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Multinomial(Formula):
    """y holds an indicator for each class."""

    name: ClassVar[str] = "multinomial"
    classifies: ClassVar[bool] = True
    coupled: ClassVar[bool] = True
    curvature_rate: ClassVar[float] = 2.0  # A class's η and the normaliser both move.

    def value(self, eta: Values, y: Values) -> Values:
        return -y * log_softmax(eta, -2)

    def mean(self, eta: Values) -> Values:
        return namespace(eta).exp(log_softmax(eta, -2))

    def log_probabilities(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        return log_softmax(eta, -2)

    def curvature(self, eta: Values, y: Values) -> Values:
        return self.mean(eta)

    def coupling(self, eta: Values) -> Values:
        return self.mean(eta)

    def kinds(self, y: np.ndarray) -> np.ndarray:
        return y.argmax(axis=0)

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        return one_class(self.kinds(y), classes)

    def start(self, y: np.ndarray, offset: Any, shares: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(y @ shares, RAREST))

    def identified(self, values: np.ndarray) -> np.ndarray:
        # Adding one number to every class changes no probability.
        return values - values.mean(axis=0)

    def freedom(self, outputs: int) -> int:
        return outputs - 1

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        return -float(np.sum(self.value(eta, y) @ weights))
