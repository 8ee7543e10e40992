"""Tweedie regression with a log link, for amounts that are often exactly zero."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np

from jsp._families import scales
from jsp._families.arrays import Values, namespace
from jsp._families.family import Family
from jsp._families.log_link import LogLink, exp, exp_above_tangent, log_of_positive
from jsp._families.samples import number


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Tweedie(LogLink):
    """The variance grows as the mean to a `power` between 1 and 2."""

    name: ClassVar[str] = "tweedie"
    option: ClassVar[str] = "power"
    requirement: ClassVar[str] = "a non-negative y"

    power: Any

    @classmethod
    def configured(cls, value: Any) -> Family:
        hint = " (1 is family='poisson', and 2 is family='gamma')"
        return cls(number(cls.option, value, 1, 2, hint))

    def value(self, eta: Values, y: Values) -> Values:
        up, down = 2 - self.power, self.power - 1
        return exp(up * eta) / up + y * exp(-down * eta) / down

    def deviance(self, eta: Values, y: Values) -> Values:
        up, down = 2 - self.power, self.power - 1
        gap = eta - log_of_positive(y)
        both = exp_above_tangent(up * gap) / up + exp_above_tangent(-down * gap) / down
        return namespace(eta).where(y > 0, y**up * both, exp(up * eta) / up)

    def slope(self, eta: Values, y: Values) -> Values:
        up, down = 2 - self.power, self.power - 1
        return exp(up * eta, 1) - y * exp(-down * eta, 1)

    def curvature(self, eta: Values, y: Values) -> Values:
        up, down = 2 - self.power, self.power - 1
        return up * exp(up * eta, 2) + down * y * exp(-down * eta, 2)

    def log_unit(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return np.log(scales.or_one(y @ shares))
