"""The estimators' first fit in a fresh process, beside abess.

    python -m benchmarks.first_fits [--quick] [--parts PART ...]

Imports are not timed, and no compiled program is loaded from disk.
"""

import argparse
import importlib
import os
import tracemalloc
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks import cases
from benchmarks.measure import Failure, Target, duration, isolated, markdown, timed

DATA = Path(os.environ.get("JSP_DATA", "data"))
REAL = "riboflavin", "gasoline", "golub", "alon", "khan", "basehock"
GIVEN_SIZE = "paper-linear", "paper-logistic", "sparse"
# Rows, columns, the number of classes and the size, for `StabilitySelector`.
HALVED = {
    "300 × 60, linear": (300, 60, 0, 8),
    "400 × 2000, linear": (400, 2000, 0, 10),
    "400 × 2000, logistic": (400, 2000, 2, 10),
    "400 × 2000, its own size": (400, 2000, 0, None),
}


class Table(NamedTuple):
    X: Any
    y: np.ndarray
    classes: int = 0
    size: int | None = None


class Fitted(NamedTuple):
    """Seconds; the columns used; and if asked for, the loss and peak memory over X."""

    first: float
    columns: int
    loss: float = np.nan
    memory: float = np.nan


def table(name: str) -> Table:
    rng = np.random.default_rng(0)
    if name in cases.CASES:
        case = cases.CASES[name]
        X, y, _ = cases.generate(case)
        size = case.k if name.startswith("paper") else None
        return Table(X, y, 2 * (case.family == "logistic"), size)
    if name in REAL:
        with np.load(DATA / f"{name}.npz") as file:
            X, y = file["X"], file["y"]
        labels, codes = np.unique(y, return_inverse=True)
        return Table(X, y) if labels.size > 10 else Table(X, codes, labels.size)
    if name in HALVED:
        n, d, classes, size = HALVED[name]
        X = rng.standard_normal((n, d))
        y = X[:, :5].sum(axis=1) + rng.standard_normal(n)
        return Table(X, y > 0 if classes else y, classes, size)
    if name == "sparse":
        X = sparse.random(20_000, 50_000, 0.002, "csr", random_state=rng)
        y = X[:, :50] @ rng.choice([-3, 3], 50) + 0.1 * rng.standard_normal(20_000)
        return Table(X, y, 0, 50)
    pandas = importlib.import_module("pandas")
    X = pandas.DataFrame(rng.standard_normal((2000, 35))).add_prefix("x")
    y = X.to_numpy()[:, :10] @ rng.standard_normal(10) + rng.standard_normal(2000)
    for j, levels in enumerate(np.linspace(2, 30, 35).round().astype(int)):
        X[f"f{j}"] = pandas.Categorical(codes := rng.integers(0, levels, 2000))
        y += (j % 4 == 0) * rng.standard_normal(levels)[codes] / 2
    as_dummies = name == "dummies"
    return Table(
        pandas.get_dummies(X, drop_first=True, dtype=float) if as_dummies else X, y
    )


def fit_jsp(name: str, again: bool = False) -> Fitted:
    os.environ["JSP_CACHE"] = "0"
    estimators = importlib.import_module("jsp.estimators")
    X, y, classes, size = table(name)
    model = getattr(
        estimators, f"SparsePolyak{'Classifier' if classes else 'Regressor'}"
    )(size)
    model = estimators.StabilitySelector(model) if name in HALVED else model
    fitted = Fitted(timed(lambda: model.fit(X, y))[0], model.support_.size)
    if not again:
        return fitted
    tracemalloc.start()
    model.fit(X, y)
    size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    memory = tracemalloc.get_traced_memory()[1] / size
    return fitted._replace(loss=model.path_losses_[0], memory=memory)


def fit_abess(name: str) -> Fitted:
    abess = importlib.import_module("abess")
    X, y, classes, _ = table(name)
    X = X[:, np.ptp(X, axis=0) > 0] if name in REAL else X  # It refuses constants.
    kinds = {0: abess.LinearRegression, 2: abess.LogisticRegression}
    model = kinds.get(classes, abess.MultinomialRegression)(thread=os.cpu_count())
    seconds = timed(lambda: model.fit(X, y))[0]
    return Fitted(seconds, int(model.coef_.reshape(X.shape[1], -1).any(axis=1).sum()))


def beside_abess(
    names: list[str],
    measure: Callable[[float, float], float],
    target: Callable[[str], Target],
) -> Iterator[list[Any]]:
    for name in names:
        ours, theirs = isolated(fit_jsp, name), isolated(fit_abess, name)
        figure = measure(ours.first, theirs.first)
        times = duration(ours.first), duration(theirs.first)
        verdict = f"{target(name)}: {target(name).verdict(figure)}"
        yield [name, *times, f"{figure:.2f}", verdict, ours.columns, theirs.columns]


def synthetic() -> str:
    rows = beside_abess(
        [name for name in cases.PLAIN_CASES if not name.startswith("paper")],
        lambda ours, theirs: theirs / ours,
        lambda name: Target(2 if name == "correlated-linear" else 5, at_most=False),
    )
    return markdown(
        ["case", "jsp", "abess", "speed-up", "target", "columns", "abess's"], rows
    )


def real() -> str:
    names = [name for name in REAL if (DATA / f"{name}.npz").exists()]
    rows = beside_abess(
        names, lambda ours, theirs: ours - theirs, lambda _: Target(0.1)
    )
    header = ["data", "jsp", "abess", "seconds behind", "target", "columns", "abess's"]
    return markdown(header, rows)


def factors() -> str:
    own, dummies = (isolated(fit_jsp, name).first for name in ("factors", "dummies"))
    row = [duration(own), Target(1).verdict(own), duration(dummies)]
    row += [f"{own / dummies:.2f}", Target(1.5).verdict(own / dummies)]
    return markdown(["35 factors", "under 1 s", "as dummies", "ratio", "≤ 1.5"], [row])


def large() -> str:
    fits = {name: isolated(fit_jsp, name, True) for name in GIVEN_SIZE}
    rows = [
        [name, duration(fit.first), f"{fit.memory:.2f}", f"{fit.loss:.5f}"]
        for name, fit in fits.items()
    ]
    return markdown(["case", "jsp", "peak memory over X", "loss"], rows)


def stability() -> str:
    rows = [[name, duration(isolated(fit_jsp, name).first)] for name in HALVED]
    return markdown(["100 halves of", "jsp"], rows)


PARTS = {part.__name__: part for part in (synthetic, real, factors, large, stability)}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the factors alone")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args(arguments)
    for name in ["factors"] if options.quick else options.parts:
        try:
            print(PARTS[name](), end="\n\n", flush=True)
        except Failure as failure:
            print(f"No figures for {name}: {failure}\n")


if __name__ == "__main__":
    main()
