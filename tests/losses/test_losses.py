"""Each loss against its formula, and its fit with s = d against other libraries."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from problems import (
    FAMILIES,
    D,
    K,
    N,
    assert_close,
    design,
    family_data,
    refit,
    regression,
)
from scipy import optimize, special
from sklearn import linear_model

import jsp
from jsp import losses
from jsp.losses import Affine

WEIGHTS = np.random.default_rng(5).integers(0, 4, N).astype(float)

FORMULAS = {
    "squared": lambda eta, y: (eta - y) ** 2 / 2,
    "outputs": lambda eta, y: np.sum((eta - y) ** 2, axis=1) / 2,
    "logistic": lambda eta, y: np.logaddexp(0, eta) - y * eta,
    "multinomial": lambda eta, y: -special.log_softmax(eta, axis=1)[np.arange(N), y],
    "poisson": lambda eta, y: np.exp(eta) - y * eta,
    "gamma": lambda eta, y: y * np.exp(-eta) + eta,
    "huber": lambda eta, y: special.huber(0.5, eta - y),
    "glm": lambda eta, y: np.exp(eta) - y * eta,
}


def full_fit(name, X, y, **settings):
    loss = FAMILIES[name](X, y, intercept=True, **settings)
    matrix = name in ("outputs", "multinomial")
    structure = jsp.structures.rows() if matrix else None
    solution = refit(loss, D, max_s=D, structure=structure)
    assert solution.status == jsp.Status.CONVERGED
    return solution.theta


def assert_same_fit(theta, coef, intercept):
    assert_close(theta.coef, coef, atol=2e-3)
    assert_close(theta.intercept, intercept, atol=2e-3)


@jax.jit
def value_and_grad(loss, theta):
    return jax.value_and_grad(loss)(theta)


@pytest.mark.parametrize("name", FAMILIES)
def test_value_and_gradient_follow_the_formula(name):
    X, y, truth, extra = family_data(name)
    loss = FAMILIES[name](X, y, weights=WEIGHTS, ridge=0.3, intercept=True, **extra)
    rng = np.random.default_rng(0)
    theta, direction = (
        Affine(*(0.2 * rng.standard_normal(np.shape(leaf)) for leaf in truth))
        for _ in range(2)
    )

    def formula(t):
        coef, intercept = (a + t * b for a, b in zip(theta, direction, strict=True))
        terms = FORMULAS[name](X @ coef + intercept + extra.get("offset", 0), y)
        return np.average(terms, weights=WEIGHTS) + 0.3 * np.sum(coef**2) / 2

    value, grad = value_and_grad(loss, jax.tree.map(np.float32, theta))
    assert_close(value, formula(0))
    slope = sum(np.vdot(a, b) for a, b in zip(grad, direction, strict=True))
    assert_close(slope, (formula(1e-6) - formula(-1e-6)) / 2e-6)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "glm"])
@pytest.mark.parametrize("predictor", [-1e4, 1e4])
def test_extreme_predictors_stay_finite(name, predictor):
    X, y, _, extra = family_data(name)
    loss = FAMILIES[name](X, y, intercept=True, **extra)
    coef, intercept = (np.array(leaf) for leaf in loss.zeros())
    coef.flat[0] = predictor
    value, grad = value_and_grad(loss, Affine(coef, intercept))
    assert np.isfinite(value)
    assert np.isfinite(grad.coef).all()
    assert grad.coef.ravel()[0] * predictor > 0, "the way back must be downhill"


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("squared", sm.families.Gaussian()),
        ("logistic", sm.families.Binomial()),
        ("poisson", sm.families.Poisson()),
        ("glm", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
    ],
)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_full_fit_matches_statsmodels(name, family, weights):
    X, y, _, extra = family_data(name)
    model = sm.GLM(y, sm.add_constant(X), family, freq_weights=weights, **extra)
    params = model.fit(tol=1e-10).params
    theta = full_fit(name, X, y, weights=weights, **extra)
    assert_same_fit(theta, params[1:], params[0])


RIDGE = 0.05
_softmax = functools.partial(linear_model.LogisticRegression, tol=1e-8, max_iter=1000)
PENALISED = {
    "squared": linear_model.Ridge(RIDGE * WEIGHTS.sum()),
    "outputs": linear_model.Ridge(RIDGE * WEIGHTS.sum()),
    "logistic": _softmax(C=1 / (RIDGE * WEIGHTS.sum())),
    "multinomial": _softmax(C=1 / (RIDGE * WEIGHTS.sum())),
    "poisson": linear_model.PoissonRegressor(alpha=RIDGE, tol=1e-8),
    "gamma": linear_model.GammaRegressor(alpha=RIDGE, tol=1e-8),
}


@pytest.mark.parametrize("name", PENALISED)
def test_full_fit_with_ridge_and_weights_matches_scikit_learn(name):
    X, y, _, extra = family_data(name)
    extra = {key: 0 * offset for key, offset in extra.items()}
    peer = PENALISED[name].fit(X, y, sample_weight=WEIGHTS)
    theta = full_fit(name, X, y, weights=WEIGHTS, ridge=RIDGE, **extra)
    if name == "multinomial":  # A shift of all intercepts changes nothing.
        theta = theta._replace(intercept=theta.intercept - theta.intercept.mean())
    assert_same_fit(theta, peer.coef_.T.squeeze(), np.squeeze(peer.intercept_))


def test_unpenalised_multinomial_matches_statsmodels():
    X, y = design(), np.random.default_rng(1).integers(0, K, N)
    params = sm.MNLogit(y, sm.add_constant(X)).fit(disp=False).params
    theta = full_fit("multinomial", X, y)
    contrasts = Affine(*(leaf[..., 1:] - leaf[..., :1] for leaf in theta))
    assert_same_fit(contrasts, params[1:], params[0])


def test_huber_matches_statsmodels_at_a_fixed_scale():
    X, y, _, _ = family_data("huber")
    model = sm.RLM(y, sm.add_constant(X), sm.robust.norms.HuberT(0.5))
    params = model.fit(start_scale=1.0, update_scale=False, conv="coefs").params
    assert_same_fit(full_fit("huber", X, y), params[1:], params[0])


def test_huber_is_fitted_when_most_residuals_exceed_delta():
    X, y, _ = regression(noise=1)
    y, ones = 100 * y + 1000, np.c_[np.ones(N), X]

    def value_and_slope(params):
        residual = ones @ params - y
        slope = ones.T @ np.clip(residual, -0.5, 0.5) / N
        return special.huber(0.5, residual).mean(), slope

    best = optimize.minimize(value_and_slope, np.zeros(D + 1), jac=True, tol=1e-10)
    theta = full_fit("huber", X, y)
    assert_close(value_and_slope(np.r_[theta.intercept, theta.coef])[0], best.fun)


@pytest.mark.parametrize(
    ("name", "scale"), [("poisson", 1e6), ("gamma", 1e6), ("gamma", 1e-6)]
)
def test_scaling_y_under_a_log_link_only_moves_the_intercept(name, scale):
    X, y, _, extra = family_data(name)
    plain, scaled = (full_fit(name, X, c * y, **extra) for c in (1, scale))
    assert_same_fit(scaled, plain.coef, plain.intercept + np.log(scale))


def test_a_column_of_responses_is_the_same_as_a_vector():
    X, y, theta = regression()
    labels, counts = 1.0 * (y > 0), np.abs(y)
    cases = [(losses.squared, y), (losses.logistic, labels), (losses.gamma, counts)]
    for make, response in cases:
        column = make(X, response[:, None])
        assert column.zeros().shape == (D,)
        assert column(theta) == make(X, response)(theta)


def test_multinomial_takes_labels_or_probabilities():
    X, y, truth, _ = family_data("multinomial")
    expected = losses.multinomial(X, y)(truth.coef)
    for form in np.eye(K)[y], y[:, None], y.astype(float):
        assert_close(losses.multinomial(X, form)(truth.coef), expected)
    assert losses.multinomial(X, y, n_classes=5).zeros().shape == (D, 5)


def test_glm_stays_finite_where_its_cumulant_does():
    X, y, _, _ = family_data("logistic")
    theta = np.float32(1e4 * np.eye(D)[0])
    ours = value_and_grad(losses.glm(X, y, jax.nn.softplus), theta)
    jax.tree.map(assert_close, ours, value_and_grad(losses.logistic(X, y), theta))


def test_a_built_in_loss_composes_into_a_custom_one():
    X, y, _ = regression()

    def penalised(theta, loss):
        return loss(theta) + 0.1 * jnp.sum(theta**2) / 2

    custom = jsp.solve(penalised, np.zeros(D), 3, 0.0, args=(losses.squared(X, y),))
    built_in = jsp.solve(losses.squared(X, y, ridge=0.1), np.zeros(D), 3, 0.0)
    assert_close(custom.value, built_in.value, rtol=1e-3)


def test_a_data_frame_may_mix_floats_flags_and_nullable_integers():
    table = pd.DataFrame({"a": [0.5, 2], "b": [True, False], "c": pd.array([3, 4])})
    loss = jsp.losses.squared(table, pd.Series([1, 0], dtype="Int64"))
    assert loss(np.ones(3)) == pytest.approx((3.5**2 + 6**2) / 4)
