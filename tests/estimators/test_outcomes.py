"""Survival, ordinal and quantile models and bounds, against independent fits."""

import itertools
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from sklearn.linear_model import LogisticRegression, QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_score
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from sksurv.util import Surv
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.miscmodels.ordinal_model import OrderedModel

from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakCox as Cox
from jsp.estimators import SparsePolyakOrdinal as Ordinal
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import StabilitySelector
from jsp.estimators._concordance import concordance

TRUE = [1, 4, 7]
WEIGHTS = np.arange(200) % 3
RANKS = ["low", "mid", "high", "top"]


def table():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 10))
    return X * np.arange(1, 11) + 5, X[:, TRUE] @ [1, -1, 0.8], rng


def survival():
    """Most times are tied, and one is 0."""
    X, risk, rng = table()
    time, end = rng.exponential(np.exp(-risk)), rng.exponential(2, 200)
    return X, np.minimum(time, end).round(1), time < end


def ratings():
    X, signal, rng = table()
    return X, np.digitize(1.5 * signal + rng.logistic(size=200), [-2, 0, 1.5])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_matches_statsmodels_and_scikit_survival(ties):
    X, time, event = survival()
    y = Surv.from_arrays(event, time)
    model = Cox(ties=ties).fit(X, y)
    assert model.support_.tolist() == TRUE
    expected = PHReg(time, X[:, TRUE], event, ties=ties).fit().params
    assert_allclose(model.coef_[TRUE], expected, rtol=1e-4)
    peer = CoxPHSurvivalAnalysis(ties=ties).fit(X[:, TRUE], y)
    assert_allclose(model.predict(X), peer.predict(X[:, TRUE]), atol=1e-3)
    assert model.score(X, y) == pytest.approx(peer.score(X[:, TRUE], y), abs=1e-3)
    assert_array_equal(model.unique_times_, peer.unique_times_)
    curves = peer.predict_survival_function(X[:, TRUE], return_array=True)
    assert_allclose(model.predict_survival_function(X, True), curves, atol=1e-4)
    ours = pickle.loads(pickle.dumps(model.predict_survival_function(X[:2])))[1]
    theirs = peer.predict_survival_function(X[:2, TRUE])[1]
    assert_allclose(ours([0, 0.25, 1]), theirs([0, 0.25, 1]), atol=1e-4)


def test_cox_finds_the_subset_of_exhaustive_search():
    X, time, event = survival()
    X = X[:, :7].cumsum(axis=1)

    def likelihood(subset):
        return PHReg(time, X[:, subset], event, ties="efron").fit().llf

    best = max(itertools.combinations(range(7), 2), key=likelihood)
    assert tuple(Cox(2).fit(X, np.c_[time, event]).support_) == best
    proven = Cox(2, prove=True).fit(X, np.c_[time, event])
    assert tuple(proven.support_) == best
    assert proven.optimality_gap_ <= 1e-4


def test_cox_reads_y_in_any_form_and_order():
    X, time, event = survival()
    expected = Cox(3).fit(X, np.c_[time, event]).coef_
    tenths = (10 * time).round().astype(int)
    for y in (
        np.rec.fromarrays([time, event]),
        pd.DataFrame({"days": pd.to_timedelta(tenths, "h"), "died": event * 1}),
        pl.DataFrame({"died": event, "days": time}),
        pa.table({"days": time, "died": event}),
        list(zip(time, event, strict=True)),
        np.c_[1.7e9 + tenths, event],
        np.c_[1 + 1e-9 * tenths, event],
    ):
        assert_allclose(Cox(3).fit(X, y).coef_, expected, rtol=1e-6)
    assert_allclose(Cox(3).fit(X[::-1], np.c_[time, event][::-1]).coef_, expected, 1e-6)


