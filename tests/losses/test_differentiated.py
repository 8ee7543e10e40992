"""Losses that can only be differentiated: their cost, and the Hessian's diagonal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_close, regression

import jsp
from jsp._objectives import probes
from jsp._objectives.derivatives import in_batches
from jsp._objectives.work import work_of


def test_work_counts_products_loops_and_transforms():
    A, x = np.ones((300, 200), np.float32), np.ones(200, np.float32)

    def repeated(x):
        return jax.lax.fori_loop(0, 7, lambda _, x: (A @ x) @ A, x)

    assert work_of(lambda x: A @ x, x) == A.size
    assert work_of(lambda x: A @ jnp.outer(x, x), x) == pytest.approx(
        200 * A.size, 0.01
    )
    assert work_of(repeated, x) == pytest.approx(14 * A.size, 0.01)
    assert work_of(jnp.fft.fft, x) > 8 * work_of(jnp.exp, x)


def test_batches_of_any_size_give_every_item():
    items = np.arange(14).reshape(7, 2)
    for most in 0, 3, 7, 9:
        np.testing.assert_array_equal(in_batches(jnp.sum, items, most), items.sum(1))


@jax.jit
def estimated(A):
    return probes.scales(lambda v: (A @ v) @ A, jnp.zeros(A.shape[1]))


rng = np.random.default_rng(0)
SCALES = {
    "equal": (np.ones(1000), 1.25),
    "spread": (np.exp(2 * rng.standard_normal(1000)), 2),
    "tiny": (1e-6 * np.exp(rng.standard_normal(1000)), 2),
    "one huge": (np.r_[1e5, np.ones(999)], 2),
    "some zero": (np.arange(1000) % 3 > 0, 1.4),
}


@pytest.mark.parametrize("name", SCALES)
def test_the_estimated_diagonal_sees_the_columns_scales(name):
    scales, factor = SCALES[name]
    A = np.random.default_rng(1).standard_normal((200, 1000)) * scales
    exact, estimate = np.sum(A**2, axis=0), np.asarray(estimated(A))
    errors = np.abs(np.log(estimate[exact > 0] / exact[exact > 0]))
    assert np.quantile(errors, 0.9) < np.log(factor)
    assert errors.max() < np.log(5)
    assert not estimate[exact == 0].any()


def test_a_loss_with_no_matrix_and_unequal_scales_is_recovered():
    d, s, rng = 4096, 10, np.random.default_rng(0)
    scales, rows = np.exp(2 * rng.standard_normal(d)), rng.choice(d, 300, replace=False)
    truth = np.zeros(d)
    truth[rng.choice(d, s, replace=False)] = rng.uniform(1, 2, s)
    y = np.fft.fft(truth)[rows]

    def misfit(theta):
        residuals = jnp.fft.fft(scales * theta)[rows] - y
        return jnp.mean(residuals.real**2 + residuals.imag**2)

    solution = jsp.solve(misfit, np.zeros(d), s, refit=True, effort=0)
    assert solution.route == "differentiated"
    assert_close(scales * solution.theta, truth, atol=1e-3)


@pytest.mark.parametrize("route", ["recognised", "differentiated"])
def test_a_refit_says_that_it_needs_second_derivatives(route):
    X, y, _ = regression()

    def on_host(function, r, shape):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(shape, r.dtype), r)

    @jax.custom_vjp
    def squares(r):
        return on_host(lambda r: np.asarray(np.square(r).mean()), r, ())

    def backward(r, g):
        return (g * on_host(lambda r: 2 * np.asarray(r) / r.size, r, r.shape),)

    squares.defvjp(lambda r: (squares(r), r), backward)

    def loss(theta):
        return squares(X @ (theta if route == "recognised" else 2 * theta) - y)

    solution = jsp.solve(loss, np.zeros(20), 3, 0.0, max_steps=50)
    assert solution.route == route
    assert solution.value < 0.1
    with pytest.raises(TypeError, match="second derivatives"):
        jsp.solve(loss, np.zeros(20), 3, refit=True)
