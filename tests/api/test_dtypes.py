"""The parameters keep their dtype, and nothing relies on implicit promotion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from lowering import skip_unless_compiled
from problems import (
    FAMILIES,
    LABELS,
    SUPPORT,
    D,
    assert_close,
    family_data,
    opaque_squares,
    refit,
    regression,
    support,
    train,
)

import jsp
from jsp.losses import squared
from jsp.structures import entries, groups, n_of_m, per_group, rank, rows


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_kept_and_summed_in_float32(dtype):
    skip_unless_compiled(dtype)
    X, y, truth = regression()
    loss = squared(X.astype(dtype), (300 * y).astype(dtype))  # y² overflows float16.
    solution = jsp.solve(loss, jnp.zeros(D, dtype), 3)
    assert solution.theta.dtype == dtype
    assert solution.value.dtype == np.float32
    assert support(solution.theta) == SUPPORT
    assert_close(np.asarray(solution.theta, float), 300 * truth, rtol=0.03)


@pytest.mark.usefixtures("x64")
def test_refit_reaches_float64_accuracy():
    X, y, _ = regression()
    theta = np.asarray(refit(squared(X, y), 3).theta)
    wanted = np.linalg.lstsq(X[:, SUPPORT], y)[0]
    assert_close(theta[SUPPORT], wanted, rtol=1e-11, atol=0)


@pytest.fixture
def strict():
    """Promotion is decided while tracing, so these tests need compile nothing."""
    with jax.numpy_dtype_promotion("strict"):
        yield


@pytest.mark.usefixtures("x64", "strict")
@pytest.mark.parametrize("data", [np.float32, np.float64])
@pytest.mark.parametrize("parameters", [np.float32, np.float64])
def test_with_float64_enabled_theta0_sets_the_dtype(data, parameters):
    X, y, _ = regression()
    loss, start = squared(X.astype(data), y.astype(data)), np.zeros(D, parameters)
    solution = jax.eval_shape(
        lambda: jsp.solve(loss, start, 3, refit=data != parameters)
    )
    assert solution.theta.dtype == parameters


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("name", FAMILIES)
def test_every_loss_under_strict_promotion(name):
    X, y, _, extra = family_data(name)

    def run(y, weights):
        classes = {"n_classes": 3} if name == "multinomial" else {}
        loss = FAMILIES[name](X, y, weights=weights, intercept=True, **extra, **classes)
        return jsp.solve(loss, loss.zeros(), 3, 0, refit=name == "logistic").value

    assert jax.eval_shape(run, y, np.ones(len(y), int)).dtype == np.float32


X, y, _ = regression()
START, MATRIX = np.zeros(D), np.zeros((D, 2))
TWO = np.c_[y, y]
RUNS = {
    "opaque refit": lambda: jsp.solve(
        opaque_squares, START, 3, args=(X, y), refit=True
    ),
    "groups path": lambda: jsp.path(
        squared(X, y), START, [1, 2], structure=groups(LABELS, LABELS == 0, True)
    ),
    "sparse rows": lambda: refit(
        squared(scipy.sparse.csr_array(X), TWO), 3, structure=rows()
    ),
    "rank": lambda: jsp.solve(
        squared(X, TWO), MATRIX, 1, structure=rank(), step=jsp.steps.classic()
    ),
    "history": lambda: jsp.solve(
        squared(X, y), START, 3, threshold=jsp.lq_threshold, history=True, progress=True
    ),
}


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("name", RUNS)
def test_every_solver_under_strict_promotion(name):
    assert jax.eval_shape(RUNS[name]).theta.dtype == np.float32


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("dtype", [jnp.float32, jnp.bfloat16])
@pytest.mark.parametrize("f_hat", [None, 0.0])
def test_optax_under_strict_promotion(dtype, f_hat):
    def run(params):
        return train(jsp.sparse_polyak(3, f_hat), squared(X, y), params, 2)[0]

    assert jax.eval_shape(run, START.astype(dtype)).dtype == dtype


LATER_LOSSES = {
    "cox": lambda y: jsp.losses.cox(X, jnp.exp(y), y > 0, strata=np.arange(len(y)) % 2),
    "cox, whole days": lambda y: jsp.losses.cox(X, (y**2).astype(int), y > 0),
    "cox, fixed times": lambda y: jsp.losses.cox(X, np.arange(len(y)), y > 0),
    "ordinal": lambda y: jsp.losses.ordinal(X, (y > 0).astype(int), n_levels=4),
    "quantile": lambda y: jsp.losses.quantile(X, y, 0.7, intercept=True),
    "custom": lambda y: jsp.losses.custom(
        X, lambda eta, y, free: jnp.var(free * eta - y), y, free=1.0
    ),
}
CONSTRAINTS = entries(lower=-1.0), per_group(LABELS), n_of_m(4)


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize(("index", "name"), list(enumerate(LATER_LOSSES)))
def test_coupled_losses_and_constraints_promote_no_dtype_or_rank(index, name):
    def run(y):
        loss, structure = LATER_LOSSES[name](y), CONSTRAINTS[index % 3]
        options = {"structure": structure, "refit": "," not in name}
        return jsp.solve(loss, loss.zeros(), 1, **options).value

    with jax.numpy_rank_promotion("raise"):
        assert jax.eval_shape(run, y).dtype == np.float32


def gradient_through(solve, **options):
    def total(y):
        return solve(squared(X, y), START, **options).theta.sum()

    return jax.grad(total)(y)


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize(
    "run",
    [
        *RUNS.values(),
        lambda: gradient_through(jsp.solve, s=3, structure=groups(LABELS, None, True)),
        lambda: gradient_through(jsp.path, sizes=[1, 2], refit=False),
        lambda: jsp.datasets.logistic(jax.random.key(0), 5, 4, 2),
        lambda: jsp.datasets.linear(jax.random.key(0), 5, 4, 2),
    ],
)
def test_no_rank_is_promoted(run):
    with jax.numpy_rank_promotion("raise"):
        assert jax.tree.leaves(jax.eval_shape(lambda: run()))
