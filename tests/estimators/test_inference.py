"""`SelectionInference` against statsmodels, the textbook formulas and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats
from sklearn.exceptions import NotFittedError

from jsp.estimators import (
    SelectionInference,
    SparsePolyakClassifier,
    SparsePolyakCox,
    SparsePolyakOrdinal,
    SparsePolyakRegressor,
    SparsePolyakRegressorCV,
)

sm = pytest.importorskip("statsmodels.api")

ALL = [0, 1, 2]
NUMBERS = ["coefficient", "lower", "upper", "p_value"]


def table(rows=240, columns=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, columns))
    X[:, 1] += X[:, 0]
    return rng, X, 0.6 * X[:, 0] - 0.8 * X[:, 2]


def infer(model, X, y, n_splits=6, **params):
    return SelectionInference(model, n_splits=n_splits).fit(X, y, **params)


def assert_same(inference, coefficients, errors):
    np.testing.assert_allclose(inference.summary().coefficient, coefficients, 1e-5)
    np.testing.assert_allclose(list(inference.standard_errors_.values()), errors, 1e-5)


def clustered(groups):
    if groups is None:
        return {"cov_type": "HC0"}
    options = {"groups": groups, "use_correction": False}
    return {"cov_type": "cluster", "cov_kwds": options}


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize(
    "name", ["gaussian", "logistic", "poisson", "negative_binomial", "gamma", "tweedie"]
)
def test_with_nothing_to_select_the_errors_are_statsmodels(name, grouped):
    rng, X, eta = table()
    X, offset = X * [1e3, 1, 1e-2] + [0, 50, 0], rng.normal(size=len(X)) / 3
    groups = rng.integers(30, size=len(X)) if grouped else None
    amounts = rng.gamma(2, np.exp(eta + offset))
    y = {"gaussian": amounts, "gamma": amounts, "logistic": 1 * (amounts > 2)}.get(
        name, rng.poisson(amounts)
    )
    model = SparsePolyakClassifier(always_select=ALL)
    if name != "logistic":
        model = SparsePolyakRegressor(family=name, always_select=ALL)
    ours = infer(model, X, y, offset=offset, groups=groups)
    kinds, log = sm.families, sm.families.links.Log()
    family = {
        "gaussian": kinds.Gaussian(),
        "logistic": kinds.Binomial(),
        "poisson": kinds.Poisson(),
        "gamma": kinds.Gamma(log),
        "tweedie": kinds.Tweedie(log, 1.5),
    }.get(name) or kinds.NegativeBinomial(alpha=ours.estimator_.dispersion_)
    theirs = sm.GLM(y, sm.add_constant(X), family, offset)
    theirs = theirs.fit(tol=1e-12, **clustered(groups))
    assert_same(ours, theirs.params[1:], theirs.bse[1:])
    assert ("ratio_lower" in ours.summary()) == (name != "gaussian")


def test_cox_errors_with_strata_and_groups_are_statsmodels():
    rng, X, eta = table()
    time, event = rng.exponential(np.exp(-eta)), rng.random(len(X)) < 0.7
    strata, groups = rng.integers(3, size=len(X)), rng.integers(40, size=len(X))
    # statsmodels gives NaN if a row is censored before its stratum's first event.
    event |= time == [time[strata == own].min() for own in strata]
    y, model = np.column_stack([time, event]), SparsePolyakCox(always_select=ALL)
    ours = infer(model, X, y, strata=strata, groups=groups)
    theirs = sm.PHReg(time, X, event, strata=strata).fit(groups=groups)
    assert_same(ours, theirs.params, theirs.bse)
    np.testing.assert_allclose(ours.summary().ratio, np.exp(theirs.params), 1e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_errors_with_ties_and_entry_times_are_those_of_the_score_residuals(ties):
    rng, X, eta = table(80)
    stop, event = np.ceil(4 * rng.exponential(np.exp(-eta))), rng.random(80) < 0.8
    start = np.floor(stop * rng.random(80) * 0.6)
    model = SparsePolyakCox(ties=ties, always_select=ALL)
    ours = infer(model, X, np.column_stack([start, stop, event]))
    beta = ours.summary().coefficient.to_numpy()
    scores, information = np.zeros_like(X), np.zeros((3, 3))
    for time in np.unique(stop[event]):
        died, at_risk = event & (stop == time), (start < time) & (time <= stop)
        for gone in np.arange(died.sum()) / died.sum() * (ties == "efron"):
            risk = np.exp(X @ beta) * (at_risk - gone * died)
            risk /= risk.sum()
            centred = X - risk @ X
            scores += (died / died.sum() - risk)[:, None] * centred
            information += centred.T * risk @ centred
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-5)
    assert_same(ours, beta, np.linalg.norm(scores @ np.linalg.inv(information), axis=0))


def test_few_groups_get_bell_and_mccaffreys_interval():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(8), [3, 4, 5, 6, 8, 10, 14, 20])
    X = np.column_stack([groups % 3 == 0, rng.normal(size=70)])
    y = 3 * rng.normal(size=8)[groups] + rng.normal(size=70)
    ours = infer(SparsePolyakRegressor(always_select=[0, 1]), X, y, groups=groups)
    design = sm.add_constant(X)
    weights = np.linalg.pinv(design)
    residual_maker, terms = np.eye(70) - design @ weights, []
    for own in groups == np.arange(8)[:, None]:
        values, vectors = np.linalg.eigh(residual_maker[np.ix_(own, own)])
        inflated = vectors / np.sqrt(values) @ vectors.T @ weights[1, own]
        terms.append(inflated @ residual_maker[own])
    spectrum = np.linalg.eigvalsh(np.inner(terms, terms))
    freedom = spectrum.sum() ** 2 / (spectrum @ spectrum)
    reach = stats.t.ppf(0.975, freedom) * np.linalg.norm(terms @ y)
    np.testing.assert_allclose(ours.summary().upper[0], weights[1] @ y + reach, 1e-6)


def test_sampling_weights_give_statsmodels_errors_at_any_scale():
    rng, X, eta = table()
    y, weights = eta + rng.normal(size=len(X)), rng.lognormal(size=len(X))
    theirs = sm.WLS(y, sm.add_constant(X), weights).fit(cov_type="HC0")
    for scale in 1e-3, 1e3:
        model = SparsePolyakRegressor(always_select=ALL)
        ours = infer(model, X, y, sample_weight=scale * weights)
        assert_same(ours, theirs.params[1:], theirs.bse[1:])


def test_frequencies_are_repeated_rows_in_the_splits_too():
    rng, X, eta = table(120, 150)
    y, weights = eta + rng.normal(size=120), 1 + (np.arange(120) < 10)
    model = SparsePolyakRegressor(always_select=[1], weighting="frequency")
    rows = np.arange(120).repeat(weights)
    pd.testing.assert_frame_equal(
        infer(model, X, y, sample_weight=weights).summary(),
        infer(model, X[rows], y[rows]).summary(),
    )
    with pytest.raises(ValueError, match="exceed the limit"):
        infer(model.set_params(n_nonzero_coefs=2), X, y, sample_weight=10**9 * weights)


def trial(rows=400, columns=8):
    rng, X, eta = table(rows, columns)
    frame = pd.DataFrame(X).add_prefix("x")
    frame["arm"] = rng.choice(["control", "high", "low"], rows)
    frame["site"] = rng.choice(list("abcd"), rows)
    frame["colour"] = rng.choice(list("rgb"), rows)
    eta = eta + (frame.arm == "high") + 1.5 * (frame.site == "c")
    return rng, frame, eta.to_numpy()


@pytest.mark.parametrize("columns", [8, 300])
def test_the_summary_of_a_raw_table(columns):
    rng, X, eta = trial(400, columns)
    y, model = (
        eta + rng.normal(size=len(X)),
        SparsePolyakRegressor(always_select=["arm"]),
    )
    inference = infer(model, X, y)
    summary = inference.summary().set_index("term")
    assert list(summary.index[:2]) == ["arm=high", "arm=low"]
    chosen = set(X.columns[inference.estimator_.support_])
    assert set(summary.column) == (set(X) if columns == 8 else chosen)
    assert summary.p_value[summary.column == "site"].nunique() == 1
    assert summary.p_value["arm=high"] < 0.01 < summary.p_value["arm=low"]
    assert (summary.lower < summary.coefficient).all()
    assert (summary.coefficient < summary.upper).all()
    assert summary.lower["site=c"] < 1.5 < summary.upper["site=c"]
    assert list(X.columns[inference.p_values_ < 0.05]) == ["x0", "x2", "arm", "site"]
    copy = pickle.loads(pickle.dumps(inference))
    pd.testing.assert_frame_equal(copy.summary(), infer(model, X, y).summary())
    assert not hasattr(model, "coef_")


@pytest.mark.parametrize("columns", [8, 300])
def test_a_factors_p_value_does_not_depend_on_its_reference(columns):
    rng, X, eta = trial(400, columns)
    X.loc[:0, "site"], y = "rare", eta + rng.normal(size=len(X))
    found = []
    for first in "rare", "a":
        levels = [first, *sorted(set(X.site) - {first})]
        coded = X.assign(site=pd.Categorical(X.site, levels))
        with pytest.warns(UserWarning, match="No valid interval for 'site="):
            found.append(infer(SparsePolyakRegressor(), coded, y).p_values_[-2])
    assert found[0] < 1e-6
    assert found[0] == pytest.approx(found[1], rel=1e-4, abs=0)


@pytest.mark.parametrize("columns", [20, 200])
def test_an_interval_ends_at_zero_where_the_level_meets_the_p_value(columns):
    rng, X, eta = table(columns=columns)
    y, model = eta + 2 * rng.normal(size=len(X)), SparsePolyakRegressor(2)
    first = infer(model, X, y).summary().iloc[0]
    inference = SelectionInference(model, level=1 - first.p_value, n_splits=6)
    ends = inference.fit(X, y).summary().iloc[0][["lower", "upper"]]
    assert abs(ends).min() < 1e-6 < first.p_value + 1e-6 < 1


def test_a_column_that_few_splits_choose_is_unbounded():
    rng, X, _ = table(100, 200)
    summary = infer(SparsePolyakRegressor(8), X, rng.normal(size=100)).summary()
    seldom = summary[summary.frequency <= 0.5]
    assert len(seldom)
    assert (seldom.p_value == 1).all()
    assert np.isinf(seldom[["lower", "upper"]]).all(axis=None)
    assert seldom.note.str.contains("majority").all()


@pytest.mark.parametrize("columns", [12, 200])
def test_sparse_input_polars_and_cross_validated_models(columns):
    pl = pytest.importorskip("polars")
    rng, X, eta = table(columns=columns)
    X[:, 3:] *= rng.random((len(X), columns - 3)) < 0.2
    y, model = eta + rng.normal(size=len(X)), SparsePolyakRegressor(always_select=[1])
    wanted = infer(model, X, y).summary()[NUMBERS]
    np.testing.assert_allclose(
        infer(model, sparse.csr_array(X), y).summary()[NUMBERS], wanted, 1e-6
    )
    found = infer(model, pl.DataFrame(X), y).summary()
    assert isinstance(found, pl.DataFrame)
    np.testing.assert_allclose(found[NUMBERS].to_numpy(), wanted, 1e-6)
    ranked = infer(SparsePolyakRegressorCV(always_select=[1]), X, y)
    assert np.flatnonzero(ranked.p_values_ < 0.01).tolist() == [0, 2]


def assert_refused(model, X, y, reason, **params):
    """Column 0 has no numbers, and says why."""
    with pytest.warns(UserWarning, match=f"No valid interval for 'x0'.*{reason}"):
        inference = infer(model, X, y, **params)
    summary = inference.summary().set_index("term")
    assert summary.loc["x0", NUMBERS].isna().all()
    assert reason in summary.note["x0"]
    assert np.isnan(inference.p_values_[0])
    return summary


@pytest.mark.parametrize("name", ["logistic", "poisson", "cox"])
def test_separation_spoils_only_its_own_coefficient(name):
    rng, X, eta = table()
    X[:, 0] = np.arange(len(X)) < 25
    event = (rng.random(len(X)) < special.expit(eta)) & (X[:, 0] == 0)
    model, y = {
        "logistic": (SparsePolyakClassifier(), event),
        "poisson": (SparsePolyakRegressor(family="poisson"), 1.0 * event),
        "cox": (SparsePolyakCox(), np.column_stack([rng.random(len(X)), event])),
    }[name]
    summary = assert_refused(model.set_params(always_select=ALL), X, y, "separation")
    rest = infer(model.set_params(always_select=[0, 1]), X[25:, 1:], y[25:]).summary()
    np.testing.assert_allclose(summary[NUMBERS[:3]][1:], rest[NUMBERS[:3]], atol=1e-2)
    np.testing.assert_allclose(summary.coefficient[1:], rest.coefficient, atol=1e-5)


@pytest.mark.parametrize("forced", [None, [0]])
def test_complete_separation(forced):
    _, X, _ = table()
    model = SparsePolyakClassifier(always_select=forced)
    assert_refused(model, X, X[:, 0] > 0, "separation")


@pytest.mark.parametrize("forced", [None, [0]])
def test_a_column_cannot_be_told_from_its_copy(forced):
    rng, X, eta = table(columns=6)
    X[:, 5], y = 2 * X[:, 0] + 1, 2 * eta + rng.normal(size=len(X))
    summary = assert_refused(
        SparsePolyakRegressor(always_select=forced), X, y, "determine it"
    )
    assert summary.p_value["x2"] < 1e-6


def test_one_treated_group_has_no_interval():
    rng, X, eta = table()
    groups = np.arange(len(X)) % 20
    X[:, 0], time = groups == 0, rng.exponential(np.exp(eta))
    survival = np.column_stack([time, np.ones(len(X))])
    for kind, y in (SparsePolyakRegressor, time), (SparsePolyakCox, survival):
        assert_refused(kind(always_select=ALL), X, y, "single group", groups=groups)


def test_too_many_columns_for_the_events():
    _, X, _ = table(columns=8)
    model = SparsePolyakClassifier(always_select=list(range(8)))
    assert_refused(model, X, np.arange(len(X)) < 15, "too few rows or events")


def test_what_is_refused():
    rng, X, y = table()
    few, thirds = np.arange(len(X)) < 12, np.arange(len(X)) % 3
    linear, survival = SparsePolyakRegressor(), np.column_stack([np.exp(y), few])
    for message, model, X_, y_, params in [
        ("too few rows to split: 15", linear, np.tile(X[:15], 9), y[:15], {}),
        ("too few rows for a valid interval: 9", linear, X[:9], y[:9], {}),
        ("too few events to split: 12", SparsePolyakCox(), np.tile(X, 2), survival, {}),
        (
            "too few rows in the rarer class",
            SparsePolyakClassifier(),
            np.tile(X, 2),
            few,
            {},
        ),
        (
            "too few groups of rows for a valid interval: 3",
            linear,
            X,
            y,
            {"groups": thirds},
        ),
        ("each of the 240 rows", linear, X, y, {"groups": thirds[1:]}),
        ("one column of y", linear, X, rng.normal(size=X.shape), {}),
        ("cover the quantile", SparsePolyakRegressor(family="quantile"), X, y, {}),
        ("cover the multinomial", SparsePolyakClassifier(), X, thirds, {}),
        ("cover the ordinal", SparsePolyakOrdinal(), X, thirds, {}),
    ]:
        with pytest.raises(ValueError, match=message):
            infer(model, X_, y_, **params)
    for name, value in ("level", 95), ("level", "high"), ("n_splits", 0):
        with pytest.raises(ValueError, match=name):
            SelectionInference(linear, **{name: value}).fit(X, y)
    with pytest.raises(TypeError, match=r"an estimator of jsp\.estimators"):
        SelectionInference(object()).fit(X, y)
    with pytest.raises(NotFittedError):
        SelectionInference(linear).summary()


def test_a_sign_that_does_not_bind_changes_no_test():
    rng, X, _ = table(400)
    X = pd.DataFrame(rng.normal(size=X.shape), columns=list("abc"))
    X["junk"], X["site"] = rng.choice(list("pqr"), (2, 400))
    y = X.a + X.b + X.c + (X.site == "q") + rng.normal(size=400)
    plain, signed = (
        infer(SparsePolyakRegressor(4, positive=sign), X, y).summary().set_index("term")
        for sign in (False, True)
    )
    assert set(signed.index) == set(plain.index)
    assert signed.reference["site=q"] == "p"
    difference = signed.coefficient - plain.coefficient
    assert (difference.abs() < (plain.upper - plain.lower) / 10).all()
    assert (signed.p_value[signed.column != "junk"] < 1e-4).all()


def test_a_factor_whose_commonest_level_has_few_events_is_found():
    rng = np.random.default_rng(0)
    codes = rng.choice(4, 1200, p=[0.4, 0.2, 0.2, 0.2])
    y = rng.random(1200) < np.array([0.015, 0.2, 0.5, 0.8])[codes]
    X = pd.DataFrame({"party": pd.Categorical(codes), "x": rng.normal(size=1200)})
    assert infer(SparsePolyakClassifier(), X, y).p_values_[0] < 1e-8


def test_the_columns_that_determine_a_forced_one_are_named():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": rng.choice(list("abc"), 200), "age": rng.normal(size=200)})
    X["treated"] = (X.arm != "a") * 1.0
    model = SparsePolyakRegressor(always_select=["treated"])
    with pytest.warns(UserWarning, match="'treated'.*involved: 'arm'[.]"):
        infer(model, X, X.age + rng.normal(size=200))


def test_groups_may_mix_numbers_and_text():
    rng, X, eta = table()
    y, codes = eta + rng.normal(size=240), np.arange(240) // 4
    mixed = pd.Series([code if code % 2 else f"a{code}" for code in codes])
    model = SparsePolyakRegressor(always_select=[0])
    found, expected = (infer(model, X, y, groups=each) for each in (mixed, codes))
    np.testing.assert_array_equal(found.p_values_, expected.p_values_)
