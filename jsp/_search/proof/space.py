"""The units that the tree still has to decide, and their columns in float64."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jsp._fitting.linalg import block_sums
from jsp._fitting.problem import Problem
from jsp._matrices import Dense, Matrix, chunks

FORCED = -1  # In place of a unit's number.
_COPIED = 2**25  # Up to this many entries of X are kept in float64.
_BATCH_ENTRIES = 2**23


@dataclasses.dataclass(frozen=True, eq=False)
class Space:
    """The units of a proof. Each forced column is a unit too, which every node holds.

    Attributes:
        size: The number of units in a subset, with the forced ones.
        units: The units' numbers in the problem.
        columns: Each unit's columns in turn, by their numbers in the problem.
        squares: The columns' mean squares, to a few digits.
    """

    problem: Problem
    size: int
    units: np.ndarray
    widths: np.ndarray
    columns: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, problem: Problem, size: int) -> "Space":
        units, forced, squares = problem.units, problem.units.forced, problem.squares
        squares = problem.design.squares(problem.shares) if squares is None else squares
        columns = np.append(forced, units.columns)
        return cls(
            problem,
            forced.size + size,
            np.append(np.full(forced.size, FORCED), np.arange(units.count)),
            np.append(np.ones(forced.size, int), units.widths),
            columns,
            squares[columns].astype(float),
        )

    def subset(self, kept: np.ndarray) -> "Space":
        """The space of the units in a mask."""
        own = self.spread(kept)
        parts = self.units[kept], self.widths[kept], self.columns[own]
        return Space(self.problem, self.size, *parts, self.squares[own])

    def chosen(self, mask: np.ndarray) -> np.ndarray:
        """The problem's units in a mask."""
        return self.units[mask & (self.units != FORCED)]

    @property
    def narrow(self) -> bool:
        """Whether each unit is one column."""
        return self.columns.size == self.units.size

    @property
    def starts(self) -> np.ndarray:
        """The position of each unit's first column."""
        return np.cumsum(self.widths) - self.widths

    @functools.cached_property
    def spare_rows(self) -> int:
        """The rows with any weight, less one for an intercept."""
        problem = self.problem
        shifts = problem.intercept or problem.datafit.absorbs_shifts
        return int(np.count_nonzero(problem.shares)) - shifts

    @property
    def rounding(self) -> float:
        """The most that a sum over the rows can be off, as a share of its terms."""
        return (self.problem.shares.size + self.size + 16) * float(np.finfo(float).eps)

    @property
    def widest_batch(self) -> int:
        """How many nodes can have a row over the columns for each of their units."""
        return _BATCH_ENTRIES // max(self.size * self.columns.size, 1)

    def spread(self, per_unit: np.ndarray) -> np.ndarray:
        """Repeat each unit's value for its columns, on the last axis."""
        return per_unit if self.narrow else np.repeat(per_unit, self.widths, axis=-1)

    def sums(self, per_column: np.ndarray) -> np.ndarray:
        """Sum over each unit's columns, on the last axis."""
        return block_sums(per_column, self.widths, -1)

    @functools.cached_property
    def bounds(self) -> np.ndarray | None:
        bounds = self.problem.bounds
        return None if bounds is None else bounds[..., self.columns]

    def correlate(self, rows: np.ndarray) -> np.ndarray:
        """The columns' products with each of the rows."""
        return self._pass(lambda design: design.correlate(rows))

    def exact_squares(self) -> np.ndarray:
        return self._pass(lambda design: design.squares(self.problem.shares))

    def block(self, positions: np.ndarray) -> np.ndarray:
        """Some columns, as rows."""
        if self._copy is None:
            return self.problem.design.columns(self.columns[positions])
        return self._copy.columns(positions)

    def _pass(self, compute: Callable[[Matrix], np.ndarray]) -> np.ndarray:
        if self._copy is not None:
            return compute(self._copy)
        design, rows = self.problem.design, self.problem.shares.size
        parts = (self.columns[at] for at in chunks(self.columns.size, rows))
        found = [compute(design.subset(part, float)) for part in parts]
        return np.concatenate(found, axis=-1)

    @functools.cached_property
    def _copy(self) -> Matrix | None:
        """The columns in float64, unless they would take too much memory."""
        design = self.problem.design
        whole = np.array_equal(self.columns, np.arange(design.shape[1]))
        is_plain = isinstance(design, Dense) and design.shift is None
        if whole and is_plain and design.dtype == float:
            return design
        entries = design.stored * self.columns.size / design.shape[1]
        return design.subset(self.columns, float) if entries <= _COPIED else None
