"""Coverage, false findings and power of `SelectionInference`, beside the naive refit.

    python -m benchmarks.inference [--tables N] [--splits N] [design ...]
    python -m benchmarks.inference --time

The naive refit has the same robust errors on the columns that the estimator chose, and
Bonferroni's correction for their number. It differs only in ignoring the selection.
"""

import argparse
import dataclasses
import statistics
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, special
from sklearn.base import clone

from jsp.estimators import (
    SelectionInference,
    SparsePolyakClassifier,
    SparsePolyakCox,
    SparsePolyakRegressor,
)

# The treatment is column 0. The confounder drives it, and barely moves y.
CONFOUNDER, SIGNALS = 10, (20, 30, 40)
BYSTANDER = 5  # It has no effect. Where there are sites, it differs between them too.


@dataclasses.dataclass(frozen=True)
class Design:
    """Neighbouring columns are correlated. Effects are in units of `scale`.

    Attributes:
        family: "gaussian", "huber", "logistic", "poisson", "negative_binomial",
            "gamma", "tweedie" or "cox".
        scale: About the standard error of a coefficient in a table of one row.
        strength: The effect of each of the three signals, in standard errors.
        baseline: The intercept, or for Cox's model the log of the rate of events.
        unequal: Whether noise grows with the treatment, or counts are overdispersed.
        clusters: How many groups share part of their noise and of their columns.
        by_cluster: Whether whole groups are treated or not.
        factors: How many useless factors there are, each with some rare levels.
        sites: The levels of a factor that takes the confounder's place.
        weighted: Whether the rows have log-normal sampling weights.
    """

    family: str
    scale: float = 1.0
    strength: float = 7.0
    rows: int = 300
    columns: int = 100
    correlation: float = 0.6
    baseline: float = 0.0
    unequal: bool = False
    clusters: int = 0
    by_cluster: bool = False
    factors: int = 0
    sites: int = 0
    weighted: bool = False


DESIGNS = {
    "linear": Design("gaussian"),
    "logistic": Design("logistic", 2.5),
    "poisson": Design("poisson", 0.8),
    "cox": Design("cox", 1.3),
    "pure noise": Design("gaussian", strength=0),
    "unequal variances": Design("gaussian", unequal=True),
    "correlation 0.95": Design("gaussian", correlation=0.95),
    "30 clusters": Design("gaussian", 1.5, clusters=30),
    "40 clusters, treated whole": Design("gaussian", 1.5, clusters=40, by_cluster=True),
    "rare levels": Design("gaussian", unequal=True, factors=5),
    "30 sites confound": Design("gaussian", 2.5, sites=30),
    "10 sites confound, counts": Design("poisson", 1.3, rows=500, sites=10),
    "sampling weights": Design("gaussian", 1.3, weighted=True),
    "overdispersed counts": Design("poisson", 1.3, unequal=True),
    "rare events": Design("logistic", 3.5, rows=800, baseline=-3.5),
    "negative binomial": Design("negative_binomial", 1.3, unequal=True),
    "gamma": Design("gamma", 0.7),
    "tweedie": Design("tweedie"),
    "huber": Design("huber", 1.3),
}


class Table(NamedTuple):
    X: Any
    y: np.ndarray
    coef: np.ndarray
    params: dict[str, np.ndarray]


class Outcome(NamedTuple):
    """Of one method on one table. `covered` is NaN if it gave no interval."""

    covered: float
    false_finding: bool
    power: float


def generate(design: Design, seed: int) -> Table:
    rng, rows, params = np.random.default_rng(seed), design.rows, {}
    shocks = rng.normal(size=(rows, design.columns + 2))
    if design.clusters:
        params["groups"] = rng.integers(design.clusters, size=rows)
        shared = rng.normal(size=(design.clusters, design.columns + 2))
        shocks = np.sqrt(0.7) * shocks + np.sqrt(0.3) * shared[params["groups"]]
    if design.weighted:
        params["sample_weight"] = rng.lognormal(3, 0.7, rows)
    rho = design.correlation
    X = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks[:, 2:])
    if design.sites:
        site = rng.integers(design.sites, size=rows)
        X[:, CONFOUNDER] = rng.normal(size=design.sites)[site]
        X[:, BYSTANDER] += X[:, CONFOUNDER]
    X[:, 0] = 0.8 * X[:, CONFOUNDER] + 0.6 * shocks[:, 0]
    if design.by_cluster:
        X[:, CONFOUNDER] = shared[params["groups"], 2 + CONFOUNDER]
        X[:, 0] = 0.8 * X[:, CONFOUNDER] + 0.6 * shared[params["groups"], 0] > 0
    coef, unit = np.zeros(design.columns), design.scale / np.sqrt(rows)
    if design.strength:
        coef[[0, CONFOUNDER]] = 4 * unit, 3.5 * unit
        coef[list(SIGNALS)] = design.strength * unit * np.array([1, -1, 1])
    y = _response(design, design.baseline + X @ coef, X[:, 0], shocks[:, 1], rng)
    if design.sites:
        X = pd.DataFrame(X).add_prefix("x")
        X[f"x{CONFOUNDER}"] = pd.Categorical(site)
    if design.factors:
        X, shares = pd.DataFrame(X).add_prefix("x"), 0.5 ** np.arange(8)
        for i in range(design.factors):
            X[f"f{i}"] = rng.choice(list("hgfedcba"), rows, p=shares / shares.sum())
    return Table(X, y, coef, params)


