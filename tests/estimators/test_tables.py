"""Tables as people have them: text, categories, dates and gaps, in three libraries."""

import datetime
import decimal
import io
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from jsp._tables import features
from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor

N = 200
EFFECTS = np.array([0, 3, -2, 4, -1])
CITIES = np.array(["Bern", "Lima", "Oslo"])
libraries = pytest.mark.parametrize(
    "library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas]
)


def table():
    """y depends on `grade`, `city` and `size`."""
    rng = np.random.default_rng(0)
    grade, city = rng.integers(1, 6, N), rng.integers(0, 3, N)
    X = pd.DataFrame(
        {
            "noise": rng.standard_normal(N),
            "grade": pd.Categorical(grade),
            "city": CITIES[city],
            "size": rng.normal(50, 10, N).round(2),
            "colour": rng.choice(["red", "green", "blue"], N),
            "flag": rng.random(N) < 0.5,
        }
    )
    y = EFFECTS[grade - 1] + 2 * (city == 1) + 0.2 * X["size"].to_numpy()
    return X, y + 0.1 * rng.standard_normal(N)


def full_fit(X, y, **settings):
    """Every column is in the model, so that nothing is searched."""
    return Regressor(np.shape(X)[1], **settings).fit(X, y)


@libraries
def test_factors_enter_whole_count_once_and_match_statsmodels(library):
    X, y = table()
    given = library(X.assign(grade=X.grade.cat.rename_categories(str)))
    model = Regressor().fit(given, y)
    assert model.feature_names_in_.tolist() == list(X)
    assert (model.n_nonzero_coefs_, model.support_.tolist()) == (3, [1, 2, 3])
    chosen = model.coef_ != 0
    assert model.coef_names_[chosen].tolist() == [
        *(f"grade={level}" for level in (2, 3, 4, 5)),
        *("city=Lima", "city=Oslo", "size"),
    ]
    expected = smf.ols("y ~ grade + city + size", X.assign(y=y)).fit()
    assert_allclose([model.intercept_, *model.coef_[chosen]], expected.params)
    assert_allclose(model.predict(given), expected.fittedvalues)


@pytest.mark.parametrize("library", [pd.DataFrame, pa.Table.from_pandas])
def test_an_integer_category_is_a_factor(library):
    X, _ = table()
    y = EFFECTS[X.grade.cat.codes]
    model = Regressor(1).fit(library(X), y)
    assert model.support_.tolist() == [1]
    for grades in X.grade, X.grade.astype(int), X.grade.astype(float):
        assert_allclose(model.predict(X.assign(grade=grades)), y, atol=1e-9)