def test_cox_refuses_a_bad_y_with_its_cause():
    X, time, event = survival()
    for y, cause in [
        (np.c_[time, event + 1], r"events hold \[1. 2.\]"),
        (np.c_[event, time], r"\(time, event\)"),
        (np.c_[time - 1, event], "negative"),
        (np.c_[time, 0 * event], "no events"),
        (np.c_[np.where(event, time, np.nan), event], "NaN"),
        (np.ma.masked_equal(np.c_[time, event], 0), "masked"),
        (pd.DataFrame({"t": time, "e": np.where(event, "dead", "alive")}), "text"),
        (time, "two columns"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Cox().fit(X, y)


def test_cox_counts_events_in_its_criteria():
    X, time, event = survival()
    model = Cox([0, 3], criterion="bic").fit(X, np.c_[time, event])
    peer = PHReg(time, X[:, TRUE], event, ties="efron")
    gain = 2 * (peer.fit().llf - peer.loglike(np.zeros(3)))
    assert_allclose(np.diff(model.path_scores_), 3 * np.log(event.sum()) - gain, 1e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_weights_drop_and_repeat_rows(ties):
    X, time, event = survival()
    y = np.c_[time, event]
    model = Cox(3, ties=ties).fit(X, y, WEIGHTS)
    repeated = X.repeat(WEIGHTS, axis=0), y.repeat(WEIGHTS, axis=0)
    expected = Cox(3, ties=ties).fit(*repeated)
    curves = (each.predict_survival_function(X, True) for each in (model, expected))
    assert_allclose(*curves, atol=1e-7)
    assert model.score(X, y, WEIGHTS) == pytest.approx(model.score(*repeated))


def test_cox_stays_finite_for_a_perfect_order_and_a_far_origin():
    X, time, event = survival()
    y = np.c_[time, event]
    far, near = Cox(3).fit(X + 1e6, y), Cox(3).fit(X, y)
    curves = far.predict_survival_function(X + 1e6, True)
    assert_allclose(curves, near.predict_survival_function(X, True), atol=1e-6)
    y = np.c_[np.argsort(np.argsort(X[:, 0])), event]
    model = Cox().fit(X, y)
    assert np.isfinite(model.path_coefs_).all()
    assert np.isfinite(model.predict_survival_function(X, True)).all()
    assert model.score(X, y) == pytest.approx(1, abs=1e-3)


def test_cox_cross_validates_and_resamples():
    X, time, event = survival()
    y = np.c_[time, event]
    assert set(TRUE) <= set(Cox(range(5), criterion="cv", cv=3).fit(X, y).support_)
    model = Cox([3], criterion="cv", cv=KFold(3), scoring=Cox.score).fit(X, y)
    assert_allclose(model.path_scores_, cross_val_score(Cox(3), X, y, cv=3).mean())
    assert StabilitySelector(Cox(3), 6).fit(X, y).support_.tolist() == TRUE


@pytest.mark.parametrize("distinct", [1, 2, 7, 1000])
def test_the_concordance_matches_scikit_survival_under_ties(distinct):
    rng = np.random.default_rng(distinct)
    time, event = rng.integers(0, 20, 300), rng.random(300) < 0.6
    y, risk = Surv.from_arrays(event, time), rng.integers(0, distinct, 300) / 7
    expected = concordance_index_censored(event, time, risk)[0]
    assert concordance(y, risk, np.ones(300)) == pytest.approx(expected)


def test_the_concordance_of_many_rows_needs_no_table_of_pairs():
    n = 200_000
    y = Surv.from_arrays(np.ones(n, bool), np.arange(n))
    risk = -np.roll(np.arange(n), n // 2).astype(float)  # The halves are swapped.
    expected = 1 - (n / 2) ** 2 / (n * (n - 1) / 2)
    assert concordance(y, risk, np.ones(n)) == pytest.approx(expected)
    y["event"] = False
    with pytest.raises(ValueError, match="undefined"):
        concordance(y, risk, np.ones(n))


def test_ordinal_matches_statsmodels():
    X, y = ratings()
    model = Ordinal().fit(X, 10 * y - 5)
    assert model.support_.tolist() == TRUE
    peer = OrderedModel(y, X[:, TRUE], distr="logit")
    params = peer.fit(method="newton", disp=False).params
    assert_allclose(model.coef_[TRUE], params[:3], rtol=1e-4)
    cuts = peer.transform_threshold_params(params)[1:-1]
    assert_allclose(model.cut_points_, cuts, atol=1e-3)
    expected = peer.predict(params)
    assert_allclose(model.predict_proba(X), expected, atol=1e-4)
    assert_array_equal(model.predict(X), 10 * expected.argmax(axis=1) - 5)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: pd.Categorical(y, RANKS, ordered=True),
        lambda y: pd.Series(pd.Categorical(y, RANKS, ordered=True)),
        lambda y: pl.Series(y, dtype=pl.Enum(RANKS)),
        lambda y: pa.array(pd.Categorical(y, RANKS, ordered=True)),
        lambda y: pa.chunked_array([pd.Categorical(y, RANKS, ordered=True)]),
    ],
)
def test_ordinal_keeps_a_categorys_order(wrap):
    X, codes = ratings()
    y, settings = wrap(np.take(RANKS, codes)), {"cv": 2, "scoring": "neg_log_loss"}
    model = Ordinal([3], criterion="cv", **settings).fit(X, y)
    expected = Ordinal([3], criterion="cv", **settings).fit(X, codes)
    assert model.classes_.tolist() == RANKS
    assert_array_equal(model.predict(X), np.take(RANKS, expected.predict(X)))
    assert_array_equal(model.path_scores_, expected.path_scores_)
    assert model.score(X, y) == expected.score(X, codes)


def test_ordinal_proves_its_subset_beside_empty_levels():
    X, y = ratings()
    y = pd.Categorical(2 * y, range(8), ordered=True)
    model = Ordinal(3, prove=True).fit(X, y)
    assert model.support_.tolist() == TRUE
    assert model.optimality_gap_ <= 1e-4


def test_ordinal_with_two_levels_is_logistic_regression():
    X, y = ratings()
    expected = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-10)
    expected = expected.fit(X[:, TRUE], y > 1).predict_proba(X[:, TRUE])
    assert_allclose(Ordinal(3).fit(X, y > 1).predict_proba(X), expected, atol=1e-4)


@pytest.mark.parametrize("empty", [0, 1, 3])
def test_a_level_with_no_rows_gets_no_probability(empty):
    X, y = ratings()
    X, y = X[y != empty], y[y != empty]
    model = Ordinal(3).fit(X, pd.Categorical.from_codes(y, RANKS, ordered=True))
    assert np.isfinite(model.cut_points_).all()
    others = np.delete(model.predict_proba(X), empty, axis=1)
    assert_allclose(others, Ordinal(3).fit(X, y).predict_proba(X), atol=1e-7)
    assert not model.predict_proba(np.r_[X, 1e6 * X, -1e6 * X])[:, empty].any()


@pytest.mark.parametrize("sign", [1, -1])
def test_an_empty_end_level_is_not_predicted_for_a_skewed_column(sign):
    X, _, rng = table()
    X[:, 0] = sign * rng.lognormal(size=200)
    codes = np.digitize(
        3 * X[:, 0] + rng.logistic(size=200), np.sort([2 * sign, 5 * sign])
    )
    y = pd.Categorical.from_codes(codes + (sign < 0), RANKS, ordered=True)
    model = Ordinal().fit(X, y)
    assert set(model.predict(X)) <= set(y)
    assert_allclose(model.coef_, Ordinal().fit(X, codes).coef_, rtol=1e-6)
    chances = model.predict_proba(X)[np.arange(200), y.codes]
    assert model.log_likelihood_ == pytest.approx(np.log(chances).sum())


@pytest.mark.parametrize("scoring", [None, "accuracy", "neg_log_loss"])
def test_half_stars_are_levels_in_folds_and_scores(scoring):
    X, codes = ratings()
    settings = {"criterion": "cv", "cv": StratifiedKFold(2), "scoring": scoring}
    model, expected = (
        Ordinal([1, 3], **settings).fit(X, y) for y in (codes / 2, codes)
    )
    assert_array_equal(model.path_scores_, expected.path_scores_)
    assert_array_equal(model.predict(X), expected.predict(X) / 2)
    right = np.average(expected.predict(X) == codes, weights=WEIGHTS)
    assert model.score(X, codes / 2, WEIGHTS) == pytest.approx(right)


def test_ordinal_refuses_a_y_without_order():
    X, y = ratings()
    text = np.take(RANKS, y)
    for unordered in text, pd.Series(text, dtype="category"), pl.Series(text):
        with pytest.raises(ValueError, match="Give the order"):
            Ordinal().fit(X, unordered)
    with pytest.raises(ValueError, match="continuous"):
        Ordinal().fit(X, X[:, 0])
    with pytest.raises(ValueError, match="missing"):
        Ordinal().fit(X, pd.Categorical.from_codes(y - 1, RANKS, ordered=True))


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
def test_the_quantile_loss_is_that_of_the_linear_program(q):
    X, signal, rng = table()
    y = 3 * signal + rng.standard_t(3, 200)
    model = Regressor(family="quantile", quantile=q).fit(X, y)
    assert set(TRUE) <= set(model.support_)
    chosen = X[:, model.support_]
    peer = QuantileRegressor(quantile=q, alpha=0).fit(chosen, y)
    ours, best = (
        mean_pinball_loss(y, each, alpha=q)
        for each in (model.predict(X), peer.predict(chosen))
    )
    assert ours <= 1.001 * best


def test_a_quantile_of_many_equal_values_is_finite():
    X, signal, _ = table()
    y = np.maximum(signal - 1, 0)
    model = Regressor(family="quantile").fit(X, y)
    assert np.isfinite(model.path_coefs_).all()
    assert np.abs(y - model.predict(X)).mean() <= y.mean() + 1e-9


@pytest.mark.parametrize("q", [0, 1, 50, "median"])
def test_a_quantile_lies_strictly_between_0_and_1(q):
    with pytest.raises(ValueError, match="quantile must"):
        Regressor(family="quantile", quantile=q).fit(*table()[:2])


@pytest.mark.parametrize(
    "upper",
    [{"x1": 0.3}, {1: 0.3}, [None, 0.3] + [np.inf] * 8, pd.Series({"x1": 0.3}), 0.3],
)
def test_bounds_are_in_the_users_units_and_bind_exactly(upper):
    X, signal, rng = table()
    y = signal + 0.1 * rng.standard_normal(200)
    frame = pd.DataFrame(X).add_prefix("x")
    model = Regressor(3, lower=-0.15, upper=upper).fit(frame, y)
    assert model.support_.tolist() == TRUE
    assert (model.coef_[1], model.coef_[4]) == (0.3, -0.15)
    centred = (X - X.mean(axis=0))[:, TRUE], y - y.mean()
    expected = optimize.lsq_linear(*centred, (-0.15, 0.3), "bvls").x
    assert_allclose(model.coef_[TRUE], expected)


def test_bounds_on_a_factor_hold_for_each_level():
    X = pd.DataFrame({"city": list("abcd") * 50})
    model = Regressor(1, lower=-1, upper={"city": 2}).fit(X, [0, 9, -9, 0] * 50)
    assert_allclose(model.coef_, [2, -1, 0], atol=0.5)
    assert model.coef_[:2].tolist() == [2, -1]


def test_only_a_column_that_is_always_selected_may_exclude_zero():
    X, y, _ = table()
    assert Regressor(4, lower={0: 1}, always_select=[0]).fit(X, y).coef_[0] == 1
    for settings, cause in [
        ({"lower": {0: 1}}, "must include zero.*column 0"),
        ({"lower": 0, "upper": {3: -1}}, "above upper.*column 3"),
        ({"lower": [0, 0]}, "each of the 10 columns"),
        ({"upper": {"age": 1}}, "no column names"),
        ({"upper": np.nan}, "numbers or None"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Regressor(**settings).fit(X, y)
    with pytest.raises(ValueError, match="bound needs two classes"):
        Classifier(upper=1).fit(X, np.arange(200) % 3)
