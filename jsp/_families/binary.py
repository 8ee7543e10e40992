"""What the models of two classes share, whatever their link."""

from typing import Any, ClassVar

import numpy as np

from jsp._families.arrays import Values, namespace
from jsp._families.family import Formula
from jsp._families.samples import RAREST, one_class


class Binary(Formula):
    """y is the share of successes, and `value` is −y log p − (1 − y) log(1 − p).

    A subclass gives `link`, `value`, `slope` and `curvature`.
    """

    classifies: ClassVar[bool] = True

    def link(self, mean: np.ndarray) -> np.ndarray:
        """The η at which a success has the probability `mean`."""
        raise NotImplementedError

    def slope(self, eta: Values, y: Values) -> Values:
        raise NotImplementedError  # The default holds only for the logit.

    def mean(self, eta: Values) -> Values:
        return namespace(eta).exp(-self.value(eta, 1.0))

    def log_probabilities(self, eta: np.ndarray, free: np.ndarray) -> np.ndarray:
        return -self.value(eta, np.array([[0.0], [1.0]]))

    def admits(self, y: Values) -> Values:
        return (y >= 0) & (y <= 1)

    def kinds(self, y: np.ndarray) -> np.ndarray:
        return y[0].round()

    def lacks(self, y: np.ndarray, classes: Any) -> str | None:
        return None if (y % 1).any() else one_class(y[0], classes)

    def start(self, y: np.ndarray, offset: Any, shares: np.ndarray) -> np.ndarray:
        eta = self.link(np.clip(y @ shares, RAREST, 1 - RAREST))
        return eta if offset is None else eta - offset @ shares

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        return -float(np.sum(self.value(eta, y) @ weights))
