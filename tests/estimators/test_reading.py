"""The readers of X and y, on inputs that are easy to misread."""

import datetime
import decimal
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator

from jsp._tables import encoding, features, outcomes
from jsp._tables.roles import Roles
from jsp.estimators import SparsePolyakRegressor as Regressor
from jsp.estimators import SupportSelector

libraries = pytest.mark.parametrize(
    "library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas]
)


class Reader:
    """Reads a table as `fit` and `predict` do, and fits nothing."""

    def __init__(self, X, weights=None, **settings):
        self.model = model = Regressor(**settings)
        weights = np.ones(np.shape(X)[0]) if weights is None else weights
        X = features.opened(model, X, reset=True)
        self.roles = Roles.of(model)
        model._codings = features.learn(
            X, weights, True, self.roles.signed(False), self.roles.forced
        )
        model.support_ = np.arange(model.n_features_in_)
        self.stored = features.matrix(model, X, warn_of_unseen=False)
        self.names = encoding.coefficient_names(model._codings, features.names(model))

    @property
    def matrix(self):
        return np.asarray(self.stored)

    def store(self, X):
        X = features.opened(self.model, X, reset=False)
        return features.matrix(self.model, X, warn_of_unseen=True)

    def __call__(self, X):
        return np.asarray(self.store(X))


class Keeps(BaseEstimator):
    def __init__(self, support):
        self.support = support

    def fit(self, X, y):
        features.check_names(self, X, reset=True)
        self.support_ = np.array(self.support, int)
        return self


@libraries
@pytest.mark.parametrize(
    "levels",
    [
        ["18_25", "26_40"],
        ["11_1", "1_11"],
        ["1_0.5", "1e1_0"],
        ["2024-01-01_05", "2024-01-01_06"],
        ["Nan", "Tak"],
        ["inf", "sup"],
    ],
)
def test_text_that_only_python_takes_for_a_number_is_a_factor(library, levels):
    read = Reader(library(pd.DataFrame({"x": [*levels, levels[0]] * 4})))
    assert read.names == [f"x={levels[1]}"]
    assert read.matrix.ravel().tolist() == [0, 1, 0] * 4


def test_plain_numbers_in_text_are_numbers():
    text = ["1", "+2.", "-.5", "1E3", "2.5e-1", " 7 "]
    assert_array_equal(Reader(np.c_[text]).matrix.ravel(), [1, 2, -0.5, 1e3, 0.25, 7])
    with pytest.raises(ValueError, match="infinity"):
        Reader(np.c_[[*text, "-Inf"]])


def numbered(labels=(1, 2, 3, 4, 5, 6), text=False):
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 6)), columns=labels)
    if text:
        X[labels[0]] = ["a", "b"] * 15
    return X


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {"always_select": [4]},
        {"always_select": 4},
        {"always_select": pd.Index([4])},
        {"upper": {4: 1}},
        {"lower": {np.int64(4): -1}},
    ],
)
def test_a_position_that_is_another_columns_label_warns(settings, text):
    with pytest.warns(UserWarning, match="reads 4 as a position.*labelled 5.*3"):
        roles = Reader(numbered(text=text), **settings).roles
    marked = roles.forced | np.isfinite(roles.lower) | np.isfinite(roles.upper)
    assert np.flatnonzero(marked).tolist() == [4]
    for labels in range(6), range(2001, 2007), [5, 1, 2, 3, 4, 0]:
        Reader(numbered(labels, text), **settings)


def test_a_label_that_is_no_position_is_refused():
    with pytest.raises(ValueError, match="labelled 2003, pass its position, 2"):
        Reader(numbered(range(2001, 2007)), always_select=[2003])


@pytest.mark.parametrize("labels", [range(6), range(1, 7)])
@pytest.mark.parametrize("name", ["always_select", "groups", "upper"])
def test_a_series_with_the_labels_in_another_order_warns(name, labels):
    values = np.arange(6) > 3 if name == "always_select" else np.arange(6)
    Reader(numbered(labels), **{name: pd.Series(values, labels)})
    with pytest.warns(UserWarning, match=f"{name} is read by position"):
        Reader(numbered(labels), **{name: pd.Series(values, labels[::-1])})


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize(
    "labels",
    [range(6), range(1, 7), np.arange(6) / 2, pd.date_range("2020", periods=6)],
)
def test_labelled_columns_must_keep_their_order(labels, text):
    X = numbered(labels, text)
    selector = SupportSelector(Keeps([0, 2])).fit(X, None)
    for read in Reader(X), selector.transform:
        assert_array_equal(read(X), read(X.to_numpy()))
        with pytest.raises(ValueError, match="must be in the same order"):
            read(X.iloc[:, [0, 2, 1, 3, 4, 5]])
        with pytest.warns(UserWarning, match="label 10 where fit had"):
            read(X.set_axis(range(10, 16), axis=1))


