"""What one call of an estimator's `fit` works on, once it has been checked."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jsp._families import Family
from jsp._families.arrays import scipy
from jsp._fitting.hierarchy import MAIN, Hierarchy
from jsp._matrices import Matrix
from jsp._matrices.within import LevelCodes
from jsp._utils.caching import cached


@dataclasses.dataclass(frozen=True)
class Sample:
    """Rows of data.

    Attributes:
        X: In the user's units. NaN is a missing value.
        y: (outputs, rows), as the family reads it. Class labels are indicators.
        sample_weights: How often each row counts, unless `sampled`.
        emphasis: The class weights, which tilt the loss but add no evidence.
        offset: A known term of the predictors, (1 or outputs, rows), or None.
        sampled: Whether each row was seen once, so that its weight only tilts the loss.
        groups: An integer for each row, or None. Rows that share one may be dependent.
        trials: Whether y holds shares of successes, and the weights their trials.
        absorbed: Each row's level of the absorbed factor, or None if there is none. The
            reference level is 0, and the others follow in the order of their columns.
    """

    X: Matrix
    y: np.ndarray
    sample_weights: np.ndarray
    emphasis: Any = 1.0
    offset: np.ndarray | None = None
    sampled: bool = False
    groups: np.ndarray | None = None
    trials: bool = False
    absorbed: np.ndarray | None = None

    @property
    def rows(self) -> int:
        return self.sample_weights.size

    def take(self, rows: np.ndarray | None = None) -> "Sample":
        """The sample of these rows, by default all, less the rows of zero weight."""
        every = np.arange(self.rows)
        rows = every if rows is None else rows
        rows = rows[self.shares[rows] > 0]
        if np.array_equal(rows, every):
            return self
        return Sample(
            self.X.take(rows),
            self.y[:, rows],
            self.sample_weights[rows],
            np.broadcast_to(self.emphasis, every.shape)[rows],
            None if self.offset is None else self.offset[:, rows],
            self.sampled,
            None if self.groups is None else self.groups[rows],
            self.trials,
            None if self.absorbed is None else self.absorbed[rows],
        )

    @cached
    def repeats(self) -> np.ndarray:
        """How many observations each row stands for."""
        return np.sign(self.sample_weights) if self.sampled else self.sample_weights

    @cached
    def weights(self) -> np.ndarray:
        return self.sample_weights * self.emphasis

    @cached
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    @cached
    def single_shares(self) -> np.ndarray:
        """The share of the loss that one of each row's observations has."""
        return self.shares / np.where(self.repeats > 0, self.repeats, 1)

    @cached
    def count(self) -> float:
        """The n of the criteria: Kish's effective number of observations."""
        tilts = self.weights / np.where(self.repeats > 0, self.repeats, 1)
        return float(self.weights.sum() ** 2 / (self.weights @ tilts))

    @cached
    def group_codes(self) -> np.ndarray:
        """Each row's group, from 0 with no gaps. By default each row is a group."""
        if self.groups is None:
            return np.arange(self.rows)
        return np.unique(self.groups, return_inverse=True)[1]

    @cached
    def group_repeats(self) -> np.ndarray:
        """How many independent copies there are of each group."""
        if self.groups is None:
            return self.repeats
        return np.ones(self.group_codes.max() + 1)

    @cached
    def levels(self) -> LevelCodes | None:
        """Each row's absorbed level, renumbered over the levels that have rows."""
        if self.absorbed is None:
            return None
        return LevelCodes(np.unique(self.absorbed, return_inverse=True)[1])

    @property
    def level_count(self) -> int:
        return 0 if self.levels is None else self.levels.count

    def level_leverages(self, curvature: np.ndarray) -> np.ndarray:
        """For each row, the share of its group's noise that its level's effect absorbs.

        A level within one group takes nothing from the sum of that group's scores.
        """
        if self.levels is None:
            return np.zeros(self.rows)
        codes = self.levels.codes
        pairs = np.unique(codes * self.rows + self.group_codes, return_inverse=True)[1]
        share = (
            np.bincount(pairs, curvature)[pairs] / self.levels.sums(curvature)[codes]
        )
        share /= self.group_repeats[self.group_codes]
        return np.where(share < 1 - 1e-9, share, 0)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """The sums over each group's rows, which are on the first axis."""
        return values if self.groups is None else self._members @ values

    @cached
    def _members(self) -> Any:
        rows = np.arange(self.rows)
        return scipy("sparse").csr_array((np.ones(self.rows), (self.group_codes, rows)))


