"""Writes `version_1/`: what users stored with the release `bb22b82`.

Run it with that release on the path. The tests import the problems from here.

    git worktree add ../released bb22b82
    PYTHONPATH=../released python tests/stored/version_1.py
"""

import functools
import pickle
from pathlib import Path

import jax
import numpy as np
import optax
import scipy.sparse

import jsp

FOLDER = Path(__file__).with_suffix("")
S, STEPS = 4, 3
PROBE = np.linspace(-0.2, 0.2, 12)  # Where the stored losses are evaluated.


def data():
    rng = np.random.RandomState(0)  # Its stream is frozen.
    X = rng.standard_normal((40, 12)).cumsum(axis=1) / 3 + 1
    return X, X[:, [1, 4, 5, 9]] @ [2, -1.5, 1, -2] + rng.standard_normal(40) / 5


def run(refit, max_steps, resume=None):
    loss = jsp.losses.squared(*data())
    options = {"refit": refit, "max_steps": max_steps, "resume": resume}
    return jsp.solve(loss, loss.zeros(), S, **options)


def train(steps, f_hat, carry=None):
    loss, optimiser = jsp.losses.squared(*data()), jsp.sparse_polyak(S, f_hat)
    params, state = carry or (loss.zeros(), optimiser.init(loss.zeros()))
    for _ in range(steps):
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(grads, state, params, value=value)
        params = optax.apply_updates(params, updates)
    return params, state


def probe(loss):
    zeros = loss.zeros()
    if isinstance(zeros, jsp.losses.Affine):
        return zeros._replace(coef=PROBE, intercept=0.5)
    return PROBE if zeros.ndim == 1 else np.outer(PROBE, np.arange(zeros.shape[1]))


def losses():
    (X, y), make = data(), jsp.losses
    weights, counts = np.arange(1, 41), np.abs(y).round()
    each = {
        "intercept": make.squared(X, y, weights=weights, ridge=0.1, intercept=True),
        "sparse": make.logistic(scipy.sparse.csr_array(X * (X > 1)), y > 0),
        "multinomial": make.multinomial(X, np.arange(40) % 3),
        "poisson": make.poisson(X, counts, offset=weights / 40),
        "gamma": make.gamma(X, counts + 1),
        "huber": make.huber(X, y, delta=0.5),
        "glm": make.glm(X, counts, jax.lax.exp),
    }
    return {name: (loss, float(loss(probe(loss)))) for name, loss in each.items()}


def estimators():
    from jsp.estimators import SparsePolyakClassifier, SparsePolyakRegressor

    X, y = data()
    regressor = SparsePolyakRegressor().fit(X, y)
    classifier = SparsePolyakClassifier(2).fit(X, np.where(y > 0, "up", "down"))
    return {
        "regressor": (regressor, regressor.predict(X)),
        "classifier": (classifier, classifier.predict_proba(X)),
        "unfitted": SparsePolyakRegressor(3, family="huber"),
    }


def settings():
    kinds = jsp.structures
    return {
        "entries": kinds.entries(np.arange(12) == 0, nonnegative=True),
        "groups": kinds.groups(np.arange(12) // 3),
        "rows": kinds.rows(),
        "rank": kinds.rank(),
        "steps": [jsp.steps.sparse(2.0), jsp.steps.classic(), jsp.steps.fixed(0.1)],
        "operators": [
            jsp.hard_threshold,
            jsp.reciprocal_threshold,
            functools.partial(jsp.lq_threshold, q=0.5),
        ],
        "functions": [jsp.solve, jsp.path, jsp.sparse_polyak, jsp.polyak_step],
        "status": jsp.Status.CONVERGED,
        "dataset": jsp.datasets.linear(jax.random.key(0), 5, 4, 2),
    }


def main():
    import orbax.checkpoint as ocp

    loss = losses()["intercept"][0]
    options = {"refit": True, "history": lambda theta: theta.intercept, "max_steps": 50}
    stored = {
        "plain_state": run(False, STEPS).state,
        "refit_state": run(True, STEPS).state,
        "finished_refit_state": run(True, 500).state,
        "optax": {f_hat: train(STEPS, f_hat) for f_hat in (0.0, None)},
        "losses": losses(),
        "solution": jsp.solve(loss, loss.zeros(), S, **options),
        "estimators": estimators(),
        "settings": settings(),
        "expected": {
            "plain": np.asarray(run(False, 2 * STEPS).theta),
            "refit": np.asarray(run(True, 500).theta),
            "optax": np.asarray(train(2 * STEPS, 0.0)[0]),
        },
    }
    FOLDER.mkdir()
    for name, item in stored.items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(item, protocol=4))
    for name, item in [
        ("plain_state", stored["plain_state"]),
        ("refit_state", stored["refit_state"]),
        ("optax", stored["optax"][0.0]),
    ]:
        with ocp.CheckpointManager(FOLDER.resolve() / name) as manager:
            manager.save(STEPS, args=ocp.args.StandardSave(item))
    for marker in FOLDER.rglob("commit_success.txt"):
        marker.write_text("")  # It held the folder's full path.


if __name__ == "__main__":
    main()
