"""A compact model predicts what its estimator does, from the chosen columns alone."""

import functools
import pickle
import pickletools
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.exceptions import NotFittedError
from stored import test_version_2, version_2

from jsp.estimators import SparsePolyakCox as Cox
from jsp.estimators import SparsePolyakCoxCV as CoxCV
from jsp.estimators import SparsePolyakRegressor as Regressor

CHOSEN = ["age", "city", "day"]


def table(others=5):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(90, others))).add_prefix("noise ")
    X.insert(1, "age", np.where(X.index % 9, rng.uniform(20, 70, 90), np.nan))
    X.insert(3, "colour", rng.choice(["red", "green"], 90))
    X["city"] = rng.choice(["Bern", "Lima", "Oslo"], 90)
    X["day"] = pd.Timestamp("2024") + pd.to_timedelta(rng.integers(0, 99, 90), "D")
    y = X.age.fillna(45) / 10 + 3 * (X.city == "Lima") + X.day.dt.day_of_year / 20
    return X, y + rng.normal(0, 0.1, 90)


@functools.cache
def fitted():
    return Regressor(3, missing="mean").fit(*table())


def shipped(model):
    return pickle.loads(pickle.dumps(model.compact()))


def assert_same(compact, given, model, X, **options):
    """Every way to predict gives the estimator's result."""
    methods = [name for name in dir(model) if name.startswith(("predict", "decision"))]
    for name in methods:
        assert hasattr(compact, name) == hasattr(model, name), name
        is_curve = name.startswith("predict") and name.endswith("function")
        more = options | ({"return_array": True} if is_curve else {})
        found, expected = (
            getattr(each, name)(rows, **more)
            for each, rows in [(compact, given), (model, X)]
        )
        assert found.shape == expected.shape
        if expected.dtype.kind == "f":
            assert_allclose(found, expected, rtol=1e-10, atol=1e-12, err_msg=name)
        else:
            assert_array_equal(found, expected, err_msg=name)


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X,
        lambda X: X[CHOSEN[::-1]],
        lambda X: X.assign(colour=[[1]] * len(X), more=np.inf).iloc[:, ::-1],
        lambda X: pd.concat([X, X.colour], axis=1),
        lambda X: pl.from_pandas(X[CHOSEN[::-1]]),
        lambda X: pa.Table.from_pandas(X.astype({"city": "category"})),
        lambda X: X.to_dict("list"),
        lambda X: X.to_dict("series"),
        lambda X: X.astype({"day": str}).to_dict("records"),
        lambda X: X.to_records(),
    ],
)
def test_columns_are_found_by_name(convert):
    (X, y), compact = table(), shipped(fitted())
    assert compact.feature_names_in_.tolist() == CHOSEN
    assert_same(compact, convert(X), fitted(), X)
    assert_allclose(compact.score(convert(X), y), fitted().score(X, y))


def test_one_record_is_a_row():
    X, _ = table()
    for record in X.iloc[4], X.iloc[4].to_dict():
        assert_same(shipped(fitted()), record, fitted(), X[4:5])


def test_its_attributes_are_those_of_the_chosen_columns():
    model, compact = fitted(), shipped(fitted())
    assert compact.coef_names_.tolist() == ["age", "city=Lima", "city=Oslo", "day"]
    assert_array_equal(compact.coef_, model.coef_[model.coef_ != 0])
    assert_array_equal(compact.support_, model.support_)
    assert compact.intercept_ == model.intercept_
    assert not hasattr(compact, "predict_proba")
    assert "SparsePolyakRegressor on ['age', 'city', 'day']" in repr(compact)
    with pytest.raises(NotFittedError):
        Regressor().compact()


@pytest.mark.parametrize(
    ("convert", "message"),
    [
        (lambda X: X.drop(columns=["age", "day"]), r"lacks .*\['age', 'day'\]"),
        (lambda X: pd.concat([X, X.age], axis=1), r"\['age'\] more than once"),
        (lambda X: X.to_numpy()[:, :4], "all 9 that fit saw, or only the 3 chosen"),
        (lambda X: X.assign(age=np.inf), r"infinity.*\['age'\]"),
        (lambda X: X.assign(age="old"), "'age' held numbers"),
        (lambda X: X.to_dict("list") | {"age": [1, 2]}, "one length"),
        (lambda X: X[:0], "one length above 0"),
        (lambda X: [1, 2, 3], "a row for each sample"),
    ],
)
def test_what_cannot_be_matched_or_read_is_refused(convert, message):
    with pytest.raises(ValueError, match=message):
        fitted().compact().predict(convert(table()[0]))


