"""The engine's entry point: the models of many sizes, and the best of them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting import pruning
from jsp.estimators._fitting.families import EXACT, Gaussian
from jsp.estimators._fitting.fitter import Fitter
from jsp.estimators._fitting.refit import Fit, Refitter
from jsp.estimators._fitting.threads import one_blas_thread
from jsp.estimators._sizing import sizes as sizing
from jsp.estimators._sizing.folds import Folds, Scorer, Split, trainable

_UNRESOLVED = 1e-9  # Of y's variance. A search in float32 misses terms this small.


@dataclasses.dataclass(frozen=True)
class Choice:
    """Models of increasing size. It holds on to the data, so keep only what it gives.

    Attributes:
        sizes: In units, the forced ones included.
        scores: The criterion (lower is better), or the held-out score (higher).
        best: The index of the size chosen.
        ridges: Those of the chosen model's columns, if they are not all `alpha`.
    """

    refitter: Refitter
    sizes: np.ndarray
    scores: np.ndarray
    fits: list[Fit]
    best: int
    converged: bool
    alpha: float
    ridges: Any = None

    @property
    def fit(self) -> Fit:
        return self.fits[self.best]

    @property
    def scale(self) -> np.ndarray:
        """The unit of each output. For the Huber loss it is the threshold."""
        return self.refitter.scale

    @property
    def spread(self) -> np.ndarray:
        """Each column's standard deviation; exact for those of the chosen model."""
        columns, support = self.refitter.columns, self.fit.support
        spread = columns.moments.scale.copy()
        spread[support] = columns.exact(support)[1].scale
        return spread

    @one_blas_thread()
    def dropped_losses(self) -> dict[int, float]:
        """For each unit in the model, the loss added by refitting without it."""
        return pruning.dropped_losses(self.refitter, self.fit, self.ridges)


@one_blas_thread()
def choose(
    sample: Sample,
    settings: Settings,
    sizes: Sequence[int] | None,
    criterion: str,
    splits: list[Split] | None = None,
    scorer: Scorer | None = None,
    report: Callable[[str], None] = lambda _: None,
) -> Choice:
    """Choose among `sizes`, which leave out the forced units, or search for one."""
    splits = splits and trainable(splits, sample, settings)

    def attempt(settings: Settings) -> Choice:
        refitter = sizing.prepare(sample.take(np.arange(len(sample.y))), settings)
        folds = Folds(sample, refitter, splits, scorer, report) if splits else None
        return _chosen(Fitter(refitter), folds, sizes, criterion, report)

    choice = attempt(settings)
    if not _hides_terms(choice):
        return choice
    del choice  # It holds a copy of X.
    return attempt(dataclasses.replace(settings, precise=True))


def _chosen(
    fitter: Fitter,
    folds: Folds | None,
    sizes: Sequence[int] | None,
    criterion: str,
    report: Callable[[str], None],
) -> Choice:
    refitter, forced = fitter.refitter, fitter.refitter.settings.forced_units

    def announce(size: int, score: float) -> None:
        report(f"size {size + forced}: {criterion} {score:.6g}")

    def costs_of(sizes: Sequence[int]) -> list[float]:
        if folds is None:
            fits = map(fitter.searched, sizes)
            scores: Any = (sizing.information(criterion, refitter, f) for f in fits)
        else:
            scores = folds.mean_scores(sizes).tolist()
        costs = []
        for size, score in zip(sizes, scores, strict=True):
            announce(size, score)
            costs.append(score if folds is None else -score)
        return costs

    if sizes is None and folds is None:
        fits = sizing.by_criterion(criterion, fitter, announce)
        costs = {s: sizing.information(criterion, refitter, fits[s]) for s in fits}
    else:
        if sizes is None:
            largest = sizing.largest_size(refitter, cross_validated=True)
            costs = sizing.search_every_small_size(costs_of, largest)
        else:
            costs = dict(zip(sizes, costs_of(sizes), strict=True))
        fits = {size: fitter.searched(size) for size in sorted(costs)}
    tried = sorted(costs)
    return Choice(
        refitter,
        np.array(tried) + forced,
        np.array([costs[size] if folds is None else -costs[size] for size in tried]),
        [fits[size] for size in tried],
        tried.index(sizing.cheapest(costs)),
        all(fit.converged for fit in fits.values()) and (not folds or folds.converged),
        refitter.alpha,
    )


def _hides_terms(choice: Choice) -> bool:
    """Whether what is left of y is too small for float32, yet more than rounding."""
    columns = choice.refitter.columns
    return (
        isinstance(choice.refitter.settings.family, Gaussian)
        and not columns.form.precise
        and choice.refitter.sample.X.dtype == np.float64
        and EXACT < choice.fit.loss < _UNRESOLVED
    )
