"""The search as a selector, for when a score is to choose among its sizes."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit, SparsePoint
from jsp._search.numpy import Search, Stepwise
from jsp._sizing.criteria import FRUGAL, Criterion

T = TypeVar("T")


def search_on(
    prepared: Prepared, report: Callable[[str], None], restarts: bool = True
) -> Search:
    settings = prepared.settings
    effort = settings.effort * restarts
    arguments = prepared.problem, effort, settings.seed, settings.max_iter, report
    if settings.hierarchy is None:
        return Search(*arguments)
    return Stepwise(Criterion(FRUGAL, prepared, 0), *arguments)


class Subsets:
    """One model for each size, in which a factor pays for its levels.

    At any size the lowest loss belongs to the widest factors, useful or not. So unless
    the units are equally wide, each size offers the model that `criterion` prefers.

    Args:
        criterion: A criterion's name, or None for the lowest loss whatever the widths.
        lowest: The name of the search's method that finds the lowest loss at a size.
    """

    def __init__(
        self,
        prepared: Prepared,
        search: Search,
        criterion: str | None,
        lowest: str,
    ) -> None:
        self._prepared, self.search, self._method = prepared, search, lowest
        self._starts_afresh = lowest != "local_search"
        self._criterion, self._goal = criterion, None
        if criterion is not None and not prepared.units.equally_wide:
            self._goal = Criterion(criterion, prepared, 0)
        self._offered = {0: search.best_known(0)}

    @property
    def converged(self) -> bool:
        return self.search.converged

    def path(self, sizes: Sequence[int]) -> Iterator[list[SparsePoint]]:
        unheld = self._prepared.family.can_separate and not self.search.problem.ridge
        fits = self.rehearsed(lambda own: [own.offered(size) for size in sizes])
        return ([(self._finished(fit) if unheld else fit).point] for fit in fits)

    def fit(self, size: int) -> Fit:
        return self._finished(self.rehearsed(lambda own: own.offered(size)))

    def rehearsed(self, work: Callable[["Subsets"], T]) -> T:
        """`work(self)`, as in `Search.rehearsed`."""

        def on(search: Search) -> "Subsets":
            return Subsets(self._prepared, search, self._criterion, self._method)

        return self.search.rehearsed(
            lambda s: work(self if s is self.search else on(s))
        )

    def lowest(self, size: int) -> Fit:
        return getattr(self.search, self._method)(size)

    def _finished(self, fit: Fit) -> Fit:
        fit = self.search.problem.polished(fit.point)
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
