"""Whole weights are repeats, and the scale of any others means nothing."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.model_selection import cross_val_score

from jsp import estimators
from jsp.estimators import SelectionInference, SparsePolyakClassifier, SparsePolyakCox
from jsp.estimators import SparsePolyakRegressor as Regressor

NUMBERS = ["coefficient", "lower", "upper", "p_value"]


def table(seed=0, rows=400, columns=30):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(rows, columns))


@pytest.mark.parametrize(
    "name",
    [
        "Regressor",
        "RegressorCV",
        "Classifier",
        "ClassifierCV",
        "Ordinal",
        "Cox",
        "CoxCV",
    ],
)
def test_the_scale_of_sampling_weights_changes_nothing(name):
    rng, X = table()
    z, weights = X[:, 0] + rng.normal(size=400), rng.integers(500, 3000, 400)
    y = {"R": z, "O": np.digitize(z, [-1, 1])}.get(name[0], z > 0)
    if "Cox" in name:
        y = np.c_[np.ceil(5 * np.exp(-z)), rng.random(400) < 0.8]
    kind = getattr(estimators, f"SparsePolyak{name}")
    model = kind(weighting="sampling").fit(X, y, weights)
    assert model.n_samples_ == 400
    assert model.support_.tolist() == [0] or "CV" in name
    for scale in 1e-9, np.pi, 1e20:
        assert_allclose(kind().fit(X, y, scale * weights).coef_, model.coef_, 1e-6)


def test_very_unequal_weights_find_nothing_in_noise():
    found = []
    for seed in range(30):
        rng, X = table(seed)
        weights = rng.lognormal(0, 1.5, 400)
        found.append(
            Regressor().fit(X, rng.normal(size=400), weights).support_.size > 0
        )
    assert sum(found) <= stats.binom.ppf(0.99, 30, 0.1)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_precision_weights_find_the_true_columns_in_any_unit(unit):
    sizes = []
    for seed in range(10):
        rng, X = table(seed, 150)
        sigma = unit * rng.uniform(0.05, 0.2, 150)
        y = unit * 0.1 * (X[:, 3] - X[:, 9]) + sigma * rng.normal(size=150)
        support = Regressor().fit(X, y, sigma**-2).support_
        assert {3, 9} <= set(support)
        sizes.append(support.size)
    assert np.mean(sizes) <= 2.3


def test_whole_weights_are_questioned_only_where_the_reading_matters():
    rng, X = table()
    y, weights = X[:, 0] + rng.normal(size=400), rng.integers(1, 15, 400)
    with pytest.warns(UserWarning, match="would not be chosen.*weighting="):
        assumed = Regressor().fit(X, y, weights)
    told = Regressor(weighting="frequency").fit(X, y, weights)
    rows = np.arange(400).repeat(weights)
    assert_allclose(assumed.coef_, told.coef_)
    assert_allclose(told.coef_, Regressor().fit(X[rows], y[rows]).coef_, 1e-8)
    assert Regressor().fit(X[:, :1], y, weights).support_.tolist() == [0]
    with pytest.warns(UserWarning, match="too narrow.*weighting="):
        SelectionInference(Regressor()).fit(X, y, sample_weight=weights)
    with pytest.raises(ValueError, match="weighting must be one of"):
        Regressor(weighting="survey").fit(X, y)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("name", ["Regressor", "Classifier", "Cox"])
def test_frequencies_give_the_intervals_of_the_repeated_rows(name, grouped):
    rng, X = table(0, 120, 4)
    z, weights = X[:, 0] + rng.exponential(size=120), rng.integers(4, size=120)
    y = {"Regressor": z, "Classifier": z > 1, "Cox": np.c_[np.exp(z), X[:, 3] < 9]}[
        name
    ]
    kind, rows = (
        getattr(estimators, f"SparsePolyak{name}"),
        np.arange(120).repeat(weights),
    )
    inference = SelectionInference(kind(always_select=[1], weighting="frequency"))
    groups = np.arange(120) // 3
    weighted = inference.fit(
        X, y, sample_weight=weights, groups=groups if grouped else None
    ).summary()
    repeated = inference.fit(
        X[rows], y[rows], groups=groups[rows] if grouped else None
    ).summary()
    assert_allclose(weighted[NUMBERS], repeated[NUMBERS], 1e-5)


@pytest.mark.parametrize("unit", [1, 1000.1])
@pytest.mark.parametrize("family", ["tweedie", "poisson"])
def test_rates_weighted_by_their_exposure_are_the_fit_of_statsmodels(family, unit):
    rng, X = table(0, 3000, 10)
    exposure = rng.uniform(0.05, 1, 3000)
    counts = rng.poisson(exposure * np.exp(X[:, 3] / 2))
    y = (counts if family == "poisson" else rng.gamma(2 * counts, 50)) / exposure / unit
    model = Regressor(family=family).fit(X, y, exposure * unit)
    assert 3 in model.support_
    assert model.support_.size <= 2
    law = (
        sm.families.Poisson()
        if family == "poisson"
        else sm.families.Tweedie(var_power=1.5)
    )
    theirs = sm.GLM(y, sm.add_constant(X[:, model.support_]), law, var_weights=exposure)
    assert_allclose(model.coef_[model.support_], theirs.fit(tol=1e-12).params[1:], 1e-5)


def test_a_sampled_event_is_not_tied_with_itself():
    rng, X = table(0, 200, 2)
    y, weights = (
        np.c_[rng.exponential(np.exp(-X[:, 0])), np.ones(200)],
        rng.lognormal(size=200),
    )
    found = [
        SelectionInference(SparsePolyakCox(ties=ties, always_select=[0]))
        .fit(X, y, sample_weight=weights)
        .summary()[NUMBERS]
        for ties in ("efron", "breslow")
    ]
    assert_allclose(*found, 1e-9)


def test_sampled_ties_minimise_the_weighted_loss_of_r():
    rng, X = table(0, 200, 2)
    time, weights = (
        np.ceil(3 * rng.exponential(np.exp(-X[:, 0]))),
        rng.lognormal(size=200),
    )
    coef = SparsePolyakCox(2).fit(X, np.c_[time, np.ones(200)], weights).coef_
    risk, score = weights * np.exp(X @ coef), np.zeros(2)
    for tied in time == np.unique(time)[:, None]:
        for gone in np.arange(tied.sum()) / tied.sum():
            at_risk = risk * ((time >= time[tied][0]) - gone * tied)
            score -= weights[tied].mean() * at_risk @ X / at_risk.sum()
    assert_allclose(score + weights @ X, 0, atol=1e-6)


def test_successes_out_of_trials_are_the_binomial_fit():
    rng, X = table(0, 60, 6)
    trials = rng.integers(1, 40, 60)
    wins = rng.binomial(trials, special.expit(X[:, 2]))
    counts, shares = np.c_[wins, trials - wins], wins / trials
    model = SparsePolyakClassifier().fit(X, counts)
    theirs = sm.GLM(
        counts, sm.add_constant(X[:, model.support_]), sm.families.Binomial()
    )
    assert 2 in model.support_
    assert_allclose(model.coef_[0, model.support_], theirs.fit().params[1:], 1e-6)
    assert_allclose(SparsePolyakClassifier().fit(X, shares, trials).coef_, model.coef_)
    assert_allclose(
        SparsePolyakClassifier().fit(X, shares, trials / 977).coef_, model.coef_
    )
    assert 2 in estimators.SparsePolyakClassifierCV().fit(X, counts).support_

    rows = np.arange(60).repeat(trials)
    labels = np.concatenate(
        [np.arange(n) < k for k, n in zip(wins, trials, strict=True)]
    )
    assert model.score(X, counts) == pytest.approx(model.score(X[rows], 1 * labels))
    inference = SelectionInference(SparsePolyakClassifier(always_select=[0]))
    grouped = inference.fit(X, counts).summary()[NUMBERS]
    repeated = inference.fit(X[rows], labels, groups=rows).summary()[NUMBERS]
    assert_allclose(grouped, repeated, 1e-5)
    with pytest.warns(UserWarning, match="the second could be the trials"):
        model.fit(X, np.c_[wins, trials])
    with pytest.raises(ValueError, match="give the trials as sample_weight"):
        model.fit(X, shares)


def test_overdispersed_trials_are_not_taken_for_signal():
    chosen, missed = [], []
    for seed in range(20):
        rng, X = table(seed, 200, 10)
        shares = rng.binomial(100, special.expit(rng.normal(size=200) / 2)) / 100
        trials, forced = np.full(200, 100), SparsePolyakClassifier(always_select=[0])
        chosen.append(SparsePolyakClassifier().fit(X, shares, trials).support_.size > 0)
        inference = SelectionInference(forced).fit(X, shares, sample_weight=trials)
        missed.append(inference.p_values_[0] < 0.05)
    assert max(sum(chosen), sum(missed)) <= stats.binom.ppf(0.999, 20, 0.05)


def test_a_scorer_that_drops_the_offset_is_pointed_out():
    rng, X = table(0, 200, 3)
    offset = np.log(rng.uniform(10, 100, 200))
    y, model = rng.poisson(np.exp(offset + X[:, 0] - 3)), Regressor(family="poisson")
    scoring = "neg_mean_poisson_deviance"
    with pytest.warns(UserWarning, match="fitted with an offset, but"):
        cross_val_score(model, X, y, scoring=scoring, params={"offset": offset})
    model.set_params(criterion="cv", scoring=scoring).fit(X, y, offset=offset)
    assert -1.5 < model.path_scores_.max() < -0.5
    assert model.predict(X).shape == (200,)
