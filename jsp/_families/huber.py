"""Huber's robust regression."""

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

# An exact fit leaves no noise, so an estimated threshold stays above this share of y's.
_LEAST_THRESHOLD = 1e-4
# Fits on one support use this curvature. Near the true 0, Newton needs few steps.
_LOW_OUTER_CURVATURE = 1e-3
_EDGE = 1e-4  # In a proof, a residual within this share of the threshold may cross it.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Huber(Location):
    """Quadratic up to a residual of `delta`, which is None until it is estimated."""

    name: ClassVar[str] = "huber"
    option: ClassVar[str] = "huber_delta"

    delta: Any
    # The true 0 outside ±delta would leave Newton's method nothing to go on.
    outer_curvature: float = dataclasses.field(default=0.1, metadata={"static": True})

    @classmethod
    def configured(cls, value: Any) -> Family:
        return cls(None if value is None else number(cls.option, value, 0, np.inf))

    def value(self, eta: Values, y: Values) -> Values:
        xp, delta, size = namespace(eta), self.delta, abs(eta - y)
        return xp.where(size <= delta, (eta - y) ** 2 / 2, delta * (size - delta / 2))

    def slope(self, eta: Values, y: Values) -> Values:
        return namespace(eta).clip(eta - y, -self.delta, self.delta)

    def curvature(self, eta: Values, y: Values) -> Values:
        xp, delta, size = namespace(eta), self.delta, abs(eta - y)
        outer = self.outer_curvature * delta / xp.maximum(size, delta)
        return xp.where(size <= delta, 1, outer)

    def smoothings(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray
    ) -> Iterator[Formula]:
        yield Huber(self.delta, _LOW_OUTER_CURVATURE)

    def steady(self) -> tuple[Formula, float]:
        """Only the residuals that are clearly within the threshold stay curved."""
        return Huber(self.delta * (1 - _EDGE), 0.0), _EDGE * float(np.min(self.delta))

    def centre(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return scales.quantiles(y, shares, 0.5)

    def scaled(self, y: np.ndarray, shift: np.ndarray, shares: np.ndarray) -> Response:
        y, scale = robustly_scaled(y, shares)
        scale = scale if self.delta is None else self.delta * np.ones_like(scale)
        return Response(Huber(1.0), y / scale, None, shift, scale)

    @property
    def needs_tuning(self) -> bool:
        return self.delta is None

    def tuned(
        self, eta: np.ndarray, y: np.ndarray, shares: np.ndarray
    ) -> tuple[Family, float]:
        # The threshold should suit the noise, which shows only as the signal is fitted.
        widest = robustly_scaled(y - self.centre(y, shares)[:, None], shares)[1]
        needed = scales.HUBER_CUT * scales.robust_scale(y - eta, shares)[:, None]
        old = widest if self.delta is None else self.delta
        delta = np.minimum(np.maximum(needed, _LEAST_THRESHOLD * widest), old)
        return Huber(delta), float(np.max(1 - delta / old))

    def learnt(self, outputs: int) -> dict[str, Any]:
        return {"huber_delta_": np.ravel(self.delta) * np.ones(outputs)}
