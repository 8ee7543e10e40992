"""Tables that float32 cannot resolve, and what a fit compiles, copies and changes."""

import tracemalloc

import jax
import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.model_selection import cross_val_score
from threadpoolctl import threadpool_info, threadpool_limits

from jsp import estimators
from jsp._families import REGRESSIONS
from jsp.estimators import SparsePolyakRegressor as Regressor

# Backward elimination can start from all columns of the first, but not of the second.
shapes = pytest.mark.parametrize("shape", [(300, 10), (300, 1000)])


@shapes
@pytest.mark.parametrize("size", [2, None])
def test_a_year_and_its_square(shape, size):
    rng = np.random.default_rng(0)
    X, year = rng.standard_normal(shape), rng.integers(1990, 2021, shape[0])
    X[:, 3], X[:, 8] = year, year**2
    model = Regressor(size).fit(X, (year - 2005) ** 2)
    assert model.support_.tolist() == [3, 8]
    assert_allclose(model.coef_[[3, 8]], [-4010, 1])
    assert not jax.config.jax_enable_x64


@shapes
@pytest.mark.parametrize("noise", [0, 100])
def test_start_and_end_times(shape, noise):
    rng = np.random.default_rng(0)
    X, duration = rng.standard_normal(shape), rng.uniform(60, 3600, shape[0])
    X[:, 0] = 1.7e9 + rng.uniform(0, 3.15e7, shape[0])
    X[:, 5] = X[:, 0] + duration
    y = duration + 500 * X[:, 7] + noise * rng.standard_normal(shape[0])
    model = Regressor().fit(X, y)
    assert model.support_.tolist() == [0, 5, 7]
    assert_allclose(model.coef_[[0, 5]], [-1, 1], rtol=1e-6 + noise / 3000)


def test_a_total_that_nearly_equals_the_sum_of_its_parts():
    rng = np.random.default_rng(0)
    X, fee = rng.standard_normal((300, 20)), rng.standard_normal(300)
    X[:, 9] = X[:, 2] + X[:, 4] + 1e-4 * fee
    assert Regressor().fit(X, fee).support_.tolist() == [2, 4, 9]


@shapes
def test_a_term_of_1e_minus_7_of_the_largest(shape):
    X = np.random.default_rng(0).standard_normal(shape)
    model = Regressor().fit(X, X[:, [1, 4, 7]] @ [1, 1e-3, 1e-7])
    assert model.support_.tolist() == [1, 4, 7]
    assert_allclose(model.coef_[7], 1e-7, rtol=1e-6)


@pytest.mark.parametrize("mean", [0, 1000])
def test_a_large_table_compiles_nothing_and_is_not_copied(compilations, mean):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((900, 9000), np.float32)
    y = X[:, :30] @ rng.choice([-1, 1], 30) + rng.standard_normal(900)
    X += mean
    model = Regressor().fit(X, y)
    assert model.support_.tolist() == list(range(30))
    assert (np.diff(model.path_losses_) < 0).all()

    tracemalloc.start()
    alone = Regressor(30).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * X.nbytes
    assert not compilations
    assert_allclose(alone.coef_, model.coef_)


def test_no_fit_of_any_kind_compiles(compilations):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((80, 5))
    y = np.exp(X[:, 0] + rng.standard_normal(80))
    for family in REGRESSIONS:
        Regressor(1, family=family).fit(X, y).predict(X)
        estimators.SparsePolyakRegressorCV(family=family, sizes=1, cv=2).fit(X, y)
    for kind in "Classifier", "ClassifierCV", "Ordinal":
        getattr(estimators, f"SparsePolyak{kind}")().fit(X, np.digitize(y, [0.5, 2]))
    estimators.StabilitySelector(estimators.SparsePolyakCox(1), 2).fit(
        X, np.c_[y, y < 3]
    )
    assert not compilations


def test_fits_in_threads_leave_the_thread_pools_as_they_were():
    X = np.random.default_rng(0).standard_normal((100, 10))
    with threadpool_limits(2), joblib.parallel_config("threading"):
        pools = threadpool_info()
        cross_val_score(Regressor(2), X, X[:, 0] + X[:, 1] ** 2, n_jobs=2)
        assert threadpool_info()[: len(pools)] == pools


def test_a_long_fit_shows_progress_and_an_interrupt_leaves_no_model():
    rng, model = np.random.default_rng(0), Regressor(20, effort=1e6)
    X, y = rng.standard_normal((80, 500)), rng.standard_normal(80)

    def interrupt(message):  # A long search reports its progress every few seconds.
        assert message.startswith("searching")
        raise KeyboardInterrupt

    model._report = interrupt
    with pytest.raises(KeyboardInterrupt):
        model.fit(X, y)
    assert not hasattr(model, "coef_")


@pytest.mark.parametrize("layout", [np.array, sparse.csc_array])
def test_missing_values_get_the_weighted_mean(layout):
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal((300, 10)) + 2, rng.integers(1, 4, 300)
    X[:, 5:] *= rng.random((300, 5)) < 0.3
    y = X[:, [1, 7]] @ [2, -2] + rng.standard_normal(300)
    X[rng.random(X.shape) < 0.1], X[:, 3] = np.nan, np.nan
    means = np.ma.average(np.ma.masked_invalid(X), axis=0, weights=weights).filled(0)
    filled = np.where(np.isnan(X), means, X)
    model = Regressor(missing="mean").fit(layout(X), y, weights)
    assert_allclose(
        model.predict(X), Regressor().fit(filled, y, weights).predict(filled)
    )


def test_each_fold_imputes_with_its_own_means():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 3)) + 5 * (np.arange(200) >= 100)[:, None]
    y = X[:, 0] + 0.1 * rng.standard_normal(200)
    X[::4, 0] = np.nan
    train, test = np.arange(100), np.arange(100, 200)
    model = Regressor(3, missing="mean", criterion="cv", cv=[(train, test)]).fit(X, y)
    filled = np.where(np.isnan(X), np.nanmean(X[train], axis=0), X)
    errors = Regressor(3).fit(filled[train], y[train]).predict(filled[test]) - y[test]
    assert_allclose(model.path_scores_, -np.mean(errors**2) / y.var())
