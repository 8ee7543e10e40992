"""The problems to prove. Columns are standardised, and a real y is centred."""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import special

from benchmarks.cases import ar1_features


class Case(NamedTuple):
    """A public table, or else s equal effects on evenly spaced AR(1) columns."""

    n: int
    d: int
    s: int
    ridge: float
    family: str = "squared"
    omega: float = 0.5
    signal: float = 5.0  # The variance of Xθ. That of the noise is 1.
    table: str | None = None


CASES = {
    "d=1000, ridge 0.1": Case(1000, 1000, 10, 0.1),
    "d=5000, ridge 0.1": Case(1000, 5000, 10, 0.1),
    "d=1000, ridge 0.001": Case(1000, 1000, 10, 0.001),
    "riboflavin, ridge 1, s=3": Case(71, 4088, 3, 1.0, table="riboflavin"),
    "riboflavin, ridge 1, s=5": Case(71, 4088, 5, 1.0, table="riboflavin"),
    "riboflavin, ridge 0.1, s=3": Case(71, 4088, 3, 0.1, table="riboflavin"),
    "200x40": Case(200, 40, 8, 0.0),
    "200x40, weak signal": Case(200, 40, 8, 0.0, omega=0.8, signal=0.5),
    "logistic, ridge 0.1": Case(1000, 5000, 10, 0.1, "logistic"),
}


def _file(case: Case) -> Path:
    return Path(os.environ.get("JSP_DATA", ""), f"{case.table}.npz")


def is_available(case: Case) -> bool:
    return case.table is None or _file(case).exists()


def generate(case: Case, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    if case.table:
        with np.load(_file(case)) as arrays:
            X, y = arrays["X"].astype(float), arrays["y"].astype(float)
        return (X - X.mean(axis=0)) / X.std(axis=0), y - y.mean()
    X = ar1_features(rng, case.n, case.d, case.omega).astype(float)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    eta = X[:, :: case.d // case.s][:, : case.s].sum(axis=1)
    eta *= np.sqrt(case.signal) / eta.std()
    if case.family == "logistic":
        return X, (rng.random(case.n) < special.expit(eta)).astype(float)
    y = eta + rng.standard_normal(case.n)
    return X, y - y.mean()
