"""Compare `SparsePolyakCoxCV` with scikit-survival's cross-validated Coxnet.

Both get the same standardised columns and five folds. Coxnet fits its whole path of 100
penalties once on each fold, and takes the one of the best held-out concordance. That is
far quicker than a `GridSearchCV` over the penalties.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedKFold
from sksurv import datasets
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

from benchmarks import measure
from jsp.estimators import SparsePolyakCoxCV
from jsp.estimators._concordance import concordance

Split = tuple[
    np.ndarray, np.ndarray, np.ndarray, np.ndarray
]  # X and y, then the test's.

REAL = {
    "veterans": datasets.load_veterans_lung_cancer,
    "whas500": datasets.load_whas500,
    "gbsg2": datasets.load_gbsg2,
    "aids": datasets.load_aids,
    "breast cancer": datasets.load_breast_cancer,
    "flchain": datasets.load_flchain,
}
# Rows, columns, true columns, and the correlation of neighbouring columns.
SIMULATED = {
    "wide": (200, 1000, 5, 0.0),
    "correlated": (400, 500, 10, 0.8),
    "many weak": (400, 200, 60, 0.3),
    "tall": (3000, 100, 10, 0.5),
}
_TEST_ROWS = 2000
_SPREAD = 1.3  # Of the true risk scores: a concordance of about 0.78.


def real(name: str, count: int) -> Iterator[Split]:
    """The outer folds of repeated five-fold cross-validation."""
    table, y = REAL[name]()
    table = table.drop(columns="chapter", errors="ignore")  # The cause of death.
    X = pd.get_dummies(table, drop_first=True).to_numpy(float)
    y = Surv.from_arrays(*(y[field] for field in y.dtype.names))
    for number in range(count):
        folds = StratifiedKFold(5, shuffle=True, random_state=number // 5)
        train, test = list(folds.split(X, y["event"]))[number % 5]
        mean, scale = np.nanmean(X[train], axis=0), np.nanstd(X[train], axis=0)
        Z = np.nan_to_num((X - mean) / np.where(scale > 0, scale, 1))
        yield Z[train], y[train], Z[test], y[test]


def simulated(name: str, count: int) -> Iterator[Split]:
    """Exponential times, of which about a third are censored."""
    rows, columns, true, correlation = SIMULATED[name]
    for seed in range(count):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((columns, rows + _TEST_ROWS))
        for j in range(1, columns):
            X[j] = correlation * X[j - 1] + np.sqrt(1 - correlation**2) * X[j]
        coef = rng.choice([-1, 1], true) * rng.uniform(0.5, 1.5, true)
        risk = coef @ X[rng.choice(columns, true, replace=False)]
        time = rng.exponential(np.exp(-_SPREAD * risk / risk.std()))
        end = rng.exponential(2.5, time.size)
        X, y = X.T.copy(), Surv.from_arrays(time < end, np.minimum(time, end))
        yield X[:rows], y[:rows], X[rows:], y[rows:]


def ours(X: np.ndarray, y: np.ndarray, folds: Any) -> np.ndarray:
    return SparsePolyakCoxCV(cv=folds).fit(X, y).coef_


def coxnet(X: np.ndarray, y: np.ndarray, folds: Any, l1_ratio: float) -> np.ndarray:
    whole, scores = CoxnetSurvivalAnalysis(l1_ratio=l1_ratio).fit(X, y), []
    for train, test in folds:
        path = CoxnetSurvivalAnalysis(l1_ratio=l1_ratio, alphas=whole.alphas_)
        risks = X[test] @ path.fit(X[train], y[train]).coef_
        scores.append([_score(y[test], risk) for risk in risks.T])
    reached = min(map(len, scores))  # A path ends once the deviance stops falling.
    return whole.coef_[:, np.mean([each[:reached] for each in scores], axis=0).argmax()]


METHODS: dict[str, Callable[..., np.ndarray]] = {
    "CoxCV": ours,
    "lasso": functools.partial(coxnet, l1_ratio=1.0),
    "elastic net": functools.partial(coxnet, l1_ratio=0.5),
}
_USUAL = ["CoxCV", "lasso"]


def _score(y: np.ndarray, risk: np.ndarray) -> float:
    return concordance(y, risk, np.ones(len(y)))


def compare(splits: Iterator[Split], methods: list[str]) -> np.ndarray:
    """The test concordance, columns used and seconds, as (splits, methods, 3)."""
    results = []
    for X, y, X_test, y_test in splits:
        inner = StratifiedKFold(5, shuffle=True, random_state=0)
        folds = list(inner.split(X, y["event"]))
        for method in methods:
            with warnings.catch_warnings(action="ignore"):
                fit = functools.partial(METHODS[method], X, y, folds)
                seconds, coef = measure.timed(fit)
            results.append([_score(y_test, X_test @ coef), np.sum(coef != 0), seconds])
    return np.reshape(results, (-1, len(methods), 3))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.survival", description=__doc__
    )
    names = [*REAL, *SIMULATED]
    parser.add_argument("--data", nargs="+", choices=names, default=names)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=_USUAL)
    parser.add_argument("--splits", type=int, default=5, help="for each set")
    options = parser.parse_args(arguments)
    print(f"Each cell has {' / '.join(options.methods)}.\n")
    print("| set | concordance | columns | seconds |\n|---|---|---|---|")
    for name in options.data:
        splits = (real if name in REAL else simulated)(name, options.splits)
        means = compare(splits, options.methods).mean(axis=0).T
        cells = (
            " / ".join(f"{value:.{digits}f}" for value in values)
            for values, digits in zip(means, (3, 1, 2), strict=True)
        )
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
