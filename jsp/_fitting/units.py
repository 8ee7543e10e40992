"""What a size counts: single columns, and factors or groups of any width."""

import dataclasses

import numpy as np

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
    """

    columns: np.ndarray
    widths: np.ndarray
    forced: np.ndarray
    original: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        labels: np.ndarray,
        optional: np.ndarray,
        forced: np.ndarray,
        original: np.ndarray | None = None,
    ) -> "Units":
        """The units, from each column's label (from 0) and two masks of columns."""
        columns = np.flatnonzero(optional)
        counts = np.bincount(labels[columns])
        if counts.max(initial=0) > 1:
            columns = columns[np.lexsort((labels[columns], counts[labels[columns]]))]
        if original is not None and np.bincount(original[columns]).max(initial=0) < 2:
            original = None
        return cls(
            columns, np.sort(counts[counts > 0]), np.flatnonzero(forced), original
        )

    @property
    def count(self) -> int:
        return self.widths.size

    @property
    def equally_wide(self) -> bool:
        return not self.count or bool(self.widths[0] == self.widths[-1])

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
