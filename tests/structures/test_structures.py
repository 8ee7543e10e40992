"""Every structure with every operator and step rule, against NumPy."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import LABELS, D, assert_close, identity, regression, train

import jsp
from jsp.structures import entries, groups, rank, rows

STEPS, SHAPE = 6, (5, 4)
X, y, _ = regression(noise=1)
EACH, BY_ROW, NONE = np.arange(D), np.arange(D) // 4, np.zeros(D, bool)
FREE = np.isin(EACH, [1, 13])

OPERATORS = [
    (jsp.hard_threshold, reference.hard),
    (jsp.reciprocal_threshold, reference.reciprocal),
    (jsp.lq_threshold, reference.lq),
]
RULES = [  # `kept(k)` is HT_(k·s) of the gradient.
    (jsp.steps.sparse(), lambda f, g, kept: f / (5 * np.sum(kept(1) ** 2))),
    (jsp.steps.sparse(2.0, 2), lambda f, g, kept: f / (2 * np.sum(kept(2) ** 2))),
    (jsp.steps.classic(), lambda f, g, kept: f / np.sum(g**2)),
    (jsp.steps.fixed(0.2), lambda f, g, kept: 0.2),
]
CASES = {  # The structure; then its labels, free mask and bound, for NumPy.
    "entries": (entries(), EACH, NONE, False),
    "free": (entries(free=FREE.reshape(SHAPE)), EACH, FREE, False),
    "nonnegative": (entries(FREE.reshape(SHAPE), True), EACH, FREE, True),
    "groups": (groups(LABELS.reshape(SHAPE), FREE.reshape(SHAPE)), LABELS, FREE, False),
    "rows": (rows(), BY_ROW, NONE, False),
    "rank": (rank(), None, NONE, False),
}


def project(operator, x, s, labels, free):
    if labels is None:
        left, values, right = np.linalg.svd(x.reshape(SHAPE), full_matrices=False)
        return (left * operator(values, s) @ right).ravel()
    norms = np.sqrt(np.bincount(labels, np.where(free, 0, x) ** 2))
    scale = operator(norms, s) / np.where(norms > 0, norms, 1)
    return np.where(free, x, x * scale[labels])


def expected_iterates(operator, rule, s, labels, free, nonnegative):
    thetas, bounded = [np.zeros(D)], nonnegative & ~free
    for _ in range(STEPS - 1):
        value, grad = reference.squared(X, y)(thetas[-1])
        slope = np.where(bounded & (thetas[-1] == 0) & (grad > 0), 0, grad)

        def kept(width, slope=slope):
            return project(reference.hard, slope, width * s, labels, free)

        moved = thetas[-1] - rule(value, slope, kept) * grad
        moved = np.where(bounded, np.maximum(moved, 0), moved)
        thetas.append(project(operator, moved, s, labels, free))
    return np.reshape(thetas, (STEPS, *SHAPE))


# Choosing by a traced index lets one program run every combination.
def chosen_operator(which, x, s):
    return jnp.stack([operator(x, s) for operator, _ in OPERATORS])[which]


def chosen_rule(point, which):
    return jnp.stack([rule.size(point) for rule, _ in RULES])[which]


def loss_fn(theta):
    return jnp.mean((X @ theta.ravel() - y) ** 2) / 2


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("driver", ["solve", "optax"])
@pytest.mark.parametrize("case", CASES)
def test_every_operator_and_rule_under_vmap_over_s(case, driver):
    structure, *description = CASES[case]

    def iterates(operator, rule, s):
        parts = {
            "threshold": jax.tree_util.Partial(chosen_operator, operator),
            "step": jsp.steps.custom(chosen_rule, rule),
            "structure": structure,
        }
        start = jnp.zeros(SHAPE)
        if driver == "optax":
            return train(jsp.sparse_polyak(s, 0.0, **parts), loss_fn, start, STEPS)[1]
        settings = {"max_steps": STEPS, "history": identity}
        return jsp.solve(loss_fn, start, s, 0.0, **settings, **parts).history.recorded

    grid = np.array(list(itertools.product(range(3), range(4), [1, 3, D])))
    results = jax.jit(jax.vmap(iterates))(*grid.T)
    for (i, j, s), thetas in zip(grid, results, strict=True):
        wanted = expected_iterates(OPERATORS[i][1], RULES[j][1], s, *description)
        assert_close(thetas, wanted, rtol=1e-8, atol=1e-10, err_msg=f"{i=} {j=} {s=}")


def hard_thresholded(params, s, structure):
    """With a zero gradient, an update only thresholds."""
    optimiser = jsp.sparse_polyak(
        s, 0.0, threshold=jsp.hard_threshold, structure=structure
    )
    grads = jax.tree.map(np.zeros_like, params)
    updates, _ = optimiser.update(grads, optimiser.init(params), params, value=1.0)
    return jax.tree.map(lambda a, b: np.asarray(a + b).tolist(), params, updates)


PARAMS = {"bias": np.array([0.5, -0.25]), "w": np.array([3.0, -1.0, 2.0])}


def test_free_may_name_whole_leaves():
    structure = entries(free={"bias": True, "w": False}, nonnegative=True)
    wanted = {"bias": [0.5, -0.25], "w": [3, 0, 0]}
    assert hard_thresholded(PARAMS, 1, structure) == wanted


def test_groups_may_be_named_by_strings_and_span_leaves():
    structure = groups({"bias": ["a", "b"], "w": ["b", "c", "a"]})
    assert hard_thresholded(PARAMS, 1, structure) == {
        "bias": [0, -0.25],
        "w": [3, 0, 0],
    }


def test_labels_need_not_be_consecutive_and_equal_groups_are_not_both_kept():
    kept = hard_thresholded(np.ones(4), 1, groups([-5, 1000, -5, 1000]))
    assert kept == [1, 0, 1, 0]


def test_a_mask_over_the_first_axis_frees_whole_rows():
    matrix = np.array([[0.5, 0.25], [3.0, 0.0], [2.0, 2.5]])
    kept = hard_thresholded(matrix, 1, rows(free=[True, False, False]))
    assert kept == [[0.5, 0.25], [0, 0], [2, 2.5]]


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
@pytest.mark.parametrize("structure", [rows(), groups([0, 1])], ids=["rows", "groups"])
def test_norms_of_units_neither_overflow_nor_underflow(structure, scale):
    matrix = scale * np.array([[3.0, 0.0], [2.0, 2.5]])
    kept = np.array(hard_thresholded(matrix, 1, structure)) / scale
    assert_close(kept, [[0, 0], [2, 2.5]])
