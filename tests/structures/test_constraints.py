"""Bounds, `per_group` and `n_of_m`: iterates against NumPy, refusals and lowering."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from lowering import faults, lowered
from problems import LABELS, D, assert_close, identity, regression, support, train

import jsp
from jsp._utils import snapshots
from jsp._utils.trees import as_floats
from jsp.structures import entries, groups, n_of_m, per_group, rows
from jsp.structures._binding import bind

X, y, TRUTH = regression()
STEPS = 8
EACH, ONE = np.arange(D), np.zeros(D, int)
SECTORS = np.array(["tech", "energy", "banks"])[EACH % 3]
LOWER, UPPER = -np.linspace(0.1, 1, D), np.where(EACH % 2, np.inf, 0.4)
FREE = EACH == 1
RAISED = np.where(FREE, 0.25, LOWER)
BOX = {"lower": LOWER, "upper": UPPER}

CASES = {  # The structure and s; then the units, budgets and bounds, for NumPy.
    "box": (entries(FREE, lower=RAISED, upper=UPPER), 3, EACH, ONE, RAISED, UPPER),
    "boxed groups": (groups(LABELS, **BOX), 2, LABELS, ONE, LOWER, UPPER),
    "sectors": (per_group(SECTORS), [2, 0, 9], EACH, 2 - EACH % 3, -np.inf, np.inf),
    "n of m": (n_of_m(4, upper=0.5), 2, EACH, EACH // 4, -np.inf, 0.5),
}


def scales(operator, magnitudes, s, units, budgets):
    """For each entry, the factor that the operator gives its unit within its budget."""
    result = np.zeros(D)
    for budget, limit in enumerate(np.broadcast_to(s, budgets.max() + 1)):
        own = budgets == budget
        norms = np.sqrt(np.bincount(units[own], magnitudes[own] ** 2))
        factors = operator(norms, limit) / np.where(norms > 0, norms, 1)
        result[own] = factors[units[own]]
    return result


def expected_iterates(free, s, units, budgets, lower, upper):
    thetas = [np.clip(np.zeros(D), lower, upper)]
    for _ in range(STEPS - 1):
        x = thetas[-1]
        value, grad = reference.squared(X, y)(x)
        slope = np.where(np.where(grad > 0, x <= lower, x >= upper), 0, grad)
        top = free + scales(reference.hard, slope * ~free, s, units, budgets)
        z = x - value / (5 * np.sum((top * slope) ** 2)) * grad
        gains = (z**2 - (z - np.clip(z, lower, upper)) ** 2) * ~free
        shrunk = z * scales(reference.reciprocal, np.sqrt(gains), s, units, budgets)
        thetas.append(np.clip(np.where(free, z, shrunk), lower, upper))
    return np.array(thetas)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("case", CASES)
def test_solve_and_optax_take_the_steps_written_in_numpy(case):
    structure, s, *description = CASES[case]
    wanted = expected_iterates(FREE & (case == "box"), s, *description)
    loss, options = jsp.losses.squared(X, y), {"max_steps": STEPS, "history": identity}
    solved = jsp.solve(loss, np.zeros(D), s, 0.0, structure=structure, **options)
    assert_close(solved.history.recorded, wanted, rtol=1e-8, atol=1e-10)
    optimiser = jsp.sparse_polyak(s, 0.0, structure=structure)
    assert_close(train(optimiser, loss, wanted[0], STEPS)[1], wanted, rtol=1e-8)


def projected(params, s, structure):
    """With a zero gradient, an update only thresholds."""
    parts = {"threshold": jsp.hard_threshold, "structure": structure}
    optimiser = jsp.sparse_polyak(s, 0.0, **parts)
    grads = jax.tree.map(np.zeros_like, params)
    updates, _ = optimiser.update(grads, optimiser.init(params), params, value=1.0)
    return jax.tree.map(np.asarray, optax.apply_updates(params, updates))


@pytest.mark.parametrize("scale", [1.0, 2.0**-100, 2.0**100])
def test_entries_are_ranked_by_their_gain_after_clipping(scale):
    # The largest entry gains 7.84, the largest once clipped 9, and the last 15.75.
    z = scale * np.float32([-20, 3, 6])
    box = entries(lower=-0.2 * scale, upper=scale * np.array([1, 4, 1.5]))
    np.testing.assert_array_equal(projected(z, 1, box) / scale, [0, 0, 1.5])


def test_a_bound_that_binds_is_met_exactly():
    box = entries(lower=-0.7, upper=1.1)
    theta = jsp.solve(jsp.losses.squared(X, y), np.zeros(D), 3, structure=box).theta
    assert support(theta) == support(TRUTH)
    assert (theta[2], theta[9]) == (np.float32(1.1), np.float32(-0.7))


def test_apply_updates_never_rounds_past_a_bound():
    params = np.random.default_rng(0).uniform(-9, 9, 500).astype(np.float32)
    after = projected(params, 500, entries(lower=-0.7, upper=0.1))
    assert (after.min(), after.max()) <= (0, np.float32(0.1))
    assert np.all((after >= np.float32(-0.7)) & (after <= np.float32(0.1)))
    assert_close(after, np.clip(params, -0.7, 0.1), atol=2e-6)


def test_bounds_by_leaf_and_by_row_leave_the_intercept_alone():
    tree = {"a": np.float32([-3, 3]), "b": np.float32([-3, 3])}
    after = projected(tree, 4, entries(lower={"a": -1, "b": None}, upper=2))
    assert_close([after["a"], after["b"]], [[-1, 2], [-3, 2]])
    theta = jsp.losses.Affine(np.full((3, 2), 9.0), np.full(2, 9.0))
    after = projected(theta, 2, rows(upper=[1, 2, 3]))
    assert_close(after.coef, [[0, 0], [2, 2], [3, 3]])
    assert_close(after.intercept, [9, 9])


def test_vmap_over_bounds_where_a_bad_one_spoils_only_its_own_lane():
    def solve(upper):
        box = entries(upper=upper)
        return jsp.solve(jsp.losses.squared(X, y), np.zeros(D), 3, structure=box)

    solutions = jax.vmap(solve)(np.float32([0.5, 1, -1, np.nan]))
    np.testing.assert_array_equal(solutions.theta[:2].max(axis=1), [0.5, 1])
    failed = solutions.status == jsp.Status.NOT_FINITE
    assert failed.tolist() == [False, False, True, True]


def test_vmap_over_vectors_of_budgets():
    def counts(s):
        loss, sectors = jsp.losses.squared(X, y), per_group(SECTORS)
        theta = jsp.solve(loss, np.zeros(D), s, structure=sectors, max_steps=5).theta
        return jnp.stack([jnp.sum(theta[k::3] != 0) for k in (2, 1, 0)])

    levels = np.array([[1, 2, 3], [0, 99, 1]])
    np.testing.assert_array_equal(jax.vmap(counts)(levels), [[1, 2, 3], [0, 7, 1]])


def test_budgets_of_very_unequal_sizes():
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.r_[np.zeros(5000, int), 1 + np.arange(600) // 3])
    z, s = np.float32(rng.standard_normal(labels.size)), rng.integers(0, 5, 201)
    after = projected(z, s, per_group(labels))
    for label, limit in enumerate(s):
        own = labels == label
        np.testing.assert_array_equal(after[own], reference.hard(z[own], limit))


def test_a_list_of_labels_may_mirror_a_list_of_layers():
    layers = [np.float32([1, 2, 3]), np.float32([[4, 5]])]
    first, second = projected(layers, [1, 2], per_group(["b", "a"]))
    assert (first.tolist(), second.tolist()) == ([0, 2, 3], [[0, 5]])


@pytest.mark.parametrize("axis", [0, -1])
def test_n_of_m_on_a_network_with_free_biases(axis):
    rng = np.random.default_rng(0)
    shapes = {"bias": (3,), "dense": (8, 4), "kernel": (4, 3, 8)}
    params = {k: np.float32(rng.standard_normal(v)) for k, v in shapes.items()}
    free = {"bias": True, "dense": False, "kernel": False}
    after = projected(params, 2, n_of_m(4, axis, free))
    np.testing.assert_array_equal(after["bias"], params["bias"])
    for name in "dense", "kernel":
        runs, kept = (
            np.moveaxis(p[name], axis, -1).reshape(-1, 4) for p in (params, after)
        )
        np.testing.assert_array_equal(kept, [reference.hard(run, 2) for run in runs])


@pytest.mark.parametrize(
    ("structure", "s", "message"),
    [
        (entries(lower=-1, upper=-2), 2, r"lower must be at most upper.*-1.0, -2.0"),
        (entries(lower=np.nan), 2, "lower must be at most upper"),
        (entries(True, lower=np.inf), 2, "finite value"),
        (entries(lower=0.5), 2, "hold zero, unless the entry is free"),
        (entries(~FREE, upper=-1), 2, "hold zero.*entry 1"),
        (entries(upper=[1, 2]), 2, r"upper.*\(2,\).*\(20,\)"),
        (entries(lower="low"), 2, "lower must hold real numbers"),
        (per_group(SECTORS), [1, 2], r"^s must be.*3 labels.*\(2,\)"),
        (per_group(SECTORS), [1, -2, 1], "^s must be a non-negative integer"),
        (per_group(SECTORS), [1, True, 1], "^s must be a non-negative integer"),
        (per_group(LOWER), 1, "labels must be integers or strings"),
        (n_of_m(3), 1, r"m = 3.*\(20,\)"),
        (n_of_m(4, axis=1), 1, r"axis 1.*\(20,\)"),
        (n_of_m(4), [1] * 5, "^s must be"),
    ],
)
def test_refusals(structure, s, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jsp.solve(jsp.losses.squared(X, y), np.zeros(D), s, structure=structure)
    with pytest.raises((TypeError, ValueError), match=message):
        jsp.sparse_polyak(s, structure=structure).init(np.zeros(D))


@pytest.mark.parametrize("arguments", [(0,), (2.0,), (True,), (4, 0.5)])
def test_m_and_axis_are_integers(arguments):
    with pytest.raises((TypeError, ValueError), match=r"^(m|axis) must be"):
        n_of_m(*arguments)


def test_masked_entries_are_refused():
    masked = np.ma.masked_equal(EACH, 3)
    with pytest.raises(ValueError, match="theta0 has masked"):
        jsp.solve(jnp.sum, masked, 2)
    with pytest.raises(ValueError, match="upper has masked"):
        entries(upper=masked)


def test_a_structure_keeps_the_arrays_that_it_was_made_with_and_pickles():
    labels, upper = np.array([0, 0, 1]), np.float32([1, 1, 1])
    structure = per_group(labels, upper=upper)
    labels[:], upper[:] = 0, 9
    stored = pickle.dumps(structure)
    assert b"jsp.structures._" not in stored
    assert projected(np.float32([3, 2, 2]), 1, pickle.loads(stored)).tolist() == [
        1,
        0,
        1,
    ]


@pytest.mark.parametrize("case", CASES)
def test_reading_and_binding_compile_nothing(case, compilations):
    starts = np.zeros(D, int), np.zeros(D, ">f8"), jax.device_put(np.zeros(D, np.int8))
    for start in starts:
        assert bind(CASES[case][0], as_floats("theta0", start)).head == D
    assert not compilations


def test_parameters_are_read_at_the_call():
    buffer = snapshots.aligned_empty((D,), np.float32)
    buffer[:] = 1
    theta = as_floats("theta0", buffer)
    buffer[:] = 2
    assert_close(theta, 1)


@pytest.mark.parametrize("case", CASES)
def test_lowers_for_tpu_and_cuda_with_no_rank_promotion(case):
    structure, s, *_ = CASES[case]

    def everything(X, y):
        loss, optimiser = (
            jsp.losses.squared(X, y),
            jsp.sparse_polyak(s, structure=structure),
        )
        solved = jsp.solve(loss, X[0], s, structure=structure, refit=case == "sectors")
        return solved, optimiser.update(X[0], optimiser.init(X[0]), X[0], value=y[0])

    with jax.numpy_rank_promotion("raise"):
        assert not faults(lowered(everything, np.float32(X), np.float32(y)))
