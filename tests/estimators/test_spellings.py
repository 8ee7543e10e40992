"""Labels, dtypes and options as people write them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score

from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakClassifierCV, SparsePolyakRegressor

RNG = np.random.default_rng(0)
X = RNG.standard_normal((300, 5))
CLEAN = np.where(2 * X[:, 1] + RNG.logistic(size=300) > 0, "Yes", "No").astype(object)


def typed(*spellings):
    y, rows = CLEAN.copy(), np.flatnonzero(CLEAN == "Yes")
    y[rows] = np.resize(np.array(spellings, object), rows.size)
    return y


@pytest.mark.parametrize("kind", [Classifier, SparsePolyakClassifierCV])
@pytest.mark.parametrize("container", [list, np.array, pd.Series, pl.Series])
def test_spaces_make_no_further_class(kind, container):
    y = container(typed("Yes", "Yes ", "\tYes").tolist())
    model, clean = (kind(random_state=0).fit(X, each) for each in (y, CLEAN))
    assert model.classes_.tolist() == ["No", "Yes"]
    assert_allclose(model.predict_proba(X), clean.predict_proba(X))
    assert model.score(X, y) == clean.score(X, CLEAN)


def test_labels_that_are_all_padded_alike_still_match_in_a_scorer():
    scores = [
        cross_val_score(Classifier(1), X, y, scoring="accuracy", cv=2)
        for y in (" " + CLEAN, CLEAN)
    ]
    assert_allclose(*scores)


@pytest.mark.parametrize(
    ("spellings", "message"),
    [(["Yes", "yes", "YES"], "'YES', 'Yes', 'yes'"), (["Yes", "Yes", "?"], r"'\?'")],
)
def test_doubtful_labels_are_named_unless_they_are_a_category(spellings, message):
    y = typed(*spellings)
    with pytest.warns(UserWarning, match=f"y has .*{message}"):
        assert len(Classifier(1).fit(X, y).classes_) == len(set(y))
    table = pd.DataFrame({"x": X[:, 0], "answer": y})
    with pytest.warns(UserWarning, match=f"Column 'answer' has .*{message}"):
        SparsePolyakRegressor(1).fit(table, X[:, 1])

    SparsePolyakRegressor(1).fit(table.astype({"answer": "category"}), X[:, 1])
    for declared in pd.Categorical(y), pl.Series(y.tolist(), dtype=pl.Categorical):
        assert len(Classifier(1).fit(X, declared).classes_) == len(set(y))


@pytest.mark.parametrize("others", [{}, {"answer": CLEAN.tolist()}])
def test_polars_widest_integers_are_numbers(others):
    counts = RNG.integers(100, size=300)
    table = pl.DataFrame(
        {"n": pl.Series(counts).cast(pl.Int128), "x": X[:, 0], **others}
    )
    model = SparsePolyakRegressor(1).fit(table, 3.0 * counts)
    assert_allclose(model.predict(table), 3 * counts, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "named"), [("binomial", "Classifier"), ("cox", "Cox")]
)
def test_a_family_of_another_estimator_points_to_it(family, named):
    with pytest.raises(ValueError, match=f"use SparsePolyak{named}"):
        SparsePolyakRegressor(family=family).fit(X, CLEAN == "Yes")
