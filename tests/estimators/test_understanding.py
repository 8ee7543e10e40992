"""The summary, the selectors, metadata routing and stored estimators."""

import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.feature_selection import SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.metrics import get_scorer, log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from stored import version_1

from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import SupportSelector

TRUE = [1, 4, 7]
SITES = np.arange(200) // 20
WEIGHTS = 1 + np.arange(200) % 3


def table():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 12))
    X[:, 4] += X[:, 1]  # So that dropping one makes the other step in.
    return X, X[:, TRUE] @ [1, -3, 2] + rng.standard_normal(200)


def mixed():
    X, y = table()
    frame = pd.DataFrame({"a": X[:, 1], "b": X[:, 4], "grade": SITES % 3})
    return frame.astype({"grade": "category"}), y + 9 * (SITES % 3 == 1)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_the_summary_has_effects_and_the_loss_of_refitting_without_each():
    X, y = table()
    X *= 10.0 ** np.arange(12)
    model = Regressor(3).fit(X, y, WEIGHTS)
    summary = pickle.loads(pickle.dumps(model)).summary()
    order = [4, 7, 1]
    assert list(summary) == [
        "column",
        "term",
        "coefficient",
        "standardised",
        "loss_added",
    ]
    assert summary.column.tolist() == summary.term.tolist() == ["x4", "x7", "x1"]
    X, y = X.repeat(WEIGHTS, axis=0), y.repeat(WEIGHTS)
    assert_array_equal(summary.coefficient, model.coef_[order])
    assert_allclose(summary.standardised, (model.coef_ * X.std(axis=0))[order])
    X /= X.std(axis=0)
    others = [X[:, np.setdiff1d(TRUE, column)] for column in order]
    scores = np.array([LinearRegression().fit(Z, y).score(Z, y) for Z in others])
    best = LinearRegression().fit(X[:, TRUE], y).score(X[:, TRUE], y)
    assert_allclose(summary.loss_added, (best - scores) / 2)


def test_the_summary_drops_a_factor_whole_and_has_a_row_for_each_class():
    X, y = mixed()
    y = np.array(["a", "b", "c"])[np.digitize(y, [0, 5])]
    model = Classifier(3, alpha=0).fit(X, y)
    summary = model.summary().set_index(["term", "output"])
    assert len(summary) == 4 * 3
    assert summary.coefficient["grade=1", "c"] == model.coef_[2, 2]
    for column, rows in summary.groupby("column"):
        rest = X.drop(columns=column)
        without = Classifier(2, alpha=0).fit(rest, y).predict_proba(rest)
        added = log_loss(y, without) - log_loss(y, model.predict_proba(X))
        assert_allclose(rows.loss_added, added, rtol=1e-4)


def test_the_summary_comes_in_the_tables_library(monkeypatch):
    X, y = table()
    frame = pl.DataFrame(X)
    assert isinstance(Regressor().fit(frame, y).summary(), pl.DataFrame)
    assert isinstance(Regressor().fit(frame.to_arrow(), y).summary(), pa.Table)
    assert Regressor(0).fit(frame, y).summary().shape == (0, 5)
    model = Regressor().fit(X, y)
    monkeypatch.setitem(sys.modules, "pandas", None)
    assert model.summary()["term"].tolist() == ["x4", "x7", "x1"]


def test_the_support_selector_keeps_a_column_in_large_units():
    X, y = table()
    X[:, 4] *= 1e9
    assert not SelectFromModel(Regressor()).fit(X, y).get_support()[4]
    search = GridSearchCV(Regressor(), {"n_nonzero_coefs": [1, 3]}, cv=2)
    for estimator in Regressor(), search, FrozenEstimator(Regressor().fit(X, y)):
        assert_array_equal(SupportSelector(estimator).fit_transform(X, y), X[:, TRUE])
    with pytest.raises(TypeError, match="`support_`"):
        SupportSelector(LinearRegression()).fit(X, y)


@pytest.mark.parametrize("library", [pd.DataFrame, pa.Table.from_pandas])
def test_the_support_selector_hands_on_factors_and_gaps(library):
    X, y = mixed()
    X.loc[3, "a"] = np.nan
    given, model = library(X.assign(one=1.0)), Regressor(3, missing="mean")
    pipeline = make_pipeline(SupportSelector(model), model).fit(given, y)
    assert pipeline[0].get_feature_names_out().tolist() == list(X)
    assert type(pipeline[0].transform(given)) is type(given)
    assert_allclose(pipeline.predict(given), clone(model).fit(X, y).predict(X))


