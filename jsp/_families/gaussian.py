"""Least squares."""

import dataclasses
from typing import ClassVar

import jax
import numpy as np

from jsp._families import scales
from jsp._families.arrays import Values, namespace
from jsp._families.family import Response
from jsp._families.location import Location


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Squared(Location):
    name: ClassVar[str] = "gaussian"
    quadratic: ClassVar[bool] = True

    def value(self, eta: Values, y: Values) -> Values:
        return (eta - y) ** 2 / 2

    def curvature(self, eta: Values, y: Values) -> Values:
        return namespace(eta).ones_like(eta)

    def centre(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        # Measured from its first value, a constant y is exactly zero.
        return y[:, 0] + (y - y[:, :1]) @ shares

    def scaled(self, y: np.ndarray, shift: np.ndarray, shares: np.ndarray) -> Response:
        scale = scales.or_one(scales.root_mean_square(y, shares))[:, None]
        return Response(self, y / scale, None, shift, scale)

    def shape_factors(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray
    ) -> np.ndarray:
        return np.ones(len(eta))

    def log_likelihood(
        self, eta: np.ndarray, free: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> float:
        n = weights.sum()
        with np.errstate(divide="ignore"):
            log_scales = np.log(scales.root_mean_square(y - eta, weights / n))
        return float(-n * np.sum(log_scales + (np.log(2 * np.pi) + 1) / 2))
