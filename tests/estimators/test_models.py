"""The fitted values, against NumPy, SciPy, statsmodels and scikit-learn."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.linear_model import LogisticRegression, QuantileRegressor, Ridge
from sklearn.metrics import mean_pinball_loss

from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor

TRUE = [1, 4, 7]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def X(rng):
    return rng.standard_normal((200, 12)) + 1


@pytest.fixture
def signal(X):
    return X[:, TRUE] @ [2, -2, 1.5] - 1


def least_squares(columns, y):
    """The intercept, then the coefficients."""
    return np.linalg.lstsq(sm.add_constant(columns), y, rcond=None)[0]


def values(model):
    return np.append(model.intercept_, model.coef_[..., model.support_])


def test_a_fixed_size_finds_the_best_subset(rng, X):
    X = X.cumsum(axis=1)
    y = X @ rng.standard_normal(12) + rng.standard_normal(200)

    def residual(subset):
        return np.linalg.lstsq(sm.add_constant(X[:, subset]), y, rcond=None)[1][0]

    best = min(itertools.combinations(range(12), 4), key=residual)
    model = Regressor(4, effort=1.0).fit(X, y)
    assert tuple(model.support_) == best
    assert_allclose(values(model), least_squares(X[:, best], y))


@pytest.mark.parametrize("size", [4, 8])
def test_ill_conditioned_columns_get_float64_least_squares(rng, size):
    x = rng.uniform(1, 2, 200)
    X, y = x[:, None] ** np.arange(1, 9), np.sin(6 * x)
    model = Regressor(size).fit(X, y)
    assert model.support_.size == size
    assert_allclose(values(model), least_squares(X[:, model.support_], y), rtol=1e-5)


def test_the_ridge_acts_on_standardised_columns(rng, X, signal):
    X, y = X * np.arange(1, 13), signal + rng.standard_normal(200)
    model = Regressor(3, alpha=0.2).fit(X, y)
    scale = X[:, TRUE].std(axis=0)
    expected = Ridge(0.2 * len(y)).fit(X[:, TRUE] / scale, y)
    assert_allclose(values(model), [expected.intercept_, *expected.coef_ / scale])


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0}])
def test_classes_match_logistic_regression(rng, X, signal, classes, class_weight):
    y = np.digitize(signal + rng.logistic(size=200), [-1, 2][: classes - 1])
    model = Classifier(class_weight=class_weight).fit(X, y)
    assert model.support_.tolist() == TRUE
    weights = np.ones(classes)
    if class_weight is not None:
        weights = 1 / np.bincount(y) if class_weight == "balanced" else [3, 1, 1]
    weights = np.take(weights, y) / np.take(weights, y).sum()
    assert model.alpha_ == 0
    Z = X[:, TRUE] / np.sqrt(np.diag(np.cov(X[:, TRUE].T, aweights=weights, ddof=0)))
    expected = LogisticRegression(C=1e15, solver="newton-cg", tol=1e-10)
    expected.fit(Z, y, weights)
    assert_allclose(model.predict_proba(X), expected.predict_proba(Z), atol=1e-7)


def test_class_settings_are_checked(X):
    y = np.arange(200) % 3
    with pytest.raises(ValueError, match="class_weight names"):
        Classifier(class_weight={"0": 2}).fit(X, y)
    with pytest.raises(ValueError, match="positive=True needs two classes"):
        Classifier(positive=True).fit(X, y)


def test_poisson_with_zero_counts_matches_statsmodels(rng):
    X = rng.standard_normal((100, 1000))
    y = rng.poisson(np.exp(X[:, TRUE] @ [1, -1, 1]))
    assert (y == 0).mean() > 0.3
    model = Regressor(family="poisson").fit(X, y)
    expected = sm.GLM(y, sm.add_constant(X[:, TRUE]), sm.families.Poisson()).fit()
    assert_allclose(values(model), expected.params, rtol=1e-6)
    assert_allclose(model.predict(X), expected.fittedvalues, rtol=1e-6)
    assert Regressor(family="poisson").fit(X, 0 * y).predict(X).max() < 1e-9


def test_poisson_with_large_coefficients_ends_finite(rng):
    X = rng.standard_normal((100, 1000))
    y = rng.poisson(np.exp(X[:, TRUE] @ [5.0, -4.8, 5.2]))
    for size in 3, None:
        model = Regressor(size, family="poisson").fit(X, y)
        assert np.isfinite(model.path_coefs_).all()
        assert np.isfinite(model.predict(X)).all()
        assert model.score(X, y) > 0.99


@pytest.mark.parametrize("unit", [1, 1e-60, 1e60])
def test_gamma_matches_statsmodels_in_any_unit(rng, X, signal, unit):
    y = rng.gamma(2, np.exp(signal))
    model = Regressor(family="gamma").fit(X, y * unit)
    family = sm.families.Gamma(sm.families.links.Log())
    expected = sm.GLM(y, sm.add_constant(X[:, TRUE]), family).fit(tol=1e-13)
    assert_allclose(model.predict(X) / unit, expected.fittedvalues, rtol=1e-5)
    with pytest.raises(ValueError, match="positive y"):
        model.fit(X, np.append(y[1:], 0))


@pytest.mark.parametrize("outlier", [20, 1e9])
def test_huber_sees_through_outliers(rng, X, signal, outlier):
    y = signal + 0.1 * rng.standard_normal(200)
    y[:20] += outlier
    model = Regressor(family="huber").fit(X, y)
    assert model.support_.tolist() == TRUE
    assert_allclose(model.coef_[TRUE], [2, -2, 1.5], atol=0.05)
    assert 0.1 < model.huber_delta_[0] < 0.25
    model = Regressor(3, family="huber", huber_delta=0.5).fit(X, y)
    clipped = np.clip(y - model.predict(X), -0.5, 0.5)
    assert_allclose(clipped @ sm.add_constant(X[:, TRUE]), 0, atol=1e-6)


def test_huber_with_a_vast_threshold_is_least_squares(rng, X, signal):
    y = signal + rng.standard_normal(200)
    model = Regressor(family="huber", huber_delta=1e9).fit(X, y)
    assert_allclose(values(model), least_squares(X[:, TRUE], y), rtol=1e-6)


def test_several_outputs_share_features_whatever_their_units(rng, X):
    Y = rng.standard_normal((200, 5))
    Y[:, :3] += 2 * X[:, TRUE]
    Y *= [1, 1e6, 1e-6, 1e9, 1]
    model = Regressor().fit(X, Y)
    assert model.support_.tolist() == TRUE
    assert_allclose(model.coef_[:, TRUE], least_squares(X[:, TRUE], Y)[1:].T)
    assert model.predict(X).shape == Y.shape
    column, flat = Regressor().fit(X, Y[:, :1]), Regressor().fit(X, Y[:, 0])
    assert_allclose(column.predict(X), flat.predict(X)[:, None])


def test_without_an_intercept_nothing_is_centred(rng, X, signal):
    y = signal + 10 + rng.standard_normal(200)
    model = Regressor(4, fit_intercept=False).fit(X, y)
    assert model.intercept_ == 0
    expected = np.linalg.lstsq(X[:, model.support_], y, rcond=None)[0]
    assert_allclose(model.coef_[model.support_], expected)
    X[:, 0] = 1  # The user's own intercept.
    assert model.fit(X, y).support_.tolist() == [0, *TRUE]
    for layout in np.array, sparse.csr_array:
        model = Classifier(12, fit_intercept=False).fit(layout(X), y > 10)
        assert_array_equal(model.intercept_, [0])
        assert_array_equal(model.predict_proba(np.zeros((1, 12))), [[0.5, 0.5]])


@pytest.mark.parametrize("columns", [[2, 9], ["x9", "x2"], np.arange(12) % 7 == 2])
def test_always_select_on_noise_gives_least_squares(rng, X, columns):
    y = rng.standard_normal(200)
    X[:, 0] = X[:, 9]  # The copy that is asked for wins.
    frame = pd.DataFrame(X).add_prefix("x")
    model = Regressor(always_select=columns).fit(frame, y)
    assert model.support_.tolist() == [2, 9]
    assert_allclose(values(model), least_squares(X[:, [2, 9]], y))
    model.set_params(n_nonzero_coefs=3).fit(frame, y + 5 * X[:, 4])
    assert model.support_.tolist() == [2, 4, 9]


def test_groups_enter_whole_and_count_once(rng, X, signal):
    y, groups = signal + rng.standard_normal(200), list("abcdbefgggha")
    model = Regressor(groups=groups).fit(X, y)
    assert (model.n_nonzero_coefs_, model.support_.tolist()) == (2, [1, 4, 7, 8, 9])
    assert_allclose(values(model), least_squares(X[:, model.support_], y))
    model.set_params(always_select=[0], n_nonzero_coefs=1).fit(X, y)
    assert model.support_.tolist() == [0, 11]


def test_two_groups_may_hold_one_column_which_then_enters_once(rng, X, signal):
    y, groups = signal + rng.standard_normal(200), list("abcdbefgggha")
    X[:, 8] = X[:, 1]
    assert Regressor(2, groups=groups).fit(X, y).support_.tolist() == [1, 4, 7, 9]


def test_positive_matches_non_negative_least_squares(rng, X, signal):
    y = signal + rng.standard_normal(200)
    model = Regressor(range(13), positive=True).fit(X, y)
    assert model.support_.tolist() == [1, 7]
    assert model.path_coefs_.min() == 0
    expected = optimize.nnls(X - X.mean(axis=0), y - y.mean())[0]
    assert_allclose(model.path_coefs_[-1], expected, atol=1e-12)
    X[:, 10] = -X[:, 4]  # Not a spare copy here.
    assert model.fit(X, y).support_.tolist() == [1, 7, 10]


def test_positive_classes_meet_the_optimality_conditions(rng, X, signal):
    y = signal + rng.logistic(size=200) > 0
    model = Classifier(12, positive=True, alpha=0).fit(X, y)
    gradient = (model.predict_proba(X)[:, 1] - y) @ X
    assert model.coef_.min() == model.coef_[0, 4] == 0
    assert_allclose(gradient[model.support_], 0, atol=1e-8)
    assert gradient.min() > -1e-8


def test_running_out_of_steps_warns(X, signal):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        Regressor(3, max_iter=1).fit(X, signal)


def test_huber_finds_the_signal_when_half_of_y_is_tied(rng, X, signal):
    y = np.maximum(signal - np.median(signal) + rng.standard_normal(200) / 2, 0)
    assert set(TRUE) <= set(Regressor(family="huber").fit(X, y).support_)


def test_a_series_over_the_columns_is_read_by_name(X, signal):
    table = pd.DataFrame(X).add_prefix("x")
    backwards = table.columns[::-1]
    mask = pd.Series(backwards == "x0", backwards)
    groups = pd.Series(np.where(backwards == "x2", "x0", backwards), backwards)
    model = Regressor(1, always_select=mask, groups=groups).fit(table, signal)
    assert model.support_.tolist() == [0, 2]
    with pytest.raises(ValueError, match="must name each column"):
        Regressor(groups=groups.rename({"x0": "other"})).fit(table, signal)
    with pytest.raises(ValueError, match="give a mask as booleans"):
        Regressor(always_select=mask.to_numpy(int)).fit(table, signal)


def test_a_failed_fit_leaves_no_model(X, signal):
    model = Regressor(3).fit(X, signal)
    with pytest.raises(ValueError, match="n_nonzero_coefs"):
        model.set_params(n_nonzero_coefs=99).fit(X[:, ::-1], signal)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize("size", [2, 12])
def test_bounds_in_the_users_units_match_bounded_least_squares(rng, X, signal, size):
    X, y = X * np.arange(1, 13), 100 * (signal + rng.standard_normal(200))
    lower, upper = np.full(12, -10.0), np.full(12, 70.0)
    model = Regressor(size, lower=lower, upper=upper).fit(X, y)

    def fit(columns):
        centred = X[:, columns] - X[:, columns].mean(axis=0)
        return optimize.lsq_linear(centred, y - y.mean(), (-10, 70), "bvls")

    best = min(itertools.combinations(range(12), size), key=lambda at: fit(at).cost)
    assert tuple(model.support_) == best
    assert_allclose(model.coef_[model.support_], fit(best).x)
    assert model.coef_[1] == 70


def test_a_forced_constant_column_keeps_to_bounds_that_exclude_zero(X, signal):
    X[:, 0] = 3
    model = Regressor(12, always_select=[0], lower={0: 2.0}).fit(X, signal)
    assert model.coef_[0] == 2
    assert_allclose(model.predict(X), signal, atol=1e-9)


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_quantiles_match_linear_programming(rng, X, signal, q):
    y = signal + rng.standard_t(2, 200)
    model = Regressor(family="quantile", quantile=q).fit(X, y)
    assert model.support_.tolist() == TRUE
    peer = QuantileRegressor(quantile=q, alpha=0).fit(X[:, TRUE], y)
    losses = model.predict(X), peer.predict(X[:, TRUE])
    assert_allclose(
        *(mean_pinball_loss(y, each, alpha=q) for each in losses), rtol=1e-6
    )


def test_blurred_spikes_end_no_higher_than_forward_selection(rng):
    X = np.exp(-(np.subtract.outer(*2 * [np.arange(200)]) ** 2) / 18)
    spikes = np.exp(rng.standard_normal((20, 4))) * 1e4
    Y = X[:, rng.choice(200, 20, replace=False)] @ spikes + rng.standard_normal(
        (200, 4)
    )
    left, columns = Y / np.sqrt(np.mean(Y**2, axis=0)), X.copy()
    for _ in range(20):
        norms = np.linalg.norm(columns, axis=0) + 1e-9
        best = np.argmax(np.linalg.norm(left.T @ columns, axis=0) / norms)
        unit = columns[:, [best]] / norms[best]
        left, columns = (
            left - unit @ (unit.T @ left),
            columns - unit @ (unit.T @ columns),
        )
    model = Regressor(20, fit_intercept=False).fit(X, Y)
    assert model.path_losses_[0] <= 1.01 * np.sum(left**2) / 400
