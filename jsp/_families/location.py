"""What the families of y = η + noise share."""

from typing import Any

import numpy as np

from jsp._families import scales
from jsp._families.arrays import Values
from jsp._families.family import Formula, Response

# Where a robust loss is linear, moving an outlier changes it only by a constant. Beyond
# this many robust standard deviations that constant would round every gain away.
_FARTHEST_OUTLIER = 1e7


class Location(Formula):
    """The offset is taken from y, which is then shifted and scaled."""

    dispersed = True

    def standardised(
        self, y: np.ndarray, offset: Any, shares: np.ndarray, intercept: bool
    ) -> Response:
        y = y if offset is None else y - offset
        shift = self.centre(y, shares)[:, None] if intercept else 0 * y[:, :1]
        return self.scaled(y - shift, shift, shares)

    def residuals(self, eta: Values, y: Values) -> Values:
        return eta - y

    def centre(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def scaled(self, y: np.ndarray, shift: np.ndarray, shares: np.ndarray) -> Response:
        """The response in its own unit, from a y that is already less `shift`."""
        raise NotImplementedError


def robustly_scaled(y: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """y with its farthest outliers clipped, and Huber's threshold if y were noise."""
    spread = scales.or_one(scales.robust_scale(y, shares))[:, None]
    limit = _FARTHEST_OUTLIER * spread
    return np.clip(y, -limit, limit), scales.HUBER_CUT * spread
