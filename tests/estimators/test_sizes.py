"""Choosing the size: criteria, cross-validation and the path."""

import math

import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, KFold, ShuffleSplit, cross_val_score

from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor


def table(n=200, d=12, k=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    return X, X[:, :k] @ np.resize([2.0, -1.5], k) + rng.standard_normal(n)


@pytest.mark.parametrize(
    ("criterion", "price"),
    [
        ("aic", lambda k: 2 * k),
        ("bic", lambda k: k * math.log(200)),
        ("ebic", lambda k: k * math.log(200) + 2 * math.log(math.comb(12, k))),
        ("gic", lambda k: k * math.log(12) * math.log(math.log(200))),
    ],
)
def test_criteria_follow_their_formulas(criterion, price):
    X, y = table()
    model = Regressor([5, 0, 3, 1], criterion=criterion).fit(X, y)
    assert model.path_sizes_.tolist() == [0, 1, 3, 5]
    errors = np.var(y - model.path_coefs_ @ X.T, axis=1) / y.var()
    expected = 200 * np.log(errors) + [price(k) for k in (0, 1, 3, 5)]
    assert_allclose(model.path_scores_, expected, atol=1e-9)
    assert_allclose(model.path_losses_, errors / 2)
    assert model.n_nonzero_coefs_ == model.path_sizes_[expected.argmin()]
    assert_array_equal(model.coef_, model.path_coefs_[expected.argmin()])


@pytest.mark.parametrize("k", [0, 3, 19, 23])
def test_the_search_finds_the_true_size_without_trying_all(k):
    model = Regressor().fit(*table(500, 60, k))
    assert model.support_.tolist() == list(range(k))
    assert model.path_sizes_.size < 30


def test_an_exact_fit_adds_no_features_for_rounding():
    X, _ = table()
    assert Regressor().fit(X, X[:, 2] - 0.01 * X[:, 5]).support_.tolist() == [2, 5]


@pytest.mark.parametrize(
    ("model", "noise"),
    [
        (Regressor(), lambda rng: rng.standard_normal(100)),
        (Regressor(family="poisson"), lambda rng: rng.negative_binomial(3, 0.2, 100)),
        (Classifier(), lambda rng: rng.random(100) < 0.5),
        (Classifier(class_weight="balanced"), lambda rng: rng.random(100) < 0.15),
    ],
)
def test_pure_noise_selects_next_to_nothing_when_d_is_far_above_n(model, noise):
    rng = np.random.default_rng(0)
    sizes = [
        model.fit(rng.standard_normal((100, 1000)), noise(rng)).support_.size
        for _ in range(10)
    ]
    assert sum(sizes) <= 3


def test_a_size_is_never_worse_on_a_path_than_alone():
    X, y = table(80, 60, 30)
    X = X.cumsum(axis=1)  # Correlated, so that the search has local optima.
    paths = Regressor(range(25)).fit(X, y), Regressor([2, 6, 11, 19]).fit(X, y)
    for size in 2, 6, 11, 19:
        alone = Regressor(size).fit(X, y)
        for path in *paths, Regressor().fit(X, y):
            losses = path.path_losses_[path.path_sizes_ == size]
            assert (losses <= alone.path_losses_[0] * (1 + 1e-12)).all()
    assert (np.diff(paths[0].path_losses_) <= 0).all()


@pytest.mark.parametrize(
    ("kind", "scoring"),
    [
        (Regressor, "neg_mean_absolute_error"),
        (Regressor, lambda model, X, y: -np.ptp(model.predict(X) - y)),
        (Classifier, "roc_auc"),
    ],
)
def test_cross_validation_equals_fitting_each_fold_apart(kind, scoring):
    X, y = table()
    X[:40] *= 10  # Under a ridge, scales taken from all rows would now show.
    X = pd.DataFrame(X).add_prefix("x")
    y = np.where(y > 0, "up", "down") if kind is Classifier else y
    groups, sizes = np.arange(200) // 40, [1, 3, 6]
    options = {"cv": GroupKFold(3), "scoring": scoring}
    model = kind(sizes, alpha=0.1, criterion="cv", **options)
    model.fit(X, y, sample_groups=groups)
    expected = [
        cross_val_score(kind(size, alpha=0.1), X, y, groups=groups, **options).mean()
        for size in sizes
    ]
    assert_allclose(model.path_scores_, expected)
    assert model.n_nonzero_coefs_ == sizes[np.argmax(expected)]


def test_the_default_score_is_minus_the_held_out_deviance():
    X, y = table()
    cv = ShuffleSplit(3, random_state=0)
    for kind, target, scoring, unit in [
        (Regressor, y, "neg_mean_squared_error", 1 / y.var()),
        (Classifier, y > 0, "neg_log_loss", 2),
    ]:
        model = kind(criterion="cv", cv=cv).fit(X, target)
        named = kind(criterion="cv", cv=cv, scoring=scoring).fit(X, target)
        assert_allclose(model.path_scores_, unit * named.path_scores_)
        assert {0, 1, 2} <= set(model.support_)


def test_a_class_missing_from_a_training_fold_is_no_error():
    X, y = table()
    labels = np.where(np.arange(200) < 2, 2, y > 0)
    cv = [(np.arange(100, 200), np.arange(100))]
    model = Classifier([0, 3], criterion="cv", cv=cv).fit(X, labels)
    assert np.isfinite(model.path_scores_).all()
    assert model.n_nonzero_coefs_ == 3


def test_options_that_would_do_nothing_are_pointed_out():
    X, y = table()
    with pytest.warns(UserWarning, match="Ignoring cv"):
        Regressor(cv=5).fit(X, y)


def test_verbose_reports_folds_and_sizes(capsys):
    Regressor([1, 2]).fit(*table())
    assert not capsys.readouterr().out
    Regressor([1, 2], criterion="cv", cv=2, verbose=1).fit(*table())
    printed = capsys.readouterr().out
    assert "fold 2 of 2" in printed
    assert "size 2: cv" in printed


def test_plots_show_the_path_its_scores_and_the_choice():
    matplotlib.use("agg")
    X, y = table()
    model = Regressor(range(6)).fit(pd.DataFrame(X, columns=list("abcdefghijkl")), y)
    path, scores = model.plot_path(), model.plot_scores()
    drawn = {line.get_label(): line.get_ydata() for line in path.lines}
    assert_allclose(drawn["b"], model.path_coefs_[:, 1] * X[:, 1].std())
    assert_array_equal(scores.lines[0].get_ydata(), model.path_scores_)
    assert path.lines[-1].get_xdata()[0] == scores.lines[-1].get_xdata()[0] == 3
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("shape", [(20, 40), (30, 60), (40, 60)])
@pytest.mark.parametrize("k", [0, 1])
def test_a_small_table_is_not_filled_with_noise(shape, k):
    sizes = [
        Regressor().fit(*table(*shape, k, seed)).support_.size for seed in range(10)
    ]
    assert 10 * k <= sum(sizes) <= 10 * k + 5


def test_a_scorer_without_weights_is_used_with_a_warning():
    model = Regressor(range(5), criterion="cv", cv=2, scoring="neg_max_error")
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        model.fit(*table(), 1 + np.arange(200) % 3)
    assert {0, 1, 2} <= set(model.support_)


def test_a_training_fold_with_one_class_is_named_and_left_out():
    X, y = table(60)[0], np.where(np.arange(60) < 2, "ill", "well")
    with pytest.warns(UserWarning, match="fold 1 holds only the class 'well'"):
        model = Classifier([0, 1], criterion="cv", cv=KFold(5)).fit(X, y)
    assert model.path_scores_.min() > -10
    with pytest.raises(ValueError, match="no fold to fit on"):
        model.set_params(cv=[(np.arange(30, 60), np.arange(30))]).fit(X, y)


def test_the_last_column_costs_what_bic_charges():
    """Under BIC one of noise enters 3% of these tables."""
    sizes = [
        Regressor().fit(*table(100, 10, 9, seed)).support_.size for seed in range(30)
    ]
    assert min(sizes) == 9
    assert sizes.count(10) <= 5
    scores = [
        Regressor(range(11), criterion=c).fit(*table(100, 10, 9)).path_scores_
        for c in ("ebic", "bic")
    ]
    assert (np.diff(scores[0] - scores[1]) > -1e-9).all()


@pytest.mark.parametrize("seed", range(6))
def test_two_near_copies_are_found_without_the_noise_beside_them(seed):
    rng = np.random.default_rng(seed)
    X, (z, noise) = rng.standard_normal((500, 200)), rng.standard_normal((2, 500))
    X[:, 1] = X[:, 0] + 0.01 * z
    support = Regressor().fit(X, z + 0.3 * noise).support_.tolist()
    assert support[:2] == [0, 1]
    assert len(support) <= 3


@pytest.mark.parametrize("seed", range(4))
def test_a_model_may_have_over_half_as_many_columns_as_rows(seed):
    rng = np.random.default_rng(seed)
    X, noise = rng.standard_normal((40, 25)), rng.standard_normal(40)
    assert Regressor().fit(X, X.sum(axis=1) + 0.1 * noise).support_.size == 25


@pytest.mark.parametrize("shape", [(12, 9), (40, 25), (40, 37)])
def test_a_nearly_square_table_of_noise_is_seldom_filled(shape):
    sizes = [
        Regressor().fit(*table(*shape, 0, seed)).support_.size for seed in range(30)
    ]
    assert np.count_nonzero(np.array(sizes) > shape[0] / 2) <= 3
