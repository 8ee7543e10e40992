"""Factors of hundreds of levels stay as their codes, and a forced one is absorbed."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

from jsp._fitting import gathered, moments
from jsp._tables import encoding
from jsp.estimators import SelectionInference, StabilitySelector
from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakCox as Cox
from jsp.estimators import SparsePolyakOrdinal as Ordinal
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import SparsePolyakRegressorCV as RegressorCV


def panel(firms, years, seed=0, noise_columns=4):
    """The firms confound x0, whose effect is 0.5. That of x1 is −0.4."""
    rng = np.random.default_rng(seed)
    firm = rng.permutation(np.arange(firms).repeat(years))
    effect = rng.normal(size=firms)[firm] / 2
    X = pd.DataFrame(rng.normal(size=(firm.size, 2 + noise_columns))).add_prefix("x")
    X["x0"] += 2 * effect
    X["firm"] = pd.Categorical(firm)
    return X, (0.5 * X.x0 - 0.4 * X.x1 + effect).to_numpy(), rng


def response(family, eta, rng):
    if family in ("poisson", "negative_binomial", "tweedie"):
        return rng.poisson(np.exp(1.5 + eta / 2) * rng.gamma(8, 1 / 8, eta.size))
    if family == "gamma":
        return rng.gamma(3, np.exp(eta))
    if family == "cox":
        return np.c_[rng.exponential(np.exp(-eta)), rng.random(eta.size) < 0.8]
    if family in ("logistic", "multinomial", "ordinal"):
        cuts = [0] if family == "logistic" else [-0.7, 0.7]
        return np.digitize(eta + rng.logistic(size=eta.size), cuts)
    return eta + rng.normal(size=eta.size)


def estimator(family, **options):
    kind = {
        "logistic": Classifier,
        "multinomial": Classifier,
        "cox": Cox,
        "ordinal": Ordinal,
    }
    return (
        kind[family](**options)
        if family in kind
        else Regressor(family=family, **options)
    )


def test_a_factor_of_900_levels_is_never_made_dense():
    X, eta, rng = panel(900, 111)
    y, model = response("gaussian", eta, rng), Regressor()
    tracemalloc.start()
    predicted = model.fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # What is left are Hessians of order 900, which do not grow with the rows.
    assert peak < 8 * 900 * len(X) / 3
    assert model.support_.tolist() == [0, 1, 6]
    within = X[["x0", "x1"]].assign(y=y)
    within -= within.groupby(X.firm, observed=True).transform("mean")
    peer = sm.OLS(within.y, within[["x0", "x1"]]).fit()
    assert_allclose(model.coef_[:2], peer.params, rtol=1e-8)
    assert_allclose(y - predicted, peer.resid, atol=1e-8)


@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "logistic", "multinomial", "cox", "ordinal"]
)
def test_codes_give_the_model_that_dummies_give(family, monkeypatch):
    X, eta, rng = panel(12, 80)
    X["shop"] = rng.choice(list("abcde"), len(X), p=[0.05, 0.7, 0.1, 0.1, 0.05])
    y, weights = (
        response(family, eta + 2 * (X.firm.cat.codes % 3) + (X.shop == "b") - 2.5, rng),
        rng.uniform(1, 2, len(X)),
    )
    dense = estimator(family).fit(X, y, weights)
    monkeypatch.setattr(moments, "SMALL", 0)
    monkeypatch.setattr(gathered, "_DENSE_ENTRIES", 0)
    coded = estimator(family).fit(X, y, weights)
    assert 6 in dense.support_
    assert_allclose(coded.coef_, dense.coef_, atol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    "family", ["gaussian", "huber", "poisson", "negative_binomial", "gamma", "logistic"]
)
def test_absorbing_gives_the_model_that_columns_give(family, intercept, monkeypatch):
    X, eta, rng = panel(30, 40)
    y, weights = response(family, eta, rng), rng.integers(1, 4, len(X))
    options = {
        "always_select": ["firm"],
        "fit_intercept": intercept,
        "weighting": "frequency",
    }
    options |= {"n_nonzero_coefs": 3} | (
        {"huber_delta": 1.0} if family == "huber" else {}
    )
    given = {"offset": rng.normal(size=len(X)) / 5}
    plain = estimator(family, **options).fit(X, y, weights, **given)
    monkeypatch.setattr(encoding, "MOST_LEVELS", 10)
    model = estimator(family, **options).fit(X, y, weights, **given)
    assert np.isnan(model.summary().loss_added).sum() == 30 - intercept
    assert_allclose(model.coef_, plain.coef_, atol=1e-6)
    assert_allclose(model.intercept_, plain.intercept_, atol=1e-6)
    assert_allclose(model.log_likelihood_, plain.log_likelihood_)


@pytest.mark.parametrize("firms", [1200, 30_000])
def test_a_forced_factor_of_any_width_gives_the_within_estimate(firms):
    X, eta, rng = panel(firms, 3)
    X["size"] = rng.normal(size=firms)[X.firm.cat.codes]  # The firms determine it.
    y = response("gaussian", eta, rng)
    model = Regressor(always_select=["firm"], prove=True).fit(X, y)
    within = X[["x0", "x1"]].assign(y=y)
    within -= within.groupby(X.firm, observed=True).transform("mean")
    peer = sm.OLS(within.y, within[["x0", "x1"]]).fit()
    assert model.support_.tolist() == [0, 1, 6]
    assert_allclose(model.coef_[:2], peer.params, rtol=1e-8)
    shipped = pickle.loads(pickle.dumps(model.compact()))
    assert_allclose(y - shipped.predict(X), peer.resid, atol=1e-8)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_absorbing_gives_the_intervals_that_columns_give(
    family, clustered, monkeypatch
):
    X, eta, rng = panel(150, 3)
    y = response(family, eta, rng) + 1
    given = {"groups": X.firm} if clustered else {}

    def interval():
        model = SelectionInference(estimator(family, always_select=["x0", "firm"]))
        first = model.fit(X, y, **given).summary().iloc[0]
        assert "firm" in model.adjusted_for_["x0"]
        return first.coefficient, first.upper - first.lower

    with (
        pytest.warns(UserWarning, match="single group") if clustered else np.errstate()
    ):
        plain = interval()
    monkeypatch.setattr(encoding, "MOST_LEVELS", 10)
    value, width = interval()
    assert value == pytest.approx(plain[0], rel=1e-6)
    assert width == pytest.approx(plain[1], rel=0.05)


def test_absorbed_levels_in_folds_halves_and_splits():
    X, eta, rng = panel(1100, 4, noise_columns=8)
    y, forced = response("gaussian", eta, rng), {"always_select": ["firm"]}
    for model in (
        RegressorCV(**forced),
        Regressor(criterion="cv", scoring="r2", **forced),
    ):
        assert_allclose(model.fit(X, y).coef_[:2], [0.5, -0.4], atol=0.08)
    selector = StabilitySelector(Regressor(3, **forced), 4).fit(X, y)
    assert selector.support_.tolist() == [0, 1, 10]


def test_pure_noise_stays_out_beside_many_small_levels():
    chosen = 0
    for seed in range(20):
        X, _, rng = panel(1000 + 1, 2, seed, noise_columns=30)
        y = rng.normal(size=1001)[X.firm.cat.codes] + rng.normal(size=len(X))
        chosen += Regressor(always_select=["firm"]).fit(X, y).support_.size > 1
    assert chosen <= 2


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_absorbed_levels_with_no_event_keep_the_total(unit):
    X, eta, rng = panel(1200, 3)
    y = rng.poisson(np.exp(eta - 0.5))
    with pytest.warns(UserWarning, match="no event in level"):
        model = Regressor(3, family="poisson", always_select=["firm"]).fit(X, unit * y)
    table = pd.DataFrame({"y": y, "mean": model.predict(X) / unit})
    totals = table.groupby(X.firm.cat.codes).sum()
    assert_allclose(totals["mean"], np.maximum(totals.y, 0.5 / sum(totals.y == 0)))
    assert model.separated_.size == (totals.y[1:] == 0).sum()
    assert_allclose(model.coef_[:2], [0.5, -0.4], atol=0.1)


def test_two_periods_leave_room_for_every_true_column():
    X, _, rng = panel(2000, 2)
    y = X.iloc[:, :5].sum(axis=1) + rng.normal(size=len(X))
    model = Regressor(always_select=["firm"]).fit(X, y)
    assert model.support_.tolist() == [0, 1, 2, 3, 4, 6]
    robust = Regressor(family="huber", always_select=["firm"]).fit(X[:3000], y[:3000])
    assert robust.huber_delta_ == pytest.approx(1.345, rel=0.15)


@pytest.mark.parametrize("sentinel", [-999_999_999, -1e15])
def test_a_sentinel_beside_absorbed_levels_changes_no_slope(sentinel):
    X, eta, rng = panel(1100, 6)
    y = rng.poisson(np.exp(2.5 + eta))
    row, model = (
        np.flatnonzero(y == 0)[0],
        Regressor(3, family="poisson", always_select=["firm"]),
    )
    wanted = model.fit(X.drop(row), np.delete(y, row)).coef_[:2]
    X.loc[row, "x0"] = sentinel
    assert_allclose(model.fit(X, y).coef_[:2], wanted, rtol=1e-6)


def test_odds_ratios_beside_too_many_levels_get_no_interval():
    X, eta, rng = panel(1200, 3)
    y = rng.random(len(X)) < special.expit(eta)
    model = SelectionInference(Classifier(always_select=["x0", "firm"]), n_splits=2)
    with pytest.warns(UserWarning, match="too few rows or events"):
        assert np.isnan(model.fit(X, y).summary().lower[0])
    with pytest.warns(UserWarning, match="overstated, by about 50%"):
        assert 0.6 < Classifier(3, always_select=["firm"]).fit(X, y).coef_[0, 0] < 0.9


def test_a_family_that_cannot_absorb_names_its_limit():
    X, eta, rng = panel(5000, 2)
    with pytest.raises(ValueError, match="at most 4096 coefficients"):
        Cox(always_select=["firm"]).fit(X, response("cox", eta, rng))
