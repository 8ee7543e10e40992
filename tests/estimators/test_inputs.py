"""Data as analysts hold it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.metrics import log_loss
from sklearn.model_selection import KFold

from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor

both = pytest.mark.parametrize("kind", [Regressor, Classifier])
layouts = pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
TRUE = [1, 4, 7]


def table(kind=Regressor, n=200):
    """Counts in column 1, flags in column 4, and mostly zeros from column 7 on."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 12)).astype(np.float32).astype(float)
    X[:, 1], X[:, 4] = rng.poisson(2, n), rng.random(n) < 0.4
    X[:, 7:] *= rng.random((n, 5)) < 0.4
    y = X[:, TRUE] @ [1.5, -4, 3] - 1 + rng.standard_normal(n)
    return X, (y > 0).astype(int) if kind is Classifier else y


def assert_same_fit(model, expected):
    assert_array_equal(model.support_, expected.support_)
    assert_allclose(model.coef_, expected.coef_, rtol=1e-7)
    assert_allclose(model.intercept_, expected.intercept_, rtol=1e-7)


def predictor(model, X):
    return getattr(model, "decision_function", model.predict)(X)


@both
def test_a_mixed_data_frame_fits_like_an_array_and_keeps_its_names(kind):
    X, y = table(kind)
    X[:, 2:4] = X[:, 2:4].round()
    frame = pd.DataFrame(X, columns=list("abcdefghijkl"))
    frame = frame.astype({"b": "Int64", "c": int, "e": bool, "f": "Float32"})
    before = frame.copy()
    model = kind().fit(frame, pd.Series(y))
    assert_same_fit(model, kind().fit(X, y))
    assert model.feature_names_in_[model.support_].tolist() == ["b", "e", "h"]
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame.iloc[:, ::-1])


@both
@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        np.float32,
        sparse.csr_matrix,
        sparse.csc_array,
        sparse.coo_array,
    ],
)
def test_any_container_fits_like_an_array_and_is_left_alone(kind, convert):
    X, y = table(kind)
    given, expected = convert(X.copy()), kind().fit(X, y)
    model = kind().fit(given, y.tolist())
    assert_same_fit(model, expected)
    assert_allclose(predictor(model, given), predictor(expected, X), atol=1e-7)
    assert_array_equal(given.toarray() if sparse.issparse(given) else given, X)


@both
def test_a_read_only_memory_map(kind, tmp_path):
    X, y = table(kind)
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert_same_fit(kind().fit(mapped, y), kind().fit(X, y))


def test_a_large_sparse_matrix_stays_sparse_and_compiles_nothing(compilations):
    rng = np.random.default_rng(0)
    X = sparse.random(3000, 20000, 0.001, "csr", random_state=rng)
    true = np.sort(np.argsort(X.getnnz(axis=0))[-3:])
    y = X[:, true] @ [5.0, -5, 5] + 2 + 0.01 * rng.standard_normal(3000)
    tracemalloc.start()
    model = Regressor([2, 3], criterion="cv", cv=2).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(model.support_, true)
    assert peak < 3000 * 20000 / 2  # A dense float32 copy takes eight times as much.
    assert not compilations


@pytest.mark.parametrize(
    "labels",
    [["no", "yes"], [False, True], [-1, 1], [1, 2], ["a", "b", "c"], [-5, 0, 7]],
)
@pytest.mark.parametrize("wrap", [np.array, lambda y: pd.Series(y, dtype="category")])
def test_any_labels_give_the_same_fit_and_come_back(labels, wrap):
    X, y = table()
    codes = np.digitize(y, [0, 2][: len(labels) - 1])
    model = Classifier().fit(X, wrap(np.array(labels)[codes]))
    expected = Classifier().fit(X, codes)
    assert_same_fit(model, expected)
    assert model.classes_.tolist() == labels
    assert_array_equal(model.predict(X), np.array(labels)[expected.predict(X)])


