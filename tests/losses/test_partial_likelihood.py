"""Cox's datafit, against a quadratic-time sum over the risk sets."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.duration.hazard_regression import PHReg

from jsp._families import CoxFamily
from jsp._families.cox import Cox

N, NONE = 40, np.zeros(0)


def outcomes(seed, strata=1, late=False, distinct=8):
    rng = np.random.default_rng(seed)
    time = rng.integers(1, distinct + 1, N).astype(float)
    entry = time - rng.integers(1, distinct, N) if late else np.full(N, -np.inf)
    return np.array([time, rng.random(N) < 0.7, rng.integers(0, strata, N), entry])


def reference(y, weights, ties, eta, sampled=False):
    """The value, gradient and Hessian in η, one event after another."""
    time, event, stratum, entry = y
    value, gradient, hessian = -(weights * event) @ eta, -weights * event, 0
    for t, s in set(zip(*y[[0, 2]][:, event * weights > 0], strict=True)):
        at_risk = weights * ((entry < t) & (t <= time) & (stratum == s))
        tied = at_risk * event * (time == t)
        m = np.count_nonzero(tied) if sampled else tied.sum()
        for step in np.arange(m):
            left = at_risk - (ties == "efron") * tied * step / m
            with np.errstate(divide="ignore"):
                logs = eta + np.log(left)
            mass, shares = min(1, m - step) * tied.sum() / m, special.softmax(logs)
            value += mass * special.logsumexp(logs)
            gradient += mass * shares
            hessian += mass * (np.diag(shares) - np.outer(shares, shares))
    return [part / weights.sum() for part in (value, gradient, hessian)]


def check(y, weights, ties, eta, sampled=False):
    datafit = CoxFamily(ties, sampled).datafit(y, weights)
    value, gradient, hessian = reference(y, weights, ties, eta, sampled)
    eta, eye = eta[None], np.eye(N)
    assert_allclose(datafit.losses(eta, NONE), [value], rtol=1e-12)
    assert_allclose(datafit.gradient(eta, NONE)[0], [gradient], atol=1e-12)
    assert_allclose(datafit.hessian(eta, NONE, eye), hessian, atol=1e-8)
    products = datafit.hessian_times(eta, NONE, (eye[:, None], eye[:, :0]))[0]
    assert_allclose(products[:, 0], hessian, atol=1e-8)
    assert_allclose(datafit.scores(eta, NONE, eye).sum(axis=1), gradient, atol=1e-8)
    assert np.all(datafit.diagonal(eta, NONE)[0] >= hessian.diagonal() - 1e-12)


WEIGHTS = {
    "ones": np.ones(N),
    "counts": np.arange(N) % 4.0,
    "fractions": np.linspace(0.05, 2, N),
    "large": np.arange(N) % 4 * 20.3,
}


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize(("strata", "late"), [(1, False), (3, False), (2, True)])
def test_derivatives_for_predictors_of_any_size(strata, late, ties, weights):
    for seed, (size, distinct) in enumerate([(1, 8), (5, 200), (30, 20), (500, 20)]):
        eta = size * np.random.default_rng(seed).normal(size=N)
        for sampled in False, True:
            y = outcomes(seed, strata, late, distinct)
            check(y, WEIGHTS[weights], ties, eta, sampled)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("late", [False, True])
def test_one_datafit_serves_both_engines_and_survives_float32(late, ties):
    y, weights, eta = outcomes(6, 2, late), WEIGHTS["counts"], np.cos(np.arange(N))
    data = y[0], jnp.asarray(y[1]), y[2], ties, jnp.asarray(weights)
    datafit = Cox.of(*data, entry=y[3] if late else None)
    for leaf in jax.tree.leaves(datafit):
        assert type(leaf) is np.ndarray
        assert leaf.dtype in (np.float64, np.intp, bool)

    def derivatives(datafit):
        at = eta[None], NONE
        slope = datafit.gradient(*at)[0][0]
        return datafit.value(*at), slope, datafit.hessian(*at, np.eye(N))

    on_device = jax.tree.map(jnp.asarray, datafit)
    back = jax.tree.map(np.asarray, on_device)
    expected = reference(y, weights, ties, eta, sampled=True)
    for found, tolerance in [
        (derivatives(datafit), 1e-12),
        (derivatives(back), 1e-12),  # Whole weights lose nothing in float32.
        (jax.jit(derivatives)(on_device), 1e-5),
    ]:
        for ours, theirs in zip(found, expected, strict=True):
            assert_allclose(ours, theirs, atol=tolerance)
    assert_allclose(back.row_shares, weights / weights.sum())


def test_jax_refuses_efrons_rule_for_frequencies():
    datafit = CoxFamily().datafit(outcomes(0), WEIGHTS["counts"])
    with pytest.raises(TypeError, match="needs the NumPy engine"):
        datafit.value(jnp.zeros((1, N)), NONE)


def test_a_pickle_holds_no_trace_of_use():
    datafit, eta = CoxFamily().datafit(outcomes(0), WEIGHTS["counts"]), np.ones((1, N))
    fresh, value = pickle.dumps(datafit), datafit.value(eta, NONE)
    assert pickle.dumps(datafit) == fresh
    assert pickle.loads(fresh).value(eta, NONE) == value


@pytest.mark.parametrize("lead", [5, 15, 40, 800])
def test_late_entrants_that_dominate_the_risk_cancel_nothing(lead):
    y = outcomes(0, late=True)
    eta = np.sin(np.arange(N)) + lead * (y[3] >= 3)
    check(y, np.ones(N), "efron", eta)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_counts_are_the_repeated_rows_of_statsmodels(ties):
    y, counts = outcomes(1, 2, late=True), np.arange(N) % 3 * 20
    x = np.cos(np.arange(N))
    time, event, strata, entry = y.repeat(counts, axis=1)
    # statsmodels has a row at risk at its entry time too.
    options = {"entry": np.maximum(entry + 0.5, 0), "strata": strata, "ties": ties}
    peer = PHReg(time, x.repeat(counts)[:, None], event, **options)
    ours = CoxFamily(ties).log_likelihood(x[None], NONE, y, counts)
    assert_allclose(ours, peer.loglike(np.ones(1)), rtol=1e-12)


@pytest.mark.parametrize("count", [1, 2, 100])
def test_the_loss_is_continuous_in_the_weights(count):
    y, eta = outcomes(2, distinct=1000), np.cos(np.arange(N))[None]
    y[1] = 1  # The last event is then all of its risk set.
    weights = count * (1 + np.array([0, -1e-9, 1e-9, 3e-16]))[:, None] * np.ones(N)
    fits = [CoxFamily().datafit(y, each) for each in weights]
    for fit in fits[1:]:
        assert_allclose(fit.value(eta, NONE), fits[0].value(eta, NONE), atol=1e-7)
        assert_allclose(*(f.gradient(eta, NONE)[0] for f in (fit, fits[0])), atol=1e-7)
        hessians = (f.hessian(eta, NONE, np.eye(N)) for f in (fit, fits[0]))
        assert_allclose(*hessians, atol=1e-7)


def test_memory_does_not_grow_with_the_counts():
    y, eta = outcomes(3), np.cos(np.arange(N))[None]
    tracemalloc.start()
    slopes = [
        CoxFamily().datafit(y, np.full(N, count)).gradient(eta, NONE)[0]
        for count in (1e8, 1e12)
    ]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert_allclose(*slopes, atol=1e-7)


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("weights", ["counts", "large"])
def test_several_models_in_float32_are_each_alone(weights, size):
    datafit = CoxFamily().datafit(outcomes(4, 2, late=True), WEIGHTS[weights])
    eta = np.random.default_rng(0).normal(size=(3, 1, N)).astype(np.float32)
    eta[0] *= size
    for k, alone in enumerate(eta.astype(float)):
        losses = datafit.losses(eta, np.zeros((3, 0)))
        assert_allclose(losses[k], datafit.losses(alone, NONE), rtol=1e-12)
        for method in datafit.gradient, datafit.diagonal:
            together = method(eta, np.zeros((3, 0)))[0]
            assert_allclose(together[k], method(alone, NONE)[0], atol=1e-13)


def test_rows_with_no_event_have_no_loss():
    y = outcomes(5) * [[1], [0], [1], [1]]
    datafit, eta = CoxFamily().datafit(y, np.ones(N)), np.ones((1, N))
    assert datafit.value(eta, NONE) == 0
    assert not datafit.gradient(eta, NONE)[0].any()
