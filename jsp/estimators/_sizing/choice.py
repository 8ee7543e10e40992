"""The engine's entry point: the models of many sizes, and the best of them."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.fitter import Fit, Fitter
from jsp.estimators._sizing import sizes as sizing
from jsp.estimators._sizing.folds import Folds, Split


@dataclasses.dataclass(frozen=True)
class Choice:
    """Models of increasing size. It holds on to the data, so keep only what it gives.

    Attributes:
        sizes: In units, the forced ones included.
        scores: The criterion (lower is better), or the held-out score (higher).
        best: The index of the size chosen.
    """

    fitter: Fitter
    sizes: np.ndarray
    scores: np.ndarray
    fits: list[Fit]
    best: int
    converged: bool

    @property
    def fit(self) -> Fit:
        return self.fits[self.best]

    @property
    def alpha(self) -> float:
        return self.fitter.alpha

    @property
    def scale(self) -> np.ndarray:
        """The unit of each output. For the Huber loss it is the threshold."""
        return self.fitter.scale

    @property
    def fill(self) -> np.ndarray:
        """What stands in for each column's missing values."""
        return self.fitter.columns.centre

    @property
    def spread(self) -> np.ndarray:
        return self.fitter.columns.scale

    def dropped_losses(self) -> dict[int, float]:
        """For each unit in the model, the loss added by refitting without it."""
        fitter, units = self.fitter, self.fitter.settings.unit_of
        chosen = np.isin(np.arange(units.size), self.fit.support)
        return {
            unit: fitter._polish(fitter._solver.start, chosen & (units != unit)).loss
            - self.fit.loss
            for unit in np.unique(units[chosen]).tolist()
        }


def choose(
    sample: Sample,
    settings: Settings,
    sizes: Sequence[int] | None,
    criterion: str,
    splits: list[Split] | None = None,
    scorer: Callable[[Fit, np.ndarray], float] | None = None,
    report: Callable[[str], None] = lambda _: None,
) -> Choice:
    """Choose among `sizes`, which leave out the forced units, or search for one."""
    fitter = sizing.prepare(sample.take(np.arange(len(sample.y))), settings)
    folds = None if splits is None else Folds(sample, fitter, splits, scorer, report)
    sign = 1 if folds is None else -1

    def costs_of(sizes: Sequence[int]) -> list[float]:
        if folds is None:
            fits = fitter.fits(sizes)
            scores = [sizing.information(criterion, fitter, fit) for fit in fits]
        else:
            scores = folds.mean_scores(sizes).tolist()
        for size, score in zip(sizes, scores, strict=True):
            report(f"size {size + settings.forced_units}: {criterion} {score:.6g}")
        return [sign * score for score in scores]

    if sizes is None:
        costs = sizing.search(costs_of, sizing.largest_size(fitter, folds is not None))
    else:
        costs = dict(zip(sizes, costs_of(sizes), strict=True))
    sizes = sorted(costs)
    fits = list(fitter.fits(sizes))
    return Choice(
        fitter,
        np.array(sizes) + settings.forced_units,
        np.array([sign * costs[size] for size in sizes]),
        fits,
        sizes.index(sizing.cheapest(costs)),
        all(fit.converged for fit in fits) and (folds is None or folds.converged),
    )