@both
def test_bad_data_is_refused_with_its_cause(kind):
    X, y = table(kind)
    for value, cause in (np.nan, "NaN"), (np.inf, "infinity"):
        with pytest.raises(ValueError, match=f"X contains {cause}"):
            kind().fit(np.where(X[3, 3] == X, value, X), y)
        with pytest.raises(ValueError, match=f"y contains {cause}"):
            kind().fit(X, np.append(y[1:], value))
    frame = pd.DataFrame(X).add_prefix("x")
    with pytest.raises(ValueError, match="NaN"):
        kind().fit(frame.assign(age=pd.array([None] + [1] * 199, "Int64")), y)
    with pytest.raises(ValueError, match="0 sample"):
        kind().fit(X[:0], y[:0])
    with pytest.raises(ValueError, match="sample_weight must not be negative"):
        kind().fit(X, y, sample_weight=X[:, 0])


def test_one_class_is_refused():
    X, y = table(Classifier)
    with pytest.raises(ValueError, match="one class"):
        Classifier().fit(X, ["a"] * len(X))
    with pytest.raises(ValueError, match="one class"):
        Classifier().fit(X, y, sample_weight=y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"n_nonzero_coefs": 13}, "more than the number of features: 12"),
        ({"n_nonzero_coefs": [2, 13]}, "more than the number of features"),
        ({"n_nonzero_coefs": 3, "groups": [0, 1] * 6}, "number of groups: 2"),
        ({"n_nonzero_coefs": 1, "always_select": [0, 1]}, "less than the 2"),
        ({"n_nonzero_coefs": -1}, "n_nonzero_coefs"),
        ({"n_nonzero_coefs": 2.5}, "n_nonzero_coefs"),
        ({"n_nonzero_coefs": True}, "n_nonzero_coefs"),
        ({"n_nonzero_coefs": []}, "empty"),
        ({"always_select": [12]}, "indices below 12"),
        ({"always_select": ["age"]}, "no column names"),
        ({"groups": [0, 1]}, "each of the 12 columns"),
        ({"family": "normal"}, "family must be one of"),
        ({"criterion": "mdl"}, "criterion must be one of"),
        ({"alpha": -1}, "alpha"),
        ({"fit_intercept": "no"}, "fit_intercept"),
        ({"max_iter": 0}, "max_iter"),
        ({"huber_delta": 0}, "huber_delta"),
        ({"family": "poisson"}, "non-negative counts"),
        ({"family": "gamma"}, "positive y"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        Regressor(**settings).fit(*table())


def test_a_model_too_large_for_the_solver_is_refused():
    with pytest.raises(ValueError, match="at most 4096 coefficients"):
        Regressor(4500).fit(np.eye(3, 5000), [1, 2, 3])


@both
@layouts
def test_constant_columns_are_never_selected(kind, layout):
    X, y = table(kind)
    X[:, 0], X[:, 2], X[:, 3] = 0, 0.1, 1e9 + 0.1
    X[::2, 2] = 0.3 - 0.2  # Differs from 0.1 by rounding alone.
    X[:, 5] = np.arange(len(X)) < 3  # Constant in the first training fold.
    model = kind(range(13), criterion="cv", cv=KFold(3)).fit(layout(X), y)
    assert not model.path_coefs_[..., [0, 2, 3]].any()
    assert np.isfinite(model.path_coefs_).all()
    assert np.isfinite(model.path_scores_).all()
    weighted = kind(12).fit(layout(X), y, sample_weight=1 - X[:, 5])
    assert 5 not in weighted.support_


@both
def test_with_only_constant_columns_the_intercept_is_the_model(kind):
    X, y = table(kind)
    model = kind().fit(np.ones_like(X), y)
    mean = model.predict_proba(X)[:, 1] if kind is Classifier else model.predict(X)
    assert_allclose(mean, y.mean())


def test_a_constant_y_selects_nothing():
    X, _ = table()
    model = Regressor().fit(X, np.full(len(X), 0.1))
    assert (model.support_.size, model.intercept_) == (0, 0.1)


@both
@layouts
def test_copies_of_a_column_never_enter_together_even_with_a_ridge(kind, layout):
    X, y = table(kind)
    copies = np.hstack([X, X[:, TRUE], 32 - 1.8 * X[:, TRUE]])
    model = kind(range(19), alpha=0.5).fit(layout(copies), y)
    assert not model.path_coefs_[..., 12:].any()
    assert_allclose(model.path_coefs_[5, ..., :12], kind(5, alpha=0.5).fit(X, y).coef_)


@both
def test_repeated_rows_and_a_size_above_the_rank_give_a_finite_fit(kind):
    X, y = table(kind)
    X, y = np.tile(X[:6], (3, 1)), np.tile(y[:6], 3)
    model = kind(9).fit(X, y)
    assert np.isfinite(model.coef_).all()
    assert model.score(X, y) == pytest.approx(1)


@both
@layouts
@pytest.mark.parametrize(
    ("scale", "shift"), [(1e6, 0), (1e-200, 0), (1e200, 0), (1, 1e9)]
)
def test_a_columns_units_change_nothing(kind, layout, scale, shift):
    X, y = table(kind)
    moved = X.copy()
    moved[:, [1, 2, 7]] = moved[:, [1, 2, 7]] * scale + shift
    model, expected = kind().fit(layout(moved), y), kind().fit(X, y)
    assert model.support_.tolist() == expected.support_.tolist() == TRUE
    assert_allclose(predictor(model, moved), predictor(expected, X), atol=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "huber"])
