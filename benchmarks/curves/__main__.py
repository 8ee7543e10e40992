"""Print the held-out errors and times of curves and pairs, and their cost at width."""

import argparse
import functools
import statistics
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn import ensemble, metrics
from sklearn.model_selection import KFold

from benchmarks import measure
from benchmarks.curves.tables import TABLES
from jsp import estimators

METHODS = "linear", "jsp", "boosting", "ebm"
_CLEAR_GAP = 0.95  # Boosting leaves a gap to close if it has this share of the error.


class Result(NamedTuple):
    """The root mean squared error or the log-loss, the most terms, and a fit's time."""

    error: float
    terms: int
    seconds: float


def model(method: str, classifies: bool) -> Any:
    kind = "Classifier" if classifies else "Regressor"
    if method == "boosting":
        return getattr(ensemble, f"HistGradientBoosting{kind}")(random_state=0)
    if method == "ebm":
        from interpret import glassbox

        return getattr(glassbox, f"ExplainableBoosting{kind}")(n_jobs=-1)
    rich = method == "jsp"
    return getattr(estimators, f"SparsePolyak{kind}CV")(curves=rich, interactions=rich)


def held_out(method: str, table: str, folds: int) -> Result:
    X, y, classifies = TABLES[table].load()
    predicted, terms, times = np.empty(y.size), [], []
    for train, test in KFold(folds, shuffle=True, random_state=0).split(X):
        fit = functools.partial(model(method, classifies).fit, X.iloc[train], y[train])
        seconds, fitted = measure.timed(fit)
        new = X.iloc[test]
        predicted[test] = (
            fitted.predict_proba(new)[:, 1] if classifies else fitted.predict(new)
        )
        named = getattr(fitted, "term_names_", ())
        terms.append(getattr(fitted, "n_nonzero_coefs_", len(named)))
        times.append(seconds)
    error = metrics.log_loss if classifies else metrics.root_mean_squared_error
    return Result(error(y, predicted), max(terms), statistics.median(times))


def accuracy(tables: Sequence[str], methods: Sequence[str], folds: int) -> None:
    closers = [method for method in methods if method in ("jsp", "ebm")]
    header = ["table", *methods, "gap closed", "terms", "seconds"]
    print(measure.markdown(header, []))
    closed: dict[str, list[float]] = {method: [] for method in closers}
    for table in tables:
        found = {method: held_out(method, table, folds) for method in methods}
        linear, boosting = found["linear"].error, found["boosting"].error
        shares = []
        for method in closers if boosting < _CLEAR_GAP * linear else ():
            closed[method].append((linear - found[method].error) / (linear - boosting))
            shares.append(f"{closed[method][-1]:.0%}")
        row = [
            f"{table}, {' × '.join(map(str, TABLES[table].load()[0].shape))}",
            *(f"{found[method].error:.4g}" for method in methods),
            " / ".join(shares),
            " / ".join(str(found[method].terms) for method in closers),
            " / ".join(f"{found[method].seconds:.2g}" for method in methods),
        ]
        print(f"| {' | '.join(row)} |", flush=True)
    for method, own in closed.items():
        if own:
            print(f"\n{method} closes {np.mean(own):.0%} of the gap on average.")


def wide(name: str, rows: int, columns: int) -> list[str]:
    """One fit in this process, with three main effects and three pairs planted."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, columns))
    a, b, c, d, e, f = X.T[:6]
    y = a + b - c + a * b + c * d / 2 + e * f + rng.normal(size=rows)
    fit = getattr(estimators, name)(interactions=True).fit
    seconds, fitted = measure.timed(lambda: fit(X, y > 0 if "Class" in name else y))
    pairs = {term for term in fitted.summary()["column"] if ":" in term}
    planted = len(pairs & {"x0:x1", "x2:x3", "x4:x5"})
    memory = measure.megabytes(measure.peak_bytes())
    return [measure.duration(seconds), memory, str(planted), str(len(pairs) - planted)]


def width(rows: int, columns: int) -> None:
    kinds = "Regressor", "Classifier", "RegressorCV", "ClassifierCV"
    names = [f"SparsePolyak{kind}" for kind in kinds]
    found = [[f"`{n}`", *measure.isolated(wide, n, rows, columns)] for n in names]
    header = ["estimator", "time", "peak memory", "planted pairs found", "other pairs"]
    print(f"\n{rows} × {columns}\n\n{measure.markdown(header, found)}")


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="*", choices=TABLES, default=list(TABLES))
    parser.add_argument("--no-ebm", action="store_true", help="leave out the slowest")
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--wide", nargs="*", type=int, default=[2000, 1000])
    options = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        accuracy(
            options.tables, METHODS[: -1 if options.no_ebm else None], options.folds
        )
    if options.wide:
        width(*options.wide)


if __name__ == "__main__":
    main()
