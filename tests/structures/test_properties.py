"""Properties of the operators and structures, on inputs that Hypothesis draws."""

import functools
import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from problems import assert_close

import jsp
from jsp.structures import Description, custom, entries, groups, n_of_m, per_group

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=40)
OPERATORS = [jsp.hard_threshold, jsp.reciprocal_threshold, jsp.lq_threshold]
# Small integers bring ties and zeros.
NUMBERS = st.integers(-3, 3).map(float) | st.integers(-8000, 8000).map(
    lambda k: k / 1024
)


def vectors(length, numbers=NUMBERS):
    return arrays(np.float32, length, elements=numbers, fill=st.nothing())


# Short and long vectors are selected from in different ways.
SHORT_OR_LONG = vectors(8) | vectors(20)


@pytest.mark.parametrize("operator", OPERATORS)
@seeded
@given(SHORT_OR_LONG, st.integers(0, 21))
def test_the_s_largest_stay_and_shrink_by_at_most_half_and_in_order(operator, x, s):
    result, order = np.asarray(operator(x, s)), np.argsort(-abs(x), kind="stable")
    stay = order[:s][x[order[:s]] != 0]
    assert sorted(stay) == np.flatnonzero(result).tolist()
    shares = result[stay] / x[stay]
    assert np.all((shares >= 0.5 - 1e-6) & (shares <= 1))
    assert np.all(np.diff(abs(result[stay])) <= 1e-6)
    np.testing.assert_array_equal(operator(result, s), result)


@pytest.mark.parametrize("operator", OPERATORS)
@seeded
@given(SHORT_OR_LONG, st.integers(0, 21), st.integers(-90, 90))
def test_operators_commute_with_signs_and_scales(operator, x, s, exponent):
    factors = np.float32(2.0**exponent * (-1) ** np.arange(x.size))
    assert_close(operator(factors * x, s) / factors, operator(x, s), rtol=1e-6)


EACH, ONE = np.arange(8), np.zeros(8, int)
UNITS, BUDGETS = np.array([0, 1, 0, 2, 3, 3, 4, 0]), np.array([0, 1, 0, 0, 1, 1, 1, 0])
FREE = EACH == 4


def both(**options):
    return custom(lambda _: Description(units=UNITS, budgets=BUDGETS, **options))


STRUCTURES = {  # Its maker; then its units and budgets, for NumPy.
    "entries": (entries, EACH, ONE),
    "groups": (functools.partial(groups, UNITS), UNITS, ONE),
    "per_group": (functools.partial(per_group, BUDGETS), EACH, BUDGETS),
    "n_of_m": (functools.partial(n_of_m, 4), EACH, EACH // 4),
    "custom": (both, UNITS, BUDGETS),
}
REACHES = vectors(8, st.sampled_from([0, 0.25, 1, 2.5, np.inf]))


@functools.partial(jax.jit, static_argnums=(0, 1))
def thresholded(name, operator, x, s, lower, upper):
    structure = STRUCTURES[name][0](free=FREE, lower=lower, upper=upper)
    optimiser = jsp.sparse_polyak(s, 0.0, threshold=operator, structure=structure)
    return x + optimiser.update(0 * x, optimiser.init(x), x, value=0.0)[0]


def is_admitted(name, x, s):
    _, units, budgets = STRUCTURES[name]
    used = (x != 0) & ~FREE
    return all(len(set(units[used & (budgets == b)])) <= s for b in set(budgets))


@functools.cache
def admitted_supports(name, s):
    masks = np.array(list(itertools.product([0, 1], repeat=8)))
    return masks[[is_admitted(name, mask, s) for mask in masks]]


@pytest.mark.parametrize("name", STRUCTURES)
@seeded
@given(vectors(8), st.integers(0, 5), REACHES, REACHES)
def test_hard_thresholding_gives_the_nearest_admitted_point(name, x, s, down, up):
    result = np.asarray(thresholded(name, jsp.hard_threshold, x, s, -down, up))
    assert is_admitted(name, result, s)
    assert np.all((-down <= result) & (result <= up))
    points = np.clip(x, -down, up) * admitted_supports(name, s)
    assert_close(np.sum((result - x) ** 2), np.sum((points - x) ** 2, axis=1).min())


@pytest.mark.parametrize("name", ["n_of_m", "custom"])
@seeded
@given(vectors(8), st.integers(0, 5), REACHES, REACHES)
def test_shrinking_gives_an_admitted_point_and_leaves_one_alone(name, x, s, down, up):
    shrink = functools.partial(thresholded, name, jsp.reciprocal_threshold)
    result = np.asarray(shrink(x, s, -down, up))
    assert is_admitted(name, result, s)
    assert np.all((-down <= result) & (result <= up) & (result * x >= 0))
    np.testing.assert_array_equal(shrink(result, s, -down, up), result)


@pytest.mark.parametrize("name", STRUCTURES)
@seeded
@given(vectors(8), st.integers(0, 5), REACHES, REACHES)
def test_an_operator_takes_a_structure_as_the_solver_does(name, x, s, down, up):
    structure = STRUCTURES[name][0](free=FREE, lower=-down, upper=up)
    wanted = thresholded(name, jsp.reciprocal_threshold, x, s, -down, up)
    assert_close(jsp.reciprocal_threshold(x, s, structure=structure), wanted, atol=1e-5)


@pytest.mark.parametrize("operator", OPERATORS)
def test_under_rank_an_operator_acts_on_the_singular_values(operator):
    x = np.random.default_rng(0).normal(size=(5, 7))
    left, values, right = np.linalg.svd(x, full_matrices=False)
    result = jax.jit(lambda s: operator({"w": x}, s, structure=jsp.structures.rank()))(
        2
    )
    assert_close(result["w"], left * np.asarray(operator(values, 2)) @ right, atol=1e-5)


def test_a_scan_of_ones_own_takes_the_steps_of_solve_with_groups():
    rng, structure = np.random.default_rng(0), groups(np.arange(12) // 3)
    loss = jsp.losses.squared(
        rng.normal(size=(30, 12)), rng.normal(size=30), intercept=True
    )

    def step(theta, _):
        value, grad = jax.value_and_grad(loss)(theta)
        size = jsp.polyak_step(value, grad, 2, 0.3, structure=structure)
        moved = jax.tree.map(lambda a, b: a - size * b, theta, grad)
        return jsp.reciprocal_threshold(moved, 2, structure=structure), value

    options = {"structure": structure, "max_steps": 6, "history": True}
    solution = jsp.solve(loss, loss.zeros(), 2, 0.3, **options)
    assert_close(jax.lax.scan(step, loss.zeros(), length=6)[1], solution.history.value)
    bound = functools.partial(jsp.hard_threshold, structure=structure)
    with pytest.raises(TypeError, match="pass that as structure="):
        jsp.solve(loss, loss.zeros(), 2, threshold=bound)
