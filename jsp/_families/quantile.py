"""Quantile regression: the pinball loss, and its one smoothing."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from jsp._families import scales
from jsp._families.arrays import Values, namespace
from jsp._families.family import Family, Formula, Response
from jsp._families.location import Location, robustly_scaled
from jsp._families.samples import number

# To estimate a curvature, the corner is rounded over this share of a typical residual.
_WIDTH = 0.5
# A fit then sharpens the corner tenfold at a time, to about float64's resolution.
_SHARPENINGS = 10.0 ** -np.arange(1, 10)


@dataclasses.dataclass(frozen=True)
class RoundedPinball(Formula):
    """The pinball loss with a hyperbola in its corner, at most `width` / 2 above it."""

    q: Any
    width: Any

    def value(self, eta: Values, y: Values) -> Values:
        return self._radius(eta, y) / 2 + (0.5 - self.q) * (eta - y)

    def slope(self, eta: Values, y: Values) -> Values:
        return (eta - y) / self._radius(eta, y) / 2 + (0.5 - self.q)

    def curvature(self, eta: Values, y: Values) -> Values:
        radius = self._radius(eta, y)
        return (self.width / radius) ** 2 / (2 * radius)

    def _radius(self, eta: Values, y: Values) -> Values:
        return self.width * namespace(eta).sqrt(1 + ((eta - y) / self.width) ** 2)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quantile(Location):
    """The pinball loss. A rounded copy's curvature estimates the noise's density."""

    name: ClassVar[str] = "quantile"
    option: ClassVar[str] = "quantile"
    smooth: ClassVar[bool] = False

    q: Any

    @classmethod
    def configured(cls, value: Any) -> Family:
        return cls(number(cls.option, value, 0, 1))

    def value(self, eta: Values, y: Values) -> Values:
        return (eta - y) * self.slope(eta, y)

    def slope(self, eta: Values, y: Values) -> Values:
        above, below = ((a > b).astype(eta.dtype) for a, b in ((eta, y), (y, eta)))
        return above * (1 - self.q) - below * self.q

    def curvature(self, eta: Values, y: Values) -> Values:
        rows = eta.shape[-1]
        return rows * self.weighted_curvature(eta, y, 1 / rows)

    def weighted_curvature(self, eta: Values, y: Values, shares: Values) -> Values:
        return shares * RoundedPinball(self.q, _width(eta, y, shares)).curvature(eta, y)

    def smoothings(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray
    ) -> Iterator[Formula]:
        width = _width(eta, y, shares)
        return (RoundedPinball(self.q, width * share) for share in _SHARPENINGS)

    def centre(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return scales.quantiles(y, shares, self.q)

    def scaled(self, y: np.ndarray, shift: np.ndarray, shares: np.ndarray) -> Response:
        y, scale = robustly_scaled(y, shares)
        return Response(self, y / scale, None, shift, scale)


def _width(eta: Values, y: Values, shares: Values) -> Values:
    xp = namespace(eta)
    # A mean of roots is dominated neither by outliers nor by rows that fit exactly.
    typical = (shares * xp.sqrt(abs(eta - y))).sum(axis=-1, keepdims=True) ** 2
    return _WIDTH * xp.where(typical > 0, typical, 1)
