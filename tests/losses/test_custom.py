"""The extension point: losses defined here, with public names only."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from lowering import faults, lowered
from problems import (
    SUPPORT,
    D,
    K,
    N,
    assert_close,
    family_data,
    refit,
    regression,
    support,
)
from scipy import optimize, special

import jsp
from jsp import losses
from jsp.losses import Affine, custom

X, Y, THETA = regression(noise=0.5)
WEIGHTS = np.arange(N) % 3


def half_square(eta, y):
    return (eta - y) ** 2 / 2


def log_cosh(eta, y):
    return jnp.logaddexp(eta - y, y - eta)


def within_groups(eta, y):
    """Fixed effects: only differences within each four rows count."""
    return jnp.var((eta - y).reshape(-1, 4), axis=1).mean()


def unknown_scale(eta, y, free):
    return jnp.exp(-2 * free) * (eta - y) ** 2 / 2 + free


# The loss, and the same in NumPy, of the residuals and a free parameter.
EXTENSIONS = {
    "rowwise": (
        lambda y: custom(X, log_cosh, y),
        lambda r, _: np.logaddexp(r, -r).mean(),
    ),
    "coupled": (
        lambda y: custom(X, within_groups, y),
        lambda r, _: r.reshape(-1, 4).var(axis=1).mean(),
    ),
    "free": (
        lambda y: custom(X, unknown_scale, y, free=0.0),
        lambda r, log: np.exp(-2 * log) * np.mean(r**2) / 2 + log,
    ),
}


@pytest.mark.parametrize("name", EXTENSIONS)
def test_a_new_loss_works_with_solve_refit_path_and_vmap(name):
    make, reference = EXTENSIONS[name]
    loss = make(Y)
    best = optimize.minimize(
        lambda p: reference(X[:, SUPPORT] @ p[:3] - Y, p[3]), np.zeros(4), tol=1e-9
    )

    def check(theta, atol, sign=1):
        coef, *free = map(np.asarray, jax.tree.leaves(theta))
        assert support(coef) == SUPPORT
        assert_close(sign * coef[SUPPORT], best.x[:3], atol=atol)
        assert_close(free, best.x[3:][: len(free)], atol=atol)

    check(jsp.solve(loss, loss.zeros(), 3).theta, 0.03)
    solution = refit(loss, 3)
    check(solution.theta, 1e-3)
    assert_close(solution.value, best.fun)

    def path(y):
        return jsp.path(make(y), loss.zeros(), [1, 3], refit=name == "coupled").theta

    lanes = jax.vmap(path)(np.stack([Y, -Y]))
    check(jax.tree.map(lambda leaf: leaf[1, 1], lanes), 0.03, sign=-1)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_it_has_all_that_a_built_in_loss_has(form):
    X, y, _, _ = family_data("outputs")
    options = {"weights": WEIGHTS, "ridge": 0.1, "intercept": True}
    ours, built_in = (
        refit(loss, 3, structure=jsp.structures.rows())
        for loss in (
            custom(form(X), half_square, y, **options),
            losses.squared(X, y, **options),
        )
    )
    assert_close(ours.value, built_in.value)
    for a, b in zip(ours.theta, built_in.theta, strict=True):
        assert_close(a, b, atol=1e-4)


def cross_entropy(eta, labels):
    return -jax.nn.log_softmax(eta)[jnp.arange(len(eta)), labels]


def test_the_outputs_follow_the_data_the_keyword_or_theta():
    X, y, truth, _ = family_data("multinomial")
    expected = losses.multinomial(X, y)(truth.coef)
    assert custom(X, cross_entropy, y).zeros().shape == (D, K)
    assert custom(X, cross_entropy, y, outputs=5).zeros().shape == (D, 5)
    assert_close(custom(X, cross_entropy, y)(truth.coef), expected)
    any_shape = custom(X, lambda eta: jnp.sum(eta**2))
    assert any_shape.zeros().shape == (D,)
    assert_close(any_shape(truth.coef), np.sum((X @ truth.coef) ** 2))
    with pytest.raises(ValueError, match="1 output"):
        custom(X, lambda eta: jnp.sum(eta**2), outputs=1)(truth.coef)


def test_a_column_of_responses_never_broadcasts_to_a_square():
    loss = custom(X, lambda eta, y: jnp.mean((eta - y) ** 2) / 2, Y[:, None])
    assert_close(loss(THETA), losses.squared(X, Y)(THETA))


def test_an_intercept_and_free_parameters_together():
    def formula(eta, data, power, free):
        return half_square(eta + free["trend"] * data["t"] ** power, data["y"])

    t = np.linspace(-1, 1, N)
    data = {"t": t, "y": (Y + 2 + 3 * t**2).tolist()}
    loss = custom(X, formula, data, 2, free={"trend": 1}, intercept=True)
    assert loss.zeros().intercept == (0, {"trend": 1})
    coef, (intercept, free) = refit(loss, 3).theta
    columns = np.c_[X[:, SUPPORT], np.ones(N), t**2]
    expected = np.linalg.lstsq(columns, data["y"])[0]
    assert_close([*np.asarray(coef)[SUPPORT], intercept, free["trend"]], expected)


@pytest.mark.parametrize("kind", ["custom", "glm"])
def test_a_formula_is_never_stale_and_a_new_one_compiles_nothing(kind, compilations):
    scale = np.ones(())

    def make():
        if kind == "glm":
            return losses.glm(X, Y, lambda eta: scale * eta**2 / 2)
        return custom(X, lambda eta, y: scale * eta**2 / 2 - y * eta, Y)

    loss = make()
    first = np.asarray(refit(loss, 3).theta)
    compilations.clear()
    scale[...] = 2
    assert_close(2 * np.asarray(refit(loss, 3).theta), first, rtol=1e-3)
    scale = np.array(4.0)
    assert_close(4 * np.asarray(refit(make(), 3).theta), first, rtol=1e-3)
    assert not compilations


def test_a_formula_may_close_over_a_traced_value():
    def fit(shift):
        loss = custom(X, lambda eta: half_square(eta, Y + shift), intercept=True)
        return refit(loss, 3).theta.intercept

    intercepts = jax.vmap(fit)(np.array([0.0, 5.0]))
    assert_close(intercepts[1] - intercepts[0], 5)


def test_a_custom_loss_pickles():
    loss = losses.glm(X, Y > 0, jax.lax.exp, intercept=True)
    theta = Affine(THETA / 4, 0.1)
    eta = X @ theta.coef + 0.1
    assert b"jsp.losses\x94" in pickle.dumps(loss, protocol=4)
    assert_close(
        pickle.loads(pickle.dumps(loss))(theta), np.mean(np.exp(eta) - (Y > 0) * eta)
    )


def test_a_formula_may_bring_its_own_derivative():
    @jax.custom_vjp
    def softplus(eta):
        return jnp.logaddexp(0, eta)

    softplus.defvjp(lambda e: (softplus(e), e), lambda e, g: (g * jax.nn.sigmoid(e),))
    labels = np.random.default_rng(1).random(N) < special.expit(Y)
    ours = refit(custom(X, lambda eta, y: softplus(eta) - y * eta, labels), 3)
    assert_close(ours.theta, refit(losses.logistic(X, labels), 3).theta, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("squared", [Y], {}, "formula must be a function"),
        (lambda eta, y: eta[:, None] - y[None], [Y], {}, r"shape \(200, 200\)"),
        (lambda eta, y: eta > y, [Y], {}, "real numbers, got bool"),
        (lambda eta, y: (eta, y), [Y], {}, "real numbers, got tuple"),
        (within_groups, [Y], {"weights": WEIGHTS}, "weights need"),
        (half_square, [Y[1:]], {}, r"199"),
        (half_square, [Y.astype(str)], {}, "data must hold numbers"),
        (half_square, [np.full(N, 2**40)], {}, "beyond int32"),
        (half_square, [np.ma.masked_less(Y, 0)], {}, "masked"),
        (half_square, [Y], {"outputs": 0}, "outputs"),
        (lambda eta: eta[:, 1], [], {}, "outputs="),
    ],
)
def test_bad_input(formula, data, options, message):
    with pytest.raises((TypeError, ValueError, IndexError), match=message):
        custom(X, formula, *data, **options)


def test_it_lowers_for_accelerators():
    def fit(X, y, mixing):
        loss = custom(X, lambda eta: jnp.sum((mixing @ (eta - y)) ** 4), intercept=True)
        return refit(loss, 3).theta

    assert not faults(lowered(fit, X, Y, X.T))
