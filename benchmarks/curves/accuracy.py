"""Held-out errors on real tables, beside the linear model and boosting."""

import functools
import statistics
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
