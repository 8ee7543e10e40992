"""`alternatives_` and `n_best`, against every subset."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

from jsp.estimators import (
    SparsePolyakClassifier,
    SparsePolyakRegressor,
    SparsePolyakRegressorCV,
)

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)


def residual_sum(names):
    design = np.c_[np.ones(len(y)), X[list(names)]]
    return np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2)


@pytest.mark.parametrize("prove", [True, False])
def test_each_size_lists_its_best_subsets_with_their_criteria(prove):
    model = SparsePolyakRegressor(range(5), n_best=3, prove=prove).fit(X, y)
    table = pickle.loads(pickle.dumps(model)).alternatives_
    ranked = [
        names
        for size in range(5)
        for names in sorted(itertools.combinations(X, size), key=residual_sum)[:3]
    ]
    assert table["columns"].tolist() == [", ".join(names) for names in ranked]
    assert (table.proved == prove).all()
    unexplained = np.array([*map(residual_sum, ranked)]) / residual_sum([])
    np.testing.assert_allclose(table.loss, unexplained / 2)
    for name, price in ("aic", 2), ("bic", np.log(len(y))):
        wanted = len(y) * np.log(unexplained) + price * table["size"]
        np.testing.assert_allclose(table[name], wanted, atol=1e-6)
    (chosen,) = table["columns"][table.chosen]
    assert chosen == ", ".join(X.columns[model.support_])


def test_a_classifier_lists_its_forced_columns_and_its_likelihoods():
    scaled, high = (X - X.mean()) / X.std(), y > 140
    model = SparsePolyakClassifier([2, 3], always_select=["age"], n_best=2)
    table = model.fit(scaled, high).alternatives_
    assert table["size"].tolist() == [2, 2, 3, 3]
    for names, loss in zip(table["columns"].str.split(", "), table.loss, strict=True):
        peer = LogisticRegression(C=np.inf, tol=1e-8).fit(scaled[names], high)
        assert names[0] == "age"
        assert loss == pytest.approx(log_loss(high, peer.predict_proba(scaled[names])))


def test_the_chosen_model_is_listed_where_a_wide_factor_has_a_lower_loss():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=300), "id": np.arange(300) % 100})
    response = 0.4 * table.x + rng.normal(size=300)
    model = SparsePolyakRegressor().fit(table.astype({"id": "category"}), response)
    single = model.alternatives_.query("size == 1")
    assert single["columns"].tolist() == ["id", "x"]
    assert single.chosen.tolist() == [False, True]


def test_cross_validation_gives_its_scores_in_place_of_the_criteria():
    model = SparsePolyakRegressorCV().fit(X, y)
    table = model.alternatives_
    np.testing.assert_array_equal(table.score, model.path_scores_)
    assert "aic" not in table
    assert table["size"][table.chosen].tolist() == [model.n_nonzero_coefs_]


def test_n_best_is_a_positive_count():
    with pytest.raises(ValueError, match="n_best"):
        SparsePolyakRegressor(n_best=0).fit(X, y)
