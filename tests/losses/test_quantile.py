"""The quantile loss against linear programming and exhaustive search."""

import itertools

import jax
import numpy as np
import pytest
from lowering import faults, lowered
from problems import SUPPORT, D, N, assert_close, design, planted, refit, support
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss

import jsp
from jsp.losses import quantile

X = design()
NOISE = np.random.default_rng(0).standard_t(2, N)
Y = X @ planted() + 3 + NOISE


def least(X, y, q):
    fit = QuantileRegressor(quantile=q, alpha=0).fit(X, y)
    return mean_pinball_loss(y, fit.predict(X), alpha=q)


def test_the_value_follows_the_formula():
    weights = np.arange(N) % 3
    expected = mean_pinball_loss(Y, X @ planted(), sample_weight=weights, alpha=0.2)
    assert_close(quantile(X, Y, 0.2, weights=weights)(planted()), expected)


@pytest.mark.parametrize("q", [0.02, 0.5, 0.9])
@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_the_fit_is_that_of_a_linear_program(q, scale):
    solution = refit(quantile(X, scale * Y, q, intercept=True), 5)
    chosen = support(solution.theta.coef)
    assert solution.status == jsp.Status.CONVERGED
    assert q < 0.1 or set(SUPPORT) < set(chosen)
    assert_close(solution.value / scale, least(X[:, chosen], Y, q), rtol=1e-3)


@pytest.mark.parametrize(("seed", "q"), [(1, 0.5), (2, 0.8), (3, 0.25)])
def test_the_support_is_that_of_exhaustive_search(seed, q):
    X = design(seed, 0.8) * (np.arange(D) < 8)
    y = X @ np.random.default_rng(seed).standard_normal(D) + NOISE
    subsets = map(list, itertools.combinations(range(8), 2))
    best = min(subsets, key=lambda columns: least(X[:, columns], y, q))
    assert support(refit(quantile(X, y, q, intercept=True), 2).theta.coef) == best


@pytest.mark.parametrize("y", [np.maximum(Y - 4, 0), np.round(Y / 3), 0 * Y, 0 * Y + 2])
def test_many_equal_responses(y):
    solution = refit(quantile(X, y, 0.7, intercept=True), 3)
    chosen = support(solution.theta.coef) or [0]
    assert_close(solution.value, least(X[:, chosen], y, 0.7), rtol=1e-3, atol=1e-5)
    assert solution.value <= 1.001 * least(X[:, SUPPORT], y, 0.7) + 1e-5


def test_plain_solve_under_vmap_over_the_quantile():
    def fit(q):
        loss = quantile(X, Y, q, intercept=True)
        return jsp.solve(loss, loss.zeros(), 3)

    solution = jax.vmap(fit)(np.array([0.25, 0.75, 1.0]))
    for lane, q in enumerate([0.25, 0.75]):
        assert_close(solution.value[lane], least(X[:, SUPPORT], Y, q), rtol=0.02)
    assert solution.status[2] == jsp.Status.NOT_FINITE


@pytest.mark.parametrize("q", [0, 1, -0.1, 50, np.nan, [0.1, 0.9]])
def test_a_quantile_out_of_range_is_refused(q):
    with pytest.raises(ValueError, match="q must be"):
        quantile(X, Y, q)


def test_it_lowers_for_accelerators():
    assert not faults(lowered(lambda X, y: refit(quantile(X, y), 3).theta, X, Y))