@libraries
def test_a_numeric_table_keeps_its_shapes(library):
    X, y = table()
    X = X[["noise", "size", "flag"]]
    model, expected = full_fit(library(X), y), full_fit(X.to_numpy(float), y)
    assert_allclose(model.coef_, expected.coef_)
    assert model.coef_names_.tolist() == list(X)
    assert expected.coef_names_.tolist() == ["x0", "x1", "x2"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", "CF")
def test_an_array_of_floats_is_read_without_a_copy(dtype, order):
    X, model = np.ones((1000, 1000), dtype, order), Regressor()
    tracemalloc.start()
    read = features.opened(model, X, reset=True)
    read = features.matrix(model, read, warn_of_unseen=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert read.array is X
    assert peak < X.size / 10


CSV = """paid,city,day,amount
true, Oslo,2024-01-05,1.5
false,Lima ,2024-02-29, 2
,Oslo,,3.25
true,,2024-03-01,
false,Lima,2024-03-09,7
true,Oslo,2024-04-01,4
false, ,2024-05-17,5
false,Oslo,2024-06-02,1
true,Lima,2024-06-30,9
"""


@pytest.mark.parametrize(
    "read",
    [
        pd.read_csv,
        lambda file: pd.read_csv(file, parse_dates=["day"]),
        lambda file: pd.read_csv(file, dtype_backend="numpy_nullable"),
        lambda file: pd.read_csv(file, dtype_backend="pyarrow", engine="pyarrow"),
        lambda file: pd.read_csv(file, dtype={"city": "category", "amount": str}),
        lambda file: pd.read_csv(file).astype(object),
        lambda file: pd.read_csv(file).to_numpy(),
        lambda file: pd.read_csv(file).to_numpy().tolist(),
        pl.read_csv,
        lambda file: pl.read_csv(file, try_parse_dates=True),
        lambda file: pl.read_csv(file, infer_schema=False),
        pyarrow.csv.read_csv,
        lambda file: pyarrow.csv.read_csv(file).to_batches()[0],
    ],
)
def test_a_csv_file_gives_one_fit_whoever_reads_it(read):
    X, y = read(io.BytesIO(CSV.encode())), np.arange(9.0) ** 2
    days = np.array([4, 59, np.nan, 60, 68, 91, 137, 153, 181]) + 19723
    by_hand = np.column_stack(
        [
            [1, 0, np.nan, 1, 0, 1, 0, 0, 1],
            [1, 0, 1, 0, 0, 1, 0, 1, 0],
            [0, 0, 0, 1, 0, 0, 1, 0, 0],
            days,
            [1.5, 2, 3.25, np.nan, 7, 4, 5, 1, 9],
        ]
    )
    model = full_fit(X, y, missing="mean")
    by_hand = SimpleImputer().fit_transform(by_hand)
    expected = full_fit(by_hand, y)
    assert_allclose(model.coef_[-2:], expected.coef_[-2:])
    assert_allclose(model.predict(X), expected.predict(by_hand))
    with pytest.raises(ValueError, match="missing='mean'"):
        full_fit(X, y)


@pytest.mark.parametrize(
    "convert",
    [
        lambda values: [decimal.Decimal(str(value)) for value in values],
        lambda values: [f" {value} " for value in values],
        lambda values: [str(value) for value in values[:9]] + list(values[9:]),
    ],
)
def test_numbers_held_as_objects_are_numbers(convert):
    X, y = table()
    given = X.assign(size=pd.Series(convert(X["size"]), dtype=object))
    assert_allclose(full_fit(given, y).coef_, full_fit(X, y).coef_)


def test_decimal_columns_are_numbers():
    X, y = table()
    X = pl.from_pandas(X[["size"]])
    given = X.cast(pl.String).cast(pl.Decimal(9, 2))
    for each in given, given.to_arrow():
        assert_allclose(full_fit(each, y).coef_, full_fit(X, y).coef_)


@libraries
@pytest.mark.parametrize(
    ("values", "example"),
    [
        (["n/a", *map(str, range(199))], "n/a"),
        (["n/a"] * 150 + [str(i / 2) for i in range(50)], "n/a"),
        (["1", "2"] * 99 + ["?", "unknown"], "unknown"),
        (["3.5", "1,200"] * 100, "1,200"),
        (["3,5", "4,25"] * 100, "3,5"),
        (["$4", "$5"] * 100, r"\$4"),
        ([f"{i % 50} kg" for i in range(200)], "0 kg"),
        (["01/02/2024", "02/02/2024"] * 100, "01/02/2024"),
        (["1 Feb 2024", "Mar 3, 2024"] * 100, "1 Feb 2024"),
    ],
)
def test_numbers_in_a_format_of_their_own_are_refused(library, values, example):
    X, y = table()
    with pytest.raises(ValueError, match=f"'price' looks like numbers.*{example}"):
        Regressor().fit(library(X[["size"]].assign(price=values)), y)


def test_a_few_bands_are_levels_and_a_category_always_is():
    X = pd.DataFrame({"age": ["18-25", "26-64", "65+", "18-25"] * 50})
    X["rooms"] = pd.Categorical(
        ["1", "2", "10", "3+", "1"] * 40, ["1", "2", "3+", "10"]
    )
    assert full_fit(X, table()[1]).coef_names_.tolist() == [
        *("age=26-64", "age=65+", "rooms=2", "rooms=3+", "rooms=10")
    ]


@pytest.mark.parametrize("dtype", [object, "category"])
def test_identifiers_are_left_out_with_a_warning(dtype):
    X, y = table()
    ids = pd.Series([f"user-{i}" for i in range(N)], dtype=dtype)
    with pytest.warns(UserWarning, match="Leaving out column 'id'"):
        model = full_fit(X.assign(id=ids), y)
    assert model.support_.tolist() == list(range(6))
    assert_allclose(model.predict(X.assign(id=None)), full_fit(X, y).predict(X))


def test_a_table_of_totals_has_no_identifier():
    X = pd.DataFrame({"city": CITIES})
    model = Regressor(1).fit(X, [1, 5, 2], sample_weight=[30, 10, 20])
    assert_allclose(model.predict(X), [1, 5, 2])


def test_very_many_levels_are_pointed_out_or_refused():
    rows = np.arange(3000)
    with pytest.warns(UserWarning, match="'shop' has 150 levels, such as 'shop 0'"):
        full_fit(pd.DataFrame({"shop": [f"shop {i % 150}" for i in rows]}), rows)
    with pytest.raises(ValueError, match="'shop' has 1001 levels"):
        full_fit(pd.DataFrame({"shop": pd.Categorical(rows % 1001)}), rows)


@pytest.mark.parametrize(("level", "missing"), [("Rome", "error"), (None, "mean")])
def test_a_level_first_seen_at_predict_gets_the_average_effect(level, missing):
    X, y = table()
    model = full_fit(X, y, missing=missing)
    with pytest.warns(UserWarning, match=f"'city' holds 1 level.*{level}"):
        predicted = model.predict(X.assign(city=level))
    shares = X.city.value_counts(normalize=True)
    average = sum(p * model.predict(X.assign(city=c)) for c, p in shares.items())
    assert_allclose(predicted, average)


def test_levels_are_matched_by_name_at_predict():
    X, y = table()
    model = pickle.loads(pickle.dumps(full_fit(X, y)))
    other = X.assign(
        grade=X.grade.cat.set_categories([9, 5, 4, 3, 2, 1]),
        city=pd.Categorical(X.city, CITIES[::-1], ordered=True),
    )
    in_polars = pl.from_pandas(X.astype({"grade": int})).cast({"city": pl.Categorical})
    in_arrow = pa.Table.from_pandas(other)
    for given in (
        other,
        in_polars,
        in_arrow,
        in_arrow.to_pandas(types_mapper=pd.ArrowDtype),
    ):
        assert_allclose(model.predict(given[:7]), model.predict(X)[:7])
    for reordered in X.iloc[:, ::-1], in_polars[:, ::-1]:
        with pytest.raises(ValueError, match="feature names"):
            model.predict(reordered)


def test_a_level_with_no_weight_is_no_level():
    X, y = table()
    kept = (X.city != "Bern").to_numpy()
    model, expected = Regressor(6).fit(X, y, kept), full_fit(X[kept], y[kept])
    assert_array_equal(model.coef_names_, expected.coef_names_)
    assert_allclose(model.coef_, expected.coef_)


def moments():
    seconds = np.random.default_rng(0).integers(0, 10**8, N)
    return pd.Series(np.datetime64("2020-01-01", "s") + seconds), seconds / 86400


@libraries
@pytest.mark.parametrize(
    "convert",
    [
        lambda at: at.dt.as_unit("ms"),
        lambda at: at.dt.as_unit("ns"),
        lambda at: at.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda at: at.dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
    ],
)
def test_dates_are_days_in_any_resolution_and_zone(library, convert):
    at, days = moments()
    X = library(pd.DataFrame({"at": convert(at)}))
    model = full_fit(X, 2 * days)
    assert_allclose([*model.coef_, model.intercept_], [2, -2 * 18262])
    assert_allclose(model.predict(pd.DataFrame({"at": at})), 2 * days)


@libraries
def test_durations_and_times_of_day_are_days(library):
    at, days = moments()
    X = pd.DataFrame({"age": (at - at.min()).dt.as_unit("us"), "hour": at.dt.time})
    model = full_fit(library(X), 3 * days - 24 * (days % 1))
    assert_allclose(model.coef_, [3, -24])


def test_a_period_is_its_first_day():
    months = pd.period_range("2020-01", periods=30, freq="M")
    days = (months.start_time - pd.Timestamp("2020-01-01")).days
    assert_allclose(full_fit(pd.DataFrame({"month": months}), days).coef_, [1])


def test_an_array_of_dates_is_days_and_its_gaps_are_seen():
    at, days = moments()
    X = at.to_numpy("datetime64[ns]")[:, None].copy()
    assert_allclose(full_fit(X, days).coef_, [1])
    X[3] = np.datetime64("NaT")
    with pytest.raises(ValueError, match=r"\['x0'\]"):
        full_fit(X, days)


def test_a_column_that_changes_its_kind_is_refused():
    at, days = moments()
    X = pd.DataFrame({"at": at, "x": np.sin(days)})
    model = full_fit(X, days)
    with pytest.raises(ValueError, match="'at' held dates in fit"):
        model.predict(X.assign(at=days))
    with pytest.raises(ValueError, match=r"'x' held numbers in fit.*'n/a'"):
        model.predict(X.assign(x="n/a"))
    with pytest.raises(ValueError, match="'x' mixes dates and numbers"):
        full_fit(X.assign(x=[datetime.date(2020, 1, 1), 43831] * 100), days)
    with pytest.raises(TypeError, match="'x' cannot be read"):
        full_fit(X.assign(x=[[1, 2]] * N), days)
    with pytest.raises(TypeError, match="collect it first"):
        model.predict(pl.from_pandas(X).lazy())


def with_gaps():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((N, 4)) + 3
    y = X @ [2, 0, -1, 0] + rng.standard_normal(N)
    X[:60, 0] += 5  # The folds' means differ.
    return np.where(
        (rng.random(X.shape) < 0.2) & [True, False, True, False], np.nan, X
    ), y


@pytest.mark.parametrize(
    "convert",
    [
        np.array,
        sparse.csr_array,
        lambda X: np.ma.array(np.nan_to_num(X, nan=1e9), mask=np.isnan(X)),
        lambda X: list(np.ma.array(np.nan_to_num(X, nan=1e9), mask=np.isnan(X))),
        lambda X: np.where(np.isnan(X), None, X).tolist(),
        lambda X: np.where(np.isnan(X), pd.NA, X),
        lambda X: pd.DataFrame(X).astype("Float64"),
        lambda X: pl.DataFrame(X, [f"x{i}" for i in range(4)], nan_to_null=True),
    ],
)
def test_missing_numbers_are_named_or_imputed(convert):
    X, y = with_gaps()
    with pytest.raises(ValueError, match=r"\['x0', 'x2'\].*missing='mean'"):
        Regressor().fit(convert(X), y)
    model = Regressor(4, missing="mean").fit(convert(X), y)
    expected = make_pipeline(SimpleImputer(), Regressor(4)).fit(X, y)
    assert_allclose(model.predict(convert(X[:30])), expected.predict(X[:30]))


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_each_fold_imputes_its_own_means(fit_intercept):
    X, y = with_gaps()
    options = {"cv": KFold(3), "scoring": "r2"}
    model = Regressor([4], criterion="cv", missing="mean", **options)
    model.set_params(fit_intercept=fit_intercept).fit(X, y)
    apart = make_pipeline(SimpleImputer(), Regressor(4, fit_intercept=fit_intercept))
    assert_allclose(model.path_scores_, cross_val_score(apart, X, y, **options).mean())


def test_a_missing_category_is_a_level():
    X, y = table()
    gaps = X.assign(city=X.city.where(X.city != "Lima"))
    with pytest.raises(ValueError, match=r"\['city'\]"):
        full_fit(gaps, y)
    model = full_fit(gaps, y, missing="mean")
    assert "city=<missing>" in model.coef_names_
    assert_allclose(model.predict(gaps), full_fit(X, y).predict(X))


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, pd.NaT, ""])
def test_a_column_with_nothing_in_it_is_never_chosen(gap):
    X, y = table()
    model = full_fit(X.assign(empty=gap), y, missing="mean")
    assert model.support_.tolist() == list(range(6))
    filled = model.predict(X.assign(empty=gap, size=X["size"].mean()))
    assert_allclose(model.predict(X.assign(empty=gap, size=gap)), filled)


