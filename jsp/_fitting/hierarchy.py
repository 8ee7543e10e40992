"""Which units a model may hold only beside others."""

import dataclasses
from typing import Any

import numpy as np

from jsp._families.arrays import scipy

# A size counts main effects and pairs. A refinement only bends a term that it needs.
MAIN, PAIR, REFINEMENT = range(3)


@dataclasses.dataclass(frozen=True)
class Hierarchy:
    """The rule that a unit brings the units that it needs.

    Attributes:
        needs: A sparse (units, units) mask. Row u marks u and all that u needs,
            directly or through others.
        kinds: For each unit, `MAIN`, `PAIR` or `REFINEMENT`.
    """

    needs: Any
    kinds: np.ndarray

    @classmethod
    def flat(cls, kinds: np.ndarray) -> "Hierarchy":
        """The hierarchy in which no unit needs another."""
        return cls(
            scipy("sparse").eye_array(kinds.size, dtype=bool, format="csr"), kinds
        )

    def linked(self, units: np.ndarray, needed: np.ndarray) -> "Hierarchy":
        """The hierarchy in which each of `units` also needs its own of `needed`."""
        if not units.size:
            return self
        entries = np.ones(units.size, bool), (units.astype("i4"), needed.astype("i4"))
        needs = self.needs + scipy("sparse").csr_array(entries, self.needs.shape)
        while (further := needs @ needs).nnz > needs.nnz:
            needs = further
        return Hierarchy(needs, self.kinds)

    def among(self, units: np.ndarray) -> "Hierarchy":
        """The hierarchy of some units, numbered in their order."""
        return Hierarchy(self.needs[units][:, units], self.kinds[units])

    def closed(self, units: np.ndarray) -> np.ndarray:
        """These units and all that they need, sorted."""
        return np.unique(self.needs[units].indices).astype(int)

    def dependants(self, units: np.ndarray, leaving: Any) -> np.ndarray:
        """A mask of the `units` that must leave with those in `leaving`."""
        return self.needs[units] @ np.isin(np.arange(self.kinds.size), leaving)

    def highest(self, scores: np.ndarray) -> np.ndarray:
        """For each unit, the highest score of any unit that brings it."""
        rows, needed = self.needs.nonzero()
        highest = scores.copy()
        np.maximum.at(highest, needed, scores[rows])
        return highest

    @property
    def depths(self) -> np.ndarray:
        """How many units each one brings. A unit brings more than any that it needs."""
        return np.diff(self.needs.indptr)

    @property
    def terms(self) -> np.ndarray:
        """The main effect or pair that each unit bends, or else the unit itself."""
        terms, (rows, needed) = np.arange(self.kinds.size), self.needs.nonzero()
        wanted = (self.kinds[rows] == REFINEMENT) & (self.kinds[needed] != REFINEMENT)
        order = np.argsort(self.depths[needed[wanted]], kind="stable")
        terms[rows[wanted][order]] = needed[wanted][order]
        return terms
