"""Steps that remember: momentum, and step rules with a state."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import design, identity

import jsp
from jsp import Status, steps

pytestmark = pytest.mark.usefixtures("x64")

N, D, S, STEPS = 60, 40, 4, 30
X = design(0, 0.5, N, D)
Y = X[:, [1, 7, 20]] @ [2, -1, 1.5] + 0.1 * np.random.default_rng(1).standard_normal(N)
close = functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-9)


def solve(f_hat=0.0, **options):
    loss = jsp.losses.squared(X, Y)
    options = {"max_steps": STEPS, "tol": 0} | options
    return jsp.solve(loss, loss.zeros(), S, f_hat, **options)


def heavy_ball(momentum):
    start = np.zeros(D)
    return reference.heavy_ball(reference.squared(X, Y), start, S, 0, STEPS, momentum)


def no_slopes(theta, *_):
    return {"squares": 0.0, "last": jnp.zeros_like(theta), "count": 0}


def adagrad(point, state, rate):
    """AdaGrad's norm step, damped by the length of the last move."""
    squares = state["squares"] + jnp.sum(point.grad**2)
    moved = jnp.linalg.norm(point.theta - state["last"])
    after = {"squares": squares, "last": point.theta, "count": state["count"] + 1}
    return rate / (jnp.sqrt(squares) + moved + state["count"] / 100), after


def adagrad_iterates(rate):
    theta, last, squares, rows = np.zeros(D), np.zeros(D), 0.0, []
    for count in range(STEPS):
        rows.append(theta)
        grad = reference.squared(X, Y)(theta)[1]
        squares += grad @ grad
        size = rate / (np.sqrt(squares) + np.linalg.norm(theta - last) + count / 100)
        last, theta = theta, reference.reciprocal(theta - size * grad, S)
    return np.array(rows)


def rule(rate=1.0):
    return steps.stateful(no_slopes, adagrad, rate)


def test_momentum_is_the_heavy_ball_with_restarts_and_may_be_traced():
    momenta = np.array([0.0, 0.5, 0.9])
    runs = jax.vmap(lambda momentum: solve(momentum=momentum, history=identity))(
        momenta
    )
    for momentum, recorded in zip(momenta, runs.history.recorded, strict=True):
        close(recorded, heavy_ball(momentum)[0])
    assert (np.diff(heavy_ball(0.9)[1]) > 0).any()


def test_without_a_target_momentum_ends_on_the_minimum_of_its_support():
    solution = solve(None, momentum=0.9, max_steps=500, tol=1e-9)
    assert solution.status == Status.CONVERGED
    close(solution.value, reference.least_squares(X, Y, np.flatnonzero(solution.theta)))


def test_momentum_does_not_keep_pushing_out_of_the_domain():
    def loss_fn(theta):
        return jnp.sum(theta[:2] - 0.01 * jnp.log(theta[:2])) + theta[2] ** 2

    solution = jsp.solve(loss_fn, np.array([5.0, 3, 0]), 2, momentum=0.9)
    np.testing.assert_allclose(solution.theta, [0.01, 0.01, 0], atol=1e-4)


@pytest.mark.parametrize("momentum", [-0.1, 1, np.nan])
def test_momentum_out_of_range_is_refused_or_shows_in_the_status(momentum):
    with pytest.raises(ValueError, match=r"momentum must be in \[0, 1\)"):
        solve(momentum=momentum)
    status = jax.jit(lambda m: solve(momentum=m).status)(float(momentum))
    assert status == Status.NOT_FINITE


def test_a_path_takes_momentum():
    loss, options = jsp.losses.squared(X, Y), {"max_steps": STEPS, "tol": 0}
    found = jsp.path(loss, loss.zeros(), [S], 0.0, refit=False, momentum=0.9, **options)
    close(found.theta[0], solve(momentum=0.9).theta)
    assert not np.allclose(found.theta[0], solve().theta)


def test_a_rule_keeps_its_state_and_its_settings_may_be_traced():
    rates = np.array([0.5, 1.0])
    runs = jax.vmap(lambda rate: solve(step=rule(rate), history=identity))(rates)
    for rate, recorded in zip(rates, runs.history.recorded, strict=True):
        close(recorded, adagrad_iterates(rate))


@pytest.mark.parametrize(
    "options",
    [{"momentum": 0.9}, {"step": rule()}, {"momentum": 0.5, "step": rule()}],
    ids=["momentum", "rule", "both"],
)
def test_a_stored_run_resumes_with_its_memory(options, tmp_path):
    ocp = pytest.importorskip("orbax.checkpoint")
    state, unbroken = solve(max_steps=3, **options).state, solve(**options)
    with ocp.StandardCheckpointer() as store:
        store.save(tmp_path / "state", state)
        store.wait_until_finished()
        restored = [store.restore(tmp_path / "state", like) for like in (state, None)]
    for stored in pickle.loads(pickle.dumps(state)), *restored:
        resumed = solve(max_steps=STEPS - 3, resume=stored, **options)
        jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)


def test_a_resumed_run_may_gain_or_lose_momentum():
    state = solve(max_steps=3).state
    gained = solve(resume=state, momentum=0.9, history=identity).history.recorded
    loss = reference.squared(X, Y)
    close(gained, reference.heavy_ball(loss, state.x, S, 0, STEPS, 0.9)[0])
    state = solve(max_steps=3, momentum=0.9).state
    lost = solve(resume=state, history=identity).history.recorded
    close(lost, reference.algorithm_1(loss, state.x, S, 0, STEPS)[0])


def test_the_state_of_another_rule_is_refused():
    other = steps.stateful(lambda theta: 0.0, lambda point, state: (0.1, state))
    with pytest.raises(ValueError, match="another step rule"):
        solve(step=rule(), resume=solve(step=other).state)


@pytest.mark.parametrize(
    ("update", "message"),
    [
        (lambda point, state: 0.1, "must return a pair"),
        (lambda point, state: (0.1, point.grad), "a state like that of init"),
        (lambda point, state: (point.grad, state), "must give a scalar"),
    ],
)
def test_a_faulty_update_is_explained(update, message):
    with pytest.raises(ValueError, match=message):
        solve(step=steps.stateful(lambda theta: 0.0, update))


def test_a_state_of_integers_is_not_truncated():
    summing = steps.stateful(lambda theta: 0, lambda point, sum: (0.1, sum + point.gap))
    with pytest.raises(ValueError, match=r"start it at 0\.0"):
        solve(step=summing)


def test_a_state_may_hold_a_random_key():
    def drawn(point, key):
        key, own = jax.random.split(key)
        return jax.random.uniform(own) / 10, key

    key, wanted = jax.random.key(1), []
    sizes = solve(
        step=steps.stateful(lambda _: key, drawn), history=True
    ).history.step_size
    for _ in range(3):
        size, key = drawn(None, key)
        wanted.append(size)
    close(sizes[:3], wanted)


def test_the_optimiser_refuses_a_rule_with_a_state():
    with pytest.raises(TypeError, match="no step rule with a state"):
        jsp.sparse_polyak(3, step=rule())
