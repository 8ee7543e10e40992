"""Plain `solve` says CONVERGED at a minimum, and only there."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import D, assert_close, design, least_squares, regression

import jsp
from jsp import Status

X, y, TRUTH = regression()


def phase_retrieval(theta, X, y):
    return jnp.mean(((X @ theta) ** 2 - y) ** 2)


@pytest.mark.parametrize("f_hat", [None, 0.0])
def test_a_maximum_at_the_start_is_left(f_hat):
    A = design(0, 0.0, 400, D)

    def run(scale):
        y = (A @ (scale * TRUTH)) ** 2
        solution = jsp.solve(phase_retrieval, np.zeros(D), 3, f_hat, args=(A, y))
        return abs(solution.theta) / scale

    found = jax.vmap(run)(jnp.array([1e-3, 1.0, 100.0]))
    assert_close(found, np.tile(abs(TRUTH), (3, 1)), atol=1e-2)


def test_a_saddle_is_left_but_not_a_minimum_or_a_plateau():
    def loss_fn(theta, coupling, height):
        return height * (theta[0] * theta[1] - coupling) ** 2 + jnp.sum(theta[2:] ** 2)

    def run(*args):
        return jsp.solve(loss_fn, np.zeros(5), 2, args=args)

    with jax.numpy_rank_promotion("raise"):
        found = jax.vmap(run)(jnp.array([2.0, 0.0, 2.0]), jnp.array([1.0, 1.0, 0.0]))
    assert (found.status == Status.CONVERGED).all()
    assert_close(found.theta[0, 0] * found.theta[0, 1], 2)
    assert not found.theta[1:].any()
    assert not found.steps[1:].any()


def test_a_step_out_of_the_domain_is_taken_again():
    size = 12
    truth = np.eye(size) + 0.45 * (np.eye(size, k=1) + np.eye(size, k=-1))

    def loss_fn(P, S):
        factor = jnp.linalg.cholesky(P)
        return jnp.sum(S * P) - 2 * jnp.sum(jnp.log(jnp.diag(factor)))

    def run(scale):
        args, free = (scale * np.linalg.inv(truth),), np.eye(size, dtype=bool)
        structure = jsp.structures.entries(free=free)
        return jsp.solve(loss_fn, np.eye(size), 22, args=args, structure=structure)

    scales = np.float32([0.1, 1, 5])
    found = jax.vmap(run)(scales)
    assert (found.status == Status.CONVERGED).all()
    assert_close(found.theta * scales[:, None, None], np.stack([truth] * 3), atol=1e-2)


def test_a_loss_that_falls_up_to_its_edge_is_not_converged():
    def walled(theta):
        wall = jnp.where(abs(theta).max() > 1, jnp.nan, 0)
        return least_squares(theta, X, y) + wall

    solution = jsp.solve(walled, np.zeros(D), 3)
    assert solution.status == Status.NOT_FINITE
    assert 0.999 < abs(solution.theta).max() <= 1


def test_a_fixed_step_is_neither_shortened_nor_kept_to_a_support():
    def run(size, tol):
        step = jsp.steps.fixed(size)
        return jsp.solve(jsp.losses.squared(X, y), np.zeros(D), 3, step=step, tol=tol)

    assert run(50.0, 1e-6).status == Status.NOT_FINITE
    assert_close(run(0.05, 1e-7).theta, run(0.05, 0.0).theta, atol=1e-3)


@pytest.mark.parametrize("s", [3, 8])
def test_without_a_target_the_run_ends_at_the_minimum_on_its_support(s):
    for seed in range(4):
        A = design(seed)
        noisy = A @ TRUTH + np.random.default_rng([seed, 1]).standard_normal(len(A))
        loss = jsp.losses.squared(A, noisy)
        solution, endless = (jsp.solve(loss, np.zeros(D), s, tol=t) for t in (1e-6, 0))
        columns = A[:, np.asarray(solution.theta) != 0]
        least = np.linalg.lstsq(columns, noisy, rcond=None)[1][0] / (2 * len(A))
        assert solution.status == Status.CONVERGED
        assert_close(solution.value, least, rtol=1e-5, atol=0)
        assert solution.value <= endless.value * (1 + 1e-6)


def test_a_run_on_kept_columns_resumes_bit_for_bit_at_any_step():
    A = jax.device_put(design(0, 0.5, 100, 700).astype(np.float32))
    loss = jsp.losses.squared(
        A, np.asarray(A)[:, ::100].sum(axis=1) + design()[:100, 0]
    )

    def run(steps, state=None):
        with jax.numpy_rank_promotion("raise"):
            return jsp.solve(loss, np.zeros(700), 9, max_steps=steps, resume=state)

    state = run(0).state
    unbroken = run(500, state)
    while state.status == Status.MAX_STEPS:
        state = run(7, state).state
    assert unbroken.status == Status.CONVERGED
    jax.tree.map(np.testing.assert_array_equal, state, unbroken.state)


def test_poisson_with_the_identity_link_converges_inside_its_domain():
    def loss_fn(theta, A, counts):
        rate = 0.05 + A @ theta
        return jnp.mean(rate - counts * jnp.log(rate))

    least_rates = []
    for seed in range(12):
        rng, truth = np.random.default_rng(seed), np.zeros(70)
        A = abs(rng.standard_normal((150, 70)))
        truth[rng.choice(70, 6, replace=False)] = rng.uniform(0.1, 0.4, 6)
        counts = 1.0 * rng.poisson(0.05 + A @ truth)
        solution = jsp.solve(loss_fn, np.zeros(70), 6, args=(A, counts))
        assert solution.status == Status.CONVERGED, seed
        assert solution.value < loss_fn(truth, A, counts)
        least_rates.append((0.05 + A @ np.asarray(solution.theta)).min())
    assert -1e-6 < min(least_rates) < 1e-4, "some minimum must lie on the edge"
