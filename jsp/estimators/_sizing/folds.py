"""Scoring sizes by cross-validation."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils import check_consistent_length

from jsp.estimators._data.task import Sample, Settings
from jsp.estimators._fitting.fitter import Fitter
from jsp.estimators._fitting.refit import Fit, Refitter
from jsp.estimators._sizing.sizes import prepare

Split = tuple[np.ndarray, np.ndarray]
Scorer = Callable[[Fit, np.ndarray], float]


def splits(
    cv: Any, sample: Sample, y: np.ndarray, groups: Any, classifier: bool
) -> list[Split]:
    """The training and test rows of each fold, without those that have no weight."""
    check_consistent_length(y, groups)
    weighted, splitter = sample.shares > 0, check_cv(cv, y, classifier=classifier)
    rows, X = np.arange(len(y)), sample.X
    if cv is None or isinstance(cv, numbers.Integral):
        if groups is not None:
            raise ValueError(
                "sample_groups needs a splitter that uses them, such as "
                f"cv=GroupKFold(), got cv={cv!r}"
            )
        rows = X = rows[weighted]
    folds = [(rows[a], rows[b]) for a, b in splitter.split(X, y[rows], groups)]
    folds = [(a[weighted[a]], b[weighted[b]]) for a, b in folds]
    folds = [(train, test) for train, test in folds if train.size and test.size]
    if not folds:
        raise ValueError("cv gave no fold with weighted rows to both train and test on")
    return folds


def trainable(splits: list[Split], sample: Sample, settings: Settings) -> list[Split]:
    """The folds on whose training rows a model can be fitted."""
    lacks = [settings.family.lacks(sample.y[a], settings.classes) for a, _ in splits]
    faults = "; ".join(
        f"training fold {number} {lack}" for number, lack in enumerate(lacks, 1) if lack
    )
    if all(lacks):
        raise ValueError(f"cv gives no fold to fit on: {faults}")
    if faults:
        warnings.warn(
            f"Leaving folds out of the scores: {faults}. Try a stratified splitter.",
            stacklevel=2,
        )
    return [split for split, lack in zip(splits, lacks, strict=True) if not lack]


def checked_scores(scores: np.ndarray) -> np.ndarray:
    """`scores` has the folds on its first axis."""
    if (failed := np.isnan(scores).reshape(len(scores), -1).any(axis=1)).any():
        raise ValueError(
            f"scoring gave NaN on fold {failed.argmax() + 1}, which may be too small "
            "for it or lack a class"
        )
    return scores


def deviance(whole: Refitter, test: Sample, fit: Fit) -> float:
    """In the units of y that the whole sample has, so that folds are comparable."""
    family = whole.settings.family
    y = family.scaled(test.y, (whole.shift, whole.scale))
    eta = (fit.predictor(test.X) - whole.shift) / whole.scale
    return float(family.deviances(eta, y, test.shares, fit.cuts).sum())


@dataclasses.dataclass
class Folds:
    """Held-out scores, higher being better.

    Attributes:
        whole: For all rows. The folds share its padded form.
        scorer: Scores a model on some rows; None for minus the mean deviance.
    """

    sample: Sample
    whole: Refitter
    splits: list[Split]
    scorer: Scorer | None
    report: Callable[[str], None]
    converged: bool = True

    def mean_scores(self, sizes: Sequence[int]) -> np.ndarray:
        scores, whole = np.empty((len(self.splits), len(sizes))), self.whole
        # Each call prepares the folds anew, so that only one copy of X exists at once.
        for i, (train, test) in enumerate(self.splits):
            self.report(f"fold {i + 1} of {len(self.splits)}")
            fold = prepare(self.sample.take(train), whole.settings, whole.columns.form)
            fits = list(map(Fitter(fold).searched, sizes))
            self.converged &= all(fit.converged for fit in fits)
            if self.scorer is None:
                held_out = self.sample.take(test)
                scores[i] = [-deviance(whole, held_out, fit) for fit in fits]
            else:
                scores[i] = [self.scorer(fit, test) for fit in fits]
        return checked_scores(scores).mean(axis=0)