@pytest.mark.parametrize("kind", [Regressor, Classifier])
def test_nothing_may_be_missing_from_y_or_the_weights(kind):
    X, y = np.eye(6), np.arange(6) % 2
    masked, model = np.ma.array(y, mask=np.arange(6) == 2), kind(6, missing="mean")
    with pytest.raises(ValueError, match="y has masked"):
        model.fit(X, masked)
    with pytest.raises(ValueError, match="sample_weight has masked"):
        model.fit(X, y, masked)
    for gaps in (
        [0, 1, None, 1, 0, 1],
        ["a", "b", np.nan, "b", "a", "b"],
        pd.array([0, 1, None, 1, 0, 1], "Int64"),
        pd.Series(["a", "b", None, "b", "a", "b"], dtype="string"),
        pl.Series([True, False, None] * 2),
        pd.Series(pd.to_timedelta([0, 1, None] * 2, "D")),
    ):
        with pytest.raises(ValueError, match=r"y (contains NaN|has missing)"):
            model.fit(X, gaps)
    whole = kind(6).fit(np.ma.array(X), np.ma.array(y), np.ma.array(y + 1))
    assert_array_equal(whole.coef_, kind(6).fit(X, y, y + 1).coef_)


def test_always_select_and_groups_speak_of_the_users_columns():
    X, y = table()
    groups = ["a", "b", "c", "d", "e", "d"]
    model = Regressor(4, always_select="colour", groups=groups).fit(X, y)
    assert model.feature_names_in_[model.support_].tolist() == list(X)[1:]


