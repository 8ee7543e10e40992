"""The search as a selector, for when a score is to choose among its sizes."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit, SparsePoint
from jsp._search.numpy import Search
from jsp._sizing.criteria import Criterion


def search_on(
    prepared: Prepared, report: Callable[[str], None], restarts: bool = True
) -> Search:
    settings = prepared.settings
    effort = settings.effort * restarts
    return Search(prepared.problem, effort, settings.seed, settings.max_iter, report)


class Subsets:
    """One model for each size, in which a factor pays for its levels.

    At any size the lowest loss belongs to the widest factors, useful or not. So unless
    the units are equally wide, each size offers the model that `criterion` prefers.

    Args:
        criterion: A criterion's name, or None for the lowest loss whatever the widths.
        lowest: The method of `search` that finds the lowest loss at a size.
    """

    def __init__(
        self,
        prepared: Prepared,
        search: Search,
        criterion: str | None,
        lowest: Callable[[int], Fit],
    ) -> None:
        self._prepared, self.search, self.lowest = prepared, search, lowest
        self._starts_afresh = lowest != search.local_search
        self._goal = None
        if criterion is not None and not prepared.units.equally_wide:
            self._goal = Criterion(criterion, prepared, 0)
        self._offered = {0: prepared.problem.null}

    @property
    def converged(self) -> bool:
        return self.search.converged

    def path(self, sizes: Sequence[int]) -> Iterator[list[SparsePoint]]:
        unheld = self._prepared.family.can_separate and not self.search.problem.ridge
        return ([(self.fit if unheld else self.offered)(size).point] for size in sizes)

    def fit(self, size: int) -> Fit:
        fit = self.search.problem.polished(self.offered(size).point)
        default_ridge = self._prepared.settings.alpha is None
        return self._prepared.finite(fit)[0] if default_ridge else fit

    def offered(self, size: int) -> Fit:
        if self._goal is None:
            return self.lowest(size)
        if size not in self._offered:
            goal = dataclasses.replace(self._goal, size=size)
            starts = [self._offered[max(s for s in self._offered if s < size)]]
            if self._starts_afresh and np.isfinite(goal.cost(self.lowest(size))):
                starts.append(self.lowest(size))
            ends = [self.search.descend(start, goal) for start in starts]
            self._offered[size] = min(ends, key=goal.cost)
        return self._offered[size]
