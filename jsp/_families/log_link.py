"""What the families with the mean exp η share."""

from typing import Any, ClassVar

import numpy as np

from jsp._families.arrays import Values, namespace
from jsp._families.family import Formula, Response
from jsp._families.samples import RAREST

# Past this η, exp turns into a parabola. The square of exp η must be finite in the JAX
# engine's float32, and in the NumPy engine's float64.
_EXP_LIMIT, _EXP_LIMIT_IN_NUMPY = 40.0, 300.0


class LogLink(Formula):
    ratio: ClassVar[str] = "mean ratio"
    nonnegative = True
    dispersed = True
    curvature_rate = 1.0

    def mean(self, eta: Values) -> Values:
        return exp(eta, 1)

    def admits(self, y: Values) -> Values:
        return (y >= 0) & (y < np.inf)

    def log_unit(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The logarithm of the unit in which each output is fitted."""
        return np.zeros(len(y))

    def standardised(
        self, y: np.ndarray, offset: Any, shares: np.ndarray, intercept: bool
    ) -> Response:
        unit = self.log_unit(y, shares)[:, None] * intercept
        origin = 0.0
        if offset is not None and intercept:
            origin = (offset @ shares)[:, None]
            offset = offset - origin
        return Response(self, y / np.exp(unit), offset, unit - origin, 1 + 0 * unit)

    def start(self, y: np.ndarray, offset: Any, shares: np.ndarray) -> np.ndarray:
        log_mean = np.log(np.maximum(y @ shares, RAREST))
        if offset is None:
            return log_mean
        top = offset.max(axis=1)
        return log_mean - top - np.log(np.exp(offset - top[:, None]) @ shares)


def exp(eta: Values, derivative: int = 0) -> Values:
    """exp, continued past a limit by its Taylor parabola: convex, smooth and finite."""
    xp = namespace(eta)
    limit = _EXP_LIMIT_IN_NUMPY if xp is np else _EXP_LIMIT
    beyond = eta > limit
    if xp is np and not np.any(beyond):
        return np.exp(eta)
    excess = xp.where(beyond, eta - limit, 0)
    parabola = 1 + excess + excess**2 / 2, 1 + excess, 1
    return xp.exp(xp.where(beyond, limit, eta)) * parabola[derivative]


def exp_above_tangent(x: Values) -> Values:
    """exp x − 1 − x, accurate near 0."""
    xp = namespace(x)
    return xp.where(x < 1, xp.expm1(xp.minimum(x, 1)), exp(x) - 1) - x


def log_of_positive(y: Values) -> Values:
    """log y, with 0 where y is 0."""
    xp = namespace(y)
    return xp.log(xp.where(y > 0, y, 1))