def test_shifting_y_moves_only_the_intercept(family):
    X, y = table()
    model, expected = (Regressor(family=family).fit(X, y + c) for c in (1e6, 0))
    assert_array_equal(model.support_, expected.support_)
    assert_allclose(model.predict(X) - 1e6, expected.predict(X), atol=1e-7)


def test_one_feature():
    x = np.linspace(-1, 1, 90)[:, None]
    assert_allclose(Regressor().fit(x, 2 * x[:, 0] + 1).coef_, [2])
    for classes in 2, 3:
        y = np.arange(90) * classes // 90
        assert Classifier().fit(x, y).score(x, y) > 0.95


@both
@pytest.mark.parametrize("size", [None, 5])
def test_weights_drop_and_repeat_rows(kind, size):
    X, y = table(kind)
    weights = np.random.default_rng(1).integers(0, 3, len(y))
    X[weights == 0] = 1e30
    model = kind(size).fit(X, y, sample_weight=weights)
    expected = kind(size).fit(X.repeat(weights, axis=0), y.repeat(weights))
    assert_same_fit(model, expected)
    assert_allclose(model.path_scores_, expected.path_scores_, atol=1e-9)


def test_rows_without_weight_take_no_part_in_folds_or_classes():
    X, y = table(Classifier)
    kept = np.arange(len(y)) >= 30
    model = Classifier([2, 3], criterion="cv").fit(X, np.where(kept, y, 2), kept)
    expected = Classifier([2, 3], criterion="cv").fit(X[kept], y[kept])
    assert model.classes_.tolist() == [0, 1, 2]
    assert_allclose(model.predict_proba(X)[:, :2], expected.predict_proba(X))
    assert_allclose(model.path_scores_, expected.path_scores_, atol=1e-9)


def test_weights_that_sum_to_one_do_not_mean_one_row():
    X, y = table()
    model = Regressor().fit(X, y, sample_weight=np.full(len(y), 1 / len(y)))
    assert_allclose(model.path_scores_, Regressor().fit(X, y).path_scores_, atol=1e-9)


@pytest.mark.parametrize("alpha", ["auto", 0])
def test_separable_classes_stay_finite(alpha):
    X, _ = table(n=400)
    y = X[:, 0] > 0
    model = Classifier(alpha=alpha).fit(X[:60], y[:60])
    assert model.support_.tolist() == [0]
    assert np.isfinite(model.predict_log_proba(X)).all()
    if alpha == "auto":
        assert np.abs(model.coef_).max() < 10
        assert log_loss(y[60:], model.predict_proba(X[60:])) < 0.3


def test_raw_gene_data_with_copied_columns(real_data):
    X, y = real_data("alon")
    assert np.unique(X, axis=1).shape[1] < X.shape[1]
    X = X[:, :60]  # These hold copies too.
    distinct = np.unique(X, axis=1).shape[1]
    assert Classifier(60).fit(X, y).support_.size == distinct < 60
