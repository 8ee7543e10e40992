"""Entry times, strata, curves and cross-validation in the Cox estimators."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import (
    GroupKFold,
    KFold,
    LeaveOneOut,
    StratifiedKFold,
    cross_val_score,
)
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.util import Surv
from statsmodels.duration.hazard_regression import PHReg

from jsp._tables import outcomes
from jsp.estimators import SparsePolyakCox as Cox
from jsp.estimators import SparsePolyakCoxCV as CoxCV
from jsp.estimators import StabilitySelector, SupportSelector
from jsp.estimators._concordance import concordance

N, TRUE = 240, [1, 4]
CODES = np.arange(N) % 3
SITES = np.array(["Oslo", "Bern", "Lima"])[CODES]


def cohort(seed=0):
    """Rows enter late. Column 0 follows the site, and has no effect of its own."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((N, 8))
    X[:, 0] += 2 * CODES
    start = rng.integers(0, 8, N)
    rates = np.exp(X[:, 1] - X[:, 4] + 1.5 * CODES) / 40
    waits = rng.exponential(1 / rates), rng.exponential(30, N)
    return X, np.c_[start, start + np.ceil(np.minimum(*waits)), waits[0] < waits[1]]


def plain(rows, columns, seed, events=None):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((rows, columns))
    time = rng.exponential(np.exp(-1.5 * X[:, 3]))
    end = np.sort(time)[(events or 3 * rows // 4) - 1]
    return X, np.c_[np.minimum(time, end), time <= end]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_entry_strata_and_offset_match_statsmodels(ties):
    (X, y), offset = cohort(), np.sin(np.arange(N)) / 2
    model = Cox(ties=ties).fit(X, y, strata=SITES, offset=offset)
    assert model.support_.tolist() == TRUE
    # statsmodels has a row at risk at its entry time too.
    options = {"entry": y[:, 0] + 0.5, "strata": CODES, "offset": offset, "ties": ties}
    peer = PHReg(y[:, 1], X[:, TRUE], y[:, 2], **options).fit()
    assert_allclose(model.coef_[TRUE], peer.params, rtol=1e-4)
    assert model.log_likelihood_ == pytest.approx(peer.llf)
    assert model.strata_.tolist() == ["Bern", "Lima", "Oslo"]
    assert model.n_events_ == y[:, 2].sum()


def test_each_stratum_has_breslows_baseline():
    (X, y), offset, weights = cohort(), np.sin(np.arange(N)), np.arange(N) % 4
    y[CODES == 0, 2] = 0  # One stratum has no event.
    model = Cox(2).fit(X, y, weights, strata=SITES, offset=offset)
    (start, stop, event), risk = y.T, np.exp(model.predict(X, offset))
    times, expected = model.unique_times_[:, None], np.zeros((N, 1))
    for code in range(3):
        own = weights * (code == CODES)
        totals = ((start < times) & (times <= stop)) @ (own * risk)
        steps = (times == stop) @ (own * event) / np.maximum(totals, 1e-300)
        expected = expected + np.outer(risk * (code == CODES), steps.cumsum())
    given = {"strata": SITES, "offset": offset}
    for each in model, pickle.loads(pickle.dumps(model.compact())):
        hazards = each.predict_cumulative_hazard_function(X, True, **given)
        assert_allclose(hazards, expected)
        assert_allclose(
            each.predict_survival_function(X, True, **given), np.exp(-hazards)
        )
    curve = model.predict_cumulative_hazard_function(X, strata="Bern", offset=offset)[1]
    assert_allclose(curve([-1, *times[:, 0], 1e9]), [0, *expected[1], expected[1, -1]])


def test_the_cumulative_hazard_matches_scikit_survival():
    X, y = plain(100, 5, 0)
    model = Cox(1).fit(X, y)
    peer = CoxPHSurvivalAnalysis().fit(X[:, [3]], Surv.from_arrays(y[:, 1], y[:, 0]))
    expected = peer.predict_cumulative_hazard_function(X[:, [3]], return_array=True)
    assert_allclose(model.predict_cumulative_hazard_function(X, True), expected, 1e-3)
    assert model.strata_ is None


def test_cutting_a_subjects_time_into_intervals_changes_nothing():
    X, y = plain(120, 8, 1)
    y[:, 0] = np.ceil(20 * y[:, 0]) + 1
    cut = np.ceil(y[:, 0] / 2)  # Many cuts fall on others' events.
    parts = np.r_[np.c_[0 * cut, cut, 0 * cut], np.c_[cut, y]]
    whole, split = Cox().fit(X, y), Cox().fit(np.r_[X, X], parts)
    assert_allclose(split.coef_, whole.coef_, rtol=1e-4)
    assert split.score(np.r_[X, X], parts) == pytest.approx(whole.score(X, y))
    curves = (each.predict_survival_function(X[:1])[0] for each in (split, whole))
    assert_allclose(*(curve(y[:, 0]) for curve in curves), atol=1e-4)


def test_a_table_of_strata_is_matched_by_name():
    (X, y), rows = cohort(), np.arange(N)
    strata = pd.DataFrame({"sex": rows % 2, "smokes": rows // 2 % 2})
    model = Cox(2).fit(X, y, strata=strata)
    expected = model.predict_survival_function(X, True, strata=strata)
    for each in model, model.compact():
        found = each.predict_survival_function(X, True, strata=strata.iloc[:, ::-1])
        assert_allclose(found, expected)
    with pytest.raises(ValueError, match=r"had \['sex', 'smokes'\] in fit"):
        model.predict_survival_function(X, strata=strata.add_prefix("new "))


def test_strata_in_any_form_give_one_model():
    X, y = cohort()
    expected = Cox(2).fit(X, y, strata=CODES)
    curves = expected.predict_survival_function(X, True, strata=np.float32(CODES))
    for strata in (
        SITES.tolist(),
        pd.Series(SITES, dtype="category"),
        pl.Series(SITES),
        CODES[:, None] / 2,
        pd.DataFrame({"north": CODES == 0, "west": np.where(CODES == 2, "y", "n")}),
    ):
        model = Cox(2).fit(X, y, strata=strata)
        assert_allclose(model.predict_survival_function(X, True, strata=strata), curves)
        assert model.score(X, y, strata=strata) == expected.score(X, y, strata=CODES)


def test_strata_that_cannot_be_used_are_refused():
    X, y = cohort()
    for strata, cause in [
        ("site", "each of the 240 rows, got 1"),
        (SITES[1:], "got 239"),
        ([None, *SITES[1:]], "missing value in row 0"),
        (np.where(CODES, CODES, np.nan), "missing"),
    ]:
        with pytest.raises(ValueError, match=cause):
            Cox(1).fit(X, y, strata=strata)
    model = Cox(1).fit(X, y, SITES != "Bern", strata=SITES)
    for strata, cause in [(None, "pass `strata`"), (SITES, r"\['Bern'\].*did not see")]:
        with pytest.raises(ValueError, match=cause):
            model.predict_survival_function(X, strata=strata)
    with pytest.warns(UserWarning, match="scored with none"):
        model.score(X, y)
    with pytest.raises(ValueError, match="fitted with none"):
        model.fit(X, y).predict_survival_function(X, strata=SITES)


@pytest.mark.parametrize("seed", range(3))
def test_the_concordance_counts_the_pairs_at_risk_in_a_stratum(seed):
    rng, y = np.random.default_rng(seed), cohort(seed)[1]
    (start, stop, event), risk = y.T, rng.integers(0, 9, N) / 7
    weights, time = rng.uniform(0, 2, N), stop[:, None]
    outlasts = (stop > time) | ((stop == time) & (event == 0))
    pairs = outlasts * (start < time) * (CODES[:, None] == CODES)
    pairs = pairs * np.outer(weights * event, weights)
    expected = np.average((1 + np.sign(risk[:, None] - risk)) / 2, weights=pairs)
    found = concordance(outcomes.survival(y), risk, weights, CODES)
    assert found == pytest.approx(expected)
    with pytest.raises(ValueError, match="in its stratum"):
        concordance(outcomes.survival(y), risk, weights, np.arange(N))


def test_strata_reach_folds_scorers_and_selectors():
    (X, y), folds = cohort(), KFold(3)
    assert 0 in Cox().fit(X, y).support_
    inner = Cox([2], criterion="cv", cv=folds, scoring=Cox.score)
    inner.fit(X, y, strata=SITES)
    with sklearn.config_context(enable_metadata_routing=True):
        routed = Cox(2).set_fit_request(strata=True).set_score_request(strata=True)
        outer = cross_val_score(routed, X, y, cv=folds, params={"strata": SITES})
        selector = StabilitySelector(routed, 6).fit(X, y, strata=SITES)
        assert selector.support_.tolist() == TRUE
    assert_allclose(inner.path_scores_, outer.mean())
    for selector in SupportSelector(Cox()), StabilitySelector(CoxCV(sizes=2), 6):
        assert selector.fit(X, y, strata=SITES).support_.tolist() == TRUE


def test_a_fold_is_scored_by_what_it_adds_to_the_partial_likelihood():
    (X, y), train, test = cohort(), np.arange(200), np.arange(200, N)

    def peer(rows):
        start, stop, event = y[rows].T
        options = {"entry": start + 0.5, "strata": CODES[rows], "ties": "efron"}
        return PHReg(stop, X[rows][:, TRUE], event, **options)

    model = Cox([2], criterion="cv", cv=[(train, test)]).fit(X, y, strata=SITES)
    fit = peer(train).fit()
    added = peer(slice(None)).loglike(fit.params) - fit.llf
    assert_allclose(model.path_scores_, 2 * added / test.size, rtol=1e-5)


def test_a_scorer_is_not_shown_the_baseline_of_an_earlier_fit():
    def scoring(model, X, y):
        return model.predict_survival_function(X, True).mean()

    model = Cox(1).fit(*cohort()).set_params(criterion="cv", scoring=scoring)
    with pytest.raises(ValueError, match="no baseline"):
        model.fit(*cohort())


@pytest.mark.parametrize("seed", range(2))
def test_leaving_one_out_finds_a_strong_column(seed):
    X, y = plain(40, 5, seed)
    for model in Cox([0, 1], criterion="cv"), CoxCV(sizes=[0, 1], alphas=0.01):
        assert model.set_params(cv=LeaveOneOut()).fit(X, y).support_.tolist() == [3]


@pytest.mark.parametrize("cv", [5, StratifiedKFold(4)])
def test_folds_share_few_events_among_rows_sorted_by_status(cv):
    X, y = plain(200, 10, 0, events=40)
    order = np.argsort(y[:, 1])
    for model in Cox(criterion="cv", cv=cv), CoxCV(cv=cv):
        assert np.abs(model.fit(X[order], y[order]).coef_).argmax() == 3


def test_a_table_of_counts_is_its_repeated_rows():
    x, time = np.tile([0.0, 1.0], 4)[:, None], np.repeat([1, 2, 3, 4], 2)
    y, counts = (
        np.c_[time, time < 4],
        np.array([200, 450, 180, 250, 150, 130, 470, 170]),
    )
    rows = x.repeat(counts, axis=0), y.repeat(counts, axis=0)
    model, peer = (
        Cox(1).fit(x, y, counts),
        PHReg(rows[1][:, 0], rows[0], rows[1][:, 1], ties="efron"),
    )
    assert_allclose(model.coef_, peer.fit().params, rtol=1e-5)
    assert_allclose(model.coef_, Cox(1).fit(*rows).coef_, rtol=1e-8)
    assert_allclose(Cox(1).fit(x, y, 1e9 * counts).coef_, model.coef_, rtol=1e-3)


@pytest.mark.parametrize("level", ["Bern", "Oslo"])  # Bern is the reference.
def test_a_level_with_no_events_is_named(level):
    X, y = cohort()
    y[level == SITES, 2] = 0
    table = pd.DataFrame({"site": SITES, "x": X[:, 1]})
    for model in Cox(), CoxCV():
        with pytest.warns(UserWarning, match=f"no event in level '{level}' of 'site'"):
            model.fit(table, y)
    dummies = sparse.csr_array(np.c_[level == SITES, X[:, 1]])
    with pytest.warns(UserWarning, match="no event in rows where 'x0' is not 0"):
        Cox(2).fit(dummies, y)


def test_curves_take_durations_of_any_library():
    X, y = plain(100, 5, 0)
    y = pd.DataFrame({"time": pd.to_timedelta(y[:, 0], "D"), "event": y[:, 1]})
    model, hours = Cox(1).fit(X, y), datetime.timedelta(hours=12)
    for predict in (
        model.predict_survival_function,
        model.predict_cumulative_hazard_function,
    ):
        curve = predict(X[:1])[0]
        for time in hours, pd.Timedelta(hours), np.timedelta64(12, "h"):
            assert curve(time) == curve(0.5) != curve(0)
        for times in (
            [hours, None],
            pd.Series([hours, pd.NaT]),
            pl.Series([hours, None]),
        ):
            assert_array_equal(curve(times), [curve(0.5), np.nan])
        with pytest.raises(TypeError, match="soon"):
            curve("soon")


def test_the_cross_validated_model_predicts_new_rows_from_many_columns():
    X, y = plain(600, 300, 0)
    model = CoxCV().fit(X[:150], y[:150])
    truth = concordance(outcomes.survival(y[150:]), X[150:, 3], np.ones(450))
    assert model.score(X[150:], y[150:]) > truth - 0.02
    assert model.cv_scores_.shape == (model.sizes_.size, model.alphas_.size)
    assert model.support_.size < 30


def test_the_cross_validated_fit_minimises_its_ridge_loss():
    X, y = cohort()
    model = CoxCV(sizes=2, alphas=0.1, cv=GroupKFold(3))
    model.fit(X, y, strata=SITES, sample_groups=np.arange(N) // 4)
    peer = PHReg(y[:, 1], X[:, TRUE], y[:, 2], y[:, 0] + 0.5, CODES, ties="efron")
    pull = (model.ridges_ * model.coef_ * X.var(axis=0))[TRUE]
    assert_allclose(peer.score(model.coef_[TRUE]) / N, pull, atol=1e-4)


@pytest.mark.parametrize("forced", [None, [8]])
def test_a_column_that_is_constant_in_each_stratum_has_no_effect(forced):
    X, y = cohort()
    model = Cox(4, alpha=0, always_select=forced)
    model.fit(np.c_[X, CODES, CODES == 1], y, strata=SITES)
    assert not model.coef_[8:].any()
    expected = Cox(model.support_.size, alpha=0).fit(X, y, strata=SITES)
    assert_allclose(model.coef_[:8], expected.coef_, rtol=1e-6)
