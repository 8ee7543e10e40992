"""Held-out loss, error, model size and time on the public data sets."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.model_selection import KFold, StratifiedKFold

from benchmarks import measure
from benchmarks.estimators.methods import METHODS, PAIRS, errors, load_libraries

Record = dict[str, Any]
REGRESSION = "riboflavin", "gasoline"
SETS = *REGRESSION, "golub", "alon", "khan", "basehock"
_MANY_ROWS = 1000  # With this many, one round of folds is precise enough.
_FOLDS = 5


class Summary(NamedTuple):
    """Of one method on one set."""

    loss: float  # The log-loss, or the squared error over the variance of y.
    error: float  # For classes, the share misclassified instead.
    standard_error: float  # Of one round's mean: more rounds bring no new rows.
    size: float
    seconds: float  # The median of the first round.
    floor: float  # Half a mistake in a round, so that no ratio divides by zero.

    @classmethod
    def of(cls, folds: list[Record]) -> "Summary":
        loss, error, size = np.array(
            [[fold[key] for fold in folds] for key in ("loss", "error", "size")]
        )
        seconds = np.median([fold["seconds"] for fold in folds if not fold["repeat"]])
        spread = error.std(ddof=1) / np.sqrt(_FOLDS)
        return cls(
            loss.mean(), error.mean(), spread, size.mean(), seconds, folds[0]["floor"]
        )


def load(file: Path) -> tuple[Any, np.ndarray, int]:
    """X, y, and the number of classes, which is 0 for a regression."""
    with np.load(file) as arrays:
        X, y = arrays["X"], arrays["y"]
    if np.count_nonzero(X) < X.size / 10:
        X = sparse.csr_array(X)
    if file.stem in REGRESSION:
        return X, y, 0
    labels, y = np.unique(y, return_inverse=True)
    return X, y, labels.size


def run(file: Path, method: str, repeat: int) -> Iterator[Record]:
    """One round of shuffled folds, which are the same for every method."""
    X, y, classes = load(file)
    if repeat and len(y) >= _MANY_ROWS:
        return
    folds = (StratifiedKFold if classes else KFold)(
        _FOLDS, shuffle=True, random_state=repeat
    )
    for train, test in folds.split(X, y):
        seconds, (predict, used) = measure.timed(
            lambda rows=train: METHODS[method](X[rows], y[rows], classes)
        )
        yield {
            **errors(predict(X[test]), y[test], y.var()),
            "size": used.size,
            "seconds": seconds,
            "floor": 0.5 / len(y) if classes else 0.0,
        }


def first_fit(file: Path, method: str) -> float:
    """The seconds on four fifths of the rows. Call this in a new process."""
    X, y, classes = load(file)
    rows = np.flatnonzero(np.arange(len(y)) % _FOLDS)
    load_libraries()
    return measure.timed(lambda: METHODS[method](X[rows], y[rows], classes))[0]


def report(records: list[Record]) -> str:
    folds: dict[tuple[str, str], list[Record]] = {}
    for record in records:
        folds.setdefault((record["data"], record["method"]), []).append(record)
    table = {key: Summary.of(each) for key, each in folds.items()}
    names = [name for name in SETS if any(name == data for data, _ in table)]
    methods = [method for method in METHODS if any(method == m for _, m in table)]

    def by_set(title: str, cell: Callable[[tuple[str, str]], str]) -> str:
        rows = (
            [name, *(cell((name, m)) if (name, m) in table else "" for m in methods)]
            for name in names
        )
        return measure.markdown([title, *methods], rows)

    def error(key: tuple[str, str]) -> str:
        return f"{table[key].error:.3f} ± {table[key].standard_error:.3f}"

    def time(key: tuple[str, str]) -> str:
        cold = next((fold["cold"] for fold in folds[key] if "cold" in fold), None)
        suffix = "" if cold is None else f" ({measure.duration(cold)})"
        return measure.duration(table[key].seconds) + suffix

    comparisons = (_compare(table, names, *pair) for pair in PAIRS)
    header = ["geometric mean of ratios", "loss", "error", "size", "time", "worst time"]
    return "\n\n".join(
        [
            by_set("loss", lambda key: f"{table[key].loss:.4f}"),
            by_set("error", error),
            by_set("size", lambda key: f"{table[key].size:.1f}"),
            by_set("time, warm (cold)", time),
            measure.markdown(
                [*header, "over a standard error worse on"], filter(None, comparisons)
            ),
        ]
    )


def _compare(
    table: dict[tuple[str, str], Summary], names: list[str], ours: str, theirs: str
) -> list[str]:
    pairs = {
        name: (table[name, ours], table[name, theirs])
        for name in names
        if (name, ours) in table and (name, theirs) in table
    }
    if not pairs:
        return []
    ratios = np.array(
        [
            (
                a.loss / b.loss,
                max(a.error, a.floor) / max(b.error, b.floor),
                a.size / b.size,
                a.seconds / b.seconds,
            )
            for a, b in pairs.values()
        ]
    )
    means = *np.exp(np.log(ratios).mean(axis=0)), ratios[:, -1].max()
    lost = [
        name for name, (a, b) in pairs.items() if a.error > b.error + b.standard_error
    ]
    return [f"{ours} / {theirs}", *(f"{r:.2f}" for r in means), ", ".join(lost)]
