"""Held-out loss, error and model size on simulated tables, from noisy to precise."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks import cases, measure
from benchmarks.estimators.methods import METHODS, PAIRS, errors

Table = tuple[np.ndarray, np.ndarray]  # X, and the part of y that is not noise.
RATIOS = 1, 4, 30  # The signal's variance over the noise's.
ROWS = 60, 150
_COLUMNS, _TEST_ROWS = 1000, 1500


def few(rng: np.random.Generator, n: int) -> Table:
    """Five equal effects among correlated neighbours."""
    X = cases.ar1_features(rng, n, _COLUMNS, 0.6)
    return X, X[:, rng.choice(_COLUMNS, 5, replace=False)] @ rng.choice([-1, 1], 5)


def fading(rng: np.random.Generator, n: int) -> Table:
    """Every column matters, the j-th strongest as 1/j."""
    X = cases.ar1_features(rng, n, _COLUMNS, 0.6)
    effects = rng.choice([-1, 1], _COLUMNS) / np.arange(1, _COLUMNS + 1)
    return X, X @ rng.permutation(effects)


def factors(rng: np.random.Generator, n: int) -> Table:
    """Skewed columns that measure hidden causes, as genes do. Three causes drive y."""
    causes = rng.standard_normal((n, 20))
    loadings = rng.laplace(size=(20, _COLUMNS)) * (rng.random((20, _COLUMNS)) < 0.2)
    logs = causes @ (0.5 * loadings) + rng.standard_normal((n, _COLUMNS))
    skew = rng.uniform(0.1, 0.8, _COLUMNS)
    return np.exp(skew * logs / logs.std(axis=0)), causes[:, :3] @ [1, 0.5, 0.3]


def spectra(rng: np.random.Generator, n: int) -> Table:
    """Mixtures of overlapping peaks, where y is the amount of a few ingredients."""
    centres, widths = rng.random((30, 4, 1)), rng.uniform(0.02, 0.1, (30, 4, 1))
    peaks = np.exp(-(((np.linspace(0, 1, 400) - centres) / widths) ** 2)).sum(axis=1)
    amounts = rng.standard_normal((n, 30)) / np.arange(1, 31)
    X = amounts @ peaks + 0.02 * rng.standard_normal((n, 400))
    return X, amounts[:, :6] @ rng.standard_normal(6)


KINDS = {kind.__name__: kind for kind in (few, fading, factors, spectra)}


class Problem(NamedTuple):
    kind: str
    classes: int
    rows: int
    ratio: int
    seed: int

    def draw(self) -> tuple[Table, Table]:
        """The training rows and the test rows, as (X, y)."""
        rng = np.random.default_rng([list(KINDS).index(self.kind), *self[1:]])
        X, signal = KINDS[self.kind](rng, self.rows + _TEST_ROWS)
        signal = (signal - signal.mean()) / signal.std()
        y = signal + rng.standard_normal(len(X)) / np.sqrt(self.ratio)
        if self.classes:
            y = (y > 0.3).astype(int)
            if self.kind == "factors":  # The class is itself a cause, as a disease is.
                effects = rng.laplace(size=_COLUMNS) * (rng.random(_COLUMNS) < 0.2)
                X = X * np.exp(np.outer(y, effects) * self.ratio**0.2 / 25)
        return (X[: self.rows], y[: self.rows]), (X[self.rows :], y[self.rows :])


def problems(kind: str, seed: int) -> list[Problem]:
    settings = itertools.product((0, 2), ROWS, RATIOS)
    return [Problem(kind, *each, seed) for each in settings]


def run(kind: str, method: str, seed: int) -> Iterator[dict[str, Any]]:
    for problem in problems(kind, seed):
        train, (X, y) = problem.draw()
        predict, used = METHODS[method](*train, problem.classes)
        held_out = errors(predict(X), y, y.var())
        yield {"problem": list(problem), "size": used.size, **held_out}


def report(records: list[dict[str, Any]]) -> str:
    table = {(r["method"], Problem(*r["problem"])): r for r in records}

    def cell(ours: str, theirs: str, kind: str, classes: int) -> str:
        shared = [p for m, p in table if m == ours and (theirs, p) in table]
        chosen = [p for p in shared if (p.kind, p.classes) == (kind, classes)]
        if not chosen:
            return ""
        # A model may have no column, and a test set no mistake.
        logs = [
            np.log([r["loss"], max(r["error"], 1 / _TEST_ROWS), max(r["size"], 1)])
            for method in (ours, theirs)
            for r in (table[method, p] for p in chosen)
        ]
        ratios = np.exp(np.subtract(*np.split(np.array(logs), 2)).mean(axis=0))
        return ", ".join(f"{ratio:.2f}" for ratio in ratios)

    rows = [
        [f"{' / '.join(pair)}, {task}", *(cell(*pair, kind, classes) for kind in KINDS)]
        for pair in PAIRS
        for classes, task in ((0, "regression"), (2, "two classes"))
    ]
    header = ["geometric mean of ratios: loss, error, size", *KINDS]
    return measure.markdown(header, [row for row in rows if any(row[1:])])