def grouped(**settings):
    return Regressor([2, 3], criterion="cv", cv=GroupKFold(2), **settings)


@pytest.mark.usefixtures("routing")
def test_groups_are_routed_to_the_splitter():
    X, y = table()
    labels = {"groups": list("abcdefghijkl")}  # Of the columns.
    expected = grouped().fit(X, y, sample_groups=SITES).path_scores_
    aliased = grouped().set_params(cv=GroupKFold(2).set_split_request(groups="site"))
    for model, name in [
        (grouped(**labels), "groups"),
        (grouped().set_fit_request(groups=True), "groups"),
        (grouped().set_fit_request(sample_groups=True), "sample_groups"),
        (aliased, "site"),
    ]:
        pipeline = make_pipeline(model).fit(X, y, **{name: SITES})
        assert_array_equal(pipeline[-1].path_scores_, expected)
    selector = make_pipeline(SupportSelector(grouped())).fit(X, y, groups=SITES)[-1]
    assert_array_equal(selector.estimator_.path_scores_, expected)


@pytest.mark.usefixtures("routing")
def test_nested_cross_validation_gets_each_folds_groups_and_weights():
    X, y = table()
    options = {"cv": GroupKFold(2), "return_estimator": True, "return_indices": True}
    params = {"groups": SITES, "sample_weight": WEIGHTS}
    with pytest.raises(UnsetMetadataPassedError):
        cross_validate(grouped(), X, y, params=params, **options)
    model = grouped().set_fit_request(sample_weight=True)
    model.set_score_request(sample_weight=True)
    result = cross_validate(model, X, y, params=params, **options)
    rows = result["indices"]["train"][0]
    expected = grouped().fit(X[rows], y[rows], WEIGHTS[rows], groups=SITES[rows])
    assert_array_equal(result["estimator"][0].path_scores_, expected.path_scores_)
    # An estimator with no use for the groups leaves them to the outer splitter.
    cross_validate(Regressor(3), X, y, params={"groups": SITES}, **options)


@pytest.mark.usefixtures("routing")
def test_a_scorer_may_decline_the_weights():
    X, y = table()
    scorer = get_scorer("r2").set_score_request(sample_weight=False)
    model = Regressor([3], criterion="cv", cv=[(SITES < 5, SITES >= 5)], scoring=scorer)
    model.fit(X, y, WEIGHTS)
    first = Regressor(3).fit(X[:100], y[:100], WEIGHTS[:100])
    assert_allclose(model.path_scores_, first.score(X[100:], y[100:]))


def test_fit_refuses_what_it_does_not_know():
    with pytest.raises(TypeError, match="'weights'"):
        Regressor().fit(*table(), weights=WEIGHTS)
    with pytest.raises(ValueError, match="groups once"):
        grouped().fit(*table(), groups=SITES, sample_groups=SITES)


def test_estimators_pickled_by_the_first_release_open_whole():
    stored = pickle.loads(Path(version_1.FOLDER, "estimators.pickle").read_bytes())
    X, y = version_1.data()
    labels = np.where(y > 0, "up", "down")
    for name, target, method, fresh in [
        ("regressor", y, "predict", Regressor()),
        ("classifier", labels, "predict_proba", Classifier(2)),
    ]:
        model, expected = stored[name]
        assert model.get_params() == clone(model).get_params() == fresh.get_params()
        for each in model, pickle.loads(pickle.dumps(model)):
            assert_allclose(getattr(each, method)(X), expected, rtol=1e-12)
        assert model.coef_names_.tolist() == [f"x{i}" for i in range(12)]
        with pytest.raises(ValueError, match="fit it again"):
            model.summary()
        with pytest.raises(ValueError, match="fit it again"):
            model.set_params(missing="mean").predict(X * np.nan)
        assert_array_equal(model.fit(X, target).coef_, fresh.fit(X, target).coef_)
        assert len(model.summary()) == model.support_.size
    assert repr(stored["unfitted"]) == repr(Regressor(3, family="huber"))
    assert stored["unfitted"].fit(X, y).support_.size == 3