@pytest.mark.parametrize("constraint", [{"positive": True}, {"lower": 0}])
def test_under_a_sign_constraint_any_level_may_be_the_lowest(constraint):
    X, y = table()
    model, free = Regressor(3, **constraint).fit(X, y), Regressor(3).fit(X, y)
    assert model.coef_.min() == 0
    assert_allclose(model.predict(X), free.predict(X))
    ranked = full_fit(X.grade.cat.as_ordered().to_frame(), y, **constraint)
    dummies = pd.get_dummies(X.grade, drop_first=True).to_numpy(float)
    expected = LinearRegression(positive=True).fit(dummies, y).coef_
    assert expected.min() == 0
    assert_allclose(ranked.coef_, expected, atol=1e-8)


def test_without_an_intercept_every_level_has_a_coefficient():
    X, y = table()
    model = full_fit(X[["city"]], y, fit_intercept=False)
    assert_allclose(model.coef_, pd.Series(y).groupby(X.city).mean())


def test_a_scorer_works_on_a_table_with_factors():
    X, y = table()
    options = {"cv": KFold(3), "scoring": "neg_log_loss"}
    model = Classifier([6], criterion="cv", **options).fit(X, y > y.mean())
    expected = cross_val_score(Classifier(6), X, y > y.mean(), **options).mean()
    assert_allclose(model.path_scores_, expected, rtol=1e-6)


