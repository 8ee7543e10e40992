"""Seeded problems. Tests share these shapes so that they share compiled programs."""

import functools

import jax
import numpy as np
import optax
from scipy import special

import jsp
from jsp._matrices import as_matrix

N, D, K = 200, 20, 3  # Samples, features, and classes or outputs.
MAX_S = 5
SUPPORT = [2, 9, 16]
# Eight scattered groups of one to four entries.
LABELS = np.array([7, 3, 3, 0, 5, 1, 7, 2, 5, 3, 6, 1, 0, 4, 7, 5, 3, 2, 1, 7])


def design(seed=0, correlation=0.3, n=N, d=D):
    """Rows are AR(1) series of unit variance, exactly representable in float32."""
    X = np.random.default_rng(seed).standard_normal((n, d))
    for j in range(1, d):
        X[:, j] = correlation * X[:, j - 1] + np.sqrt(1 - correlation**2) * X[:, j]
    return X.astype(np.float32).astype(float)


def planted(support=SUPPORT, d=D):
    theta = np.zeros(d)
    theta[support] = np.resize([1.5, -2.0, 1.0], len(support))
    return theta


def regression(seed=0, correlation=0.3, noise=0.1, n=N, d=D):
    X, theta = design(seed, correlation, n, d), planted(d=d)
    errors = np.random.default_rng([seed, 1]).standard_normal(n)
    return X, X @ theta + noise * errors, theta


def classification(seed=0, correlation=0.3, n=N, d=D):
    X, theta = design(seed, correlation, n, d), planted(d=d)
    draws = np.random.default_rng([seed, 1]).random(n)
    return X, 1.0 * (draws < special.expit(X @ theta)), theta


def hard_regression(seed):
    """Correlated columns and many small effects, on which greedy search goes wrong."""
    rng = np.random.default_rng([seed, 2])
    X = design(seed, 0.9)
    return X, X @ rng.standard_normal(D) + rng.standard_normal(N)


def too_close(difference):
    """The response lies along the difference between two columns."""
    X, y, _ = regression()
    X[:, 1] = X[:, 0] + difference * design(1)[:, 0]
    return X, y + 2 * X[:, 0] + design(1)[:, 0]


def standardised(X):
    X = X.astype(float)
    return (X - X.mean(axis=0)) / X.std(axis=0)


def support(theta):
    """The non-zero entries of a vector, or rows of a matrix."""
    theta = np.asarray(theta)
    return np.flatnonzero(theta.reshape(len(theta), -1).any(axis=1)).tolist()


def least_squares(theta, X, y):
    return ((X @ theta - y) ** 2).sum() / (2 * len(y))


def opaque_squares(theta, X, y):
    """A loss that the solver can only differentiate: the reversal hides its form."""
    return least_squares(theta[::-1], X[:, ::-1], y)


def refit(loss, s, f_hat=None, **settings):
    settings = {"max_s": MAX_S} | settings
    return jsp.solve(loss, loss.zeros(), s, f_hat, refit=True, **settings)


def train(optimiser, loss_fn, params, steps):
    """A user's optax loop: the last parameters, and those before every step."""

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(loss_fn)(params)
        updates, state = optimiser.update(grads, state, params, value=value)
        return (optax.apply_updates(params, updates), state), params

    start = params, optimiser.init(params)
    (params, _), iterates = jax.lax.scan(step, start, length=steps)
    return params, iterates


def identity(theta):
    return theta


assert_close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-6)

FAMILIES = {
    "squared": jsp.losses.squared,
    "outputs": jsp.losses.squared,
    "logistic": jsp.losses.logistic,
    "multinomial": jsp.losses.multinomial,
    "poisson": jsp.losses.poisson,
    "gamma": jsp.losses.gamma,
    "huber": functools.partial(jsp.losses.huber, delta=0.5),
    "glm": functools.partial(jsp.losses.glm, psi=jax.numpy.exp),
}


def family_data(name):
    """X, y, the planted `Affine`, and any further data for `FAMILIES[name]`."""
    rng, X = np.random.default_rng(3), design()
    coef, intercept, extra = planted(), 0.5, {}
    if name in ("outputs", "multinomial"):
        coef, intercept = np.zeros((D, K)), np.array([0.5, 0.0, -0.5])
        coef[SUPPORT] = [[1, -1, 0], [0, 1, -1], [-1, 0, 1]]
    if name in ("poisson", "glm", "gamma"):
        coef = coef / 3
    if name in ("poisson", "glm"):
        extra = {"offset": rng.uniform(0, 1, N)}
    eta = X @ coef + intercept + extra.get("offset", 0)
    match name:
        case "squared" | "outputs":
            y = eta + 0.1 * rng.standard_normal(eta.shape)
        case "logistic":
            y = 1.0 * (rng.random(N) < special.expit(eta))
        case "multinomial":
            y = np.argmax(eta + rng.gumbel(size=eta.shape), axis=1)
        case "poisson" | "glm":
            y = 1.0 * rng.poisson(np.exp(eta))
        case "gamma":
            y = rng.gamma(10, np.exp(eta) / 10)
        case "huber":
            y = eta + 0.1 * rng.standard_cauchy(N)
    return X, y, jsp.losses.Affine(coef, intercept), extra


def as_design(X, dtype, transposed=False):
    """X as a loss with no intercept puts it on a device."""
    return as_matrix(X, transposed=transposed).on_device(dtype)


def centred_design(X, dtype, transposed=False):
    """X as a loss with an intercept puts it on a device, and its shift."""
    matrix = as_matrix(X, transposed=transposed)
    shift = matrix.far_means()
    return matrix.less(shift).on_device(dtype), shift
