"""`refit` past the size at which it holds dense Hessians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_close, design
from scipy import optimize, special

import jsp
from benchmarks.speed import images
from jsp import Status, structures

# A `max_s` above 1024 chooses this solver, also at an s that can be checked quickly.
N, D, MAX_S, S = 200, 1100, 1025, 12
X = design(0, 0.3, N, D)
SUPPORT = np.arange(S) * 90 + 5
TRUTH = np.zeros(D)
TRUTH[SUPPORT] = np.resize([1.5, -2.0, 1.0], S)
y = X @ TRUTH + 0.1 * np.random.default_rng(1).standard_normal(N)


def refit(loss, s=S, **options):
    return jsp.solve(loss, loss.zeros(), s, refit=True, **{"max_s": MAX_S} | options)


def least_squares_on(columns, y=y, X=X):
    theta = np.zeros(X.shape[1])
    theta[columns] = np.linalg.lstsq(X[:, columns], y, rcond=None)[0]
    return theta


def test_an_image_is_recovered_from_a_quarter_of_its_fourier_samples():
    for seed in range(3):
        truth, args = images.simulate(64, 300, seed)
        solution = jsp.solve(images.misfit, 0 * truth, 300, args=args, refit=True)
        assert solution.status == Status.CONVERGED
        assert np.linalg.norm(solution.theta - truth) < 1e-5 * np.linalg.norm(truth)


def test_a_coefficient_that_the_operator_cannot_see_stays_zero():
    rng, truth = np.random.default_rng(0), np.zeros((64, 64), np.float32)
    truth.flat[1 + rng.choice(64**2 - 1, 300, replace=False)] = rng.normal(size=300)
    at = 1 + rng.choice(64**2 - 1, 1024, replace=False)  # All but the image's mean.
    args = at, jax.jit(images.samples)(truth, at)
    solution = jsp.solve(images.misfit, 0 * truth, 300, args=args, refit=True)
    assert_close(solution.theta, truth, atol=1e-4)


def test_more_than_4096_parameters_and_groups_of_more_than_256():
    target = np.random.default_rng(0).standard_normal((40, 300)).astype(np.float32)
    solution = jsp.solve(
        lambda theta: jnp.sum((theta - target) ** 2),
        0 * target,
        20,
        structure=structures.rows(),
        refit=True,
    )
    norms = np.linalg.norm(target, axis=1, keepdims=True)
    assert_close(solution.theta, target * (norms > np.median(norms)), atol=1e-5)


def test_the_units_of_the_columns_do_not_matter():
    scales = 10 ** np.random.default_rng(0).uniform(-4, 4, D)
    solution = refit(jsp.losses.squared(X * scales, y))
    assert solution.status == Status.CONVERGED
    assert_close(solution.theta * scales, least_squares_on(SUPPORT), atol=1e-4)


def test_a_run_resumes_bit_for_bit_and_goes_on_with_a_larger_s():
    loss = jsp.losses.squared(X, y)
    state = refit(loss, max_steps=0).state
    unbroken = refit(loss, resume=state)
    while state.status == Status.MAX_STEPS:
        state = refit(loss, resume=state, max_steps=2).state
    jax.tree.map(np.testing.assert_array_equal, state, unbroken.state)
    assert np.count_nonzero(refit(loss, 20, resume=state).theta) == 20


def test_a_state_of_the_dense_search_resumes():
    loss = jsp.losses.squared(X, y)
    # The dense search's first state, written by hand since it is slow to compile.
    state = refit(loss, max_steps=0).state._replace(phase=np.int32(0))
    assert_close(refit(loss, resume=state).theta, least_squares_on(SUPPORT), atol=1e-4)


def test_under_jit_and_vmap_each_lane_is_the_fit_on_its_support():
    def run(y, s):
        return refit(jsp.losses.squared(X, y), s)

    ys, sizes = np.stack([y, y[::-1], y, np.nan * y]), np.array([S, 40, 0, S])
    found = jax.jit(jax.vmap(run))(ys, sizes)
    assert found.status.tolist() == 3 * [Status.CONVERGED] + [Status.NOT_FINITE]
    for theta, own, s in zip(np.asarray(found.theta[:3]), ys, sizes, strict=False):
        assert np.count_nonzero(theta) == s
        assert_close(theta, least_squares_on(theta != 0, own), atol=1e-3)


def test_a_path_falls_with_the_size_and_finds_the_truth():
    loss = jsp.losses.squared(X, y)
    path = jsp.path(loss, loss.zeros(), [30, 4, S], max_s=MAX_S)
    assert path.value[0] < path.value[2] < path.value[1]
    assert_close(path.theta[2], least_squares_on(SUPPORT), atol=1e-4)


def test_bounds_and_budgets_hold_and_the_fit_is_the_bounded_minimum():
    labels = np.arange(D) // 90
    structure = structures.per_group(labels, lower=-1.8, upper=1.2)
    solution = refit(jsp.losses.squared(X, y), 1, structure=structure, max_s=90)
    used = np.flatnonzero(solution.theta)
    assert labels[used].tolist() == list(range(13))
    assert set(SUPPORT) < set(used)
    bounded = optimize.lsq_linear(X[:, used], y, (-1.8, 1.2), "bvls")
    assert_close(solution.theta[used], bounded.x, atol=1e-3)


@pytest.mark.parametrize("scale", [1.0, 1e3])
def test_a_poisson_fit_with_an_intercept_ends_where_its_gradient_vanishes(scale):
    counts = np.random.default_rng(2).poisson(scale * np.exp(X @ TRUTH / 6))
    solution = refit(jsp.losses.poisson(X, counts, intercept=True))
    coef, intercept = jax.device_get(solution.theta)
    rate, columns = np.exp(X @ coef + intercept), np.c_[X[:, coef != 0], np.ones(N)]
    assert solution.status == Status.CONVERGED
    assert_close(columns.T @ (rate - counts) / counts.sum(), 0, atol=1e-4)
    at_truth = special.kl_div(counts, scale * np.exp(X @ TRUTH / 6)).sum()
    assert special.kl_div(counts, rate).sum() < at_truth
