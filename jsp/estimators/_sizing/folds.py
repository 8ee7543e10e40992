"""Scoring sizes by cross-validation."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils import check_consistent_length

from jsp.estimators._data.task import Sample
from jsp.estimators._fitting.fitter import Fit, Fitter
from jsp.estimators._sizing.sizes import prepare

Split = tuple[np.ndarray, np.ndarray]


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


@dataclasses.dataclass
class Folds:
    """Held-out scores, higher being better.

    Attributes:
        whole: The fitter for all rows, whose padded shape the folds share.
        scorer: Scores a model on some rows; None for minus the mean deviance.
    """

    sample: Sample
    whole: Fitter
    splits: list[Split]
    scorer: Callable[[Fit, np.ndarray], float] | None
    report: Callable[[str], None]
    converged: bool = True

    def mean_scores(self, sizes: Sequence[int]) -> np.ndarray:
        scores, whole = np.empty((len(self.splits), len(sizes))), self.whole
        # Each call prepares the folds anew, so that only one copy of X exists at once.
        for i, (train, test) in enumerate(self.splits):
            self.report(f"fold {i + 1} of {len(self.splits)}")
            fold = prepare(self.sample.take(train), whole.settings, whole.columns.shape)
            fits = list(fold.fits(sizes))
            self.converged &= all(fit.converged for fit in fits)
            if self.scorer is None:
                scores[i] = -self._deviances(fits, test)
            else:
                scores[i] = [self.scorer(fit, test) for fit in fits]
        if np.isnan(scores).any():
            fold_number = np.isnan(scores).any(axis=1).argmax() + 1
            raise ValueError(
                f"scoring gave NaN on fold {fold_number}, which may be too small for "
                "it or lack a class"
            )
        return scores.mean(axis=0)

    def _deviances(self, fits: list[Fit], rows: np.ndarray) -> np.ndarray:
        """In the units of y that the whole sample has, so that folds are comparable."""
        whole, test = self.whole, self.sample.take(rows)
        family = whole.settings.family
        y = family.scaled(test.y, (whole.shift, whole.scale))
        etas = ((fit.predictor(test.X) - whole.shift) / whole.scale for fit in fits)
        return np.array([2 * np.sum(test.shares @ family.value(e, y)) for e in etas])
