"""The loss of one sample as a function of its linear predictor η.

Predictors and responses have shape (outputs, samples).
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

_EXP_LIMIT = 40.0


class Family:
    """Subclasses give `value`. Derivatives default to automatic differentiation."""

    quadratic: ClassVar[bool] = False

    def value(self, eta: Array, y: Array) -> Array:
        raise NotImplementedError

    def slope(self, eta: Array, y: Array) -> Array:
        return jax.grad(lambda eta: self.value(eta, y).sum())(eta)

    def curvature(self, eta: Array, y: Array) -> Array:
        """With v = `coupling`, a sample's Hessian is diag(curvature) − v vᵀ."""
        return jax.jvp(lambda eta: self.slope(eta, y), (eta,), (jnp.ones_like(eta),))[1]

    def coupling(self, eta: Array) -> Array | None:
        return None


def _exp(eta: Array) -> Array:
    """exp, continued past 40 by its Taylor parabola: convex, smooth and finite."""
    beyond = eta > _EXP_LIMIT
    excess = jnp.where(beyond, eta - _EXP_LIMIT, 0)
    return jnp.exp(jnp.where(beyond, _EXP_LIMIT, eta)) * (1 + excess + excess**2 / 2)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Squared(Family):
    quadratic: ClassVar[bool] = True

    def value(self, eta: Array, y: Array) -> Array:
        return (eta - y) ** 2 / 2

    def curvature(self, eta: Array, y: Array) -> Array:
        return jnp.ones_like(y)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Logistic(Family):
    # Each formula avoids subtracting near-equal terms when a sample is fitted well.
    def value(self, eta: Array, y: Array) -> Array:
        return y * jax.nn.softplus(-eta) + (1 - y) * jax.nn.softplus(eta)

    def slope(self, eta: Array, y: Array) -> Array:
        return (1 - y) * jax.nn.sigmoid(eta) - y * jax.nn.sigmoid(-eta)

    def curvature(self, eta: Array, y: Array) -> Array:
        return jax.nn.sigmoid(eta) * jax.nn.sigmoid(-eta)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Multinomial(Family):
    def value(self, eta: Array, y: Array) -> Array:
        return -y * jax.nn.log_softmax(eta, axis=0)

    def slope(self, eta: Array, y: Array) -> Array:
        return jax.nn.softmax(eta, axis=0) - y

    def curvature(self, eta: Array, y: Array) -> Array:
        return jax.nn.softmax(eta, axis=0)

    def coupling(self, eta: Array) -> Array:
        return jax.nn.softmax(eta, axis=0)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Poisson(Family):
    def value(self, eta: Array, y: Array) -> Array:
        return _exp(eta) - y * eta


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Gamma(Family):
    def value(self, eta: Array, y: Array) -> Array:
        return _exp(jnp.log(y) - eta) + eta


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Huber(Family):
    delta: Any

    def slope(self, eta: Array, y: Array) -> Array:
        delta = jnp.asarray(self.delta, eta.dtype)
        return jnp.clip(eta - y, -delta, delta)

    def value(self, eta: Array, y: Array) -> Array:
        delta, size = jnp.asarray(self.delta, eta.dtype), jnp.abs(eta - y)
        return jnp.where(size <= delta, (eta - y) ** 2 / 2, delta * (size - delta / 2))

    def curvature(self, eta: Array, y: Array) -> Array:
        # The true 0 outside ±delta would leave Newton's method nothing to go on.
        delta, size = jnp.asarray(self.delta, eta.dtype), jnp.abs(eta - y)
        return jnp.where(size <= delta, 1, 0.1 * delta / jnp.maximum(size, delta))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Cumulant(Family):
    psi: Callable[[Array], Array]

    def value(self, eta: Array, y: Array) -> Array:
        cumulant = jnp.vectorize(self.psi)(eta)
        return cumulant.astype(eta.dtype) - y * eta
