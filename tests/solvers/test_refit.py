"""`refit=True` finds the best subset, also where float32 makes that delicate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import (
    MAX_S,
    SUPPORT,
    D,
    N,
    assert_close,
    classification,
    design,
    hard_regression,
    opaque_squares,
    planted,
    refit,
    regression,
    support,
)

import jsp
from jsp import Status
from jsp.losses import logistic, squared


def true_loss(X, y, solution):
    return reference.squared(X, y)(np.asarray(solution.theta, float))[0]


def test_equals_exhaustive_search_on_95_of_100_problems():
    ours = greedy = 0
    for seed in range(100):
        X, y = hard_regression(seed)
        best = reference.best_subset(X, y, MAX_S) * (1 + 1e-6)
        solution = jsp.solve(squared(X, y), np.zeros(D), MAX_S, refit=True)
        assert len(support(solution.theta)) <= MAX_S
        ours += true_loss(X, y, solution) <= best
        greedy += reference.forward_then_swaps(X, y, MAX_S) <= best
    assert greedy < 90, "these problems are too easy to tell solvers apart"
    assert ours >= 95


@pytest.mark.parametrize("opaque", [False, True])
def test_no_single_swap_helps_even_without_restarts(opaque):
    for seed in range(20):
        X, y = hard_regression(seed)
        loss, args = (opaque_squares, (X, y)) if opaque else (squared(X, y), ())
        solution = jsp.solve(loss, np.zeros(D), MAX_S, args=args, refit=True, effort=0)
        assert solution.status == Status.CONVERGED
        assert_close(solution.value, true_loss(X, y, solution))
        swapped, _ = reference.best_swap(X, y, support(solution.theta))
        assert solution.value <= swapped * (1 + 1e-5), seed


def test_no_single_swap_helps_on_a_wide_correlated_problem():
    n, d, s = 300, 2000, 40
    for seed in range(3):
        rng, X = np.random.default_rng([seed, 1]), design(seed, 0.9, n, d)
        y = X[:, rng.choice(d, s)] @ rng.standard_normal(s) + rng.standard_normal(n)
        solution = refit(squared(X, y), s, max_s=s, effort=0)
        assert solution.status == Status.CONVERGED
        swapped, _ = reference.best_swap(X, y, support(solution.theta))
        assert true_loss(X, y, solution) <= swapped * (1 + 1e-4), seed


def test_no_single_swap_helps_a_logistic_fit():
    for seed in range(3):
        X, y, _ = classification(seed, correlation=0.9)
        solution = refit(logistic(X, y), 4)
        held = set(support(solution.theta))
        assert_close(solution.value, reference.logistic_fit(X, y, held))
        swaps = (held - {i} | {j} for i in held for j in set(range(D)) - held)
        best = min(reference.logistic_fit(X, y, columns) for columns in swaps)
        assert solution.value <= best * (1 + 1e-4), seed


def test_an_opaque_loss_equals_exhaustive_search():
    for seed in range(10):
        X, y = hard_regression(seed)
        solution = jsp.solve(
            opaque_squares, np.zeros(D), MAX_S, args=(X, y), refit=True
        )
        assert solution.route == "differentiated"
        assert_close(solution.value, reference.best_subset(X, y, MAX_S))


def test_a_plain_function_may_be_non_convex_and_take_a_pytree():
    X, y, theta = regression(noise=0.01)
    y = y + 3 + 50 * (np.arange(N) < 10)

    def cauchy(params, X, y):
        return jnp.mean(jnp.log1p((X @ params["w"] + params["b"] - y) ** 2))

    solution = jsp.solve(
        cauchy,
        {"w": np.zeros(D), "b": 0.0},
        3,
        args=(X, y),
        structure=jsp.structures.entries(free={"w": False, "b": True}),
        refit=True,
    )
    assert support(solution.theta["w"]) == SUPPORT
    assert_close(solution.theta["w"], theta, atol=0.01)
    assert_close(solution.theta["b"], 3, atol=0.01)


def test_restarts_are_seeded_and_never_hurt():
    improved = 0
    for seed in range(30):
        loss = squared(*hard_regression(seed))
        none, some = (refit(loss, MAX_S, effort=e, seed=7) for e in (0, 1))
        again = refit(loss, MAX_S, seed=7)
        np.testing.assert_array_equal(some.theta, again.theta)
        assert some.value <= none.value
        improved += some.value < none.value * 0.999
    assert improved


@pytest.mark.parametrize("difference", [0, 1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize("opaque", [False, True])
def test_duplicated_and_nearly_equal_columns(difference, opaque):
    X, y, _ = regression()
    X[:, 10:] = X[:, :10] + difference * design(1)[:, :10]
    y = X @ planted([2, 5, 9]) + 0.1 * design(2)[:, 0]
    loss, args = (opaque_squares, (X, y)) if opaque else (squared(X, y), ())
    solution = jsp.solve(loss, np.zeros(D), MAX_S, args=args, refit=True)
    assert solution.status == Status.CONVERGED
    assert_close(solution.value, true_loss(X, y, solution), rtol=1e-3)
    assert solution.value <= reference.best_subset(X[:, :10], y, MAX_S) * 1.001
    if difference == 0:
        originals = [j % 10 for j in support(solution.theta)]
        assert len(set(originals)) == len(originals)


def test_s_above_the_rank_keeps_no_second_copy_and_no_zero_column():
    X = np.tile(np.c_[design()[:, :3], np.zeros(N)], 5)
    y = design(1)[:, 0] + X[:, :3].sum(axis=1)
    solution = refit(squared(X, y), MAX_S)
    assert sorted(j % 4 for j in support(solution.theta)) == [0, 1, 2]
    assert_close(solution.value, reference.least_squares(X, y, range(3)))


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_scale_of_y_or_of_some_columns_does_not_matter(scale):
    X, y = hard_regression(0)
    expected = refit(squared(X, y), MAX_S)
    assert_close(refit(squared(X, scale * y), MAX_S).theta / scale, expected.theta)
    scales = np.where(np.arange(D) % 2, scale, 1)
    assert_close(refit(squared(X * scales, y), MAX_S).theta * scales, expected.theta)


def test_a_noiseless_problem_is_solved_to_rounding_and_stops():
    X, y, theta = regression(noise=0)
    solution = refit(squared(X, y), MAX_S)
    assert solution.status == Status.CONVERGED
    assert_close(solution.theta, theta, atol=1e-5)


def test_separable_classes_give_a_finite_separating_fit():
    for seed in range(5):
        X = design(seed)
        y = X @ planted() > 0
        solution = refit(logistic(X, y), 3)
        assert solution.status == Status.CONVERGED
        assert support(solution.theta) == SUPPORT
        assert np.isfinite(solution.theta).all()
        np.testing.assert_array_equal(X @ solution.theta > 0, y)


def test_nothing_to_fit():
    X, y, _ = regression()
    for loss, s in [(squared(X, y), 0), (squared(X, 0 * y), 3), (squared(0 * X, y), 3)]:
        solution = refit(loss, s)
        assert solution.status == Status.CONVERGED
        assert not solution.theta.any()
        assert_close(solution.value, loss(np.zeros(D)))


@pytest.mark.parametrize("start", [np.ones(D), 1e3 * planted([0, 1, 3])])
def test_a_dense_or_distant_start_reaches_the_same_fit(start):
    X, y, _ = classification()
    for loss in squared(X, y), logistic(X, y):
        solution = jsp.solve(loss, start, 3, refit=True, max_s=MAX_S)
        assert_close(solution.value, refit(loss, 3).value)
        assert len(support(solution.theta)) == 3


def test_history_never_rises_and_a_target_stops_the_search():
    loss = squared(*hard_regression(0))
    full = refit(loss, MAX_S, 0.0, history=True)
    values = np.asarray(full.history.value)
    assert_close(values[0], loss(np.zeros(D)))
    assert (np.diff(values) <= 0).all()
    assert values[-1] == full.value
    early = refit(loss, MAX_S, 1.5 * float(full.value), history=True)
    assert early.status == Status.REACHED_TARGET
    assert early.value <= 1.5 * full.value
    assert early.steps < full.steps


def test_vmap_over_s_clips_to_max_s():
    X, y = hard_regression(0)
    loss, sizes = squared(X, y), np.array([0, 1, 2, 3, 4, 5, 9])
    solutions = jax.vmap(lambda s: refit(loss, s))(sizes)
    kept = np.minimum(sizes, MAX_S)
    np.testing.assert_array_equal(np.count_nonzero(solutions.theta, axis=1), kept)
    expected = [reference.best_subset(X, y, s) for s in kept[1:]]
    assert_close(solutions.value, [y @ y / (2 * N), *expected])


def test_vmap_over_data_and_seeds_survives_a_lane_of_nan():
    Xs, ys, _ = map(np.stack, zip(*map(classification, range(4)), strict=True))
    Xs[3, 0, 0] = np.nan
    solve = jax.jit(jax.vmap(lambda X, y, seed: refit(logistic(X, y), 3, seed=seed)))
    solutions = solve(Xs, ys, np.arange(4))
    assert solutions.status.tolist() == [Status.CONVERGED] * 3 + [Status.NOT_FINITE]
    assert np.isfinite(solutions.theta).all()
    for lane in range(3):
        alone = refit(logistic(Xs[lane], ys[lane]), 3)
        assert_close(solutions.theta[lane], alone.theta, atol=5e-3)


def test_new_data_s_effort_and_seed_compile_nothing(compilations):
    refit(squared(*hard_regression(0)), 2)
    compilations.clear()
    refit(squared(*hard_regression(1), ridge=0.1), 4, effort=2, seed=3)
    assert not compilations
