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
from jsp._families.ordinal import Ordinal
from jsp._migrations.losses import levels_from_version_2
from jsp._utils.trees import Packing
from jsp.losses import Affine, logistic, ordinal
from jsp.losses._dispatch import objective_for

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


def formula(X, y, theta):
    coef, cuts = (np.asarray(part, float) for part in theta)
    edges, eta = np.r_[-np.inf, cuts, np.inf], X @ coef
    upper, lower = edges[y + 1] - eta, edges[y] - eta
    logs = special.log_expit(upper) + special.log_expit(-lower)
    return -np.mean(logs + np.log(-np.expm1(lower - upper)))


@pytest.mark.parametrize("used", [[2, 3, 6, 7], [0, 1, 2, 3], [0, 2, 4, 8]])
def test_the_loss_is_that_of_its_parameters_whichever_levels_are_empty(used):
    y, theta = np.array(used)[Y], Affine(planted(), np.linspace(-3, 2, 8))
    assert_close(value(ordinal(X, y, n_levels=9), theta), formula(X, y, theta))


@pytest.mark.parametrize("sign", [1, -1])
def test_an_empty_end_level_is_never_likely(sign):
    skewed = np.c_[np.exp(X[:, 0]), X[:, 1:]]
    y = np.searchsorted(CUTS + 4, 3 * skewed[:, 0] + NOISE)
    y = y if sign > 0 else 8 - y
    loss = ordinal(skewed, y, n_levels=9)
    solution = refit(loss, 3)
    coef, cuts = map(np.asarray, solution.theta)
    assert solution.status == jsp.Status.CONVERGED
    assert sign * coef[0] > 2
    assert_close(solution.value, formula(skewed, y, solution.theta))
    assert special.expit(sign * (skewed @ coef - cuts[3 if sign > 0 else 4])).max() == 0
    cuts = np.where(abs(cuts) > 1000, sign * np.inf, cuts)
    assert_close(value(loss, Affine(coef, cuts)), solution.value)


def test_many_levels_take_no_memory_for_each_row():
    y = np.argsort(np.argsort(X @ planted() + NOISE)) // 2
    loss = ordinal(X, y)
    assert max(leaf.size for leaf in jax.tree.leaves(loss) if N in leaf.shape) <= N * D
    theta = Affine(planted(), np.linspace(-4, 4, y.max()))
    assert_close(value(loss, theta), formula(X, y, theta))

    def derivatives(datafit, eta, cuts):
        directions = X.T[:2, None], X[:2, :1] * np.arange(len(cuts)) / len(cuts)
        products = datafit.hessian_times(eta, cuts, directions)
        hessian = datafit.hessian(eta, cuts, X.T[:2])
        return datafit.gradient(eta, cuts)[1], hessian, *products

    point = (X @ planted())[None], theta.intercept
    slope, *second = jax.jit(derivatives)(loss.model.datafit, *point)
    assert_close(slope, jax.jit(jax.grad(value, 1))(loss, theta).intercept, atol=1e-5)
    expected = derivatives(Ordinal.of(y), *point)[1:]
    for ours, in_numpy in zip(second, expected, strict=True):
        assert_close(ours, in_numpy, atol=1e-4)


def test_a_restriction_gives_many_cut_points_no_columns():
    y = np.argsort(np.argsort(X @ planted() + NOISE)) // 2
    cuts, loss = y.max(), ordinal(X, y, ridge=0.1)
    x = np.concatenate([planted(), np.linspace(-4, 4, cuts)]).astype(np.float32)
    indices = np.concatenate([D + np.arange(cuts), SUPPORT, [0, D + cuts]])

    def results(tail):
        objective = objective_for(loss, Packing.of(loss.zeros()))
        part, z = objective.restrict(indices, tail), np.pad(x, (0, 1))[indices]
        second = part.hessian(z), part.full_hessian_rows(z)
        return *part.value_and_grad(z), part.full_grad(z), *second

    lean, plain = (jax.jit(results, static_argnums=0).lower(t) for t in (cuts, 0))
    shape = f"tensor<{len(indices)}x{N}x"
    assert shape in plain.as_text()
    assert shape not in lean.as_text()
    for ours, theirs in zip(lean.compile()(), plain.compile()(), strict=True):
        assert_close(ours, theirs, atol=1e-4)


def test_several_models_are_each_alone():
    datafit, rng = Ordinal.of(2 * Y, 8), np.random.default_rng(0)
    eta = rng.normal(size=(9, 1, N)).astype(np.float32)
    cuts = datafit.start + rng.normal(size=(9, 7)) / 10
    assert_close(datafit.losses(eta, cuts)[4], [datafit.value(eta[4], cuts[4])])
    for method in datafit.gradient, datafit.diagonal:
        pairs = zip(method(eta, cuts), method(eta[4], cuts[4]), strict=True)
        for together, alone in pairs:
            np.testing.assert_allclose(together[4], alone, atol=1e-14)


def test_a_loss_of_the_second_release_is_laid_out_anew():
    y, weights = np.array([[0, 1, 3, 3], [2, 1, 1, 0]]), np.full(4, 0.25, np.float32)
    upper = np.eye(4, dtype=np.float32)[y][..., :3].swapaxes(1, 2)
    has_cut = np.stack([y < y.max(axis=1)[:, None], y > 0], axis=1)
    old = {"sides": np.stack([upper, 0 * upper], axis=2), "shares": has_cut * weights}
    for lane, codes in enumerate(y):
        found = jax.tree.map(lambda a, lane=lane: a[lane], levels_from_version_2(old))
        for ours, expected in zip(found, Ordinal.of(codes, 4).levels, strict=True):
            assert_close(ours, expected)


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