def test_columns_are_named_by_their_labels_unless_those_are_positions():
    assert Reader(numbered()).names == list("123456")
    assert Reader(numbered(range(6))).names == [f"x{i}" for i in range(6)]


@pytest.mark.parametrize("dtype", [bool, float, np.uint8])
@pytest.mark.parametrize("beside", [None, "number", "factor"])
def test_sparse_columns_stay_sparse(dtype, beside):
    rows = np.arange(10_000)
    X = pd.get_dummies(rows % 500, sparse=True, dtype=dtype).add_prefix("is ")
    expected = sparse.csr_array((rows >= 0, (rows, rows % 500)))
    if beside:
        X["more"] = rows % 2 if beside == "number" else np.where(rows % 2, "b", "a")
        expected = sparse.hstack([expected, sparse.csr_array(np.c_[rows % 2])])
    tracemalloc.start()
    read = Reader(X)
    matrices = read.stored, read.store(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * X.size / 5
    for matrix in matrices:
        assert_array_equal(matrix, expected.toarray())


def test_sparse_columns_are_read_as_their_dense_values():
    X = pd.DataFrame(np.eye(6, 5) * [1, 2, 3, 4, np.nan]).add_prefix("x")
    X["x3"] = X.x3.fillna(0).mask(X.index == 5)
    X["city"] = list("abcabc")
    for fills in [0, 0, 0, 0, 0], [0, 0, 0, 0, np.nan], [0, 2, np.nan, 1, 0]:
        types = {f"x{i}": pd.SparseDtype(float, fill) for i, fill in enumerate(fills)}
        given = X.assign(**{k: pd.array(X[k], dtype) for k, dtype in types.items()})
        matrix = Reader(given, missing="mean").matrix
        assert_array_equal(matrix, Reader(X, missing="mean").matrix)
        with pytest.raises(ValueError, match=r"\['x3', 'x4'\]"):
            Reader(given)


@pytest.mark.parametrize("seed", range(20))
def test_weights_make_a_factor_or_an_identifier_as_repeated_rows_do(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"shop": [f"shop {i}" for i in range(rng.choice([5, 21, 50]))]})
    weights = rng.integers(0, rng.choice([2, 3, 5, 100]), len(X)) + (X.index < 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Leaving out")
        totals, rows = Reader(X, weights), Reader(X.loc[X.index.repeat(weights)])
    assert totals.model._codings == rows.model._codings


def test_totals_are_a_factor_but_survey_weights_hide_no_identifier():
    X = pd.DataFrame({"id": [f"no. {i}a" for i in range(1001)]})
    assert len(Reader(X[:50], np.full(50, 100.0)).names) == 49
    for rows, weight in (50, 0.02), (50, 1.5), (1001, 100.0):
        with pytest.warns(UserWarning, match="Leaving out column 'id'"):
            Reader(X[:rows], np.full(rows, weight))


DAYS = pd.to_datetime(["2024-01-01", "2024-02-29", "2024-03-05"])
MOMENTS = DAYS + pd.Timedelta("9h 30min 1.5s")
SPANS = pd.to_timedelta(["-36h", "1 day", "50h 0.25s"])
DOSES = [0.1, 1 / 3, 2.0]


@pytest.mark.parametrize(
    "spellings",
    [
        [DAYS, DAYS.date, DAYS.as_unit("ns"), DAYS.strftime("%F"), DAYS.to_period("D")],
        [MOMENTS, MOMENTS.tz_localize("UTC").tz_convert("Asia/Tokyo")],
        [SPANS, SPANS.as_unit("ms")],
        [DOSES, np.float32(DOSES), list(map(str, DOSES))],
        [[0.1, 1.5, 2], [decimal.Decimal(x) for x in ("0.10", "1.50", "2.00")]],
        [[False, True], [0, 1]],
    ],
)
def test_a_level_is_the_same_in_any_library_and_dtype(spellings):
    frames = [
        pd.DataFrame({"x": values}).iloc[[*range(len(values))] * 2]
        for values in spellings
    ]
    for fitted in frames:
        read = Reader(fitted.astype("category"))
        for X in frames:
            categories = X.astype("category")
            in_arrow = pa.Table.from_pandas(categories, preserve_index=False)
            for given in X, categories, pl.from_pandas(X), in_arrow:
                assert_array_equal(read(given), read.matrix)


@pytest.mark.parametrize(
    ("levels", "new"),
    [
        (["1.1", "1.2"], "1.10"),
        (["1.10", "1.2"], "1.1"),
        (["007", "008"], "7"),
        ([2**24, 5], 2**24 + 1),
        ([0.1, 0.1 + 1e-12], 0.1 + 2e-12),
        ([datetime.date(1970, 1, 2), datetime.date(1970, 1, 3)], 1),
    ],
)
def test_a_level_that_only_resembles_a_known_one_is_new(levels, new):
    read = Reader(pd.DataFrame({"x": pd.Categorical(levels * 2)}))
    with pytest.warns(UserWarning, match="not seen in fit"):
        assert np.isnan(read(pd.DataFrame({"x": [new]}))).all()


def in_arrow_dtypes(X):
    return pa.Table.from_pandas(X).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("library", [pa.Table.from_pandas, in_arrow_dtypes])
def test_intervals_and_periods_are_read_from_arrow(library):
    months = pd.period_range("2020-01", periods=3, freq="M").repeat(2)
    X = pd.DataFrame(
        {
            "band": pd.cut([1, 20, 7, 3, np.nan, 9], [0, 5, 10, 50]),
            "month": months,
            "season": pd.Categorical(months),
        }
    )
    expected, read = Reader(X, missing="level"), Reader(library(X), missing="level")
    assert read.names[:2] == ["band=(5, 10]", "band=(10, 50]"]
    assert read.model._codings == expected.model._codings
    assert_array_equal(read.matrix, expected.matrix)
    assert_array_equal(expected(pl.from_pandas(X)), expected.matrix)


@libraries
def test_gaps_may_be_a_level_without_imputing_numbers(library):
    X = pd.DataFrame({"city": ["a", None, "b"] * 2, "age": np.arange(6.0)})
    with pytest.raises(ValueError, match=r"\['city'\].*missing='level'"):
        Reader(library(X))
    read = Reader(library(X), missing="level")
    assert read.names == ["city=b", "city=<missing>", "age"]
    gaps = library(X.assign(age=X.age.mask(X.age == 2)))
    for reading in read, lambda X: Reader(X, missing="level"):
        with pytest.raises(ValueError, match=r"\['age'\].*pass missing='mean'"):
            reading(gaps)


def test_only_the_models_columns_warn_of_an_unseen_level():
    X = pd.DataFrame({"used": list("abab"), "unused": list("ccdd")})
    read = Reader(X)
    read.model.support_ = np.array([0])
    read(X.assign(unused="new"))
    with pytest.warns(UserWarning, match="'used' holds 1 level"):
        read(X.assign(used="new", unused="new"))


def mixed():
    return pd.DataFrame(
        {
            "plan": pd.Categorical([1, 2, 10, None] * 2),
            "dropped": 1.0,
            "size": pd.Categorical(list("SMLS") * 2, list("SML"), ordered=True),
            "band": pd.cut(np.arange(8), [-1, 4, 10]),
            "city": list("abcb") * 2,
            "day": pd.date_range("2024", periods=8, tz="Asia/Tokyo"),
            "age": pd.array([1, None, 3, 4] * 2, "Int64"),
        },
        index=range(10, 18),
    )


@pytest.mark.parametrize("output", ["pandas", "polars"])
@pytest.mark.parametrize("library", ["pandas", "polars", "arrow"])
@pytest.mark.parametrize("globally", [False, True])
def test_a_selector_keeps_factors_in_any_output_library(library, output, globally):
    X = given = mixed()
    if library == "arrow":
        given = pa.Table.from_pandas(X, preserve_index=False)
    elif library == "polars":
        text = X.astype({"plan": "Int64"}).astype({"plan": "string", "band": "string"})
        types = {"plan": pl.Categorical, "size": pl.Enum(list("SML"))}
        given = pl.from_pandas(text).cast(types)
    selector = SupportSelector(Keeps([0, 2, 3, 4, 5, 6])).fit(given, None)
    if not globally:
        selector.set_output(transform=output)
    with sklearn.config_context(transform_output=output if globally else "default"):
        kept = selector.transform(given)
    assert type(kept).__module__.startswith(output)
    read = Reader(kept, missing="mean")
    expected = Reader(X.drop(columns="dropped"), missing="mean")
    assert read.names == expected.names
    assert_allclose(read.matrix, expected.matrix)


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize(
    "library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, np.array]
)
def test_a_selector_that_keeps_nothing_keeps_the_rows(library, output):
    X = library(mixed().reset_index()[["city", "dropped"]])
    selector = SupportSelector(Keeps([])).set_output(transform=output).fit(X, None)
    with pytest.warns(UserWarning, match="No features were selected"):
        assert selector.transform(X).shape == (8, 0)


def test_a_selector_keeps_sparse_columns_sparse():
    X = pd.get_dummies(np.arange(12) % 4, sparse=True).add_prefix("is ")
    selector = SupportSelector(Keeps([1, 3])).fit(X, None)
    pd.testing.assert_frame_equal(selector.transform(X), X.iloc[:, [1, 3]])
    kept = selector.set_output(transform="polars").transform(X)
    assert_array_equal(kept.to_numpy(), X.iloc[:, [1, 3]])


GRADES = pd.Categorical(["good", "poor", "good"], ["poor", "fair", "good"], True)


@pytest.mark.parametrize("grades", [GRADES, pd.cut([9, 1, 8], [0, 2, 5, 10])])
@pytest.mark.parametrize(
    "convert",
    [
        lambda y: y,
        pd.Series,
        pd.Index,
        pa.array,
        lambda y: pa.table({"y": y}),
        lambda y: pa.chunked_array([pa.array(y)[:1], pa.array(y)[1:]]),
        lambda y: pd.arrays.ArrowExtensionArray(pa.array(y)),
        lambda y: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(y))),
        lambda y: pd.Index(pd.arrays.ArrowExtensionArray(pa.array(y))),
    ],
)
def test_a_ranking_keeps_its_order_in_any_container(convert, grades):
    levels, codes = outcomes.ranked(convert(grades))
    assert (levels.tolist(), codes.tolist()) == (list(grades.categories), [2, 0, 2])
    with pytest.raises(ValueError, match="y contains NaN"):
        outcomes.ranked(convert(grades.remove_categories(grades[1])))


