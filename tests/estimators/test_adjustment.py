"""What `SelectionInference` adjusts for, and on which rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.discrete.conditional_models import ConditionalLogit

from jsp.estimators import SelectionInference, SparsePolyakClassifier, SparsePolyakCox
from jsp.estimators import SparsePolyakRegressor as Regressor

NUMBERS = ["coefficient", "lower", "upper", "p_value"]


def first(model, X, y, **params):
    return SelectionInference(model, n_splits=1).fit(X, y, **params).summary().iloc[0]


def assert_covers(rows, truth):
    misses = sum(not row.lower <= truth <= row.upper for row in rows)
    assert misses <= stats.binom.ppf(0.999, len(rows), 0.05)


def test_many_weak_confounders_are_all_adjusted_for():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(500, 20))
    X = np.c_[rng.random(500) < special.expit(0.2 * Z.sum(axis=1)), Z]
    y = 0.1 * Z.sum(axis=1) + rng.normal(size=500)
    inference = SelectionInference(Regressor(always_select=[0])).fit(X, y)
    assert inference.adjusted_for_ == {"x0": [f"x{i}" for i in range(1, 21)]}
    table = inference.summary().set_index("term").loc[[f"x{i}" for i in range(21)]]
    theirs = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC2", use_t=True)
    assert_allclose(table.coefficient, theirs.params[1:])
    reach = (table.upper - table.lower) / 2
    quantiles = stats.norm.isf(0.025 / np.r_[1, np.full(20, 20)])
    assert_allclose(reach, quantiles * theirs.bse[1:], 0.15)


def test_a_wide_table_takes_lenient_controls():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 400))
    X[:, 0] += 0.2 * X[:, 1:21].sum(axis=1)
    inference = SelectionInference(Regressor(always_select=[0]), n_splits=1)
    controls = inference.fit(X, rng.normal(size=300)).adjusted_for_["x0"]
    assert len({f"x{i}" for i in range(1, 21)} & set(controls)) >= 10
    assert len(controls) < 100


@pytest.mark.filterwarnings("ignore:No valid interval for '(x|firm)")
@pytest.mark.parametrize("as_dummies", [False, True])
def test_firms_that_confound_give_the_within_estimate(as_dummies):
    rng, firm = np.random.default_rng(0), np.arange(400) // 4
    level = rng.normal(size=100)[firm]
    X = pd.DataFrame({"d": level + rng.normal(size=400), "firm": pd.Categorical(firm)})
    y = 0.7 * level + rng.normal(size=400)
    given = pd.get_dummies(X) if as_dummies else X
    row = first(Regressor(always_select=["d"]), given, y, groups=firm)
    d = X.d - X.d.groupby(firm).transform("mean")
    error = np.linalg.norm(np.bincount(firm, d * (y - d * row.coefficient))) / (d @ d)
    assert row.coefficient == pytest.approx(d @ y / (d @ d))
    assert row.upper - row.lower == pytest.approx(4 * error, rel=0.1)


def test_a_small_study_of_two_classes_gets_the_full_model():
    rng = np.random.default_rng(0)
    X = np.c_[rng.random((189, 5)) < 0.35, rng.normal(size=(189, 4))]
    y = 1 * (rng.random(189) < special.expit(1.2 * X[:, 0] - 1.2))
    table = SelectionInference(SparsePolyakClassifier()).fit(X, y).summary()
    table, theirs = (
        table.sort_values("term"),
        sm.Logit(y, sm.add_constant(X)).fit(disp=0),
    )
    assert_allclose(table.coefficient, theirs.params[1:], 1e-6)
    ours = (table.upper - table.lower) / 2
    assert_allclose(ours, stats.norm.isf(0.025 / 9) * theirs.bse[1:], 0.25)


def test_a_few_rows_of_many_events_are_enough():
    rng, cells = np.random.default_rng(0), np.indices((5, 4, 2)).reshape(3, -1).T[:34]
    X, offset = pd.DataFrame(cells).astype("category"), rng.normal(2, 1, 34)
    y, model = (
        rng.poisson(np.exp(offset)),
        Regressor(family="poisson", always_select=[0, 1, 2]),
    )
    table = SelectionInference(model).fit(X, y, offset=offset).summary()
    dummies = sm.add_constant(pd.get_dummies(X, drop_first=True, dtype=float))
    theirs = sm.GLM(y, dummies, sm.families.Poisson(), offset).fit()
    assert_allclose(table.coefficient, theirs.params[1:], atol=1e-6)
    assert table[NUMBERS].notna().all(axis=None)


@pytest.mark.parametrize("columns", [3, 200])
def test_a_confounder_with_one_extreme_value_is_adjusted_for(columns):
    rows = []
    for rng in map(np.random.default_rng, range(8)):
        X = rng.normal(size=(600, columns))
        X[:, 0] += X[:, 1]
        X[0, 1] = 999
        y = rng.random(600) < special.expit(1.5 * X[:, 1])
        rows.append(first(SparsePolyakClassifier(always_select=[0]), X, y))
    assert_covers(rows, 0)


@pytest.mark.parametrize("groups", [None, np.arange(400)])
def test_matched_pairs_get_the_error_of_conditional_logistic_regression(groups):
    rng, pair = np.random.default_rng(0), np.arange(400) // 2
    X = rng.normal(size=(400, 2))
    wins = rng.random(200) < special.expit(0.5 * (X[::2, 0] - X[1::2, 0]))
    case = np.c_[wins, ~wins].ravel()
    inference = SelectionInference(SparsePolyakCox(always_select=[0]))
    inference.fit(X, np.c_[np.ones(400), case], strata=pair, groups=groups)
    theirs = ConditionalLogit(1 * case, X, groups=pair).fit(method="newton", disp=0)
    assert inference.summary().coefficient[0] == pytest.approx(theirs.params[0], 1e-4)
    assert inference.standard_errors_["x0"] == pytest.approx(theirs.bse[0], 0.12)


@pytest.mark.parametrize("column", [0, 1])
@pytest.mark.parametrize("columns", [5, 300])
def test_rows_with_gaps_are_left_out(columns, column):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, columns))
    X[:, 0] += X[:, 1]
    y = 0.5 * X[:, 0] + X[:, 1] + rng.normal(size=300)
    X[:120, column] = np.nan
    model = Regressor(always_select=[0], missing="mean")
    found, wanted = first(model, X, y), first(model, X[120:], y[120:])
    assert_allclose(*(row[NUMBERS].astype(float) for row in (found, wanted)), 1e-6)


def test_a_table_with_few_complete_rows_is_filled_with_a_warning():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 5)), rng.normal(size=300)
    X[:250, 3] = np.nan
    with pytest.warns(UserWarning, match="Only 50 of 300 rows are complete"):
        assert first(Regressor(always_select=[0], missing="mean"), X, y).upper < 0.3


@pytest.mark.filterwarnings("ignore:No valid interval for 'subject")
@pytest.mark.parametrize("dtype", ["category", "str"])
def test_a_forced_factor_is_never_taken_for_an_identifier(dtype):
    rng, subject = np.random.default_rng(0), np.arange(201) // 2
    level, names = rng.normal(size=101)[subject], pd.Series(subject).map("s{}".format)
    X = pd.DataFrame(
        {"d": level + rng.normal(size=201), "subject": names.astype(dtype)}
    )
    y = 3 * level + rng.normal(size=201)
    d = X.d - X.d.groupby(subject).transform("mean")
    row = first(Regressor(always_select=["d", "subject"]), X, y)
    assert row.coefficient == pytest.approx(d @ y / (d @ d))


def test_a_rare_dummy_with_large_skewed_noise_is_covered():
    rows = []
    for rng in map(np.random.default_rng, range(300)):
        dummy = np.arange(300) < 15
        y = (rng.lognormal(size=300) - np.exp(0.5)) * (1 + 2 * dummy)
        rows.append(first(Regressor(1, always_select=[0]), dummy[:, None], y))
    assert np.mean([row.lower <= 0 <= row.upper for row in rows]) >= 0.9


def test_a_confounder_that_one_extreme_value_hides_is_a_control_on_a_wide_table():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(300, 400))
        X[:, 0] = X[:, 5] + rng.normal(size=300) > 0
        y = X[:, 5] / 4 + rng.logistic(size=300) > 0
        X[7, 5] = 900
        model = SelectionInference(
            SparsePolyakClassifier(always_select=[0]), n_splits=2
        )
        assert "x5" in model.fit(X, y).adjusted_for_["x0"]


@pytest.mark.parametrize("value", [1e6, 999_999_999, 1e15])
def test_a_row_that_a_sentinel_fits_perfectly_changes_no_estimate(value):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 4))
    X[:, 0] = X[:, 1] + rng.normal(size=500) > 0
    y = 1.5 * X[:, 1] + rng.logistic(size=500) > 0
    X[y.argmax(), 1] = value
    rest = np.arange(500) != y.argmax()
    peer = sm.Logit(y[rest], sm.add_constant(X[rest])).fit(disp=False)
    table = (
        SelectionInference(SparsePolyakClassifier(always_select=[0, 1]))
        .fit(X, y)
        .summary()
    )
    np.testing.assert_allclose(table.coefficient[:2], peer.params[1:3], rtol=1e-5)
