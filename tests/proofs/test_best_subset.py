"""`best_subset` reads every built-in loss as `Loss` itself does."""

import itertools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jsp
from jsp import losses, structures

rng = np.random.default_rng(0)
N, D = 60, 6
X = rng.normal(size=(N, D)) + np.array([0, 5, 0, 0, -3, 0])
ETA = X[:, 0] - 0.7 * (X[:, 4] + 3)
Y = ETA + rng.normal(size=N)
TABLE = np.column_stack([Y + 4, X[:, 2] + rng.normal(size=N)])
WEIGHTS = rng.integers(0, 4, N)
COUNTS = rng.poisson(np.exp(ETA / 2))
TIMES, EVENTS = np.ceil(5 * rng.exponential(np.exp(-ETA))), rng.random(N) < 0.8
LEVELS = np.digitize(Y, [-0.7, 0.7])
COMMON = {"weights": WEIGHTS, "ridge": 0.05, "intercept": True}

LOSSES = {
    "squared": lambda: losses.squared(X, 1e3 * Y + 1e4, **COMMON),
    "on the device": lambda: losses.squared(jnp.asarray(X), Y, **COMMON),
    "sparse": lambda: losses.squared(sparse.csr_array(X * (abs(X) > 1)), Y, **COMMON),
    "logistic": lambda: losses.logistic(X, Y > 0, **COMMON),
    "poisson": lambda: losses.poisson(X, COUNTS, offset=X[:, 5] / 9, **COMMON),
    "huber": lambda: losses.huber(X, Y, **COMMON),
    "outputs": lambda: losses.squared(X, TABLE, **COMMON),
    "outputs alone": lambda: losses.squared(X, TABLE, ridge=0.05),
    "multinomial": lambda: losses.multinomial(X, LEVELS, **COMMON),
    "ordinal": lambda: losses.ordinal(X, LEVELS, weights=WEIGHTS, ridge=0.05),
    "cox": lambda: losses.cox(X, TIMES, EVENTS, strata=np.arange(N) % 2, ridge=0.05),
    "weighted cox": lambda: losses.cox(X, TIMES, EVENTS, weights=WEIGHTS, ridge=0.05),
}


@pytest.mark.parametrize("name", LOSSES)
def test_theta_is_stationary_on_its_support_and_has_the_value_reported(name):
    loss = LOSSES[name]()
    best = jsp.best_subset(loss, 2)
    assert jax.tree.map(np.shape, best.theta) == jax.tree.map(np.shape, loss.zeros())
    value, slopes = jax.jit(jax.value_and_grad(lambda t, f: f(t)))(best.theta, loss)
    assert best.value == pytest.approx(float(value), rel=1e-5)
    coef = getattr(best.theta, "coef", best.theta)
    assert np.count_nonzero(coef) == 2
    assert best.support.tolist() == np.unique(coef.nonzero()[0]).tolist()
    for slope, leaf in zip(*map(jax.tree.leaves, (slopes, best.theta)), strict=True):
        assert (
            np.abs(np.asarray(slope) * (leaf != 0)).max() < 1e-4 * max(value, 1) ** 0.5
        )


def least_squares(columns, y, lower=-np.inf, upper=np.inf):
    fit = optimize.lsq_linear(X[:, columns], y, (lower, upper), "bvls")
    return fit.cost / N


def test_groups_free_entries_and_bounds():
    labels, free = np.array([7, 1, 7, 3, 3, 9]), np.arange(D) == 1
    structure = structures.groups(labels, free, lower=-0.1, upper=0.3)
    best = jsp.best_subset(losses.squared(X, Y), 1, structure=structure)
    values = [least_squares(free | (labels == g), Y, -0.1, 0.3) for g in (3, 7, 9)]
    assert best.value == pytest.approx(min(values), rel=1e-6)
    assert best.theta.max() == 0.3
    assert best.theta.min() >= -0.1


def test_rows_are_shared_by_the_outputs():
    best = jsp.best_subset(losses.squared(X, TABLE), 2, structure=structures.rows())
    values = {
        pair: sum(least_squares(list(pair), y) for y in TABLE.T)
        for pair in itertools.combinations(range(D), 2)
    }
    assert tuple(best.support) == min(values, key=values.get)
    assert best.value == pytest.approx(min(values.values()), rel=1e-6)


@pytest.mark.parametrize("scale", [1e-25, 1.0, 1e25])
def test_a_large_table_in_any_units(scale):
    wide = np.random.default_rng(1).normal(size=(100, 2000))
    y, wide[:, 0] = wide[:, 5] - wide[:, 1500], 0
    best = jsp.best_subset(losses.squared(scale * wide, y), 2)
    assert best.support.tolist() == [5, 1500]
    np.testing.assert_allclose(best.theta[best.support] * scale, [1, -1], rtol=1e-5)


def test_the_extreme_sizes():
    loss = losses.squared(X, Y, intercept=True)
    assert jsp.best_subset(loss, 0).value == pytest.approx(Y.var() / 2, rel=1e-6)
    assert jsp.best_subset(loss, 99).support.size == D


def test_it_compiles_nothing(compilations):
    jsp.best_subset(losses.logistic(X[:41], Y[:41] > 0, intercept=True), 2)
    assert compilations == []


IN_A_NEW_PROCESS = """
import sys
sys.modules["sklearn"] = None
import jax, jsp, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
X, y = np.eye(4), np.arange(4.0)
assert jsp.best_subset(jsp.losses.squared(X, y), 1, prove=True).optimal
mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")), ("rows",))
X = jax.device_put(X, jax.NamedSharding(mesh, jax.P("rows")))
jsp.best_subset(jsp.losses.squared(X, y), 1)
"""


def test_it_needs_no_scikit_learn_and_refuses_a_sharded_table():
    command = [sys.executable, "-c", IN_A_NEW_PROCESS]
    errors = subprocess.run(command, capture_output=True, text=True).stderr
    assert "does not take a sharded X: use jsp.solve" in errors


def test_the_result_can_be_pickled():
    best = jsp.best_subset(losses.squared(X, Y), 2)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(best)).theta, best.theta)


def with_structure(structure):
    return lambda: jsp.best_subset(losses.squared(X, TABLE), 1, structure=structure)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jsp.best_subset(lambda theta: theta @ theta, 1),
        lambda: jax.jit(lambda y: jsp.best_subset(losses.squared(X, y), 1))(Y),
        lambda: jax.jit(lambda s: jsp.best_subset(losses.squared(X, Y), s))(1),
        lambda: jsp.best_subset(losses.custom(X, lambda e, y: (e - y) ** 4, Y), 1),
        with_structure(structures.rank()),
        with_structure(structures.n_of_m(2)),
        with_structure(structures.per_group(np.arange(D) % 2)),
    ],
)
def test_anything_else_is_sent_to_solve(call):
    with pytest.raises(TypeError, match=r"jsp\.solve"):
        call()


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="s must be a non-negative integer"):
        jsp.best_subset(losses.squared(X, Y), -1)
    with pytest.raises(ValueError, match=r"X must be finite.*column 2"):
        jsp.best_subset(losses.squared(np.where(np.arange(D) == 2, np.nan, X), Y), 1)
    with pytest.raises(ValueError, match="at most 4096 parameters"):
        jsp.best_subset(losses.squared(np.ones((2, 5000)), [1, 2]), 5000)
