"""What one call of an estimator's `fit` works on, once it has been checked."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jsp._families import Family


@dataclasses.dataclass(frozen=True)
class Sample:
    """Rows of data.

    Attributes:
        X: A float array or sparse matrix, in the user's units. NaN is a missing value.
        y: (outputs, rows), as the family reads it. Class labels are indicators.
        repeats: The sample weights: how often each row counts.
        emphasis: The class weights, which tilt the loss but add no evidence.
        offset: A known term of the predictors, (1 or outputs, rows), or None.
    """

    X: Any
    y: np.ndarray
    repeats: np.ndarray
    emphasis: Any = 1.0
    offset: np.ndarray | None = None

    def take(self, rows: np.ndarray | None = None) -> "Sample":
        """Those of `rows`, by default of all, that have any weight."""
        every = np.arange(self.repeats.size)
        rows = every if rows is None else rows
        rows = rows[self.shares[rows] > 0]
        if np.array_equal(rows, every):
            return self
        return Sample(
            self.X[rows],
            self.y[:, rows],
            self.repeats[rows],
            np.broadcast_to(self.emphasis, every.shape)[rows],
            None if self.offset is None else self.offset[:, rows],
        )

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Repeats with a mean below 1 cannot be counts, and are scaled up to it."""
        return (
            self.repeats / min(self.repeats[self.repeats > 0].mean(), 1) * self.emphasis
        )

    @functools.cached_property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    @functools.cached_property
    def count(self) -> float:
        """The n of the criteria and the default ridge: Kish's effective sample size."""
        return float(self.weights.sum() ** 2 / np.sum(self.weights * self.emphasis))


@dataclasses.dataclass(frozen=True)
class Settings:
    """The estimator's parameters. A unit is what a size counts: a column or a group.

    Attributes:
        alpha: The ridge, or None for the family's default.
        unit_of: Each column's unit, numbered from 0.
        forced: A mask of the columns that are in every model, as whole units.
        lower: Each column's least coefficient, in the user's units; `upper` likewise.
        factors: For each factor, the indices of its indicators.
        classes: The labels, for messages.
    """

    family: Family
    alpha: float | None
    intercept: bool
    positive: bool
    unit_of: np.ndarray
    forced: np.ndarray
    effort: float
    seed: int
    max_iter: int
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    factors: tuple[np.ndarray, ...] = ()
    classes: tuple[Any, ...] | None = None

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

    def unbounded(self) -> "Settings":
        return dataclasses.replace(self, positive=False, lower=None, upper=None)

    @functools.cached_property
    def forced_units(self) -> int:
        return np.unique(self.unit_of[self.forced]).size
