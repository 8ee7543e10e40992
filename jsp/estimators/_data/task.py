"""What one call of `fit` works on, once it has been checked."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jsp.estimators._fitting.families import Family

MAX_PARAMETERS = 4096  # The most that the refit solver holds.


@dataclasses.dataclass(frozen=True)
class Sample:
    """Rows of data.

    Attributes:
        X: A float array or sparse matrix, in the user's units. NaN is a missing value.
        y: (rows, outputs); class labels are indicators.
        repeats: The sample weights: how often each row counts.
        emphasis: The class weights, which tilt the loss but add no evidence.
    """

    X: Any
    y: np.ndarray
    repeats: np.ndarray
    emphasis: np.ndarray

    def take(self, rows: np.ndarray) -> "Sample":
        """Those of `rows` that have any weight."""
        rows = rows[self.shares[rows] > 0]
        if np.array_equal(rows, np.arange(len(self.y))):
            return self
        return Sample(
            self.X[rows], self.y[rows], self.repeats[rows], self.emphasis[rows]
        )

    @functools.cached_property
    def shares(self) -> np.ndarray:
        weights = self.repeats * self.emphasis
        return weights / weights.sum()

    @functools.cached_property
    def count(self) -> float:
        """The n of the criteria and the default ridge: Kish's effective sample size."""
        repeats = self.repeats / min(self.repeats.mean(), 1)
        return float((repeats @ self.emphasis) ** 2 / (repeats @ self.emphasis**2))


@dataclasses.dataclass(frozen=True)
class Settings:
    """The estimator's parameters. A unit is what a size counts: a column or a group.

    Attributes:
        unit_of: Each column's unit, numbered from 0.
        forced: A mask of the columns that are in every model, as whole units.
        lower: Each column's least coefficient, in the user's units; `upper` likewise.
        classes: The labels, for messages.
        precise: Whether to search in float64, whatever the columns are like.
    """

    family: Family
    alpha: float | None
    intercept: bool
    positive: bool
    unit_of: np.ndarray
    forced: np.ndarray
    huber_delta: float | None
    effort: float
    seed: int
    max_iter: int
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    classes: tuple[Any, ...] | None = None
    precise: bool = False

    @property
    def centred(self) -> bool:
        return self.intercept or self.family.absorbs_shifts

    @functools.cached_property
    def bounds(self) -> np.ndarray | None:
        """Each column's lower and upper bound, with `positive`, or None if none has."""
        bounds = np.full((2, self.forced.size), [[-np.inf], [np.inf]])
        for row, given in zip(bounds, (self.lower, self.upper), strict=True):
            row[:] = row if given is None else given
        if self.positive:
            bounds[0, ~self.forced] = 0
        return None if np.isinf(bounds).all() else bounds

    @functools.cached_property
    def forced_units(self) -> int:
        return np.unique(self.unit_of[self.forced]).size

    @functools.cached_property
    def widest(self) -> int:
        """The most columns in a unit that is not forced."""
        return int(np.bincount(self.unit_of[~self.forced]).max(initial=1))

    def room(self, outputs: int) -> int:
        """How many units the solver can hold beside the forced ones."""
        columns = MAX_PARAMETERS // outputs - self.intercept - int(self.forced.sum())
        return columns // self.widest
