"""Bad input gets an error that names the argument, before anything is compiled."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import jsp
from jsp import losses, steps
from jsp.structures import entries, groups, rank, rows

X, y, START = np.arange(12.0).reshape(4, 3), np.array([0.0, 1, 1, 0]), np.zeros(3)


def refused(message):
    return pytest.raises((TypeError, ValueError), match=message)


def solve(loss_fn=None, theta0=START, s=2, **settings):
    return jsp.solve(loss_fn or losses.squared(X, y), theta0, s, **settings)


@pytest.mark.parametrize("s", [-1, 1.5, True, np.True_, np.nan, "2", None, [1, 2]])
@pytest.mark.parametrize(
    "call",
    [
        lambda s: solve(s=s),
        lambda s: jax.jit(lambda: solve(s=s))(),
        lambda s: jsp.hard_threshold(START, s),
        lambda s: jsp.reciprocal_threshold(START, s),
        lambda s: jsp.lq_threshold(START, s),
        lambda s: jsp.polyak_step(1.0, START, s, 0.0),
        jsp.sparse_polyak,
    ],
)
def test_bad_s(call, s):
    with refused("^s must be"):
        call(s)


@pytest.mark.parametrize("s", [1.5, True])
def test_a_traced_s_must_be_an_integer(s):
    with refused("^s must be"):
        jax.jit(lambda s: solve(s=s))(s)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"loss_fn": 3}, "loss_fn"),
        ({"loss_fn": lambda theta: theta**2}, r"scalar.*\(3,\)"),
        ({"loss_fn": lambda theta: theta[:1]}, r"scalar.*\(1,\)"),
        ({"loss_fn": lambda theta: (theta.sum(), theta)}, "scalar"),
        ({"loss_fn": lambda theta: None}, "scalar"),
        ({"theta0": np.zeros(5)}, r"\(5,\).*\(4, 3\)"),
        ({"theta0": np.zeros(0)}, "theta0"),
        ({"theta0": np.zeros(3, complex)}, "theta0"),
        ({"theta0": "abc"}, "theta0"),
        ({"f_hat": np.nan}, "f_hat"),
        ({"f_hat": [0.0, 1.0]}, r"f_hat.*\(2,\)"),
        ({"args": X}, "args"),
        ({"threshold": "hard"}, "threshold"),
        ({"threshold": lambda x, s: x[:1]}, r"threshold.*\(1,\).*\(3,\)"),
        ({"threshold": functools.partial(jsp.lq_threshold, q=1.0)}, "q must"),
        ({"step": 0.1}, "step"),
        ({"step": steps.sparse}, "step"),
        ({"structure": rows}, "structure"),
        ({"max_steps": -1}, "max_steps"),
        ({"max_steps": 2.5}, "max_steps"),
        ({"tol": -1}, "tol"),
        ({"history": "yes"}, "history"),
        ({"refit": True, "effort": -1}, "effort"),
        ({"refit": True, "seed": 0.5}, "seed"),
        ({"refit": True, "max_s": 1}, "max_s"),
        ({"structure": entries(free=[True, False])}, r"free.*\(2,\).*\(3,\)"),
        ({"structure": entries(free=[0, 1, 2])}, "free.*boolean"),
        ({"structure": entries(free={"bias": True})}, "free"),
        ({"structure": groups([0, 1])}, r"labels.*\(2,\).*\(3,\)"),
        ({"structure": groups([0.5, 1, np.nan])}, "labels"),
        ({"structure": groups(np.array(["a", None, "b"]))}, "labels"),
        ({"structure": rows()}, r"rows.*\(3,\)"),
        ({"structure": rank()}, r"rank.*\(3,\)"),
        ({"structure": rank(), "theta0": np.eye(3), "refit": True}, "refit.*rank"),
    ],
)
def test_bad_arguments_of_solve(settings, message):
    with refused(message):
        solve(**settings)


@pytest.mark.parametrize(
    ("call", "value", "message"),
    [
        (lambda s: solve(s=s, refit=True), 2, "max_s"),
        (lambda n: solve(max_steps=n), 2, "max_steps"),
        (lambda labels: solve(structure=groups(labels)), np.arange(3), "labels"),
        (lambda free: solve(structure=entries(free), refit=True), START > 0, "free"),
        (lambda y: losses.multinomial(X, y), y, "n_classes"),
    ],
)
def test_what_fixes_shapes_cannot_be_traced(call, value, message):
    with refused(message):
        jax.jit(call)(value)


@pytest.mark.parametrize("sizes", [[], 3, [[1, 2]], [1, -2], [1, 2.5], [True, False]])
def test_bad_sizes(sizes):
    with refused("sizes"):
        jsp.path(losses.squared(X, y), START, sizes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jsp.reciprocal_threshold(START, 1, c=1.5), "c must"),
        (lambda: jsp.lq_threshold(START, 1, q=0), "q must"),
        (lambda: jsp.polyak_step(y, START, 1, 0.0), r"value.*\(4,\)"),
        (lambda: steps.sparse(damping=0), "damping"),
        (lambda: steps.sparse(width=1.5), "width"),
        (lambda: steps.classic(-1), "damping"),
        (lambda: steps.fixed(np.inf), "size"),
        (lambda: entries(nonnegative=[True, False]), "nonnegative"),
        (lambda: groups(None), "labels"),
    ],
)
def test_bad_settings(call, message):
    with refused(message):
        call()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"params": None}, "params"),
        ({"value": None}, "value"),
        ({"value": y}, r"value.*\(4,\)"),
        ({"updates": y}, r"\(4,\).*\(3,\)"),
    ],
)
def test_bad_arguments_of_an_optax_update(arguments, message):
    optimiser = jsp.sparse_polyak(1)
    good = {"updates": START, "params": START, "value": 1.0}
    with refused(message):
        optimiser.update(state=optimiser.init(START), **good | arguments)


@pytest.mark.parametrize("labels", [2 * y - 1, y + 1, np.array(list("abba"))])
@pytest.mark.parametrize("convert", [np.asarray, list])
def test_logistic_names_the_labels_it_expects(labels, convert):
    with refused("y must be labels 0 and 1"):
        losses.logistic(X, convert(labels))


def test_concrete_labels_are_checked_inside_jit_too():
    labels = jnp.array(2 * y - 1)
    with refused("labels 0 and 1"):
        jax.jit(lambda theta: losses.logistic(X, labels)(theta))(START)


def test_traced_bad_labels_are_not_silently_fitted():
    value = jax.jit(lambda y: losses.logistic(X, y)(START))
    assert np.isfinite(value(y))
    assert np.isnan(value(2 * y - 1))


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (losses.squared, {"y": y[:3]}, r"y.*\(3,\).*\(4, 3\)"),
        (losses.squared, {"y": y[None]}, r"y.*\(1, 4\).*\(4, 3\)"),
        (losses.squared, {"y": y + np.nan}, "y must be finite"),
        (losses.squared, {"X": y}, r"X.*\(4,\)"),
        (losses.squared, {"X": X[:0], "y": y[:0]}, r"X.*\(0, 3\)"),
        (losses.squared, {"X": X.astype(str)}, "X must"),
        (losses.squared, {"X": scipy.sparse.csr_array(1j * X)}, "X must"),
        (losses.squared, {"weights": y[:3]}, r"weights.*\(3,\)"),
        (losses.squared, {"weights": y - 1}, "weights"),
        (losses.squared, {"weights": 0 * y}, "weights"),
        (losses.squared, {"ridge": -1}, "ridge"),
        (losses.squared, {"intercept": 0.5}, "intercept"),
        (losses.multinomial, {"y": y + 1}, "y must be labels 0 to"),
        (losses.multinomial, {"y": y / 2}, "y must be labels 0 to"),
        (losses.multinomial, {"y": 0 * y}, "2 classes"),
        (losses.multinomial, {"y": X}, "y must be rows of probabilities"),
        (losses.poisson, {"y": y - 1}, "y must be non-negative"),
        (losses.poisson, {"offset": y[:3]}, r"offset.*\(3,\)"),
        (losses.poisson, {"offset": y - np.inf}, "offset"),
        (losses.gamma, {}, "y must be positive"),
        (losses.huber, {"delta": 0}, "delta"),
        (losses.glm, {"psi": "exp"}, "psi"),
    ],
)
def test_bad_data(make, arguments, message):
    with refused(message):
        make(**{"X": X, "y": y} | arguments)


def test_a_batched_sparse_matrix_is_refused():
    batched = BCOO((jnp.ones((4, 1)), jnp.zeros((4, 1, 1), int)), shape=(4, 3))
    with refused("X must be a BCOO or BCSR without batch"):
        losses.squared(batched, y)


def test_an_intercept_needs_its_own_parameter():
    with refused(r"intercept=True.*zeros\(\)"):
        solve(losses.squared(X, y, intercept=True))


@pytest.mark.parametrize("data", [pd.Series([1.0]), scipy.sparse.eye_array(2).tocsr()])
def test_args_that_cannot_be_traced_are_refused(data):
    with pytest.raises(TypeError, match=f"args holds a {type(data).__name__}"):
        jsp.solve(lambda theta, data: theta.sum(), np.zeros(2), 1, args=(data,))
