import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jsp import datasets, losses

KEY = jax.random.key(0)
TALL = {"n": 40_000, "d": 8}
WIDE = {"n": 5, "d": 2000}


@pytest.mark.parametrize("omega", [0.0, 0.5, -0.7, 0.9])
def test_rows_have_the_stationary_ar1_covariance(omega):
    X = np.asarray(datasets.linear(KEY, **TALL, s_star=3, correlation=omega).X, float)
    lag = abs(np.subtract.outer(range(8), range(8)))
    # In units of the variance, an entry's standard error is at most √(2/n) = 0.007.
    np.testing.assert_allclose(X.T @ X / len(X) * (1 - omega**2), omega**lag, atol=0.03)
    assert abs(np.corrcoef(X[1:, 3], X[:-1, 3])[0, 1]) < 0.02


def test_theta_star_is_normal_on_a_uniform_support():
    theta = np.asarray(datasets.linear(KEY, **WIDE, s_star=500).theta_star)
    support = np.flatnonzero(theta)
    assert support.size == 500
    assert stats.kstest(theta[support], "norm").pvalue > 0.01
    assert stats.kstest(support / 2000, "uniform").pvalue > 0.01


@pytest.mark.parametrize("noise", [0.0, 2.0])
def test_linear_responses_and_f_star(noise):
    data = datasets.linear(KEY, **TALL, s_star=3, noise=noise)
    residual = np.asarray(data.y) - np.asarray(data.X, float) @ np.asarray(
        data.theta_star
    )
    assert residual.std() == pytest.approx(noise, rel=0.02, abs=1e-5)
    assert data.f_star == pytest.approx(np.mean(residual**2) / 2, rel=1e-4, abs=1e-10)
    assert data.family is losses.squared


def test_logistic_responses_and_f_star():
    data = datasets.logistic(KEY, **TALL, s_star=3)
    y, theta = np.asarray(data.y), np.asarray(data.theta_star)
    eta = np.asarray(data.X, float) @ theta
    assert set(y) == {0, 1}
    for fifth in np.split(np.argsort(eta), 5):
        expected = special.expit(eta[fifth]).mean()
        assert y[fifth].mean() == pytest.approx(expected, abs=0.02)
    f_star = np.mean(np.logaddexp(0, eta) - y * eta)
    assert data.f_star == pytest.approx(f_star, rel=1e-4)
    penalised = f_star + theta @ theta
    assert data.loss(ridge=2.0)(theta) == pytest.approx(penalised, rel=1e-4)


def test_jit_and_vmap_draw_the_same_problems():
    def draw(key, s_star, omega):
        return datasets.linear(key, **WIDE, s_star=s_star, correlation=omega)

    arguments = jax.random.split(KEY), jnp.array([3, 7]), jnp.array([0.2, 0.6])
    batch = jax.jit(jax.vmap(draw))(*arguments)
    for lane in range(2):
        single = draw(*(argument[lane] for argument in arguments))
        for name in ("X", "y", "theta_star", "f_star"):
            got, expected = getattr(batch, name)[lane], getattr(single, name)
            np.testing.assert_allclose(got, expected, rtol=1e-4, atol=1e-4)
    assert not np.allclose(batch.X[0], batch.X[1])


def test_float64_when_enabled(x64):
    data = jax.eval_shape(lambda: datasets.logistic(KEY, 4, 3, 1))
    assert {leaf.dtype for leaf in jax.tree.leaves(data)} == {np.dtype("float64")}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"n": 0}, "n and d must be positive"),
        ({"d": 2.5}, "d must be a non-negative integer"),
        ({"s_star": 9}, "s_star = 9 exceeds d = 8"),
        ({"correlation": 1.0}, "correlation must be in"),
        ({"noise": -1.0}, "noise must be non-negative"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        datasets.linear(KEY, **{**TALL, "s_star": 3, **change})
