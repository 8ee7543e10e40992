"""Proofs about the user's own numbers, against exhaustive search on the raw input.

The reference is the loss of some θ, so no true bound is above it.
"""

import itertools
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import jsp
from jsp import losses
from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor

N, D, S = 70, 5, 2


def cox(eta, y):
    time, event = y
    at_risk = np.where(time >= time[:, None], eta, -np.inf)
    return np.mean(event * (special.logsumexp(at_risk, axis=1) - eta))


def ordinal(eta, y, cuts):
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    chances = special.expit(edges[y + 1] - eta) - special.expit(edges[y] - eta)
    return -np.mean(np.log(np.maximum(chances, 1e-300)))


def loss_of(family, X, y, coef, rest):
    """`rest` holds the intercepts, or the cut points."""
    eta = X.astype(float) @ coef
    if family == "cox":
        return cox(eta, y)
    if family == "ordinal":
        return ordinal(eta, y, rest)
    eta = eta + rest
    if family == "multinomial":
        return -np.mean(special.log_softmax(eta, axis=1)[np.arange(len(y)), y])
    return np.mean(
        {
            "squared": lambda: (eta - y) ** 2 / 2,
            "huber": lambda: special.huber(1.0, eta - y),
            "logistic": lambda: np.logaddexp(0, (1 - 2 * y) * eta),
            "poisson": lambda: np.exp(np.minimum(eta, 300)) - y * eta,
        }[family]()
    )


def made(family, X, y):
    if family == "cox":
        return losses.cox(X, *y)
    if family == "ordinal":
        return losses.ordinal(X, y)
    options = {"delta": 1.0} if family == "huber" else {}
    return getattr(losses, family)(X, y, intercept=True, **options)


def least_loss(family, X, y):
    """In an orthonormal basis, found and started without the rows that are extreme."""
    X = X.astype(float) - np.median(X.astype(float), axis=0)
    usual = (abs(X) <= 1e4 * np.sort(abs(X), axis=0)[-2]).all(axis=1)
    _, values, axes = np.linalg.svd(X[usual], full_matrices=False)
    basis = X @ axes.T / values * N**0.5
    outputs = (3,) if family == "multinomial" else ()
    rest = {"ordinal": [-1, 1], "multinomial": [0, 0, 0]}.get(family, [0])
    z, size = np.append(np.zeros((S, *outputs)), rest), S * max([1, *outputs])
    for rows in [usual] * (not usual.all()) + [slice(None)]:

        def loss(z, rows=rows):
            coef = z[:size].reshape(S, *outputs)
            return loss_of(family, basis[rows], y[..., rows], coef, z[size:])

        with np.errstate(all="ignore"):
            z = optimize.minimize(loss, z).x if np.isfinite(loss(z)) else z
    return loss(z)


def draw(family, kind, seed):
    rng = np.random.default_rng(seed)
    X, hidden = rng.normal(size=(N, D)), rng.normal(size=N)
    eta = X[:, 0] - X[:, 1] / 2
    if kind == "uncentred":
        X = X * [100, 1, 0.01, 1, 1] + [1.7e9, 0, 1e5, 1e12, -40]
    elif kind == "derived":
        X = 10 * X + 50
        X[:, 2] = X[:, 0] - X[:, 1] / 2
    elif kind == "difference":
        X[:, 0] = rng.uniform(1.4e9, 1.7e9, N)
        X[:, 1], eta = X[:, 0] + 17 * hidden, hidden
    elif kind == "float32":
        X[:, 1], eta = X[:, 0] + 1e-5 * hidden, hidden
        X = (X + 1.5).astype(np.float32)
    elif kind == "rare":  # In most families this dummy has no finite coefficient.
        X[:, 1] = np.arange(N) < 4
        eta = X[:, 0] - 30 * X[:, 1]
    noise = rng.logistic(size=N)
    y = {
        "logistic": lambda: 1 * (eta + noise > 0),
        "poisson": lambda: rng.poisson(np.exp(eta / 2)),
        "cox": lambda: np.array([rng.exponential(np.exp(-eta)), eta + noise > -2]),
        "ordinal": lambda: np.digitize(eta + noise, [-1, 1]),
        "multinomial": lambda: np.digitize(eta + noise, [-1, 1]),
    }.get(family, lambda: eta + noise / 3)()
    if kind == "extreme":  # The row may or may not agree with the others.
        X[rng.integers(N), 0] = rng.choice([-1, 1]) * 10.0 ** rng.integers(9, 16)
    return X, y


