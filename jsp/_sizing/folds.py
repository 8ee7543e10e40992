"""Scoring a selector's models by cross-validation: the one fold loop."""

import functools
import itertools
import numbers
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    StratifiedGroupKFold,
    StratifiedKFold,
    check_cv,
)

from jsp._families.family import HeldOut
from jsp._fitting.prepared import Coefficients, Prepared
from jsp._fitting.problem import SparsePoint
from jsp._fitting.task import Sample, Settings
from jsp._matrices import Dense, Factors, Joined, LazyMatrix, Matrix, Sparse, together
from jsp._search.selector import SubsetSelector
from jsp._sizing import tuning

Split = tuple[np.ndarray, np.ndarray]
# Users' splitters and scorers see factors as dummies, in an X of up to this size.
_DENSE_ENTRIES = 2**24
# A scorer scores a model on some rows, given their indices and their part of X.
Scorer = Callable[[Coefficients, np.ndarray, Any], float]


class Scores(NamedTuple):
    """Held-out results, each (folds, sizes, ridges). A higher score is better."""

    deviances: np.ndarray
    scores: np.ndarray


def splits(
    cv: Any, sample: Sample, y: np.ndarray, groups: Any, settings: Settings
) -> list[Split]:
    """The training and test rows of each fold on which a model can be fitted."""
    weighted, kinds = sample.shares > 0, settings.family.kinds(sample.y)
    rows = np.arange(len(y))
    # A splitter cannot stratify by a structured y, such as survival times.
    labels = kinds if y.dtype.names and kinds is not None else y
    splitter = check_cv(cv, labels, classifier=kinds is not None)
    if cv is None or isinstance(cv, numbers.Integral):
        folds = _default_folds(splitter.n_splits, rows[weighted], kinds, sample.groups)
        return _trainable(folds, sample, settings)
    pairs = splitter.split(_shown(sample.X), labels, groups)
    folds = [(rows[a], rows[b]) for a, b in pairs]
    folds = [(a[weighted[a]], b[weighted[b]]) for a, b in folds]
    folds = [(train, test) for train, test in folds if train.size and test.size]
    if not folds:
        raise ValueError("cv gave no fold with weighted rows to both train and test on")
    return _trainable(folds, sample, settings)


def _default_folds(
    count: int, rows: np.ndarray, kinds: Any, groups: Any
) -> list[Split]:
    """Consecutive rows or whole groups, with classes or events spread evenly."""
    labels = np.zeros(rows.size, int) if kinds is None else kinds[rows].astype(int)
    even = kinds is not None and np.bincount(labels).max() >= count
    if groups is None:
        splitter = StratifiedKFold(count) if even else KFold(count)
    elif (distinct := np.unique(groups := groups[rows]).size) < count:
        raise ValueError(
            f"cv={count} needs as many groups of rows, but sample_groups has {distinct}"
        )
    else:
        splitter = StratifiedGroupKFold(count) if even else GroupKFold(count)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        pairs = list(splitter.split(rows, labels, groups))
    return [(rows[a], rows[b]) for a, b in pairs if b.size]


def _trainable(folds: list[Split], sample: Sample, settings: Settings) -> list[Split]:
    lacks = [settings.family.lacks(sample.y[:, a], settings.classes) for a, _ in folds]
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
    return [fold for fold, lack in zip(folds, lacks, strict=True) if not lack]


