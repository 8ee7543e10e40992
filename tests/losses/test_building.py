"""What every loss does with the data that it is given."""

import itertools

import jax
import numpy as np
import pytest
from problems import SUPPORT, D, N, assert_close, refit, regression, support

import jsp
from jsp import losses
from jsp._utils.snapshots import aligned_empty

X, Y, THETA = regression(noise=0.5)
LEVELS = np.searchsorted([-1, 1], Y)
MAKERS = {
    "squared": lambda X, y, w: losses.squared(X, y, weights=w, intercept=True),
    "logistic": lambda X, y, w: losses.logistic(X, y > 0, weights=w, ridge=0.1),
    "multinomial": lambda X, y, w: losses.multinomial(X, y, weights=w),
    "poisson": lambda X, y, w: losses.poisson(X, y, offset=w),
    "huber": lambda X, y, w: losses.huber(X, y, delta=0.3, weights=w),
    "quantile": lambda X, y, w: losses.quantile(X, y, 0.3, weights=w),
    "glm": lambda X, y, w: losses.glm(X, y, jax.lax.exp, weights=w),
    "cox": lambda X, y, w: losses.cox(X, y, np.arange(N) % 2, weights=w),
    "ordinal": lambda X, y, w: losses.ordinal(X, y, weights=w),
    "custom": lambda X, y, w: losses.custom(
        X, lambda eta, y, free: (eta - free * y) ** 2, y, weights=w, free=1.0
    ),
}


def data():
    return X, LEVELS, np.arange(N) % 3 + 1


@pytest.mark.parametrize("name", MAKERS)
def test_a_loss_keeps_its_data_and_is_built_without_compiling(name, compilations):
    buffers = [aligned_empty(array.shape, np.float32) for array in data()]
    for buffer, array in zip(buffers, data(), strict=True):
        buffer[...] = array
    loss = MAKERS[name](*buffers)
    theta = jax.tree.map(lambda leaf: np.asarray(leaf) + 0.1, loss.zeros())
    assert not compilations
    for buffer in buffers:
        buffer[...] = 0
    value = jax.jit(lambda loss: loss(theta))
    with jax.numpy_rank_promotion("raise"):
        assert_close(value(loss), value(MAKERS[name](*data())))


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("position", range(3))
def test_masked_entries_are_refused(name, position):
    arrays = list(data())
    arrays[position] = np.ma.masked_equal(arrays[position], arrays[position].flat[0])
    with pytest.raises(ValueError, match="masked"):
        MAKERS[name](*arrays)


def test_a_missing_duration_is_refused():
    with pytest.raises(ValueError, match="NaT"):
        losses.squared(X[:2], np.array([1, "NaT"], "m8[s]"))


@pytest.mark.parametrize("name", ["multinomial", "cox", "ordinal", "custom"])
def test_a_refit_needs_no_rank_promotion(name):
    loss = MAKERS[name](*data())
    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(lambda: refit(loss, 3).value).shape == ()


MEANS = 1e4 * np.resize([1.0, -2.0, 0.0], D)
CENTRED = {
    "squared": lambda X: losses.squared(X, Y, intercept=True),
    "logistic": lambda X: losses.logistic(X, LEVELS == 2, ridge=0.01, intercept=True),
    "ordinal": lambda X: losses.ordinal(X, LEVELS, ridge=0.01),
}


@pytest.mark.parametrize(
    ("name", "form"),
    [*itertools.product(CENTRED, ["float64", "float32"]), ("ordinal", "traced")],
)
def test_columns_far_from_zero_give_the_same_fit(name, form):
    far = (X + MEANS).astype(np.float64 if form == "float64" else np.float32)

    def fit(X):
        return refit(CENTRED[name](X), 3)

    solution, near = (jax.jit(fit) if form == "traced" else fit)(far), fit(far - MEANS)
    coef, intercept = (np.asarray(leaf, float) for leaf in solution.theta)
    assert (solution.status, support(coef)) == (jsp.Status.CONVERGED, SUPPORT)
    assert_close(coef, near.theta.coef, atol=1e-3)
    assert_close(solution.value, near.value)
    sign = -1 if name == "ordinal" else 1
    assert_close(intercept + sign * MEANS @ coef, near.theta.intercept, atol=0.02)


def test_a_shift_of_the_columns_changes_no_cox_fit():
    time = np.argsort(np.argsort(-Y))
    far, near = (refit(losses.cox(X + m, time, time % 3 > 0), 3) for m in (MEANS, 0))
    assert_close(far.theta, near.theta, atol=1e-3)


def test_the_start_and_the_loss_stay_in_the_users_coordinates():
    loss = losses.squared(X + 5, Y, intercept=True)
    theta = losses.Affine(THETA, np.array(-1.0))
    expected = np.mean(((X + 5) @ THETA - 1 - Y) ** 2) / 2
    assert_close(loss(theta), expected)
    unmoved = jsp.solve(loss, theta, 3, 1e9)
    assert_close(unmoved.value, expected)
    jax.tree.map(assert_close, unmoved.theta, theta)


@pytest.mark.parametrize("name", ["glm", "cox", "ordinal", "custom"])
@pytest.mark.parametrize(
    ("stored", "solved"),
    [
        (np.float32, np.float64),
        (np.float64, np.float32),
        (np.float32, jax.numpy.bfloat16),
    ],
)
def test_the_starts_dtype_is_kept(name, stored, solved, x64):
    loss = MAKERS[name](X.astype(stored), *data()[1:])
    start = jax.tree.map(lambda leaf: np.asarray(leaf, solved), loss.zeros())
    theta = jax.eval_shape(lambda: jsp.solve(loss, start, 3).theta)
    assert {leaf.dtype for leaf in jax.tree.leaves(theta)} == {np.dtype(solved)}
