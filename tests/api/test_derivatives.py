"""Derivatives of a solution, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from problems import SUPPORT, D, N, assert_close, classification, regression

import jsp
from jsp.losses import logistic, squared
from jsp.structures import entries

X, y, TRUTH = regression(noise=1.0)
START, WEIGHTS = np.zeros(D), np.linspace(-1, 2, D)


def ridge_fit(y, ridge, X=X, columns=SUPPORT):
    A, theta = X[:, columns], np.zeros(D)
    gram = A.T @ A / N + ridge * np.eye(len(columns))
    theta[columns] = np.linalg.solve(gram, A.T @ y / N)
    return theta


def slope(function, at, along=1.0, step=1e-5):
    return (function(at + step * along) - function(at - step * along)) / (2 * step)


def written_out(X, y, ridge):
    return lambda theta: jnp.mean((X @ theta - y) ** 2) / 2 + ridge * theta @ theta / 2


@pytest.mark.parametrize("make", [lambda X, y, r: squared(X, y, ridge=r), written_out])
def test_gradients_in_the_data_and_the_ridge(make):
    def outputs(X, y, ridge):
        solution = jsp.solve(make(X, y, ridge), START, 3, refit=True, effort=0)
        return jnp.stack([WEIGHTS @ solution.theta, solution.value])

    def exact(X, y, ridge):
        theta = ridge_fit(y, ridge, X)
        value = np.mean((X @ theta - y) ** 2) / 2 + ridge * theta @ theta / 2
        return np.array([WEIGHTS @ theta, value])

    in_x, in_y, in_ridge = jax.jit(jax.jacrev(outputs, (0, 1, 2)))(X, y, 0.1)
    dX, dy = regression(1)[:2]
    assert_close(in_ridge, slope(lambda r: exact(X, y, r), 0.1), rtol=1e-3)
    assert_close(in_y @ dy, slope(lambda y: exact(X, y, 0.1), y, dy), rtol=1e-3)
    wanted = slope(lambda X: exact(X, y, 0.1), X, dX)
    assert_close(np.tensordot(in_x, dX), wanted, rtol=2e-3)


@pytest.mark.usefixtures("x64")
def test_logistic_with_an_intercept_against_finite_differences_of_solve():
    X, y, _ = classification()

    @jax.jit
    def both(ridge):
        def total(ridge):
            loss = logistic(X + 3, y, ridge=ridge, intercept=True)
            theta = jsp.solve(loss, loss.zeros(), 3, refit=True, effort=0).theta
            return WEIGHTS @ theta.coef + theta.intercept

        return jax.value_and_grad(total)(ridge)

    wanted = slope(lambda ridge: both(ridge)[0], 0.05, step=1e-4)
    assert_close(both(0.05)[1], wanted, rtol=1e-3)


def plain(y, ridge=0.1, X=X, **options):
    """Hard thresholding with a fixed step ends at the fit on its support."""
    settings = {"threshold": jsp.hard_threshold, "step": jsp.steps.fixed(0.5)}
    return jsp.solve(squared(X, y, ridge=ridge), START, 3, **settings | options)


def test_an_entry_on_a_bound_moves_with_the_bound_alone():
    def theta(upper, ridge):
        return plain(y, ridge, structure=entries(upper=upper)).theta

    def exact(upper, ridge):
        theta = ridge_fit(y - upper * X[:, 2], ridge, columns=SUPPORT[1:])
        return theta + upper * np.eye(D)[2]

    in_upper, in_ridge = jax.jit(jax.jacrev(theta, (0, 1)))(1.1, 0.1)
    assert_close(in_upper, slope(lambda upper: exact(upper, 0.1), 1.1), atol=1e-4)
    # This one is −H⁻¹θ, and θ is the iterate of lowest loss. With H near the identity,
    # float32 cannot tell the losses apart within √(8 ε f) of the minimum.
    value = written_out(X, y, 0.1)(exact(1.1, 0.1))
    atol = np.sqrt(8 * np.finfo(np.float32).eps * value)
    assert_close(in_ridge, slope(lambda ridge: exact(1.1, ridge), 0.1), atol=atol)


def test_forward_mode_second_derivatives_vmap_and_aux():
    def size(ridge):
        def loss_fn(theta):
            return written_out(X, y, ridge)(theta), ridge * WEIGHTS @ theta

        settings = {"threshold": jsp.hard_threshold, "step": jsp.steps.fixed(0.5)}
        return jsp.solve(loss_fn, START, 3, has_aux=True, **settings).aux

    def first(ridge):
        return slope(lambda r: r * WEIGHTS @ ridge_fit(y, r), ridge, step=1e-4)

    ridges = np.array([0.1, 0.3])
    found = jax.jit(jax.vmap(lambda r: jax.jvp(jax.grad(size), (r,), (1.0,))))(ridges)
    assert_close(found[0], list(map(first, ridges)), rtol=1e-3)
    assert_close(found[1], [slope(first, r, step=1e-4) for r in ridges], rtol=1e-3)


def test_columns_in_very_different_units():
    units = np.ones(D)
    units[SUPPORT] = 1e-4, 1.0, 1e4
    start = ridge_fit(y, 0.0) / units

    def theta(y):
        return jsp.solve(squared(X * units, y), start, 3, max_steps=0).theta

    dy = regression(1)[1]
    change = jax.jit(lambda: jax.jvp(theta, (y,), (dy,))[1])()
    assert_close(change * units, ridge_fit(dy, 0.0), rtol=1e-3)


def test_a_history_has_the_derivative_of_the_steps_and_does_not_hinder_grad():
    def run(scale):
        return plain(scale * y, history=lambda theta: theta, max_steps=60)

    solution, change = jax.jit(lambda: jax.jvp(run, (1.0,), (1.0,)))()
    assert_close(change.history.recorded, solution.history.recorded, atol=1e-5)
    gradient = jax.jit(jax.grad(lambda scale: WEIGHTS @ run(scale).theta))(1.0)
    assert_close(gradient, WEIGHTS @ ridge_fit(y, 0.1), rtol=1e-3)


def test_forward_mode_in_the_solvers_settings_follows_the_steps():
    def theta(size):
        return plain(y, step=jsp.steps.fixed(size), max_steps=1).theta

    moved, change = jax.jit(lambda: jax.jvp(theta, (0.5,), (1.0,)))()
    assert moved.any()
    assert_close(change, moved / 0.5)


def test_each_size_of_a_path():
    def total(ridge):
        loss = squared(X, y, ridge=ridge)
        return jsp.path(loss, START, [3, 1], effort=0).theta @ WEIGHTS

    wanted = [
        slope(lambda r, c=columns: WEIGHTS @ ridge_fit(y, r, columns=c), 0.1)
        for columns in (SUPPORT, [9])
    ]
    assert_close(jax.jit(jax.jacrev(total))(0.1), wanted, rtol=1e-3)


def test_a_singular_hessian_gives_nan():
    def theta(c):
        return jsp.solve(lambda t: c * t.sum(), np.ones(2), 2, max_steps=0).theta.sum()

    assert np.isnan(jax.jit(jax.grad(theta))(1.0))


def test_a_quantile_fit_is_refused_where_its_derivative_would_be_zero():
    def size(scale, held):
        loss = jsp.losses.quantile(X, held(scale) * y)
        return scale * jsp.solve(loss, START, 3).theta.sum()

    with pytest.raises(TypeError, match=r"lies on kinks.*stop_gradient"):
        jax.grad(size)(1.0, jnp.positive)
    assert_close(*jax.value_and_grad(size)(1.0, jax.lax.stop_gradient))


def test_the_cut_points_of_an_ordinal_fit_on_columns_far_from_zero():
    @jax.jit
    @jax.value_and_grad
    def cut(ridge):
        loss = jsp.losses.ordinal(X + 3, np.digitize(y, [-1, 1]), ridge=ridge)
        return jsp.solve(loss, loss.zeros(), 3, refit=True, effort=0).theta.intercept[0]

    assert_close(cut(0.05)[1], slope(lambda r: cut(r)[0], 0.05, step=5e-3), rtol=0.02)


LOSSES = {
    "sparse": lambda r: squared(scipy.sparse.csr_array(X), y, ridge=r),
    "classes": lambda r: jsp.losses.multinomial(X, np.arange(N) % 3, ridge=r),
    "cox": lambda r: jsp.losses.cox(X, np.exp(y), np.arange(N) % 3 > 0, ridge=r),
    "huber": lambda r: jsp.losses.huber(X, y, delta=5 * r),
    "glm": lambda r: jsp.losses.glm(X, y, lambda eta: r * eta**2),
    "custom": lambda r: jsp.losses.custom(X, lambda e, y: (r * e - y) ** 2, y),
}


@pytest.mark.parametrize("name", LOSSES)
def test_every_kind_of_loss_solves_the_equations_on_its_support(name):
    make = LOSSES[name]
    start = np.zeros(make(0.2).zeros().shape)
    start[SUPPORT] = 0.1
    used = np.flatnonzero(start)

    def theta(setting):
        return jsp.solve(make(setting), start, used.size, max_steps=0).theta.sum()

    def gradient(values, setting):
        theta = jnp.zeros(start.size).at[used].set(values).reshape(start.shape)
        return jax.grad(make(setting))(theta).ravel()[used]

    @jax.jit
    def both(setting):
        parts = jax.jacfwd(gradient, (0, 1))(start.ravel()[used], setting)
        return jax.grad(theta)(setting), parts

    found, (hessian, mixed) = both(0.2)
    assert_close(found, -np.linalg.solve(hessian, mixed).sum(), rtol=1e-3)
