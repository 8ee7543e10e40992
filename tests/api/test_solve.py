"""What `solve` accepts, when it stops and what it returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import D, assert_close, identity, least_squares, planted, regression

import jsp
from jsp import Status
from jsp.losses import squared

X, y, TRUTH = regression()
STEPS = 30


def solve(theta0, s, f_hat, loss=None, tol=0):
    settings = {"max_steps": STEPS, "tol": tol, "history": identity}
    return jsp.solve(loss or squared(X, y), theta0, s, f_hat, **settings)


def test_a_dense_start_is_thresholded_first():
    dense = np.linspace(-1, 2, D)
    first = solve(dense, 3, 0.0).history.recorded[0]
    assert_close(first, reference.reciprocal(dense, 3))


@pytest.mark.parametrize("convert", [list, np.array, jnp.array, np.int8])
def test_an_integer_start_is_promoted(convert):
    theta = solve(convert([1] + [0] * (D - 1)), 3, 0.0).theta
    assert theta.dtype == np.float32
    np.testing.assert_array_equal(theta, solve(np.eye(D)[0], 3, 0.0).theta)


def test_s_zero_gives_zeros():
    solution = solve(np.ones(D), 0, 0.0)
    assert not solution.theta.any()
    assert_close(solution.value, np.mean(y**2) / 2)
    assert jsp.solve(squared(X, y), np.ones(D), 0, 0.0).status == Status.CONVERGED


def test_s_counts_over_all_leaves_of_a_pytree():
    def loss_fn(params):
        theta = jnp.concatenate([params["a"].ravel(), params["b"][0]])
        return least_squares(theta, X, y)

    start = {"a": np.zeros((3, 4)), "b": (np.zeros(8),)}
    theta = jsp.solve(loss_fn, start, 3, 0.0, max_steps=STEPS).theta
    flat = np.r_[theta["a"].ravel(), theta["b"][0]]
    assert_close(flat, solve(np.zeros(D), 3, 0.0).theta, atol=1e-4)


def scaled_least_squares(theta, scale):
    return scale * least_squares(theta, X, y)


@pytest.mark.parametrize("scale", [1e-12, 1e12, 1e-25, 1e25])
def test_the_scale_of_the_loss_does_not_change_the_iterates(scale):
    def iterates(scale):
        settings = {"args": (scale,), "max_steps": STEPS, "history": identity}
        run = jsp.solve(scaled_least_squares, np.zeros(D), 3, 0.002 * scale, **settings)
        return run.history.recorded

    assert_close(iterates(scale), iterates(1.0), atol=1e-4)


def test_a_zero_gradient_above_the_target_is_converged():
    solution = solve(planted([0]), 3, -1.0, squared(0 * X, y))
    assert solution.status == Status.CONVERGED
    np.testing.assert_array_equal(solution.theta, planted([0]))
    assert np.isfinite(solution.history.step_size).all()


def test_a_target_above_the_start_takes_no_step():
    solution = solve(planted([0]), 3, 1e3)
    assert (solution.status, solution.steps) == (Status.REACHED_TARGET, 0)
    np.testing.assert_array_equal(solution.theta, planted([0]))


@pytest.mark.parametrize("f_hat", [0.05, 0.5, 2.0])
def test_an_attainable_target_is_reported_as_reached(f_hat):
    solution = jsp.solve(squared(X, y), np.zeros(D), 3, f_hat)
    assert_close(solution.value, f_hat)
    assert solution.status == Status.REACHED_TARGET


def test_a_target_far_too_low_gives_the_best_iterate():
    solution = solve(np.zeros(D), 3, -10.0)
    values = np.asarray(solution.history.value)
    assert (solution.status, solution.steps) == (Status.MAX_STEPS, STEPS)
    assert values[-1] > 2 * values.min()
    assert solution.value == values.min()
    best = solution.history.recorded[values.argmin()]
    np.testing.assert_array_equal(solution.theta, best)


@jax.custom_jvp
def zero_with_slope(theta, slope):
    return jnp.zeros(())


zero_with_slope.defjvp(lambda at, along: (jnp.zeros(()), at[1] * along[0].sum()))


def breaks_past_one(theta, *faults):
    value, slope = (jnp.where(abs(theta).max() > 1, fault, 0.0) for fault in faults)
    return least_squares(theta, X, y) + value + zero_with_slope(theta, slope)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("where", ["value", "gradient"])
def test_a_loss_that_breaks_gives_the_best_finite_iterate(where, bad):
    args = (bad, 0.0) if where == "value" else (0.0, bad)
    solution = jsp.solve(breaks_past_one, np.zeros(D), 3, 0.0, args=args)
    thetas, values, _ = reference.algorithm_1(
        reference.squared(X, y), np.zeros(D), 3, 0, STEPS
    )
    broken = np.argmax(np.abs(thetas).max(axis=1) > 1)
    assert (solution.status, solution.steps) == (Status.NOT_FINITE, broken)
    best = broken - (where == "value")
    assert_close(solution.theta, thetas[best])
    assert_close(solution.value, values[best])


def test_tol_stops_a_stalled_run_and_zero_turns_that_off():
    def run(tol):
        step = jsp.steps.fixed(0.5)
        return jsp.solve(squared(X, y), np.zeros(D), 3, 0.0, step=step, tol=tol)

    stopped, endless = run(1e-6), run(0)
    assert stopped.status == Status.CONVERGED
    assert stopped.steps < 100
    assert (endless.status, endless.steps) == (Status.MAX_STEPS, 500)
    assert_close(stopped.theta, endless.theta, rtol=1e-3)


def test_history_keeps_its_length_and_stands_still_after_the_end():
    solution = solve(np.zeros(D), 3, 0.0, squared(X, 0 * y + X[:, 0]), tol=0.5)
    value, size, theta = solution.history
    end = int(solution.steps)
    assert 0 < end < STEPS == len(value) == len(size) == len(theta)
    assert (size[:end] > 0).all()
    assert not size[end:].any()
    assert (value[end:] == solution.value).all()
    assert (theta[end:] == solution.theta).all()


def test_history_is_optional_and_changes_nothing():
    without, plain = (
        jsp.solve(squared(X, y), np.zeros(D), 3, 0.0, max_steps=STEPS, history=wanted)
        for wanted in (False, True)
    )
    assert without.history is None
    assert plain.history.recorded is None
    assert plain.history.value.shape == (STEPS,)
    assert_close(without.theta, plain.theta)


def test_no_steps_gives_the_start():
    solution = jsp.solve(squared(X, y), TRUTH, 3, 0.0, max_steps=0, history=True)
    assert (solution.status, solution.steps) == (Status.MAX_STEPS, 0)
    np.testing.assert_array_equal(solution.theta, TRUTH)


def test_repr_is_one_short_line():
    solution = solve(TRUTH, 3, 1.0)
    assert repr(solution) == (
        f"Solution(REACHED_TARGET, value={solution.value:.6g}, steps=0, nonzeros=3/20)"
    )