@pytest.mark.parametrize(
    "convert",
    [np.array, np.float32, pl.Series, lambda y: [decimal.Decimal(v) for v in y]],
)
@pytest.mark.parametrize(
    "y", [[4.5, 0.5, 3.0], [2.75, 0.25, 1.5] * 2, list(np.arange(202) % 101 / 10)]
)
def test_ratings_with_fractions_are_levels(convert, y):
    levels, codes = outcomes.ranked(convert(y))
    assert_allclose(levels, sorted(set(y)), rtol=1e-6)
    assert_allclose(levels[codes], y, rtol=1e-6)


@pytest.mark.parametrize("rows", [10, 200, 20_000])
def test_measurements_are_no_levels(rows):
    with pytest.raises(ValueError, match="continuous"):
        outcomes.ranked(np.random.default_rng(0).normal(size=rows).round(2))


SPELLS = pd.DataFrame({"a": [0, 2, -1.0], "b": [2, 5, 0.5], "c": [False, True, True]})


@pytest.mark.parametrize(
    "convert",
    [
        lambda y: y,
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda y: y.to_numpy(float),
        lambda y: y.to_numpy().tolist(),
        lambda y: y.to_records(index=False),
        lambda y: y[["c", "a", "b"]].to_records(index=False),
        lambda y: y[["b", "c", "a"]].astype({"c": int}).rename(columns={"a": "entry"}),
        lambda y: y.assign(a=pd.to_timedelta(y.a, "D"), b=pd.to_timedelta(y.b, "D")),
        outcomes.survival,
    ],
)
def test_start_stop_and_event_are_read(convert):
    y = outcomes.survival(convert(SPELLS))
    assert y.dtype.names == ("event", "time", "entry")
    assert y.tolist() == [(False, 2, 0), (True, 5, 2), (True, 0.5, -1)]


def test_two_columns_have_no_entry():
    assert outcomes.survival(SPELLS[["b", "c"]]).dtype.names == ("event", "time")


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (SPELLS.assign(a=[0, 5, 0]), r"1 row\(s\).*row 1 with \(5, 5\]"),
        (SPELLS[["b", "a", "c"]].clip(lower=0), "start must be before its stop"),
        (SPELLS[["c", "a", "b"]].to_numpy(float), r"\(start, stop, event\).*events"),
        (SPELLS.assign(a=[0, np.nan, 0]), "NaN"),
        (SPELLS.assign(a=DAYS), "start holds dates, but its stop holds numbers"),
        (SPELLS.assign(c=DAYS), "the events hold"),
        (SPELLS.assign(a="early"), "start must hold numbers"),
        (SPELLS.assign(d=1), "or three"),
    ],
)
def test_spells_that_cannot_be_read_are_refused(y, message):
    with pytest.raises(ValueError, match=message):
        outcomes.survival(y)
