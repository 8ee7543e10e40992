"""`solve` is the paper's Algorithm 1, and obeys its Theorem 1."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import (
    D,
    assert_close,
    classification,
    identity,
    opaque_squares,
    regression,
)

import jsp
from jsp.losses import logistic, squared

STEPS = 30


def history(loss, d, s, f_hat, **settings):
    settings |= {"max_steps": STEPS, "tol": 0, "history": identity}
    return jsp.solve(loss, np.zeros(d), s, f_hat, **settings).history


def assert_same_run(history, expected, tolerance):
    ours = history.recorded, history.value, history.step_size
    for found, wanted in zip(ours, expected, strict=True):
        assert_close(found, wanted, rtol=tolerance, atol=tolerance / 10)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("opaque", [False, True])
def test_the_default_call_is_algorithm_1_in_float64(opaque):
    X, y, _ = regression(n=100, d=1000, noise=1)  # Large enough to gather columns.
    loss, args = (opaque_squares, (X, y)) if opaque else (squared(X, y), ())
    for s in 3, 70, 1000:
        wanted = reference.algorithm_1(
            reference.squared(X, y), np.zeros(1000), s, 0.01, STEPS
        )
        found = history(loss, 1000, s, 0.01, args=args)
        assert found.recorded.dtype == found.value.dtype == np.float64
        assert_same_run(found, wanted, 1e-8)


@pytest.mark.parametrize("s", [3, 15], ids=["2s < d", "2s > d"])
def test_logistic_with_twice_s_in_the_denominator(s):
    X, y, truth = classification()
    f_hat, _ = reference.logistic(X, y)(truth)
    wanted = reference.algorithm_1(
        reference.logistic(X, y), np.zeros(D), s, f_hat, STEPS, width=2
    )
    found = history(logistic(X, y), D, s, f_hat, step=jsp.steps.sparse(width=2))
    assert_same_run(found, wanted, 1e-3)


def sorted_top(x, s):
    kept = jnp.argsort(-jnp.abs(x))[:s]  # The slice needs s to be a Python integer.
    return jnp.zeros_like(x).at[kept].set(x[kept])


def soft(x, s):
    cut = jnp.sort(jnp.abs(x), descending=True)[s]
    return jnp.sign(x) * jnp.maximum(jnp.abs(x) - cut, 0)


def numpy_soft(x, s):
    return np.sign(x) * np.maximum(np.abs(x) - np.sort(np.abs(x))[-s - 1], 0)


@pytest.mark.parametrize(
    ("ours", "theirs"), [(sorted_top, reference.hard), (soft, numpy_soft)]
)
def test_a_users_operator_plugs_in(ours, theirs):
    X, y, _ = regression()
    wanted = reference.algorithm_1(
        reference.squared(X, y), np.zeros(D), 3, 0.0, STEPS, theirs
    )
    assert_same_run(history(squared(X, y), D, 3, 0.0, threshold=ours), wanted, 1e-3)


def test_a_numpy_matrix_past_32_megabytes_gives_the_same_iterates():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((601, 7001))
    y = X[:, [0, 3000, -1]].sum(axis=1)
    wanted = reference.algorithm_1(reference.squared(X, y), np.zeros(7001), 5, 0, STEPS)
    for layout in X, np.asfortranarray(X):
        assert_same_run(history(squared(layout, y), 7001, 5, 0.0), wanted, 1e-2)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    ("threshold", "concavity"),
    [(jsp.hard_threshold, lambda r: r**0.5 / 2), (jsp.reciprocal_threshold, identity)],
    ids=["hard", "reciprocal"],
)
def test_theorem_1_contracts_to_a_ball_and_stays_in_it(threshold, concavity):
    """On Σ aᵢ (θᵢ − bᵢ)² / 2 with 1 ≤ aᵢ ≤ 2, the constants are μ = 1 and κ = 2."""
    rng, d, s, kappa = np.random.default_rng(0), 40_000, 30_000, 2
    curvature, truth = rng.uniform(1, kappa, d), 5.0 * (np.arange(d) == 7)
    centre = truth + 1e-5 * rng.standard_normal(d)

    def loss_fn(theta):
        return jnp.sum(curvature * (theta - centre) ** 2) / 2

    solution = jsp.solve(
        loss_fn,
        reference.hard(rng.standard_normal(d), s),
        s,
        np.sum(curvature * (truth - centre) ** 2) / 2,
        threshold=threshold,
        max_steps=200,
        history=jax.tree_util.Partial(lambda a, b: jnp.sum((a - b) ** 2), truth),
    )
    errors, eta = np.asarray(solution.history.recorded), concavity(1 / s)
    rate = 1 - 1 / (40 * kappa) + 4 * eta
    radius = 36 * np.sum(reference.hard(curvature * (truth - centre), s) ** 2)
    entry = np.argmax(errors < radius)
    assert rate < 1
    assert entry > 20
    assert (errors[1 : entry + 1] <= rate * errors[:entry]).all()
    assert (errors[entry:] <= (1 + 4 * eta) * radius).all()


@pytest.mark.parametrize("seed", range(4))
def test_rounding_never_drops_the_entry_on_the_cut(seed):
    """XLA once computed θ − γ g twice for this loss, with and without a fused add."""
    X, y, _ = regression(seed, noise=1)
    loss = jsp.losses.ordinal(X + 50, np.argsort(np.argsort(y)) // 50)
    options = {"max_steps": 30, "history": lambda theta: theta.coef}
    iterates = jsp.solve(loss, loss.zeros(), 3, 0.0, **options).history.recorded
    assert np.count_nonzero(iterates[1:], axis=1).tolist() == [3] * 29
