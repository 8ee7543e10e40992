"""The search's promises, by brute force: no swap or forward selection does better."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.base import clone

from jsp._search.numpy import control
from jsp.estimators import SparsePolyakClassifier as Classifier
from jsp.estimators import SparsePolyakRegressor as Regressor


def least_squares(X, Y, columns):
    A = np.c_[np.ones(len(X)), X[:, columns] - X[:, columns].mean(axis=0)]
    Y = (Y / Y.std(axis=0)).reshape(len(X), -1)
    return np.sum((A @ np.linalg.lstsq(A, Y)[0] - Y) ** 2) / (2 * len(X))


def forward_selection(X, Y, labels, size):
    """The loss after each step, by projecting each chosen unit out of the rest."""
    X, Y = (
        X - X.mean(axis=0),
        ((Y - Y.mean(axis=0)) / Y.std(axis=0)).reshape(len(X), -1),
    )
    left, losses = {label: X[:, labels == label] for label in set(labels)}, []
    for _ in range(size):
        bases = {label: np.linalg.qr(block)[0] for label, block in left.items()}
        best = max(bases, key=lambda label: np.sum((bases[label].T @ Y) ** 2))
        basis, _ = bases[best], left.pop(best)
        Y = Y - basis @ (basis.T @ Y)
        left = {
            label: block - basis @ (basis.T @ block) for label, block in left.items()
        }
        losses.append(np.sum(Y**2) / (2 * len(X)))
    return losses


def best_swap(loss, labels, support):
    members = set(labels[support])
    return min(
        loss(np.flatnonzero(np.isin(labels, list(members - {old} | {new}))))
        for old in members
        for new in set(labels) - members
    )


def spectra(rng, outputs):
    """Mixtures of broad peaks, whose columns have a condition number near 1e6."""
    peaks = np.exp(
        -(np.subtract.outer(rng.random(25), np.linspace(0, 1, 120)) ** 2) / 0.045
    )
    amounts = rng.lognormal(size=(150, 25)) * 0.75 ** np.arange(25)
    X = amounts @ peaks + 1e-4 * rng.standard_normal((150, 120))
    Y = amounts[:, :12] @ rng.uniform(0.5, 1.5, (12, outputs))
    return X, Y / Y.std(axis=0) + 0.05 * rng.standard_normal(Y.shape)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["entries", "rows", "groups", "unequal groups"])
def test_spectra_end_below_forward_selection_where_no_swap_helps(kind, seed):
    rng = np.random.default_rng(seed)
    X, Y = spectra(rng, 3 if kind == "rows" else 1)
    labels = {
        "groups": np.arange(120) // 2,
        "unequal groups": np.sort(rng.integers(0, 60, 120)),
    }
    labels, size = labels.get(kind, np.arange(120)), 5 if "groups" in kind else 9
    model = Regressor(size, groups=labels, effort=0).fit(X.astype(np.float32), Y)
    X, (loss,) = X.astype(np.float32).astype(float), model.path_losses_
    assert loss == pytest.approx(least_squares(X, Y, model.support_), rel=1e-6)
    assert loss <= forward_selection(X, Y, labels, size)[-1] * (1 + 1e-6)
    assert best_swap(
        lambda at: least_squares(X, Y, at), labels, model.support_
    ) > loss * (1 - 1e-4)


@pytest.mark.parametrize("layout", [np.asarray, np.asfortranarray, sparse.csr_array])
def test_a_large_table_in_float32_keeps_both_promises(layout):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 3000), np.float32) * (rng.random((400, 3000)) < 0.3)
    X[:, 1::2] = 0.9 * X[:, ::2] + 0.3 * X[:, 1::2]
    y = X[:, :60:5] @ rng.standard_normal(12) + rng.standard_normal(400)
    model, X = Regressor().fit(layout(X), y), X.astype(float)
    left, residual = X - X.mean(axis=0), (y - y.mean()) / y.std()

    def best_addition(columns):
        basis = np.linalg.qr(left[:, columns])[0]
        rest, own = (
            residual - basis @ (basis.T @ residual),
            left - basis @ (basis.T @ left),
        )
        gains = (rest @ own) ** 2 / (np.sum(own**2, axis=0) + 1e-9)
        return gains.argmax(), (rest @ rest - gains.max()) / 800

    chosen = []
    for loss in model.path_losses_[1:]:
        column, forward = best_addition(chosen)
        chosen.append(column)
        assert loss <= 1.001 * forward
    loss = model.path_losses_[model.n_nonzero_coefs_]
    for column in model.support_:
        assert best_addition(np.setdiff1d(model.support_, column))[1] > loss * (
            1 - 1e-6
        )


MODELS = {
    "logistic": (Classifier(), lambda rng, eta: eta + rng.logistic(size=eta.size) > 0),
    "softmax": (
        Classifier(),
        lambda rng, eta: np.digitize(eta + rng.logistic(size=eta.size), [-1, 1]),
    ),
    "poisson": (
        Regressor(family="poisson"),
        lambda rng, eta: rng.poisson(np.exp(eta / 2)),
    ),
    "two poissons": (
        Regressor(family="poisson"),
        lambda rng, eta: rng.poisson(np.exp(np.outer(eta, [0.5, -0.3]))),
    ),
    "huber": (
        Regressor(family="huber", huber_delta=1),
        lambda rng, eta: eta + rng.standard_t(2, eta.size),
    ),
    "positive": (
        Regressor(positive=True),
        lambda rng, eta: eta + rng.standard_normal(eta.size),
    ),
    "bounded": (
        Regressor(lower=-0.3, upper=0.4),
        lambda rng, eta: eta + rng.standard_normal(eta.size),
    ),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", MODELS)
def test_no_swap_helps_any_family(name, seed):
    rng, (model, draw) = np.random.default_rng(seed), MODELS[name]
    X = rng.standard_normal((80, 14)).cumsum(axis=1) / np.sqrt(np.arange(1, 15))
    y = draw(rng, X @ rng.standard_normal(14) / 2)
    model = clone(model).set_params(n_nonzero_coefs=3, effort=0)

    def loss(columns):  # With as many columns as the size, there is nothing to search.
        return (
            clone(model)
            .set_params(n_nonzero_coefs=len(columns))
            .fit(X[:, columns], y)
            .path_losses_[0]
        )

    model.fit(X, y)
    assert best_swap(loss, np.arange(14), model.support_) > model.path_losses_[0] * (
        1 - 1e-6
    )


def test_a_copy_adds_to_a_column_that_is_at_its_bound():
    X = np.random.default_rng(0).standard_normal((50, 6))
    X[:, 1] = X[:, 0]
    assert Regressor(2, upper=1).fit(X, 2 * X[:, 0]).coef_[:2] == pytest.approx([1, 1])


def test_a_search_that_cannot_try_every_swap_says_so(monkeypatch):
    monkeypatch.setattr(control, "SCREEN_ENTRIES", 500)
    X = np.random.default_rng(0).standard_normal((100, 400))
    with pytest.warns(UserWarning, match="a swap may still help"):
        model = Regressor(3).fit(X, X[:, :3].sum(axis=1))
    assert model.support_.tolist() == [0, 1, 2]