class Folds:
    """The folds of one sample. All deviances are in the whole sample's units of y.

    Args:
        sample: All rows, to which the splits refer.
        whole: The rows that have weight.
        scorer: The user's scorer, or None for minus the mean deviance.
    """

    def __init__(
        self,
        sample: Sample,
        whole: Prepared,
        splits: list[Split],
        scorer: Scorer | None,
        report: Callable[[str], None],
    ) -> None:
        self.whole, self.converged = whole, True
        self._sample, self._splits = sample, splits
        self._scorer, self._report = scorer, report

    def of(self, sample: Sample, whole: Prepared, scorer: Scorer | None) -> "Folds":
        """The same folds, with other columns."""
        return Folds(sample, whole, self._splits, scorer, self._report)

    def scores(
        self, selector: Callable[[Prepared], SubsetSelector], sizes: Sequence[int]
    ) -> Scores:
        # Each call prepares the folds anew, so that only one copy of X exists at once.
        fits = [
            functools.partial(self._fitted, selector, sizes, number, train)
            for number, (train, _) in enumerate(self._splits, 1)
        ]
        results, fitted = [], together(fits, self._sample.X.is_streamed)
        for number, split in enumerate(self._splits, 1):
            results.append(self._scored(*next(fitted), *split))
            if np.isnan(results[-1][1]).any():
                raise ValueError(
                    f"scoring gave NaN on fold {number}, which may be too small for it "
                    "or lack a class"
                )
        return Scores(*np.stack(results, axis=1))

    def _fitted(
        self,
        make: Callable[[Prepared], SubsetSelector],
        sizes: Sequence[int],
        number: int,
        train: np.ndarray,
    ) -> tuple[Prepared, list[list[SparsePoint]]]:
        last = sizes[-1] + self.whole.settings.forced_units
        self._report(f"fold {number} of {len(self._splits)}, up to size {last}")
        fold = Prepared(self._sample.take(train), tuning.settings_of(self.whole))
        selector = make(fold)
        path = list(selector.path(sizes))
        self.converged &= selector.converged
        return fold, path

    def _scored(
        self,
        fold: Prepared,
        path: list[list[SparsePoint]],
        train: np.ndarray,
        test: np.ndarray,
    ) -> np.ndarray:
        sample, whole = self._sample, self.whole
        among_weighted = np.cumsum(sample.shares > 0) - 1
        family, y, *_ = whole.response
        at = among_weighted[train], among_weighted[test]
        held_out = family.held_out(y, whole.sample.weights, *at)
        whole_path = [list(map(fold.with_levels, row)) for row in path]
        deviances = self._deviances(fold, whole_path, held_out)
        if self._scorer is None:
            return np.array([deviances, -deviances])
        X = _as_seen(sample.X.take(test), fold.sample.X)
        X = _shown(X.filled(fold.moments.mean))
        scores = [
            [self._scorer(fold.in_users_units(p), test, X) for p in row] for row in path
        ]
        return np.array([deviances, scores])

    def _deviances(
        self, fold: Prepared, path: list[list[SparsePoint]], held_out: HeldOut
    ) -> np.ndarray:
        _, _, offset, shift, scale = self.whole.response
        offset = 0 if offset is None else offset[:, held_out.rows]
        used = np.unique(np.concatenate([p.support for row in path for p in row]))
        X = _as_seen(self.whole.sample.X.take(held_out.rows), fold.sample.X)
        block = fold.standardised(X, used)
        deviances = []
        for row in path:
            parts = []
            for _, same in itertools.groupby(row, lambda point: id(point.support)):
                points = list(same)
                own = block.subset(np.searchsorted(used, points[0].support))
                parts.append(fold.predictors(points, own))
            eta = (np.concatenate(parts) - shift) / scale + offset
            free = np.array([point.free for point in row])
            with np.errstate(over="ignore"):
                deviances.append(held_out.deviance(eta, free))
        return np.array(deviances)


def _as_seen(X: Matrix, training: Any) -> Matrix:
    """X with each level that the training rows lack marked as unseen.

    That is how `predict` treats a new level. Left alone, it would pass for the
    reference level, which depends on the levels' spelling.
    """
    if isinstance(X, Joined):
        return X.mapped(_as_seen, training.parts)
    return X.as_seen_in(training) if isinstance(X, Factors) else X


def _shown(X: Matrix) -> Any:
    """X for a splitter or a scorer: an array, unless that would take much memory."""
    if isinstance(X, Dense | Sparse):
        return X.features.T
    return (
        np.asarray(X)
        if X.shape[0] * X.shape[1] <= _DENSE_ENTRIES
        else LazyMatrix._of(X)
    )