FAMILIES = "squared", "huber", "logistic", "poisson", "cox", "ordinal", "multinomial"
KINDS = "uncentred", "derived", "difference", "float32", "extreme", "rare"


def check(family, kind, seed):
    X, y = draw(family, kind, seed)
    pairs = map(list, itertools.combinations(range(D), S))
    reference = min(least_loss(family, X[:, pair], y) for pair in pairs)
    structure = jsp.structures.rows() if family == "multinomial" else None
    # Two classes that compete for an extreme row can leave a softmax no digits.
    provable = (family, kind) != ("multinomial", "extreme")
    with warnings.catch_warnings(action="error" if provable else "ignore"):
        best = jsp.best_subset(made(family, X, y), S, structure=structure, prove=True)
    coef, rest = (best.theta, None) if family == "cox" else best.theta
    # A column near 1e12 leaves η four digits, however its terms are added up.
    close = 1e-4 if kind == "uncentred" else 1e-7
    assert best.value == pytest.approx(loss_of(family, X, y, coef, rest), abs=close)
    assert best.lower_bound <= reference + 1e-9
    if provable or best.optimal:
        assert best.value <= reference + 2e-4 * max(abs(reference), 1)
        assert best.optimal


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_bound_is_true_and_the_value_is_that_of_theta(family, kind):
    for seed in range(2):
        check(family, kind, seed)


@pytest.mark.parametrize("shift", [0, 1.7e9])
def test_timestamps_in_x_and_in_y(shift):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 6))
    X[:, 0] = 1.7e9 + rng.uniform(0, 600, 200)
    y = shift + (X[:, 0] - 1.7e9) / 100 + 5 * X[:, 2] + rng.normal(size=200) / 10
    loss = losses.squared(X, y, intercept=True)
    best = jsp.best_subset(loss, 2, prove=True)
    assert (best.support.tolist(), best.optimal) == ([0, 2], True)
    assert best.value == pytest.approx(loss_of("squared", X, y, *best.theta), rel=1e-5)
    assert float(loss(best.theta)) == pytest.approx(best.value, rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mean", [50, 2000])
def test_the_rounding_of_a_derived_column_is_not_fitted(dtype, mean):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X = rng.normal(mean, 10, (40, 7))
        X[:, 6] = X[:, :3].sum(axis=1)
        y = X[:, :3] @ [0.5, -0.4, 0.3] + rng.normal(size=40)
        X = X.astype(dtype)
        mixed = pd.DataFrame(X).add_prefix("x").assign(constant=1)
        for table in X, mixed:
            loss = losses.squared(table, y, intercept=True)
            best = jsp.best_subset(loss, 4, prove=True)
            assert best.optimal
            assert abs(best.theta.coef).max() < 2
            assert abs(Regressor(4, prove=True).fit(table, y).coef_).max() < 2


@pytest.mark.parametrize("d", [6, 400])
@pytest.mark.parametrize(
    "options", [{}, {"n_nonzero_coefs": 3}, {"lower": -9, "upper": 9}]
)
def test_the_difference_of_two_timestamps_is_found(d, options):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, length = rng.normal(size=(200, d)), rng.uniform(0, 60, 200)
        X[:, 1] = rng.uniform(1.4e9, 1.7e9, 200)
        X[:, 4] = X[:, 1] + length
        y = length + 3 * X[:, 2] + rng.normal(size=200)
        model = Regressor(**options, prove=d < 10).fit(X, y)
        assert {1, 2, 4} <= set(model.support_)
        np.testing.assert_allclose(model.coef_[[1, 4]], [-1, 1], rtol=0.02)
        best = jsp.best_subset(losses.squared(X, y, intercept=True), 3)
        assert best.support.tolist() == [1, 2, 4]


@pytest.mark.parametrize("value", [1e9, 1e12, 1e14, 1e15])
@pytest.mark.parametrize("family", ["logistic", "poisson"])
def test_one_extreme_cell_does_not_hide_its_column(family, value):
    for seed, d in enumerate([6, 6, 500]):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(300, d))
        if family == "logistic":
            y, kind = rng.random(300) < special.expit(-2 * X[:, 3]), Classifier
        else:
            y = rng.poisson(np.exp(-X[:, 3]))
            kind = lambda *a, **k: Regressor(*a, **k, family="poisson")  # noqa: E731
        X[np.argmin(y), 3] = value
        best = jsp.best_subset(made(family, X, y), 1, prove=d < 10)
        assert (best.support.tolist(), best.optimal) == ([3], d < 10)
        for model in kind(1, prove=d < 10), kind():
            coef = model.fit(X, y).coef_.ravel()
            assert coef[3] == pytest.approx(best.theta.coef[3], rel=0.05)


