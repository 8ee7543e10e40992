"""What must not change a fit, for every family and both kinds of estimator."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import PredefinedSplit

from jsp import estimators

N = 150


def overdispersed(rng, eta, variance=1.0):
    return np.exp(eta) * rng.gamma(1 / variance, variance, eta.size)


def lifetimes(rng, eta):
    time, end = rng.exponential(np.exp(-eta)), rng.exponential(3, eta.size)
    return np.c_[np.ceil(20 * np.minimum(time, end)), time < end]


def ratings(rng, eta):
    return np.digitize(2 * eta + rng.logistic(size=eta.size), [-1, 1])


# For each family: its estimator's name, and a draw of y given the linear predictor.
FAMILIES = {
    "gaussian": ("Regressor", lambda rng, eta: eta + rng.standard_normal(eta.size)),
    "huber": ("Regressor", lambda rng, eta: eta + rng.standard_t(2, eta.size)),
    "quantile": ("Regressor", lambda rng, eta: eta + rng.standard_t(2, eta.size)),
    "poisson": ("Regressor", lambda rng, eta: rng.poisson(overdispersed(rng, eta))),
    "negative_binomial": (
        "Regressor",
        lambda rng, eta: rng.poisson(overdispersed(rng, eta)),
    ),
    "gamma": ("Regressor", overdispersed),
    "tweedie": ("Regressor", lambda rng, eta: rng.gamma(rng.poisson(np.exp(eta)))),
    "logistic": ("Classifier", lambda rng, eta: ratings(rng, eta) > 0),
    "multinomial": ("Classifier", ratings),
    "ordinal": ("Ordinal", ratings),
    "cox": ("Cox", lifetimes),
}
CASES = [
    (f, kind) for f in FAMILIES for kind in ("", "CV") if (f, kind) != ("ordinal", "CV")
]
cases = pytest.mark.parametrize(("family", "kind"), CASES)


def estimator(family, kind=""):
    name = FAMILIES[family][0]
    settings = {"family": family} if name == "Regressor" else {}
    return getattr(estimators, f"SparsePolyak{name}{kind}")(**settings)


@functools.cache
def table(family):
    rng = np.random.default_rng(0)
    X, level = (
        pd.DataFrame(rng.standard_normal((N, 4))).add_prefix("x"),
        np.arange(N) % 3,
    )
    eta = X.x0.to_numpy() - 0.8 * X.x2.to_numpy() + np.array([0, 1.5, -1])[level]
    X["site"], X["fold"] = np.array(list("abc"))[level], np.arange(N) // 50
    return X, FAMILIES[family][1](rng, eta)


def fit(family, kind, X, y, *, convert=pd.DataFrame, settings=(), **per_row):
    """The names chosen, and the effect of one standard deviation of each number."""
    model = estimator(family, kind).set_params(**dict(settings))
    if kind:
        model.set_params(cv=PredefinedSplit(X["fold"]))
        if "alphas" not in dict(settings):
            model.set_params(alphas=[0.01, 0.3])
    X = X.drop(columns="fold")
    model.fit(convert(X), y, **per_row)
    at = [list(model.coef_names_).index(name) for name in ("x0", "x2")]
    return set(model.feature_names_in_[model.support_]), model.coef_[..., at]


@functools.cache
def plain(family, kind):
    found = fit(family, kind, *table(family))
    assert {"x0", "x2"} <= found[0]
    return found


def assert_same(found, expected, family):
    assert found[0] == expected[0]
    # The pinball's minimum is a corner that is reached to about this precision.
    assert_allclose(found[1], expected[1], rtol=1e-3 if family == "quantile" else 1e-5)


@cases
def test_units_of_columns_exposures_and_times(family, kind):
    X, y = table(family)
    y = y * [3600, 1] if family == "cox" else y
    logs = family in ("poisson", "negative_binomial", "gamma", "tweedie", "cox")
    X = X.assign(x0=X.x0 * 1e5 + 1e8, x3=-X.x3 / 1e7)
    names, coef = fit(
        family, kind, X, y, offset=np.full(N, np.log(365)) if logs else None
    )
    assert_same((names, coef * [1e5, 1]), plain(family, kind), family)


@cases
def test_the_order_of_rows_and_columns_and_the_library(family, kind):
    X, y = table(family)
    rows = np.random.default_rng(1).permutation(N)
    to_polars = lambda X: pl.DataFrame(X.to_dict("list"))  # noqa: E731
    convert = to_polars if len(family) % 2 else lambda X: pa.table(X.to_dict("list"))
    found = fit(family, kind, X.iloc[rows, ::-1], y[rows], convert=convert)
    assert_same(found, plain(family, kind), family)


@cases
def test_the_spelling_of_levels_where_there_is_no_ridge(family, kind):
    X, y = table(family)
    settings = {"alphas" if kind else "alpha": 0}
    renamed = X.assign(site=X.site.replace("a", "z"))
    assert_same(
        *(fit(family, kind, X, y, settings=settings) for X in (X, renamed)), family
    )


@cases
@pytest.mark.filterwarnings("ignore:The weights are whole")
def test_integer_weights_are_repeated_rows(family, kind):
    X, y = table(family)
    weights = np.random.default_rng(2).integers(0, 4, N)
    rows = np.repeat(np.arange(N), weights)
    repeated = fit(family, kind, X.iloc[rows], y[rows])
    assert_same(fit(family, kind, X, y, sample_weight=weights), repeated, family)


@pytest.mark.parametrize(
    ("family", "kind"), [c for c in CASES if c[0] != "multinomial"]
)
def test_a_bound_that_does_not_bind(family, kind):
    found = fit(family, kind, *table(family), settings={"lower": -1e3, "upper": 1e9})
    assert_same(found, plain(family, kind), family)


NOISES = {name: draw for name, (_, draw) in FAMILIES.items()} | {
    "poisson, mostly zero": lambda rng, eta: rng.poisson(overdispersed(rng, eta, 10)),
    "negative_binomial, mostly zero": lambda rng, eta: rng.poisson(
        overdispersed(rng, eta, 10)
    ),
    "gamma, log-normal": lambda rng, eta: rng.lognormal(0, 1.5, eta.size),
    "tweedie, mostly zero": lambda rng, eta: (
        rng.lognormal(size=eta.size) * (rng.random(eta.size) < 0.15)
    ),
}


@pytest.mark.parametrize("noise", NOISES)
def test_pure_noise_seldom_selects_anything(noise):
    rng, model = np.random.default_rng(0), estimator(noise.split(",")[0])
    tables = [
        (rng.standard_normal((300, 40)), NOISES[noise](rng, np.zeros(300)))
        for _ in range(20)
    ]
    assert sum(clone(model).fit(X, y).support_.size > 0 for X, y in tables) <= 2
