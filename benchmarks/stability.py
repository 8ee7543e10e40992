"""`StabilitySelector` against a separate fit on each half-sample, both warm.

python -m benchmarks.stability [--quick]
"""

import argparse
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone, is_classifier

from benchmarks.measure import Target, duration, interleaved, markdown
from jsp.estimators import (
    SparsePolyakClassifier,
    SparsePolyakRegressor,
    StabilitySelector,
)

TARGET = Target(1 / 3)
TRUE_COLUMNS = 5


class Case(NamedTuple):
    estimator: Any
    rows: int
    columns: int


CASES = {
    "small-linear": Case(SparsePolyakRegressor(8), 300, 60),
    "wide-linear": Case(SparsePolyakRegressor(10), 400, 2000),
    "wide-logistic": Case(SparsePolyakClassifier(10), 400, 2000),
    "wide-linear, own size": Case(SparsePolyakRegressor(), 400, 2000),
}


def compare(case: Case, resamples: int, repeats: int) -> list[str]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((case.rows, case.columns))
    y = X[:, :TRUE_COLUMNS].sum(axis=1) + rng.standard_normal(case.rows)
    y = y > 0 if is_classifier(case.estimator) else y
    halves = [rng.permutation(case.rows)[: case.rows // 2] for _ in range(resamples)]

    def batched() -> np.ndarray:
        return StabilitySelector(case.estimator, resamples).fit(X, y).frequencies_

    def separate() -> np.ndarray:
        fits = (clone(case.estimator).fit(X[rows], y[rows]) for rows in halves)
        chosen = np.concatenate([fit.support_ for fit in fits])
        return np.bincount(chosen, minlength=case.columns) / resamples

    ours, theirs = interleaved([batched, separate], repeats)
    ratio = ours.warm / theirs.warm
    return [
        *map(duration, (ours.cold, ours.warm, theirs.warm)),
        f"{ratio:.2f}",
        TARGET.verdict(ratio),
        *(f"{each.result[:TRUE_COLUMNS].mean():.2f}" for each in (ours, theirs)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one case, fewer halves")
    quick = parser.parse_args().quick
    names, effort = (list(CASES)[:1], (20, 1)) if quick else (list(CASES), (100, 3))
    header = ["case", "cold", "warm", "separate fits", "ratio", "at most a third"]
    header += ["true columns' frequency", "in separate fits"]
    print(markdown(header, [[name, *compare(CASES[name], *effort)] for name in names]))


if __name__ == "__main__":
    main()