@pytest.mark.parametrize("missing", ["level", "mean"])
def test_gaps_in_a_factor_are_a_level_and_new_ones_get_the_average(missing):
    X, y = table()
    gaps = X.assign(city=X.city.where(X.city != "Lima"))
    model = Regressor(missing=missing).fit(gaps, y)
    assert_allclose(model.predict(gaps), Regressor().fit(X, y).predict(X))
    with pytest.warns(UserWarning, match="'grade' holds 1 level"):
        assert_allclose(model.predict(gaps.assign(grade=None)).mean(), y.mean())
    assert_allclose(model.predict(gaps.assign(colour="new")), model.predict(gaps))


def test_totals_give_the_model_of_their_repeated_rows():
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame({"shop": [f"shop {i}" for i in range(50)]}), rng.normal(size=50)
    totals = Regressor().fit(X, y, np.full(50, 100))
    rows = Regressor().fit(X.loc[X.index.repeat(100)], y.repeat(100))
    assert totals.support_.tolist() == [0]
    assert_allclose(totals.coef_, rows.coef_)


@pytest.mark.parametrize("kind", [Regressor, Classifier])
def test_sparse_columns_give_the_model_of_dense_ones(kind):
    X, y = table()
    dummies = pd.get_dummies(np.arange(N) % 40, sparse=True).add_prefix("is ")
    X = X.join(dummies).assign(size=X["size"].mask(X.index < 5))
    y = y + 9 * (X.index % 40 == 7)
    y = y if kind is Regressor else y > np.median(y)
    dense = X.astype(dict.fromkeys(dummies, bool))
    model, expected = (kind(missing="mean").fit(each, y) for each in (X, dense))
    assert_allclose(model.coef_, expected.coef_, rtol=1e-5)
    assert_allclose(model.predict(X), expected.predict(dense), rtol=1e-5)
