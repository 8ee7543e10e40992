"""The parameters keep their dtype, and nothing relies on implicit promotion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from problems import (
    FAMILIES,
    LABELS,
    SUPPORT,
    D,
    assert_close,
    family_data,
    least_squares,
    refit,
    regression,
    support,
    train,
)

import jsp
from jsp.losses import squared
from jsp.structures import groups, rank, rows


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_kept_and_summed_in_float32(dtype):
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
    "opaque refit": lambda: jsp.solve(least_squares, START, 3, args=(X, y), refit=True),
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
def test_optax_under_strict_promotion(dtype):
    def run(params):
        return train(jsp.sparse_polyak(3), squared(X, y), params, 2)[0]

    assert jax.eval_shape(run, START.astype(dtype)).dtype == dtype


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
