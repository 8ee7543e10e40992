"""`solve` under `jit` and `vmap`: same answers, no recompiling, no wasted work."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import SUPPORT, D, N, assert_close, least_squares, planted, regression

import jsp
from jsp import Status
from jsp.losses import squared

X, y, TRUTH = regression()
STEPS = 8


def best_of_reference(X, y, theta0, s, f_hat):
    thetas, values, _ = reference.algorithm_1(
        reference.squared(X, y), theta0, s, f_hat, STEPS + 1
    )
    return thetas[values.argmin()]


LANES = {
    "X": np.stack([regression(seed)[0] for seed in range(3)]),
    "y": np.stack([y, -y, 2 * y]),
    "theta0": np.stack([planted([j]) for j in range(3)]),
    "s": np.array([1, 4, D]),
    "f_hat": np.array([0.0, 0.5, 1.0]),
}


@pytest.mark.parametrize("mapped", ["y", "theta0", "all"])
def test_each_vmap_lane_is_algorithm_1(mapped):
    def solve(X, y, theta0, s, f_hat):
        return jsp.solve(squared(X, y), theta0, s, f_hat, max_steps=STEPS).theta

    axes = [0 if mapped in (name, "all") else None for name in LANES]
    given = [a if i == 0 else a[1] for a, i in zip(LANES.values(), axes, strict=True)]
    for lane, theta in enumerate(jax.jit(jax.vmap(solve, axes))(*given)):
        one = [a[lane] if i == 0 else a for a, i in zip(given, axes, strict=True)]
        # RT is steep near the cut, where it magnifies float32's rounding.
        assert_close(theta, best_of_reference(*one), atol=1e-4)


def test_nested_vmap_on_a_matrix_large_enough_to_gather_from():
    X, y, _ = regression(n=100, d=1000)
    loss, sizes, targets = squared(X, y), np.array([2, 50]), np.array([0.0, 0.5, 1.0])

    def solve(s, f_hat):
        return jsp.solve(loss, loss.zeros(), s, f_hat, max_steps=STEPS).theta

    thetas = jax.vmap(jax.vmap(solve, (None, 0)), (0, None))(sizes, targets)
    for i, j in np.ndindex(2, 3):
        wanted = best_of_reference(X, y, np.zeros(1000), sizes[i], targets[j])
        assert_close(thetas[i, j], wanted, atol=1e-5)


def test_vmap_over_seeds_that_draw_the_data():
    def recover(seed):
        X = jax.random.normal(jax.random.key(seed), (N, D))
        return jsp.solve(least_squares, jnp.zeros(D), 3, 0.0, args=(X, X @ TRUTH)).theta

    thetas = jax.vmap(recover)(np.arange(4))
    assert np.nonzero(thetas)[1].tolist() == SUPPORT * 4
    assert_close(thetas, np.tile(TRUTH, (4, 1)), atol=1e-3)


def test_a_traced_s_is_clipped():
    def solve(s):
        return jsp.solve(squared(X, y), np.zeros(D), s, 0.0, max_steps=STEPS).theta

    below, zero, full, above = jax.vmap(solve)(np.array([-3, 0, D, 2**31 - 1]))
    assert not below.any()
    assert not zero.any()
    assert full.all()
    np.testing.assert_array_equal(above, full)


def test_new_values_compile_nothing(compilations):
    def solve(seed, s, number):
        X, y, _ = regression(seed)
        settings = {
            "step": jsp.steps.sparse(damping=5 * number, width=1 + seed),
            "threshold": functools.partial(jsp.reciprocal_threshold, c=number),
            "tol": number * 1e-6,
        }
        loss = jsp.losses.huber(X, y, delta=number, ridge=number / 100)
        jsp.solve(loss, planted([seed]), s, number, **settings)
        jsp.solve(least_squares, planted([seed]), s, number, args=(X, y))

    solve(0, 3, 0.5)
    assert compilations, "the first call must compile, or this test counts nothing"
    compilations.clear()
    solve(1, 7, 0.25)
    assert not compilations


def test_the_type_of_a_number_compiles_nothing(compilations):
    loss = squared(X, y)
    jsp.solve(loss, np.zeros(D), 3, 0.0)
    compilations.clear()
    jsp.solve(loss, [0] * D, np.int64(4), 0)
    jsp.solve(loss, np.zeros(D, np.float32), 5, np.float32(0.1))
    assert "jit(_solve)" not in compilations


def test_data_is_not_baked_into_the_program():
    X, y, _ = regression(n=100, d=1000)
    solve = jax.jit(lambda loss: jsp.solve(loss, loss.zeros(), 3, 0.0))
    assert len(solve.lower(squared(X, y)).as_text()) < X.size * 4


@pytest.mark.parametrize(
    ("f_hat", "history"), [(0.5, True), ([0.5, 0.05], False), ([0.5, 0.05], True)]
)
def test_finished_runs_stop_evaluating_the_loss(f_hat, history):
    calls = []

    def counted(theta, X, y):
        jax.debug.callback(lambda: calls.append(None))
        return least_squares(theta, X, y)

    def solve(f_hat):
        return jsp.solve(counted, np.zeros(D), 3, f_hat, args=(X, y), history=history)

    solution = (jax.vmap(solve) if np.ndim(f_hat) else solve)(np.array(f_hat))
    assert np.all(solution.status != Status.MAX_STEPS)
    jax.effects_barrier()
    assert solution.steps.max() < len(calls) <= solution.steps.max() + 2 < 200


@pytest.mark.parametrize("progress", [False, True])
def test_memory_does_not_grow_with_max_steps(progress):
    def memory(max_steps):
        def solve(theta0):
            settings = {"max_steps": max_steps, "progress": progress}
            return jsp.solve(
                lambda theta: jnp.sum(theta**2), theta0, 3, 0.0, **settings
            )

        analysis = jax.jit(solve).lower(np.ones(D)).compile().memory_analysis()
        return analysis.temp_size_in_bytes + analysis.output_size_in_bytes

    assert memory(10**7) <= memory(1000)


@pytest.mark.parametrize("shape", [(1000, 3000), (30000, 100)])
def test_a_loss_built_under_jit_makes_one_copy_of_x(shape):
    def solve(X, y):
        return jsp.solve(squared(X, y), jnp.zeros(shape[1]), 3).theta

    X, y = (jax.ShapeDtypeStruct(s, np.float32) for s in (shape, shape[:1]))
    analysis = jax.jit(solve).lower(X, y).compile().memory_analysis()
    assert analysis.temp_size_in_bytes < 1.2 * 4 * X.size


@pytest.mark.parametrize("f_hat", [-1.0, np.array([1.0, -1.0])], ids=["plain", "vmap"])
def test_progress_shows_one_bar_that_advances_to_the_end(capsys, f_hat):
    def solve(f_hat):
        return jsp.solve(squared(X, y), np.zeros(D), 3, f_hat, tol=0, progress=True)

    solution = (jax.vmap(solve) if np.ndim(f_hat) else solve)(f_hat)
    assert solution.steps.max() == 500
    jax.effects_barrier()
    out, err = capsys.readouterr()
    done = [int(frame.split()[-2].split("/")[0]) for frame in err.split("\r")[1:]]
    assert not out
    assert err.count("\n") == 1
    assert done == sorted(done)
    assert done[-1] == 500
    assert len(set(done)) > 10


def test_a_lane_that_turns_nan_leaves_the_others_alone():
    ys = np.stack([y, y, y])
    ys[1, 0] = np.nan

    def solve(y):
        return jsp.solve(squared(X, y), np.zeros(D), 3, 0.0, max_steps=STEPS)

    solutions = jax.vmap(solve)(ys)
    assert solutions.status.tolist() == [2, Status.NOT_FINITE, 2]
    assert not solutions.theta[1].any()
    assert_close(solutions.theta[2], best_of_reference(X, y, np.zeros(D), 3, 0))
    assert repr(solutions) == "Solution(batch=(3,): 2 MAX_STEPS, 1 NOT_FINITE)"
