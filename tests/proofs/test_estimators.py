"""The estimators' `prove`, against exhaustive search."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from jsp._search.numpy import Search
from jsp.estimators import (
    SparsePolyakClassifier,
    SparsePolyakRegressor,
    SparsePolyakRegressorCV,
)

rng = np.random.default_rng(0)
X = (rng.normal(size=(80, 10)) + rng.normal(size=(80, 1))) * 10.0 ** np.arange(
    -5, 5
) + 3
Y = (X / X.std(axis=0)) @ rng.normal(size=10) + rng.normal(size=80)
WIDE = rng.normal(size=(80, 400))


def test_a_better_model_replaces_the_searchs(monkeypatch):
    monkeypatch.setattr(
        Search, "multistart", lambda self, size: self.problem.fit(np.arange(size))
    )
    Z = (X - X.mean(axis=0)) / X.std(axis=0)
    scores = {
        chosen: LinearRegression().fit(Z[:, chosen], Y).score(Z[:, chosen], Y)
        for chosen in itertools.combinations(range(10), 3)
    }
    assert SparsePolyakRegressor(3).fit(X, Y).score(X, Y) < max(scores.values()) - 0.01
    model = SparsePolyakRegressor(3, prove=True).fit(X, Y)
    assert tuple(model.support_) == max(scores, key=scores.get)
    assert model.score(X, Y) == pytest.approx(max(scores.values()))
    np.testing.assert_array_equal(model.path_coefs_[0], model.coef_)
    assert model.optimality_gap_ <= 1e-4


@pytest.mark.parametrize("classes", [2, 3])
def test_the_classifier_proves_the_size_that_it_chose(classes):
    model = SparsePolyakClassifier(prove=True, always_select=[9])
    assert model.fit(X, pd.qcut(Y, classes).codes).optimality_gap_ <= 1e-4


def test_a_factor_that_the_criterion_refused_stays_out_and_shows_in_the_gap():
    level = np.arange(80) % 30
    table = pd.DataFrame({"x": WIDE[:, 0], "level": pd.Categorical(level)})
    y = 0.55 * WIDE[:, 0] + WIDE[:, 1] + 0.3 * WIDE[level, 2]
    model = SparsePolyakRegressor([0, 1], criterion="bic", prove=True).fit(table, y)
    assert model.support_.tolist() == [0]
    lowest = SparsePolyakRegressor(1, prove=True).fit(table, y)
    assert lowest.support_.tolist() == [1]
    ratio = (1 - lowest.score(table, y)) / (1 - model.score(table, y))
    assert model.optimality_gap_ == pytest.approx(1 - ratio)


def test_an_open_gap_is_reported():
    with pytest.warns(ConvergenceWarning, match="no useful bound.*alpha"):
        model = SparsePolyakRegressor(6, prove=True).fit(WIDE, Y)
    assert model.optimality_gap_ == 1
    with pytest.warns(ConvergenceWarning, match="Raise time_limit"):
        SparsePolyakRegressor(6, alpha=0.1, prove=True, time_limit=0).fit(WIDE, Y)


def test_without_a_proof_nothing_is_claimed():
    model = SparsePolyakRegressor(2).fit(X, Y)
    del model.prove, model.time_limit  # As in a pickle from before they existed.
    assert pickle.loads(pickle.dumps(model)).get_params()["prove"] is False
    assert model.optimality_gap_ == np.inf
    assert SparsePolyakRegressorCV(sizes=[2], cv=2).fit(X, Y).optimality_gap_ == np.inf


@pytest.mark.parametrize("bad", [{"prove": "yes"}, {"time_limit": -1}])
def test_a_bad_setting_is_named(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        SparsePolyakRegressor(2, **bad).fit(X, Y)