@dataclasses.dataclass(frozen=True)
class Settings:
    """The estimator's parameters. A unit is what a size counts: a column or a group.

    Attributes:
        alpha: The ridge, or None for a default that acts only under separation.
        unit_of: Each column's unit, numbered from 0.
        forced: A mask of the columns that are in every model, as whole units.
        lower: Each column's least coefficient, in the user's units; `upper` likewise.
        factors: For each factor, the indices of its indicators.
        classes: The labels, for messages.
        absorbed: The columns of a forced factor that has too many to fit as columns.
        calls: As `Matrix.calls`, for X before it was read into memory.
        part_of: Each column's label in `hierarchy`. A curve or a surface is one unit,
            whose parts the search takes one by one.
        surfaces: A mask of the columns that bend a pair, or None.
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
    absorbed: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    calls: Any = False
    hierarchy: Hierarchy | None = None
    part_of: np.ndarray | None = None
    surfaces: np.ndarray | None = None

    @property
    def centred(self) -> bool:
        return self.intercept or self.family.absorbs_shifts

    @cached
    def bounds(self) -> np.ndarray | None:
        """Each column's lower and upper bound, with `positive`, or None if none has."""
        bounds = np.full((2, self.forced.size), [[-np.inf], [np.inf]])
        for row, given in zip(bounds, (self.lower, self.upper), strict=True):
            row[:] = row if given is None else given
        if self.positive:
            bounds[0, ~self.forced] = 0
        return None if np.isinf(bounds).all() else bounds

    @property
    def parts(self) -> np.ndarray:
        """For each column, the label of what the search adds or drops it with."""
        return self.unit_of if self.part_of is None else self.part_of

    @cached
    def in_first_parts(self) -> np.ndarray:
        """A mask of the columns that enter as soon as their unit does."""
        firsts = np.full(self.unit_of.max() + 1, self.parts.max())
        np.minimum.at(firsts, self.unit_of, self.parts)
        return self.parts == firsts[self.unit_of]

    def as_far_as(self, taken: np.ndarray) -> np.ndarray:
        """A mask of each unit's first part, and of the parts of the `taken` columns."""
        return self.in_first_parts | np.isin(self.parts, self.parts[taken])

    def built_on(self, columns: np.ndarray) -> np.ndarray:
        """For each of these columns, a mask of the curves and pairs that use it."""
        if self.hierarchy is None:
            return np.zeros((columns.size, self.unit_of.size), bool)
        needing = self.hierarchy.needs[:, self.unit_of[columns]].T.toarray()
        return (needing & (self.hierarchy.kinds != MAIN))[:, self.parts]

    @cached
    def main_columns(self) -> int:
        """The number of columns before those of any curves and pairs."""
        if self.hierarchy is None:
            return self.unit_of.size
        return int(np.sum(self.hierarchy.kinds[self.parts] == MAIN))

    def unbounded(self) -> "Settings":
        return dataclasses.replace(self, positive=False, lower=None, upper=None)

    @cached
    def forced_units(self) -> int:
        return np.unique(self.unit_of[self.forced]).size


class Task(NamedTuple):
    """One call of `fit`, checked.

    Attributes:
        y: The response, as splitters and scorers should see it.
        groups: The rows' groups as they came, for a splitter, or None.
        given: The call's keyword arguments, as they came.
        assumes_frequencies: Whether weights count as frequencies only for being whole.
        linear: The same task without curves and pairs, if a model may fall back on it.
    """

    sample: Sample
    y: np.ndarray
    settings: Settings
    groups: Any
    given: dict[str, Any]
    assumes_frequencies: bool
    linear: "Task | None" = None

    @property
    def outputs(self) -> int:
        return self.settings.family.outputs(self.sample.y)