@pytest.mark.parametrize("weight", [0, 1])
def test_an_extreme_predictor_rounds_no_other_risk_set(weight):
    X, (time, event) = draw("cox", "plain", 0)
    event[first := time.argmin()] = 1
    rest = np.arange(N) != first
    wanted = jsp.best_subset(losses.cox(X[rest], time[rest], event[rest]), 2)
    X[first, 0] = 1e15
    loss = losses.cox(X, time, event, weights=np.where(rest, 1, weight))
    value = float(loss(wanted.theta))
    assert value * (N - 1 + weight) == pytest.approx(wanted.value * (N - 1))
    if not weight:
        best = jsp.best_subset(loss, 2, prove=True)
        np.testing.assert_allclose(best.theta, wanted.theta, rtol=1e-6)
        assert best.optimal


def test_a_gap_that_time_cannot_close_gives_its_cause():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 4))
    X[0] = 1e15  # Float64 cannot tell these columns apart.
    y = X[:, 0] - X[:, 1] + rng.normal(size=50)
    with pytest.warns(UserWarning, match="extreme values"):
        best = jsp.best_subset(losses.squared(X, y), 2, prove=True)
    assert not best.optimal
    assert best.lower_bound <= np.mean((y - X[:, 0] + X[:, 1]) ** 2) / 2
    with pytest.warns(UserWarning, match="extreme values") as caught:
        Regressor(2, prove=True).fit(X, y)
    assert "time_limit" not in str(caught[0].message)


WITH_NO_BACKEND = """
import jax, jsp, numpy as np, pickle, scipy.sparse
from jsp import losses, structures
rng = np.random.default_rng(0)
X, y = rng.normal(size=(50, 6)) + 5, np.arange(50) % 3
for loss, structure in [
    (losses.squared(X, y, intercept=True), structures.groups(np.arange(6) // 2)),
    (losses.logistic(scipy.sparse.csr_array(X), y > 0, ridge=0.1), None),
    (losses.multinomial(X.astype("f4"), y), structures.rows(lower=-1, upper=1)),
    (losses.cox(X, y + 1, y > 0), structures.entries(nonnegative=True)),
    (losses.ordinal(X, y), None),
]:
    loss = pickle.loads(pickle.dumps(loss))
    assert jsp.best_subset(loss, 2, structure=structure, prove=True).optimal, loss
jax.config.update("jax_num_cpu_devices", 2)  # Refused once a backend has started.
"""


def test_it_starts_no_backend():
    result = subprocess.run(
        [sys.executable, "-c", WITH_NO_BACKEND], capture_output=True
    )
    assert result.returncode == 0, result.stderr.decode()


def test_a_text_column_is_named():
    table = pd.DataFrame({"age": [1.0, 2.0], "city": ["Oslo", "Lima"]})
    with pytest.raises(TypeError, match=r"'city' holds 'Oslo'.*jsp\.estimators"):
        losses.squared(table, [1.0, 2.0])
