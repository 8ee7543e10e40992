"""What a search minimises: the loss at some size, or a criterion."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from jsp._fitting.problem import Fit

# A function from losses, and their index among the moves of `Shapes`, to costs.
Predictor = Callable[[Any, Any], Any]


class Shapes(NamedTuple):
    """A model's units and columns, and a table of moves from it.

    Attributes:
        dropped: The width of the unit that leaves in each row; 0 in the last.
        added: The width of the unit that enters in each column; 0 in the last.
    """

    units: int
    columns: int
    dropped: np.ndarray
    added: np.ndarray


class Goal(Protocol):
    @property
    def size(self) -> int:
        """The most units in a model."""

    def cost(self, fit: Fit) -> float: ...

    def predictor(self, fit: Fit, shapes: Shapes) -> Predictor:
        """The cost as a function of the loss, for models one move from `fit`."""

    def to_beat(self, fit: Fit, noise: float) -> float:
        """The cost of `fit`, were its loss lower by `noise`."""

    def ceiling(self, fit: Fit) -> float:
        """A loss above which no model costs less than `fit`."""


@dataclasses.dataclass(frozen=True)
class AtMost:
    """The lowest loss with at most `size` units."""

    size: int

    def cost(self, fit: Fit) -> float:
        return fit.loss

    def predictor(self, fit: Fit, shapes: Shapes) -> Predictor:
        return lambda losses, index: losses

    def to_beat(self, fit: Fit, noise: float) -> float:
        return fit.loss - noise

    def ceiling(self, fit: Fit) -> float:
        return fit.loss if fit.units.size <= self.size else np.inf
