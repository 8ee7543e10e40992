"""Held-out error, model size and time on the public data sets."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.model_selection import KFold, StratifiedKFold

from benchmarks import measure
from benchmarks.estimators.methods import FIXED_SIZES, METHODS

Record = dict[str, Any]
REGRESSION = "riboflavin", "gasoline"
SETS = *REGRESSION, "golub", "alon", "khan", "basehock"
_MANY_ROWS = 1000  # With this many, one round of folds is precise enough.


def run(file: Path, method: str, repeat: int) -> Iterator[Record]:
    """One round of five shuffled folds, which are the same for every method."""
    with np.load(file) as arrays:
        X, y = arrays["X"], arrays["y"]
    if repeat and len(y) >= _MANY_ROWS:
        return
    if np.count_nonzero(X) < X.size / 10:
        X = sparse.csr_array(X)
    classes = 0
    if file.stem not in REGRESSION:
        labels, y = np.unique(y, return_inverse=True)
        classes = labels.size
    folds = (StratifiedKFold if classes else KFold)(
        5, shuffle=True, random_state=repeat
    )
    for train, test in folds.split(X, y):
        seconds, (predict, used) = measure.timed(
            lambda rows=train: METHODS[method](X[rows], y[rows], classes)
        )
        guess = predict(X[test])
        errors = guess != y[test] if classes else (guess - y[test]) ** 2 / y.var()
        yield {"error": float(errors.mean()), "size": used.size, "seconds": seconds}


def report(records: list[Record]) -> str:
    table: dict[tuple[str, str], list[Record]] = {}
    for record in records:
        table.setdefault((record["data"], record["method"]), []).append(record)
    names = [name for name in SETS if any(name == data for data, _ in table)]

    def means(method: str, field: str) -> np.ndarray:
        folds = (table.get((name, method), [{field: np.nan}]) for name in names)
        return np.array([np.mean([fold[field] for fold in each]) for each in folds])

    def seconds(name: str, method: str) -> str:
        first = [f["seconds"] for f in table.get((name, method), []) if not f["repeat"]]
        return measure.duration(np.median(first)) if first else ""

    def by_set(methods: list[str], field: str, form: str) -> str:
        columns = np.array([means(method, field) for method in methods]).T
        rows = [*zip(names, columns, strict=True), ("mean", columns.mean(axis=0))]
        cells = ([name, *(format(v, form) for v in row)] for name, row in rows)
        return measure.markdown([field, *methods], cells)

    def compare(ours: str, theirs: str, field: str, bound: float) -> list[str]:
        a, b, target = means(ours, field), means(theirs, field), measure.Target(bound)
        ratios = a.mean() / b.mean(), np.exp(np.log(a / b).mean())
        return [
            f"{field}, {ours} / {theirs}",
            str(target),
            *(f"{r:.2f} {target.verdict(r)}" if np.isfinite(r) else "" for r in ratios),
            ", ".join(np.array(names)[a > bound * b]),
        ]

    automatic = ["jsp", "jsp-cv", "abess", "lasso"]
    fixed = [(f"jsp-{s}", f"abess-{s}") for s in FIXED_SIZES]
    comparisons = [
        *(compare(*pair, "error", 1) for pair in [("jsp", "abess"), *fixed]),
        compare("jsp", "lasso", "size", 0.5),
    ]
    times = ([name, *(seconds(name, method) for method in automatic)] for name in names)
    header = ["ratio", "target", "of the means", "geometric mean", "lost on"]
    return "\n\n".join(
        [
            by_set([*automatic, *(m for pair in fixed for m in pair)], "error", ".3f"),
            by_set(automatic, "size", ".1f"),
            measure.markdown(["time", *automatic], times),
            measure.markdown(header, comparisons),
        ]
    )
