"""Calls under `jax.shard_map`. `test_sharding.py` runs this with four devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from problems import D, assert_close, least_squares, opaque_squares, regression

import jsp

MESH = jax.make_mesh((2, 2), ("a", "b"), axis_types=(AxisType.Auto,) * 2)
Xs, ys, _ = map(np.float32, zip(regression(0), regression(1), strict=True))
SUPPORT = [2, 9, 16]


def fitted(X, y):
    theta = np.zeros(D)
    theta[SUPPORT] = np.linalg.lstsq(X[:, SUPPORT], y, rcond=None)[0]
    return theta


def mapped(function):
    """`function(X, y)` on each data set, each on devices of its own."""

    def on_device(X, y):
        return function(X[0], y[0])[None]

    return jax.jit(
        jax.shard_map(on_device, mesh=MESH, in_specs=P("a"), out_specs=P("a"))
    )


def check(function):
    wanted = np.stack([fitted(X, y) for X, y in zip(Xs, ys, strict=True)])
    assert_close(mapped(function)(Xs, ys), wanted, atol=1e-3)


def test_a_built_in_loss():
    check(lambda X, y: jsp.solve(jsp.losses.squared(X, y), np.zeros(D), 3).theta)


def test_a_refit_of_a_function():
    def run(X, y):
        return jsp.solve(least_squares, jnp.zeros(D), 3, args=(X, y), refit=True).theta

    check(run)


def test_a_path():
    def run(X, y):
        sizes, options = [1, 3], {"args": (X, y), "refit": False}
        return jsp.path(opaque_squares, jnp.zeros(D), sizes, **options).theta[1]

    check(run)


def test_a_loss_that_sums_its_rows_over_devices():
    def run(X, y):
        def loss_fn(theta):
            return lax.pmean(opaque_squares(theta, X[0], y[0]), "b")

        return jsp.solve(loss_fn, jnp.zeros(D), 3).theta

    one = jax.shard_map(run, mesh=MESH, in_specs=P(None, "b"), out_specs=P())
    assert_close(jax.jit(one)(Xs, ys), fitted(Xs[0], ys[0]), atol=1e-3)
    both = jax.shard_map(run, mesh=MESH, in_specs=P("a", "b"), out_specs=P("a"))
    with pytest.raises(ValueError, match="cannot sum over the axes"):
        jax.jit(both)(Xs, ys)


def test_a_custom_derivative_rule_with_history_and_aux():
    def run(X, y):
        def loss_fn(theta):
            return jnp.mean(
                jax.nn.softplus(X @ theta) - (y > 0) * (X @ theta)
            ) + theta @ theta / 20, theta

        options = {"has_aux": True, "history": lambda theta: theta}
        solution = jsp.solve(loss_fn, jnp.zeros(D), 3, **options)
        return (solution.aux + solution.history.recorded[-1]) / 2

    found = mapped(run)(Xs, ys)
    assert_close(found, jax.vmap(run)(Xs, ys), atol=5e-2)


@pytest.mark.skipif(jax.__version_info__ < (0, 10), reason="fails inside JAX 0.7")
def test_a_derivative_is_summed_over_devices():
    def total(ridge):
        def run(X, y):
            return jsp.solve(
                jsp.losses.squared(X, y, ridge=ridge), np.zeros(D), 3
            ).theta

        return mapped(run)(Xs, ys).sum()

    wanted = 0
    for X, y in zip(Xs, ys, strict=True):
        gram = X[:, SUPPORT].T @ X[:, SUPPORT] / len(y)
        wanted -= np.linalg.solve(gram, fitted(X, y)[SUPPORT]).sum()
    assert_close(jax.grad(total)(0.0), wanted, rtol=1e-2)


def test_an_operator():
    found = mapped(lambda X, y: jsp.hard_threshold(y, 1))(Xs, ys)
    assert_close(found, ys * (abs(ys) == abs(ys).max(axis=1, keepdims=True)))
