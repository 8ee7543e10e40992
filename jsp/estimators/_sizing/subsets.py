"""The search as a selector, for when a score is to choose among its sizes."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

import numpy as np

from jsp._host import separation
from jsp._host.data.prepared import Prepared
from jsp._host.problem import Fit, Point
from jsp._host.search import Search
from jsp.estimators._sizing.criteria import Criterion

Level = Literal["improved", "descended", "searched"]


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
        criterion: Its name, or None for the lowest loss whatever the widths.
        level: The method of `search` that finds the lowest loss at a size.
    """

    def __init__(
        self, prepared: Prepared, search: Search, criterion: str | None, level: Level
    ) -> None:
        self._prepared, self.search, self._level = prepared, search, level
        self._widest: dict[int, Fit] = {}
        self._alone = level != "improved"
        self._goal = None
        if criterion is not None and not prepared.units.equally_wide:
            self._goal = Criterion(criterion, prepared, 0)
        self._offered = {0: prepared.problem.null}

    @property
    def converged(self) -> bool:
        return self.search.converged

    @property
    def steps(self) -> int:
        return self.search.steps

    def path(self, sizes: Sequence[int]) -> Iterator[list[Point]]:
        for size in sizes:
            yield [separation.finite(self._prepared, self.offered(size)).point]

    def fit(self, size: int) -> Fit:
        fit = self.search.problem.polished(self.offered(size).point)
        return separation.finite(self._prepared, fit)

    def lowest(self, size: int) -> Fit:
        """Of the supports that separate the classes, one with a wide margin."""
        fit: Fit = getattr(self.search, self._level)(size)
        automatic = self._prepared.settings.alpha is None
        if not (automatic and separation.is_complete(self._prepared, fit)):
            return fit
        if size not in self._widest:
            wide = getattr(self._under_a_ridge, self._level)(size)
            wide = self.search.problem.fit(wide.units, wide.point)
            self._widest[size] = (
                wide if separation.is_complete(self._prepared, wide) else fit
            )
        return self._widest[size]

    @functools.cached_property
    def _under_a_ridge(self) -> Search:
        return self.search.under_ridge(1 / self._prepared.sample.count)

    def offered(self, size: int) -> Fit:
        if self._goal is None:
            return self.lowest(size)
        if size not in self._offered:
            goal = dataclasses.replace(self._goal, size=size)
            starts = [self._offered[max(s for s in self._offered if s < size)]]
            if self._alone and np.isfinite(goal.cost(self.lowest(size))):
                starts.append(self.lowest(size))
            ends = [self.search.descend(start, goal) for start in starts]
            self._offered[size] = min(ends, key=goal.cost)
        return self._offered[size]
