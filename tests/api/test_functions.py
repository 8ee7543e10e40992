"""A function is known by what it computes: never compiled in vain, and never stale."""

import dataclasses
import functools
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import SUPPORT, D, assert_close, least_squares, regression, support

import jsp
from jsp._utils.snapshots import aligned_empty

X, y, TRUTH = regression()
START, STEPS = np.zeros(D), 8
SCALE = 1.0


def solve(loss_fn, **options):
    return jsp.solve(loss_fn, START, 3, 0.0, **{"max_steps": STEPS} | options)


def expected(y):
    thetas, values, _ = reference.algorithm_1(
        reference.squared(X, y), START, 3, 0.0, STEPS + 1
    )
    return thetas[values.argmin()]


def scaled(scale):
    return lambda theta: least_squares(theta, X, scale * y)


def test_new_closures_numbers_and_step_counts_compile_nothing(compilations):
    def run(seed, number):
        X, y, _ = regression(seed)
        return solve(
            lambda theta: least_squares(theta, X, y) + number * theta @ theta,
            threshold=lambda x, s: number * jsp.hard_threshold(x, s),
            step=jsp.steps.custom(
                lambda point: number / (1 + point.kept_norm(point.s))
            ),
            max_steps=STEPS + seed,
        )

    first = run(0, 0.9)
    assert compilations
    compilations.clear()
    second = run(1, 0.8)
    assert not compilations
    assert (first.steps, second.steps) == (STEPS, STEPS + 1)


@dataclasses.dataclass
class Settings:
    scale: float


def test_a_changed_global_or_object_gives_the_new_answer(monkeypatch):
    def with_global(theta):
        return least_squares(theta, X, SCALE * y)

    def with_object(theta, settings):
        return least_squares(theta, X, settings.scale * y)

    settings, jitted = Settings(1.0), jax.jit(with_global)
    for scale in 1.0, -2.0:
        monkeypatch.setitem(globals(), "SCALE", scale)
        settings.scale = scale
        found = solve(with_global), solve(jitted), solve(with_object, args=(settings,))
        for solution in found:
            assert_close(solution.theta, expected(scale * y), atol=1e-4)


def test_changed_operators_formulas_and_records_give_the_new_answer():
    factor = np.ones(1)

    def threshold(x, s):
        return factor * jsp.hard_threshold(x, s)

    rule = jsp.steps.custom(lambda point: factor[0] / 10)
    parts = {"threshold": threshold, "step": rule, "history": lambda t: factor * t}
    gradient = X.T @ y / len(y)
    for value in 1.0, 0.5:
        factor[:] = value
        recorded = solve(scaled(1.0), **parts).history.recorded[1]
        assert_close(recorded, value**3 / 10 * reference.hard(gradient, 3))


@pytest.mark.parametrize("where", ["closure", "args", "partial"])
def test_each_solve_sees_the_buffer_as_it_was_at_the_call(where):
    buffer, solutions = aligned_empty(y.shape, np.float32), []
    for scale in range(1, 11):
        buffer[:] = scale * y
        if where == "args":
            solutions.append(solve(least_squares, args=(X, buffer)))
        elif where == "partial":
            solutions.append(solve(functools.partial(least_squares, X=X, y=buffer)))
        else:
            solutions.append(solve(lambda theta: least_squares(theta, X, buffer)))
    buffer[:] = 0
    for scale, solution in enumerate(solutions, 1):
        assert_close(solution.theta / scale, expected(y), atol=1e-4)


def test_masked_entries_are_refused_and_an_empty_mask_is_no_mask():
    hidden = np.ma.masked_greater(y, 1.0)
    with pytest.raises(ValueError, match="mask"):
        solve(least_squares, args=(X, hidden))
    with pytest.raises((TypeError, ValueError), match="mask"):
        solve(lambda theta: jnp.sum(jnp.subtract(X @ theta, hidden) ** 2))
    with pytest.raises(ValueError, match=r"theta0.*mask"):
        jsp.solve(scaled(1.0), np.ma.masked_equal(START, 0), 3)
    solution = solve(least_squares, args=(X, np.ma.array(y)))
    assert_close(solution.theta, expected(y), atol=1e-4)


