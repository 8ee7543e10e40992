"""The cross-validated estimators, against scikit-learn and against their own folds."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn.linear_model import LassoCV, LogisticRegression, Ridge
from sklearn.model_selection import GroupKFold, KFold, PredefinedSplit, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from jsp.estimators import SparsePolyakClassifierCV as Classifier
from jsp.estimators import SparsePolyakRegressorCV as Regressor

both = pytest.mark.parametrize("kind", [Regressor, Classifier])
TRUE = [1, 4, 7]


def table(kind=Regressor, n=120, d=80, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    y = X[:, TRUE] @ [2, -2, 1.5] + rng.standard_normal(n)
    return X, y > 0 if kind is Classifier else y


@parametrize_with_checks([Regressor(cv=3), Classifier(cv=3)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@both
def test_the_signal_is_found_with_no_compilation(kind, compilations):
    X, y = table(kind, 200, 600)
    model = kind().fit(X, y)
    assert set(TRUE) <= set(model.support_)
    assert model.support_.size == model.n_nonzero_coefs_
    assert kind(rule="1se").fit(X, y).support_.tolist() == TRUE
    assert not compilations
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_the_model_is_a_ridge_fit_with_the_ridges_shown(classes):
    X, y = table()
    X = X * np.arange(1, 81) + 50
    y = np.digitize(y, [-1, 1][: classes - 1]) if classes else y
    model = (Classifier if classes else Regressor)(sizes=6, alphas=0.1).fit(X, y)
    ridges = model.ridges_[model.support_]
    assert 1 / np.mean(1 / ridges) == pytest.approx(0.1)
    Z = X[:, model.support_]
    Z = (Z - Z.mean(axis=0)) / Z.std(axis=0) / np.sqrt(ridges)
    if classes:
        peer = LogisticRegression(C=1 / 120, solver="newton-cg", tol=1e-10).fit(Z, y)
        assert_allclose(model.predict_proba(X), peer.predict_proba(Z), atol=1e-7)
    else:
        assert_allclose(model.predict(X), Ridge(120).fit(Z, y).predict(Z), atol=1e-9)


@pytest.mark.parametrize(
    ("kind", "scoring"),
    [(Regressor, "neg_mean_squared_error"), (Classifier, "neg_log_loss")],
)
@pytest.mark.parametrize("layout", [np.array, sparse.csr_array])
def test_each_cell_is_the_score_of_fitting_the_folds_apart(kind, scoring, layout):
    X, y = table(kind)
    X[:40] *= 3  # Scales and means taken from all rows would show.
    X[:40, 4] += 3
    X[:, 10:] *= np.random.default_rng(1).random((120, 70)) < 0.3
    X[::7, 4] = X[::5, 12] = np.nan
    X, groups, cv = layout(X), np.arange(120) // 40, GroupKFold(3)
    grid = {"sizes": [0, 2, 9], "alphas": [0.03, 0.5], "missing": "mean", "cv": cv}
    named = kind(scoring=scoring, **grid).fit(X, y, sample_groups=groups)
    for i, j in np.ndindex(3, 2):
        cell = kind(
            sizes=named.sizes_[i], alphas=named.alphas_[j], missing="mean", cv=2
        )
        apart = cross_val_score(cell, X, y, groups=groups, cv=cv, scoring=scoring)
        assert_allclose(named.fold_scores_[:, i, j], apart, rtol=0.02)
    errors = named.fold_scores_.std(axis=0, ddof=1) / np.sqrt(3)
    assert_allclose(named.cv_standard_errors_, errors)
    default = kind(**grid).fit(X, y, sample_groups=groups)
    unit = 2 if kind is Classifier else 1 / y.var()
    assert_allclose(default.cv_scores_, unit * named.cv_scores_, rtol=1e-5)


def test_the_rules_read_the_grid():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((150, 100))
    y = X @ (1 / np.arange(1, 101)) + 0.3 * rng.standard_normal(150)
    best, small = (Regressor(rule=rule).fit(X, y) for rule in ("min", "1se"))
    scores = best.cv_scores_
    i, j = np.unravel_index(scores.argmax(), scores.shape)
    assert (best.n_nonzero_coefs_, best.alpha_) == (best.sizes_[i], best.alphas_[j])
    near = scores >= scores[i, j] - best.cv_standard_errors_[i, j]
    assert small.n_nonzero_coefs_ == best.sizes_[near.any(axis=1)][0] < best.sizes_[i]
    assert_array_equal(best.path_scores_, scores[:, j])
    assert_array_equal(best.path_coefs_[i], best.coef_)


def test_it_predicts_as_well_as_the_lasso_with_half_the_features():
    ratios = []
    for seed in range(4):
        X, y = table(n=1100, d=300, seed=seed)
        models = [kind().fit(X[:100], y[:100]) for kind in (Regressor, LassoCV)]
        errors = [1 - model.score(X[100:], y[100:]) for model in models]
        sizes = [np.count_nonzero(model.coef_) for model in models]
        ratios.append([errors[0] / errors[1], sizes[0] / sizes[1]])
    assert (np.mean(ratios, axis=0) < [1, 0.5]).all()


def test_sizes_pass_1000_where_the_data_supports_it():
    rng = np.random.default_rng(0)
    X = sparse.random(6000, 1300, 0.01, "csr", random_state=rng)
    coef = rng.choice([-1, 1], 1300)
    model = Regressor(alphas=[1e-3], cv=3).fit(
        X, X @ coef + 0.05 * rng.standard_normal(6000)
    )
    assert model.n_nonzero_coefs_ == 1300
    assert abs(model.coef_ - coef).max() < 0.1


def test_the_grid_goes_on_while_the_score_gains():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((625, 340))
    dense, few = (X[:, :s].sum(axis=1) + rng.standard_normal(625) for s in (300, 5))
    assert Regressor(alphas=0.01).fit(X, few).sizes_[-1] == 250  # 2 n^¾.
    assert Regressor(alphas=0.01).fit(X, dense).n_nonzero_coefs_ >= 300


@pytest.mark.parametrize("size", [14, 25])
def test_a_sharp_drop_between_two_sizes_is_located(size):
    rng = np.random.default_rng(size)
    X = rng.standard_normal((200, 60))
    y = X[:, :size].sum(axis=1) + 0.3 * rng.standard_normal(200)
    model = Regressor(rule="1se").fit(X, y)
    assert model.support_.tolist() == list(range(size))
    assert (np.diff(model.sizes_) > 0).all()


def test_a_choice_at_the_end_of_a_gaining_grid_warns():
    rng = np.random.default_rng(0)
    y = rng.standard_normal(100)
    X = y[:, None] + 3 * rng.standard_normal((100, 400))  # Every column helps.
    with pytest.warns(UserWarning, match="best size, 100, is the last.*`sizes`"):
        Regressor().fit(X, y)
    assert Regressor(sizes=[10, 100]).fit(X, y).n_nonzero_coefs_ == 100  # In silence.


def test_pure_noise_is_predicted_by_about_its_mean():
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal((600, 500)), rng.standard_normal(600)
    assert Regressor().fit(X[:100], y[:100]).score(X[100:], y[100:]) > -0.1


def test_a_year_and_its_square_are_found_together():
    rng = np.random.default_rng(0)
    year = rng.integers(1990, 2021, 300)
    X = np.column_stack([year, year**2, rng.standard_normal((300, 8))])
    model = Regressor(sizes=2).fit(X, (year - 2005) ** 2)
    assert_allclose(model.coef_[:2], [-4010, 1])


def test_factors_groups_and_forced_columns_count_once():
    X, y = table(d=10)
    level = np.arange(120) % 4
    frame = pd.DataFrame(X).add_prefix("x").assign(site=np.array(list("abcd"))[level])
    y = y + np.array([0, 4, -4, 2])[level]
    model = Regressor(always_select=["x0"], groups=list("abcdbefghij"), rule="1se")
    model.fit(frame, y)
    assert (model.sizes_[0], model.n_nonzero_coefs_) == (1, 4)
    assert model.support_.tolist() == [0, 1, 4, 7, 10]
    assert model.summary()["column"].iloc[-1] == "x0"


def test_bounds_hold_in_the_users_units():
    X, y = table(d=10)
    X *= 10
    model = Regressor(sizes=[2, 10], alphas=0, positive=True, upper=0.1).fit(X, y)
    assert 0 <= model.path_coefs_.min() < model.path_coefs_.max() <= 0.1
    used = X[:, model.support_]
    peer = optimize.lsq_linear(used - used.mean(axis=0), y, (0, 0.1), "bvls")
    assert_allclose(model.coef_[model.support_], peer.x)
    assert model.coef_[1] == model.coef_[7] == 0.1


@pytest.mark.parametrize("family", ["poisson", "gamma", "huber", "quantile"])
def test_other_families_find_the_signal(family):
    rng, X = np.random.default_rng(0), table(n=300)[0]
    eta = X[:, TRUE] @ [0.7, -0.7, 0.7]
    draws = {"poisson": rng.poisson(np.exp(eta)), "gamma": rng.gamma(3, np.exp(eta))}
    y = draws.get(family, eta + 0.3 * rng.standard_t(1.5, 300))
    model = Regressor(family=family, huber_delta=0.5, rule="1se").fit(X, y)
    assert model.support_.tolist() == TRUE
    assert_allclose(model.coef_[TRUE], [0.7, -0.7, 0.7], atol=0.15)


def test_several_outputs_share_columns():
    X, y = table()
    model = Regressor(rule="1se").fit(X, np.column_stack([y, 1e6 * (X[:, 9] + y / 9)]))
    assert model.support_.tolist() == [*TRUE, 9]


@both
def test_weights_repeat_rows(kind):
    X, y = table(kind)
    weights, fold = np.random.default_rng(1).integers(0, 3, 120), np.arange(120) % 3
    grid = {"cv": GroupKFold(3), "sizes": [2, 3], "alphas": [0.05]}
    model = kind(**grid).fit(X, y, weights, sample_groups=fold)
    X, y, fold = (a.repeat(weights, axis=0) for a in (X, y, fold))
    expected = kind(**grid).fit(X, y, sample_groups=fold)
    assert_allclose(model.cv_scores_, expected.cv_scores_, rtol=1e-3)
    assert_allclose(model.coef_, expected.coef_, rtol=1e-3)


def test_a_useless_wide_factor_does_not_crowd_out_the_columns():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 40))
    y = X.sum(axis=1) + rng.standard_normal(3000)
    shop = pd.Categorical(rng.integers(300, size=3000))
    frame = pd.DataFrame(X).add_prefix("x").assign(shop=shop)
    model = Regressor().fit(frame, y)
    assert model.support_.tolist() == list(range(40))
    assert model.score(frame, y) > 0.97


@pytest.mark.parametrize("family", ["quantile", "huber", "poisson"])
def test_each_model_of_the_path_is_that_of_its_size_alone(family):
    X, y = table(d=20)
    y = np.exp(y / 4).round() if family == "poisson" else y
    settings = {"family": family, "alphas": 0.01, "cv": 2}
    path = Regressor(sizes=[1, 3, 8], **settings).fit(X, y).path_coefs_
    for size, coef in zip([1, 3, 8], path, strict=True):
        alone = Regressor(sizes=size, **settings).fit(X, y)
        assert_allclose(coef, alone.coef_, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_far_bound_does_not_hide_a_difference_of_columns(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((200, 20))
    X[:, 1] = X[:, 0] + 0.02 * rng.standard_normal(200)
    y = 50 * (X[:, 0] - X[:, 1]) + X[:, 5] + 0.1 * rng.standard_normal(200)
    free, bounded = (Regressor(upper=upper).fit(X, y) for upper in (None, 1e9))
    assert_allclose(bounded.cv_scores_, free.cv_scores_, rtol=1e-6)
    assert_allclose(bounded.coef_, free.coef_, rtol=1e-6)
    assert Regressor(upper=1e9, rule="1se").fit(X, y).support_.tolist() == [0, 1, 5]


@both
@pytest.mark.parametrize("columns", [20, 150])
@pytest.mark.parametrize("change", ["units", "rows", "columns", "weights", "bound"])
def test_the_default_fit_ignores_what_does_not_matter(kind, columns, change):
    X, y = table(kind, d=columns)
    rng, fold = np.random.default_rng(1), np.arange(120) % 3
    units, order, weights, bound = 1, np.arange(columns), None, None
    rows = np.arange(120)
    if change == "units":
        units = 10.0 ** rng.uniform(-6, 6, columns)
    elif change == "rows":
        rows = rng.permutation(120)
    elif change == "columns":
        order = rng.permutation(columns)
    elif change == "weights":
        weights = rng.integers(0, 6, 120)
        rows = rows.repeat(weights)
    else:
        bound = 1e6
    model = kind(cv=PredefinedSplit(fold)).fit(X, y, weights)
    other = kind(cv=PredefinedSplit(fold[rows]), upper=bound)
    other.fit(X[rows][:, order] * units, y[rows])
    assert_allclose(other.alphas_, model.alphas_)
    # With no ridge and more columns than distinct rows, no one model fits best.
    unique = (model.alphas_ > 0) | (model.sizes_[:, None] < 50)
    assert_allclose(other.cv_scores_[unique], model.cv_scores_[unique], rtol=1e-5)
    assert_allclose(other.coef_ * units, model.coef_[..., order], rtol=1e-6)


def test_a_training_fold_with_one_class_is_named_and_left_out():
    X, y = table(n=60)[0], np.where(np.arange(60) < 2, "ill", "well")
    with pytest.warns(UserWarning, match="fold 1 holds only the class 'well'"):
        model = Classifier(cv=KFold(5)).fit(X, y)
    assert len(model.fold_scores_) == 4
    assert model.cv_scores_.min() > -10
    assert model.sizes_[-1] <= 8  # Two rows cannot speak for many columns.


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rule": "2se"}, "rule must be one of"),
        ({"sizes": [2, 81]}, "sizes = 81 cannot be more"),
        ({"sizes": [-1]}, "sizes must be an integer"),
        ({"alphas": [1, -1]}, "each of alphas"),
        ({"alphas": []}, "empty"),
    ],
)
def test_bad_settings_are_refused_by_name(settings, message):
    with pytest.raises(ValueError, match=message):
        Regressor(**settings).fit(*table())


def test_the_plot_has_a_line_for_each_ridge_and_marks_the_choice():
    matplotlib.use("agg")
    model = Regressor(alphas=[0.01, 1]).fit(*table())
    drawn = {line.get_label(): line.get_xydata() for line in model.plot_scores().lines}
    assert_array_equal(drawn.pop("0.01")[:, 1], model.cv_scores_[:, 0])
    assert_array_equal(drawn.pop("1")[:, 1], model.cv_scores_[:, 1])
    (mark,) = drawn.values()
    assert mark.tolist() == [[model.n_nonzero_coefs_, model.cv_scores_.max()]]
    matplotlib.pyplot.close("all")