def _response(
    design: Design,
    eta: np.ndarray,
    treatment: np.ndarray,
    noise: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    mean, rows = np.exp(eta), eta.size
    match design.family:
        case "gaussian":
            return eta + noise * (0.2 + 0.9 * abs(treatment) if design.unequal else 1)
        case "huber":
            return eta + rng.standard_t(2, rows)
        case "logistic":
            return rng.random(rows) < special.expit(eta)
        case "gamma":
            return rng.gamma(2, mean / 2)
        case "tweedie":
            return rng.gamma(rng.poisson(2 * np.sqrt(mean)), np.sqrt(mean) / 2)
        case "cox":
            event, censored = rng.exponential(1 / mean), rng.exponential(2, rows)
            return np.column_stack([np.minimum(event, censored), event < censored])
    return rng.poisson(mean * (rng.exponential(size=rows) if design.unequal else 1))


def estimator(family: str) -> Any:
    if family == "logistic":
        return SparsePolyakClassifier(always_select=[0], effort=0)
    if family == "cox":
        return SparsePolyakCox(always_select=[0])
    return SparsePolyakRegressor(family=family, always_select=[0], effort=0)


def outcomes(design: Design, seed: int, splits: int) -> tuple[Outcome, Outcome]:
    """Those of `SelectionInference` and of the naive refit."""
    X, y, coef, params = generate(design, seed)
    model = estimator(design.family)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No valid interval")
        ours = SelectionInference(model, n_splits=splits).fit(X, y, **params)
        chosen = ours.estimator_.support_
        narrow = X.iloc[:, chosen] if hasattr(X, "iloc") else X[:, chosen]
        refit = clone(model).set_params(always_select=np.arange(chosen.size))
        naive = SelectionInference(refit).fit(narrow, y, **params)
    adjusted = np.ones(X.shape[1])
    adjusted[chosen] = naive.p_values_ * max(chosen.size - 1, 1)

    def judged(fitted: SelectionInference, p_values: np.ndarray) -> Outcome:
        lower, upper = fitted.summary()[["lower", "upper"]].iloc[0]
        found = p_values < 0.05
        return Outcome(
            np.nan if np.isnan(lower) else lower <= coef[0] <= upper,
            np.delete(found, [0, *np.flatnonzero(coef)]).any(),
            found[list(SIGNALS)].mean() if design.strength else np.nan,
        )

    return judged(ours, ours.p_values_), judged(naive, adjusted)


def rate(values: np.ndarray) -> str:
    """In per cent, with its Monte Carlo standard error."""
    values = values[~np.isnan(values)]
    if not values.size:
        return "–"
    return (
        f"{100 * values.mean():.1f} ± {100 * values.std() / np.sqrt(values.size):.1f}"
    )


def row(name: str, tables: int, splits: int) -> str:
    found = [outcomes(DESIGNS[name], seed, splits) for seed in range(tables)]
    (covered, false, power), naive = np.array(found, float).transpose(1, 2, 0)
    rates = map(rate, [covered, naive[0], false, naive[1], power, naive[2]])
    refused = np.isnan(covered).sum()
    return f"| {name} | {tables} | {' | '.join(rates)} | {refused} |"


def timed(name: str, repeats: int) -> str:
    design = dataclasses.replace(DESIGNS[name], rows=500, columns=1000)
    (X, y, *_), seconds = generate(design, 0), []
    for _ in range(repeats):
        start = time.perf_counter()
        SelectionInference(estimator(design.family)).fit(X, y)
        seconds.append(time.perf_counter() - start)
    return f"| {name} | {seconds[0]:.2f} | {statistics.median(seconds):.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=", ".join(DESIGNS))
    parser.add_argument("--tables", type=int, default=200)
    parser.add_argument("--splits", type=int, default=50)
    parser.add_argument("--time", action="store_true", help="50 splits of 500 × 1000")
    args = parser.parse_args()
    if unknown := set(args.designs) - set(DESIGNS):
        parser.error(f"unknown designs: {sorted(unknown)}")
    if args.time:
        print("| design | first, s | median of 3, s |\n| --- | --- | --- |")
        for name in args.designs or list(DESIGNS)[:4]:
            print(timed(name, 3), flush=True)
        return
    print(
        "| design | tables | coverage | naive | any false | naive | power | naive "
        f"| refused |\n{'| --- ' * 9}|"
    )
    for name in args.designs or DESIGNS:
        print(row(name, args.tables, args.splits), flush=True)


if __name__ == "__main__":
    main()
