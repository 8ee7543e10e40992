"""The ordinal loss against statsmodels and exhaustive search."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from lowering import faults, lowered
from problems import SUPPORT, D, N, assert_close, design, planted, refit, support
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jsp
from jsp.losses import Affine, logistic, ordinal

X, CUTS = design(), np.array([-2.0, 0.0, 1.5])
NOISE = np.random.default_rng(0).logistic(size=N)
Y, THETA = np.searchsorted(CUTS, X @ planted() + NOISE), Affine(planted(), CUTS)
NAMES = np.array(["poor", "fair", "good", "best"])


@jax.jit
def value(loss, theta=THETA):
    return loss(theta)


def peer_fit(X, y):
    return OrderedModel(y, X, distr="logit").fit(method="bfgs", gtol=1e-7, disp=False)


def test_the_value_follows_the_formula():
    weights, eta = np.arange(N) % 3, X @ planted()
    below = special.expit(np.r_[-np.inf, CUTS, np.inf][:, None] - eta)
    likelihoods = np.diff(below, axis=0)[Y, np.arange(N)]
    expected = -np.average(np.log(likelihoods), weights=weights)
    loss = ordinal(X, Y, weights=weights, ridge=0.2)
    assert_close(value(loss), expected + 0.1 * np.sum(planted() ** 2))


@pytest.mark.parametrize("start", [None, [0, 0, 0], [3, 0, -3]])
def test_the_fit_matches_statsmodels_from_cut_points_in_any_order(start):
    loss, peer = ordinal(X, Y), peer_fit(X[:, SUPPORT], Y)
    theta0 = loss.zeros() if start is None else Affine(np.zeros(D), np.float32(start))
    solution = jsp.solve(loss, theta0, 3, refit=True, max_s=5)
    coef, cuts = solution.theta
    assert (solution.status, support(coef)) == (jsp.Status.CONVERGED, SUPPORT)
    assert_close(coef[np.array(SUPPORT)], peer.params[:3], atol=1e-3)
    assert_close(
        cuts, peer.model.transform_threshold_params(peer.params)[1:-1], atol=1e-3
    )


def test_plain_solve_finds_the_support_under_vmap():
    def fit(y):
        loss = ordinal(X, y, n_levels=4)
        return jsp.solve(loss, loss.zeros(), 3).theta

    coef, cuts = jax.vmap(fit)(np.stack([Y, 3 - Y]))
    assert support(coef[0]) == support(coef[1]) == SUPPORT
    assert np.all(np.diff(cuts) > 0)
    assert_close(coef[0], -coef[1], atol=0.02)


def test_the_support_is_that_of_exhaustive_search():
    X = design(4, 0.9) * (np.arange(D) < 7)
    y = np.searchsorted(CUTS, X @ np.resize([1.0, -0.8], D) + NOISE)
    subsets = map(list, itertools.combinations(range(7), 2))
    best = max(subsets, key=lambda columns: peer_fit(X[:, columns], y).llf)
    assert support(refit(ordinal(X, y), 2).theta.coef) == best


def test_two_levels_are_logistic_regression():
    theta = Affine(planted(), np.array([0.7]))
    binary = logistic(X, Y > 1, intercept=True)
    assert_close(value(ordinal(X, Y > 1), theta), binary(Affine(planted(), -0.7)))


def test_levels_with_no_rows_change_no_coefficient():
    expected = refit(ordinal(X, Y), 3)
    solution = refit(ordinal(X, np.array([2, 3, 6, 7])[Y], n_levels=9), 3)
    coef, cuts = map(np.asarray, solution.theta)
    assert_close(solution.value, expected.value)
    assert_close(coef, expected.theta.coef, atol=1e-3)
    assert_close(cuts[[2, 3, 6]], expected.theta.intercept, atol=1e-3)
    assert np.all(np.diff(cuts) > 0)
    shares = np.diff(special.expit(np.r_[-np.inf, cuts, np.inf]))
    assert shares[[0, 1, 4, 5, 8]].max() < 1e-3


@pytest.mark.parametrize(
    "y",
    [
        10 * Y - 7,
        Y[:, None].astype(float),
        pd.Categorical(NAMES[Y], NAMES, ordered=True),
        pd.Series(pd.Categorical(-Y, [0, -1, -2, -3], ordered=True)),
    ],
)
def test_any_ordered_labels_give_the_same_loss(y):
    assert value(ordinal(X, y)) == value(ordinal(X, Y))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": NAMES[Y]}, "order"),
        ({"y": pd.Series(Y, dtype="category")}, "order"),
        ({"y": pd.Categorical.from_codes(Y - 1, NAMES, ordered=True)}, "missing"),
        ({"y": Y / 2}, "integers"),
        ({"y": 0 * Y}, "levels, got 1"),
        ({"n_levels": 3}, "levels 0 to 2"),
        ({"n_levels": 1000}, "256"),
        ({"weights": Y == 1}, "2 levels"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ordinal(X, **{"y": Y} | arguments)


def test_bad_traced_data_is_not_silently_fitted():
    loss = jax.jit(lambda y: ordinal(X, y, n_levels=4)(THETA))
    assert_close(loss(Y), value(ordinal(X, Y)))
    assert np.isnan(loss(Y + 1))
    assert np.isnan(loss(0 * Y))
    with pytest.raises(ValueError, match="n_levels"):
        jax.jit(lambda y: ordinal(X, y))(Y)


def test_it_lowers_for_accelerators():
    assert not faults(
        lowered(lambda X, y: refit(ordinal(X, y, n_levels=4), 3).theta, X, Y)
    )