def test_closed_over_tracers_under_vmap():
    thetas = jax.vmap(lambda scale: solve(scaled(scale)).theta)(jnp.array([1.0, -2.0]))
    assert_close(thetas, [expected(y), expected(-2 * y)], atol=1e-4)


def test_an_attribute_named_objective_means_nothing():
    class Model:
        objective = "least squares"

        def __call__(self, theta):
            return least_squares(theta, X, y)

    assert_close(solve(Model()).theta, expected(y), atol=1e-4)


def test_aux_is_taken_at_the_returned_theta():
    def loss_fn(theta, X):
        aux = {"residual": X @ theta - y, "name": "fit"}
        return least_squares(theta, X, y), aux

    # The target is far too low, so the best iterate is not the last.
    solution = jsp.solve(loss_fn, START, 3, -10.0, args=(X,), has_aux=True)
    assert solution.value < solution.state.loss
    assert solution.aux["name"] == "fit"
    assert_close(solution.aux["residual"], X @ solution.theta - y, atol=1e-5)
    path = jsp.path(loss_fn, START, [2, 1], args=(X,), has_aux=True, refit=False)
    assert_close(path.aux["residual"], path.theta @ X.T - y, atol=1e-5)
    assert solve(scaled(1.0)).aux is None


def test_a_pair_needs_has_aux_and_has_aux_a_pair():
    with pytest.raises(ValueError, match="pass has_aux=True"):
        solve(lambda theta: (theta.sum(), theta))
    with pytest.raises(ValueError, match=r"must return a pair"):
        solve(scaled(1.0), has_aux=True)


@pytest.mark.parametrize("custom", [jax.custom_jvp, jax.custom_vjp])
def test_a_loss_through_a_callback_solves_but_cannot_be_refitted(custom):
    def on_host(index, like, theta):
        def compute(theta):
            return np.float32(reference.squared(X, y)(np.asarray(theta, float))[index])

        return jax.pure_callback(compute, like, theta, vmap_method="sequential")

    loss_fn = custom(lambda theta: on_host(0, theta[0], theta))
    if custom is jax.custom_jvp:
        loss_fn.defjvp(lambda at, along: (loss_fn(*at), on_host(1, *at * 2) @ along[0]))
    else:
        loss_fn.defvjp(lambda t: (loss_fn(t), t), lambda t, g: (g * on_host(1, t, t),))
    assert_close(solve(loss_fn).theta, expected(y), atol=1e-4)
    with pytest.raises(TypeError, match="second derivatives"):
        solve(loss_fn, refit=True)


def test_large_seeds_stay_distinct(monkeypatch):
    seen = []
    module = inspect.getmodule(jsp.solve)
    run = module._Arguments
    monkeypatch.setattr(
        module, "_Arguments", lambda p, *a: seen.append(p) or run(p, *a)
    )
    seeds = [0, 2**31 - 1, 2**31, 2**31 + 1, 2**32, 2**32 + 1, 2**70, np.uint64(2**63)]
    for seed in seeds:
        solve(scaled(1.0), seed=seed)
    assert len({int(problem.seed) for problem in seen}) == len(seeds)


def test_progress_says_when_it_compiles(capsys):
    for expected in True, False:
        solve(lambda theta: jnp.sum(jnp.cosh(theta - 1)), progress=True)
        jax.effects_barrier()
        assert ("compiling" in capsys.readouterr().err) == expected


def test_path_shows_the_options_of_solve_and_refuses_others():
    of_solve, of_path = (inspect.signature(f).parameters for f in (jsp.solve, jsp.path))
    assert of_solve.keys() - of_path.keys() == {"s", "history", "resume"}
    assert (of_path["refit"].default, of_path["max_steps"].default) == (True, 500)
    with pytest.raises(TypeError, match="history"):
        jsp.path(scaled(1.0), START, [1], history=True)


def test_an_operator_meets_each_length_of_a_structure_with_budgets():
    labels = np.arange(D) // 10
    options = {"structure": jsp.structures.per_group(labels), "max_steps": 100}
    options["threshold"] = lambda x, s: jsp.hard_threshold(x, s)
    assert (
        support(jsp.solve(scaled(1.0), START, [2, 1], 0.0, **options).theta) == SUPPORT
    )
