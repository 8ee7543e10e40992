"""What a size counts: single columns, and factors or groups of any width."""

import dataclasses
from typing import Any

import numpy as np

from jsp._fitting.hierarchy import PAIR, REFINEMENT, Hierarchy
from jsp._utils.caching import cached


@dataclasses.dataclass(frozen=True)
class Units:
    """The units among which to choose, numbered from the narrowest.

    Attributes:
        columns: The columns of each unit in turn.
        widths: The number of columns in each unit.
        forced: The columns that are in every model.
        original: For each column of X, the first of which it is a copy. None if no two
            of the columns above are copies.
        hierarchy: Which units need which, or None if any may enter alone.
    """

    columns: np.ndarray
    widths: np.ndarray
    forced: np.ndarray
    original: np.ndarray | None = None
    hierarchy: Hierarchy | None = None

    @classmethod
    def of(
        cls,
        labels: np.ndarray,
        optional: np.ndarray,
        forced: np.ndarray,
        original: np.ndarray | None = None,
        hierarchy: Hierarchy | None = None,
    ) -> "Units":
        """The units, from each column's label (from 0) and two masks of columns.

        `hierarchy` is that of the labels.
        """
        columns = np.flatnonzero(optional)
        counts = np.bincount(labels[columns])
        if counts.max(initial=0) > 1:
            columns = columns[np.lexsort((labels[columns], counts[labels[columns]]))]
        widths = np.sort(counts[counts > 0])
        if hierarchy is not None:
            own = labels[columns[widths.cumsum() - 1]]
            if original is not None:  # The original is needed in place of a spare copy.
                spare = ~np.isin(labels, own) & (labels[original] != labels)
                hierarchy = hierarchy.linked(labels[spare], labels[original[spare]])
            hierarchy = hierarchy.among(own)
        if original is not None and np.bincount(original[columns]).max(initial=0) < 2:
            original = None
        return cls(columns, widths, np.flatnonzero(forced), original, hierarchy)

    @property
    def count(self) -> int:
        return self.widths.size

    @property
    def equally_wide(self) -> bool:
        """Whether every addition brings the same number of columns."""
        same = not self.count or bool(self.widths[0] == self.widths[-1])
        return same and self.hierarchy is None

    @cached
    def kinds(self) -> np.ndarray:
        """The numbers of main effects, pairs and refinements."""
        if self.hierarchy is None:
            return np.array([self.count, 0, 0])
        return np.bincount(self.hierarchy.kinds, minlength=3)

    @property
    def terms(self) -> int:
        """The size of the model with every unit."""
        return self.count - int(self.kinds[REFINEMENT])

    def tallies(self, units: np.ndarray) -> np.ndarray:
        """For each unit, what it adds to a size, columns, pairs and refinements."""
        kinds = 0 * units if self.hierarchy is None else self.hierarchy.kinds[units]
        refines = kinds == REFINEMENT
        return np.array([~refines, self.widths[units], kinds == PAIR, refines]).T

    def among(self, units: np.ndarray) -> "Units":
        """Some of the units, which must be sorted, numbered afresh and unlinked."""
        return dataclasses.replace(
            self,
            columns=self.columns[self.positions(units)],
            widths=self.widths[units],
            hierarchy=None,
        )

    def closed(self, units: np.ndarray) -> np.ndarray:
        """These sorted units, and all that they need."""
        return units if self.hierarchy is None else self.hierarchy.closed(units)

    def without(self, units: np.ndarray, leaving: Any) -> np.ndarray:
        """`units`, less those in `leaving` and all that need them."""
        if self.hierarchy is None:
            return units[~np.isin(units, leaving)]
        return units[~self.hierarchy.dependants(units, leaving)]

    def positions(self, units: np.ndarray) -> np.ndarray:
        """Where these units lie in `columns`."""
        if self.columns.size == self.count:
            return units
        widths = self.widths[units]
        shifts = self._ends[units] - np.cumsum(widths)
        return np.repeat(shifts, widths) + np.arange(widths.sum())

    def support(self, units: np.ndarray) -> np.ndarray:
        """The sorted columns of a model with these units."""
        support = np.concatenate([self.forced, self.columns[self.positions(units)]])
        support.sort()
        if self.original is None:
            return support
        # Two groups may have brought in the same column.
        return support[np.sort(np.unique(self.original[support], return_index=True)[1])]

    def holding(self, columns: np.ndarray) -> np.ndarray:
        """The sorted units that have any of these columns."""
        owners = self._owners[columns[columns < self._owners.size]]
        owners = owners[owners >= 0]
        return np.sort(owners) if self.columns.size == self.count else np.unique(owners)

    @cached
    def _ends(self) -> np.ndarray:
        return np.cumsum(self.widths)

    @cached
    def _owners(self) -> np.ndarray:
        owners = np.full(self.columns.max(initial=-1) + 1, -1)
        owners[self.columns] = np.repeat(np.arange(self.count), self.widths)
        return owners
