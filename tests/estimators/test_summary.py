"""What a model says of factors, ratios and forced columns, in tables and in plots."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from stored import test_version_2

from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakCox as Cox
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import SparsePolyakRegressorCV as RegressorCV
from jsp.estimators import StabilitySelector

WEIGHTS = 1 + np.arange(300) % 3
RELEASED = ["column", "term", "coefficient", "standardised", "loss_added"]


def table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "area": rng.normal(size=300) * 1e4,
            "site": rng.choice(list("abcd"), 300, p=[0.2, 0.5, 0.2, 0.1]),
            "noise": rng.normal(size=300),
            "arm": rng.choice(["control", "treated"], 300),
        }
    )
    signal = X.area / 1e4 + X.site.map({"a": 0, "b": 1, "c": -0.5, "d": 0.5})
    return X, (signal - 0.5 * (X.arm == "treated")).to_numpy(), rng


def regression():
    X, signal, rng = table()
    return X, signal + rng.normal(0, 0.1, 300)


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.table])
def test_levels_have_their_counts_and_reference_and_forced_columns_a_mark(library):
    X, y = regression()
    model = Regressor(4, always_select=["noise", "arm"]).fit(library(X), y, WEIGHTS)
    model = pickle.loads(pickle.dumps(model))
    counts = {k: X[k].repeat(WEIGHTS).value_counts().to_dict() for k in ("site", "arm")}
    assert model.level_counts_ == counts
    assert model.reference_levels_ == {"site": "a", "arm": "control"}
    summary = pa.table(model.summary()).to_pandas()
    assert list(summary) == [*RELEASED, "reference", "count", "forced"]
    assert summary.column.tolist() == ["area", *["site"] * 3, "arm", "noise"]
    assert summary.reference.tolist() == ["", "a", "a", "a", "control", ""]
    assert summary.forced.tolist() == [False] * 4 + [True] * 2
    sites = [counts["site"][level] for level in "bcd"]
    assert_array_equal(
        summary["count"], [np.nan, *sites, counts["arm"]["treated"], np.nan]
    )


def test_without_a_reference_every_level_is_counted():
    X, y = regression()
    model = Regressor(1, fit_intercept=False).fit(X[["site"]], y)
    assert model.reference_levels_ == {}
    assert model.summary()["count"].tolist() == X.groupby("site").size().tolist()


@pytest.mark.parametrize("kind", ["logistic", "poisson", "cox"])
def test_ratios_are_those_of_statsmodels(kind):
    X, signal, rng = table()
    X, formula = X.drop(columns="noise"), "y ~ area + site + arm"
    if kind == "cox":
        y = rng.exponential(np.exp(-signal))
        model = Cox(3, alpha=0).fit(X, np.c_[y, np.ones(300)])
        peer = smf.phreg(formula, X.assign(y=y)).fit()
        terms = peer.model.exog_names
    else:
        is_count = kind == "poisson"
        y = rng.poisson(np.exp(signal)) if is_count else signal > rng.logistic(size=300)
        model = Regressor(3, family=kind) if is_count else Classifier(3, alpha=0)
        model.fit(X, y)
        family = sm.families.Poisson() if is_count else sm.families.Binomial()
        peer = smf.glm(formula, X.assign(y=y * 1), family=family).fit()
        terms = peer.params.index
    terms = [term.replace("[T.", "=").rstrip("]") for term in terms]
    expected = pd.Series(np.exp(np.asarray(peer.params)), terms)
    summary = model.summary()
    assert_allclose(summary.ratio, expected[summary.term], rtol=1e-4)


def test_a_rare_reference_is_named_if_its_factor_is_chosen():
    X, y = regression()
    X.loc[0, "site"] = "Aachen"
    with pytest.warns(UserWarning, match="'Aachen' in 'site' has 1 row.*'b' has"):
        Regressor(3).fit(X, y).summary()
    Regressor(1).fit(X, y).summary()
    Regressor(3).fit(X, y, np.where(X.index, 1, 30)).summary()
    common_first = X.astype({"site": pd.CategoricalDtype([*"bacd", "Aachen"])})
    summary = Regressor(3).fit(common_first, y).summary().set_index("term")
    assert summary["count"]["site=Aachen"] == 1


@pytest.mark.parametrize("settings", [{}, {"fit_intercept": False}])
def test_the_path_has_one_standardised_line_for_each_column(ax, settings):
    X, y = regression()
    model = Regressor([1, 2, 3], **settings).fit(X, y, WEIGHTS)
    lines = {
        line.get_label(): line.get_ydata() for line in model.plot_path(ax=ax).lines
    }
    assert list(lines)[:-1] == ["area", "site", "arm"]
    X = X.loc[X.index.repeat(WEIGHTS)]
    for name in "site", "arm":
        part = model.predict(X) - model.predict(X.assign(**{name: X[name].iloc[0]}))
        assert_allclose(abs(lines[name][-1]), part.std())
    # Without an intercept, a number is not centred.
    spread = np.sqrt(np.mean(X.area**2)) if settings else X.area.std(ddof=0)
    assert_allclose(lines["area"][-1], model.coef_[0] * spread)
    assert settings or lines["arm"][-1] < 0


def test_the_legend_names_the_largest_effects_in_the_model_chosen(ax):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 20))
    model = Regressor([15]).fit(X, X[:, :15] @ np.arange(1, 16))
    names = [
        text.get_text() for text in model.plot_path(ax=ax).get_legend().get_texts()
    ]
    effects = np.abs(model.coef_ * X.std(axis=0))
    assert names == [f"x{i}" for i in np.argsort(-effects)[:10]]
    with pytest.raises(ValueError, match="one of the 1 row"):
        model.plot_path(output=1)


def test_a_stored_model_keeps_its_summary_and_its_path_by_level(ax):
    model = test_version_2.estimators("table")["regressor"][1]
    assert list(model.summary()) == RELEASED
    assert model.reference_levels_ == {"city": "Bern", "plan": "basic"}
    assert not hasattr(model, "level_counts_")
    lines = {
        line.get_label(): line.get_ydata() for line in model.plot_path(ax=ax).lines
    }
    lima = model.coef_names_.tolist().index("city=Lima")
    assert_array_equal(lines["city=Lima"], model.path_coefs_[:, lima])


@pytest.mark.parametrize(
    ("model", "plot"),
    [
        (Regressor(), "plot_path"),
        (RegressorCV(cv=2), "plot_path"),
        (StabilitySelector(Regressor(3), n_resamples=4), "plot_frequencies"),
    ],
)
def test_names_are_drawn_as_they_are_spelled(ax, model, plot):
    X, y = regression()
    names = {"area": "_area", "site": "US$ 5% off$", "arm": r"$\arm$"}
    getattr(model.fit(X.rename(columns=names), y), plot)(ax=ax)
    ax.figure.draw_without_rendering()
    texts = ax.get_legend().get_texts() if plot == "plot_path" else ax.get_yticklabels()
    assert {text.get_text() for text in texts} >= set(names.values())
