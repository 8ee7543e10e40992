"""The base estimators' choice: the models of many sizes, and the best of them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np

from jsp._fitting.prepared import Prepared
from jsp._fitting.problem import Fit
from jsp._search.numpy import Search
from jsp._search.proof import Certified
from jsp._sizing import automatic, tuning, vetting
from jsp._sizing import sizes as sizing
from jsp._sizing.criteria import Criterion
from jsp._sizing.folds import Folds
from jsp._sizing.subsets import Subsets, search_on

# Cross-validation tries every size up to `_FIRST_SIZES`, and then twice as far each
# time, in steps of size / `_FINENESS`.
_FIRST_SIZES, _FINENESS = 16, 32

Report = Callable[[str], None]


@dataclasses.dataclass(frozen=True)
class Choice:
    """Models of increasing size, and the chosen one. Keeping it keeps the data alive.

    Attributes:
        sizes: The numbers of units, without the forced ones.
        scores: Each size's criterion (lower is better) or held-out score (higher).
        fits: The model of lowest loss at each size.
        size: The size chosen.
        fit: The model chosen. It is not one of `fits` if those have a factor that is
            too wide, or a unit whose evidence is not robust.
        exhaustive: Whether the search could rule out every single swap.
        vetoed: Whether robust evidence overruled the criterion.
        ranked: For the sizes that were proved or given runners-up, the best models.
    """

    prepared: Prepared
    sizes: list[int]
    scores: np.ndarray
    fits: list[Fit]
    size: int
    fit: Fit
    alpha: float
    steps: int
    converged: bool
    exhaustive: bool = True
    vetoed: bool = False
    ranked: Mapping[int, list[Certified]] = dataclasses.field(default_factory=dict)

    def polished(self) -> Self:
        """The choice with each model fitted to full precision, under final settings."""
        prepared = tuning.jointly(self.prepared.unguarded(), self.fit)
        # The largest model goes first, since the others share most of its columns.
        distinct = dict.fromkeys([*self.fits[::-1], self.fit])
        same, polish = prepared is self.prepared, prepared.problem.polished
        exact = {
            f: f if same and f.precise else polish(f.point, f.ridges) for f in distinct
        }
        return dataclasses.replace(
            self,
            prepared=prepared,
            fits=[exact[fit] for fit in self.fits],
            fit=exact[self.fit],
            converged=self.converged and exact[self.fit].converged,
        )


def by_criterion(
    prepared: Prepared, sizes: Sequence[int] | None, name: str, report: Report
) -> Choice:
    return search_on(prepared, report).rehearsed(
        lambda search: _by_criterion(prepared, sizes, name, search)
    )


def _by_criterion(
    prepared: Prepared, sizes: Sequence[int] | None, name: str, search: Search
) -> Choice:
    if sizes is None:
        fit, criterion = automatic.best_model(name, prepared, search, search.report)
        fits, first = automatic.path(fit, criterion, search)
        fit = vetting.vetted(prepared, name, first)
        if (size := fit.size) not in fits:
            lowest = min(search.warm_start(size), fit, key=lambda each: each.loss)
            fits = dict(sorted((fits | {size: lowest}).items()))
        costs = {size: criterion.cost(each) for size, each in fits.items()}
        costs[size] = criterion.cost(fit)
        return _choice(prepared, search, fits, costs, size, fit, fit is not first)
    judge = name if len(sizes) > 1 else None
    subsets = Subsets(prepared, search, judge, "multistart")
    offered, criterion = {}, Criterion(name, prepared, sizes[-1])
    for size in sizes:
        offered[size] = subsets.offered(size)
        shown = size + prepared.settings.forced_units
        search.report(f"size {shown}: {name} {criterion.cost(offered[size]):.6g}")
    criterion = automatic.among(list(offered.values()), criterion)
    costs = {size: criterion.cost(fit) for size, fit in offered.items()}
    fits, best = {size: subsets.lowest(size) for size in sizes}, sizing.cheapest(costs)
    fit = first = offered[best]
    if len(sizes) > 1:
        fit = vetting.vetted(prepared, name, first, sizes[-1])
    if fit is not first:
        best = min(size for size in sizes if size >= fit.size)
        fit = fit if best == fit.size else offered[best]
    return _choice(prepared, search, fits, costs, best, fit, fit is not offered[best])


def by_folds(folds: Folds, sizes: Sequence[int] | None, report: Report) -> Choice:
    prepared, costs = folds.whole, dict[int, float]()
    criterion = "cv" if sizes is None or len(sizes) > 1 else None

    def selector(prepared: Prepared) -> Subsets:
        lowest = "multistart" if sizes else "local_search"
        return Subsets(prepared, search_on(prepared, report), criterion, lowest)

    def goes_on(batch: Sequence[int]) -> bool:
        scores = folds.scores(selector, batch).scores.mean(axis=0)[:, 0]
        for size, score in zip(batch, scores.tolist(), strict=True):
            report(f"size {size + prepared.settings.forced_units}: cv {score:.6g}")
            costs[size] = -score
        return sizing.is_near_the_end(costs)

    if sizes is None:
        largest = sizing.largest(prepared, prepared.sample.count, cross_validated=True)
        sizing.climb(sizing.ladder(largest, _FINENESS), _FIRST_SIZES, 2, goes_on)
    else:
        goes_on(sizes)
    subsets, best = selector(prepared), sizing.cheapest(costs)

    def models(own: Subsets) -> tuple[dict[int, Fit], Fit]:
        own.search.multistart(best)
        return {size: own.lowest(size) for size in costs}, own.offered(best)

    fits, fit = subsets.rehearsed(models)
    scores = {size: -cost for size, cost in costs.items()}
    choice = _choice(prepared, subsets.search, fits, scores, best, fit)
    return dataclasses.replace(choice, converged=choice.converged and folds.converged)


def _choice(
    prepared: Prepared,
    search: Search,
    fits: dict[int, Fit],
    scores: dict[int, float],
    size: int,
    fit: Fit,
    vetoed: bool = False,
) -> Choice:
    return Choice(
        prepared,
        list(fits),
        np.array([scores[each] for each in fits]),
        list(fits.values()),
        size,
        fit,
        prepared.settings.alpha or 0.0,
        max(search.steps, 1),
        search.converged,
        search.exhaustive,
        vetoed,
    )
