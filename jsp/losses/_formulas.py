"""The loss of one sample as a function of its linear predictor η, in NumPy or JAX.

The solver calls these on traced arrays, and the estimators on float64 NumPy arrays.
"""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from jsp.losses._arrays import Values, log_softmax, namespace, sigmoid, softplus

# Where exp turns into a parabola. Its square must be finite in the solver's float32,
# and in the estimators' float64.
_EXP_LIMIT, _EXP_LIMIT_IN_NUMPY = 40.0, 300.0
# The pinball's kink is spread over this share of a typical residual.
_KINK_WIDTH = 0.5


class Formula:
    """Entry by entry, for η and y of any one shape. The defaults suit a GLM."""

    quadratic: ClassVar[bool] = False
    smooth: ClassVar[bool] = True  # Whether the slope is continuous.

    def value(self, eta: Values, y: Values) -> Values:
        raise NotImplementedError

    def deviance(self, eta: Values, y: Values) -> Values:
        """Half the deviance: `value` less its least, computed so as not to cancel."""
        return self.value(eta, y)

    def mean(self, eta: Values) -> Values:
        return eta

    def slope(self, eta: Values, y: Values) -> Values:
        return self.mean(eta) - y

    def curvature(self, eta: Values, y: Values) -> Values:
        """With v = `coupling`, a sample's Hessian is diag(curvature) − v vᵀ."""
        raise NotImplementedError

    def coupling(self, eta: Values) -> Values | None:
        return None

    def weighted_curvature(self, eta: Values, y: Values, shares: Values) -> Values:
        """For samples on the last axis, with weights that sum to 1."""
        return shares * self.curvature(eta, y)


def _exp(eta: Values, derivative: int = 0) -> Values:
    """exp, continued past a limit by its Taylor parabola: convex, smooth and finite."""
    xp = namespace(eta)
    limit = _EXP_LIMIT_IN_NUMPY if xp is np else _EXP_LIMIT
    beyond = eta > limit
    excess = xp.where(beyond, eta - limit, 0)
    parabola = 1 + excess + excess**2 / 2, 1 + excess, 1
    return xp.exp(xp.where(beyond, limit, eta)) * parabola[derivative]


def _exp_above_tangent(x: Values) -> Values:
    """exp x − 1 − x, accurate near 0."""
    xp = namespace(x)
    return xp.where(x < 1, xp.expm1(xp.minimum(x, 1)), _exp(x) - 1) - x


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Squared(Formula):
    quadratic: ClassVar[bool] = True

    def value(self, eta: Values, y: Values) -> Values:
        return (eta - y) ** 2 / 2

    def curvature(self, eta: Values, y: Values) -> Values:
        return namespace(eta).ones_like(eta)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Logistic(Formula):
    # Each formula avoids subtracting near-equal terms when a sample is fitted well.
    def value(self, eta: Values, y: Values) -> Values:
        return y * softplus(-eta) + (1 - y) * softplus(eta)

    def mean(self, eta: Values) -> Values:
        return sigmoid(eta)

    def slope(self, eta: Values, y: Values) -> Values:
        return (1 - y) * sigmoid(eta) - y * sigmoid(-eta)

    def curvature(self, eta: Values, y: Values) -> Values:
        return sigmoid(eta) * sigmoid(-eta)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Multinomial(Formula):
    axis: int = 0  # Of the classes.

    def value(self, eta: Values, y: Values) -> Values:
        return -y * log_softmax(eta, self.axis)

    def mean(self, eta: Values) -> Values:
        return namespace(eta).exp(log_softmax(eta, self.axis))

    def curvature(self, eta: Values, y: Values) -> Values:
        return self.mean(eta)

    def coupling(self, eta: Values) -> Values:
        return self.mean(eta)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Poisson(Formula):
    def value(self, eta: Values, y: Values) -> Values:
        return _exp(eta) - y * eta

    def deviance(self, eta: Values, y: Values) -> Values:
        xp = namespace(eta)
        log_ratio = eta - xp.log(xp.where(y > 0, y, 1))
        return xp.where(y > 0, y * _exp_above_tangent(log_ratio), _exp(eta))

    def mean(self, eta: Values) -> Values:
        return _exp(eta, 1)

    def curvature(self, eta: Values, y: Values) -> Values:
        return _exp(eta, 2)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gamma(Formula):
    def value(self, eta: Values, y: Values) -> Values:
        return _exp(_log_ratio(eta, y)) + eta

    def deviance(self, eta: Values, y: Values) -> Values:
        return _exp_above_tangent(_log_ratio(eta, y))

    def mean(self, eta: Values) -> Values:
        return _exp(eta, 1)

    def slope(self, eta: Values, y: Values) -> Values:
        return 1 - _exp(_log_ratio(eta, y), 1)

    def curvature(self, eta: Values, y: Values) -> Values:
        return _exp(_log_ratio(eta, y), 2)


def _log_ratio(eta: Values, y: Values) -> Values:
    return namespace(eta).log(y) - eta


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Huber(Formula):
    delta: Any
    # The true 0 outside ±delta would leave Newton's method nothing to go on.
    outer_curvature: float = dataclasses.field(default=0.1, metadata={"static": True})

    def value(self, eta: Values, y: Values) -> Values:
        xp, delta, size = namespace(eta), self.delta, abs(eta - y)
        return xp.where(size <= delta, (eta - y) ** 2 / 2, delta * (size - delta / 2))

    def slope(self, eta: Values, y: Values) -> Values:
        return namespace(eta).clip(eta - y, -self.delta, self.delta)

    def curvature(self, eta: Values, y: Values) -> Values:
        xp, delta, size = namespace(eta), self.delta, abs(eta - y)
        outer = self.outer_curvature * delta / xp.maximum(size, delta)
        return xp.where(size <= delta, 1, outer)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quantile(Formula):
    """The pinball loss. Its curvature is a surrogate, with samples on the last axis."""

    q: Any
    smooth: ClassVar[bool] = False

    def value(self, eta: Values, y: Values) -> Values:
        return (eta - y) * self.slope(eta, y)

    def slope(self, eta: Values, y: Values) -> Values:
        above, below = ((a > b).astype(eta.dtype) for a, b in ((eta, y), (y, eta)))
        return above * (1 - self.q) - below * self.q

    def curvature(self, eta: Values, y: Values) -> Values:
        samples = eta.shape[-1]
        return samples * self.weighted_curvature(eta, y, 1 / samples)

    def weighted_curvature(self, eta: Values, y: Values, shares: Values) -> Values:
        """Powell's estimate: the slope's unit jump, spread by a Cauchy kernel."""
        xp, size = namespace(eta), abs(eta - y)
        # A mean of roots, which neither outliers nor exact fits dominate.
        typical = (shares * xp.sqrt(size)).sum(axis=-1, keepdims=True) ** 2
        width = _KINK_WIDTH * xp.where(typical > 0, typical, 1)
        return shares / (np.pi * width * (1 + (size / width) ** 2))