def test_it_warns_as_the_estimator_does():
    X, compact = table()[0], fitted().compact()
    new = X.assign(city="Rome")
    with pytest.warns(UserWarning, match="'city' holds 1 level"):
        assert_same(compact, new[CHOSEN], fitted(), new)
    with pytest.warns(UserWarning, match="read by position"):
        assert_same(compact, X[CHOSEN].to_numpy(), fitted(), X)


def test_the_pickle_names_public_classes_and_holds_nothing_of_other_columns():
    model = Regressor([3], missing="mean", criterion="cv", cv=2)
    model.set_params(scoring=lambda model, X, y: model.score(X, y))
    stored = [pickle.dumps(model.fit(*table(others)).compact()) for others in (5, 200)]
    assert abs(len(stored[1]) - len(stored[0])) < 50
    words = [arg for _, arg, _ in pickletools.genops(stored[1]) if isinstance(arg, str)]
    assert {word for word in words if word.startswith("jsp")} == {"jsp.estimators"}
    assert not any("noise" in word or "green" in word for word in words)


def test_it_outlives_another_fit_of_the_estimator():
    X, y = table()
    model = Regressor(3, missing="mean").fit(X, y)
    compact, expected = model.compact(), model.predict(X)
    model.fit(X, -y)
    assert_allclose(compact.predict(X), expected)


@pytest.mark.parametrize("size", [0, 2])
def test_without_names_it_takes_all_columns_or_only_the_chosen(size):
    X = np.random.default_rng(0).normal(size=(90, 6)).clip(0)
    model = Regressor(size).fit(X, X[:, 1] - X[:, 4])
    compact, chosen = shipped(model), X[:, model.support_]
    for convert in np.array, np.ndarray.tolist, sparse.csr_matrix, sparse.coo_array:
        assert_same(compact, convert(X), model, X)
        assert_same(compact, convert(chosen), model, X)
    assert_same(compact, pd.DataFrame(X), model, X)
    for convert in dict, pd.DataFrame:
        assert_same(compact, convert({"x4": X[:, 4], "x1": X[:, 1]}), model, X)
    with pytest.warns(UserWarning, match="fitted with no column names"):
        assert_same(compact, pd.DataFrame(X, columns=list("abcdef")), model, X)


@pytest.mark.parametrize("labels", [range(6), range(1, 7)])
def test_integer_labels_are_names(labels):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 6)), columns=labels)
    model = Regressor(2).fit(X, X[1] - X[4])
    for given in X[[4, 1]], X.iloc[:, ::-1], X.rename(columns=str):
        assert_same(shipped(model), given, model, X)


@pytest.mark.parametrize("kind", ["array", "table"])
def test_every_estimator_can_be_made_compact(kind):
    X, signal = version_2.features(kind)
    for model, target in version_2.estimators(kind).values():
        if hasattr(model, "predict"):
            y = version_2.targets(signal)[target]
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # Its grids are short.
                model.fit(X, y)
            chosen = getattr(X, "iloc", X)[:, model.support_]
            assert_same(shipped(model), chosen, model, X)
            assert_allclose(shipped(model).score(chosen, y), model.score(X, y))


@pytest.mark.parametrize("size", [0, 2])
def test_an_offset_is_passed_on(size):
    (X, y), offset = table(), np.linspace(-1, 1, 90)
    model = Regressor(size, family="poisson", missing="mean")
    model.fit(X, y.round(), offset=offset)
    assert_same(shipped(model), X[CHOSEN], model, X, offset=offset)
    assert_allclose(
        shipped(model).predict(X, offset=offset), model.predict(X) * np.exp(offset)
    )


@pytest.mark.parametrize("kind", [Cox, CoxCV])
def test_strata_are_passed_on(kind):
    X, risk = table()
    time = np.random.default_rng(1).exponential(np.exp(-risk))
    y, strata = np.c_[time / 2, time, np.ones(90)], X.colour
    model = kind(missing="mean").fit(X, y, strata=strata)
    compact = shipped(model)
    chosen, options = X[compact.feature_names_in_], {"strata": strata}
    assert_allclose(compact.predict(chosen), model.predict(X))
    assert compact.score(chosen, y, **options) == model.score(X, y, **options)
    for name in "predict_survival_function", "predict_cumulative_hazard_function":
        found = getattr(compact, name)(chosen, True, **options)
        assert_allclose(found, getattr(model, name)(X, True, **options))


@pytest.mark.parametrize("kind", ["array", "table"])
def test_every_stored_estimator_can_be_made_compact(kind):
    X, _ = version_2.features(kind)
    for _, model, _ in test_version_2.estimators(kind).values():
        if hasattr(model, "predict"):
            chosen = getattr(X, "iloc", X)[:, model.support_]
            assert_same(shipped(model), chosen, model, X)
