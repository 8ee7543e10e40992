"""Each datafit's hand-written derivatives, in NumPy and in JAX."""

import jax
import numpy as np
import pytest
from scipy import special

from jsp import _families
from jsp._families.cox import Cox
from jsp._families.datafit import Rowwise
from jsp._families.ordinal import Ordinal

N = 30
rng = np.random.default_rng(0)
WEIGHTS = rng.integers(0, 4, N).astype(float)
TIME, EVENT = rng.integers(0, 5, N), rng.random(N) < 0.7
COUNTS, COLUMNS = rng.poisson(2, (1, N)), rng.standard_normal((2, N))


def rowwise(formula, y):
    return Rowwise(formula, 1.0 * y, WEIGHTS[None] / WEIGHTS.sum())


DATAFITS = {
    "squared": rowwise(_families.Squared(), np.r_[COUNTS, -COUNTS]),
    "logistic": rowwise(_families.Logistic(), COUNTS > 1),
    "multinomial": rowwise(_families.Multinomial(), np.eye(3)[:, TIME % 3]),
    "poisson": rowwise(_families.Poisson(), COUNTS),
    "gamma": rowwise(_families.Gamma(), COUNTS + 1),
    "negative binomial": rowwise(_families.NegativeBinomial(0.7), COUNTS),
    "tweedie": rowwise(_families.Tweedie(1.3), COUNTS),
    "huber": rowwise(_families.Huber(0.7, outer_curvature=0.0), COUNTS),
    "efron": Cox.of(TIME, EVENT, np.arange(N) % 2, "efron", WEIGHTS),
    "breslow": Cox.of(TIME, EVENT, None, "breslow", WEIGHTS),
    "ordinal": Ordinal.of(TIME, weights=WEIGHTS),
    "empty levels": Ordinal.of(2 * TIME + 2, 13),
}


def derivatives(datafit, point):
    """By the coefficients of two columns for each output, then the free parameters."""
    outputs = len(getattr(datafit, "y", "1"))
    columns = COLUMNS.astype(point.dtype)
    eta = point[: 2 * outputs].reshape(outputs, 2) @ columns
    free = point[2 * outputs :]
    slope, free_grad = datafit.gradient(eta, free)
    grad = [*(slope @ columns.T).ravel(), *free_grad]
    return datafit.value(eta, free), grad, datafit.hessian(eta, free, columns)


def point_for(datafit):
    rng = np.random.default_rng(1)
    coef = rng.standard_normal(2 * len(getattr(datafit, "y", "1")))
    # This far from their start, some cut points cross.
    return np.r_[coef, datafit.start + rng.standard_normal(datafit.start.size)]


@pytest.mark.parametrize("name", DATAFITS)
def test_float64_derivatives_match_differences(name):
    datafit, step = DATAFITS[name], 1e-6
    point = point_for(datafit)
    value, grad, hessian = derivatives(datafit, point)
    assert type(value) is np.float64
    for i, move in enumerate(step * np.eye(point.size)):
        above, below = (derivatives(datafit, point + sign * move) for sign in (1, -1))
        close = {"rtol": 1e-6, "atol": 1e-7}
        np.testing.assert_allclose(grad[i], (above[0] - below[0]) / (2 * step), **close)
        change = np.subtract(above[1], below[1]) / (2 * step)
        np.testing.assert_allclose(hessian[i], change, **close)


@pytest.mark.parametrize("name", DATAFITS)
def test_jax_agrees_with_numpy(name):
    datafit = DATAFITS[name]
    point = point_for(datafit)
    with jax.numpy_rank_promotion("raise"):
        traced = jax.jit(derivatives)(datafit, point)
    for ours, expected in zip(traced, derivatives(datafit, point), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", [name for name in DATAFITS if name != "empty levels"])
def test_the_diagonal_is_that_of_the_hessian_or_for_cox_above_it(name):
    datafit = DATAFITS[name]
    eta = np.random.default_rng(2).standard_normal(
        np.shape(getattr(datafit, "y", [TIME]))
    )
    exact = datafit.hessian(eta, datafit.start, np.eye(N)).diagonal()
    diagonal = np.concatenate(datafit.diagonal(eta, datafit.start), axis=None)
    if isinstance(datafit, Cox):
        assert np.all(diagonal >= exact - 1e-15)
        assert diagonal.sum() < 2 * exact.sum()
    else:
        np.testing.assert_allclose(diagonal, exact, atol=1e-15)


@pytest.mark.parametrize("name", ["squared", "efron", "ordinal"])
def test_row_shares_are_the_weights_over_their_sum(name):
    np.testing.assert_allclose(DATAFITS[name].row_shares, WEIGHTS / WEIGHTS.sum())


def test_deviances_do_not_cancel():
    y, miss = np.array([1e12]), 1e-5
    eta = np.log(y) + miss
    poisson, gamma = _families.Poisson(), _families.Gamma()
    np.testing.assert_allclose(poisson.deviance(eta, y), y * miss**2 / 2, rtol=1e-4)
    np.testing.assert_allclose(gamma.deviance(eta, y), miss**2 / 2, rtol=1e-4)
    eta, y = np.linspace(-3, 60, 5), np.arange(5.0)
    np.testing.assert_allclose(poisson.deviance(eta, y), special.kl_div(y, np.exp(eta)))
