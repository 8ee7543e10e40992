"""Writes `version_2/`: what users stored with the release `9081ba2`.

Run it with that release on the path. The tests import the problems from here.

    git worktree add ../released 9081ba2
    PYTHONPATH=../released:tests python -P -m stored.version_2

Name some of `PARTS` after that to write only those.
"""

import functools
import pickle
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from stored.version_1 import STEPS, S, data, run

import jsp

FOLDER = Path(__file__).with_suffix("")
TARGET = np.cos(np.arange(24.0)).reshape(12, 2)

# The optimiser's regimes: its target, the kind of step, and the steps before saving.
REGIMES = {
    "given_target": (0.0, "full", 3),
    "given_target_noisy": (0.0, "batches", 40),
    "own_target": (None, "full", 3),
    "own_target_noisy": (None, "batches", 60),
    "climbing": (0.0, "uphill", 37),
    "diverged": (0.0, "infinite", 1),
    "preconditioned": (0.0, "adam", 3),
}


def log_cosh(eta, y):
    return jnp.logaddexp(eta - y, y - eta)


def gaussian(eta, y, free):
    return ((eta - y) * jnp.exp(-free)) ** 2 / 2 + free


def capped_rows(shapes, cap):
    units = np.indices(shapes.shape)[0]
    return jsp.structures.Description(units=units, lower=-cap, upper=cap)


def decaying(point, size):
    return size / (1 + point.count)


def states():
    return {
        "plain": run(False, STEPS).state,
        "finished_plain": finished(False).state,
        "refit": run(True, STEPS).state,
        "finished_refit": finished(True).state,
    }


def finished(refit, resume=None):
    loss = jsp.losses.squared(*data())
    options = {"refit": True} if refit else {"f_hat": 1.0, "tol": 0.1}
    return jsp.solve(loss, loss.zeros(), S, resume=resume, **options)


def train(regime, steps, carry=None):
    f_hat, kind, _ = REGIMES[regime]
    scaling = optax.scale_by_adam() if kind == "adam" else None
    optimiser = jsp.sparse_polyak(S, f_hat, precondition=scaling)
    params, state = carry or (jnp.zeros(12), optimiser.init(jnp.zeros(12)))
    X, y = data()
    for _ in range(steps):
        rows = slice(int(state.count) % 10, None, 10) if kind == "batches" else ...
        errors = X[rows] @ np.asarray(params) - y[rows]
        value = np.inf if kind == "infinite" else np.mean(errors**2) / 2
        grads = X[rows].T @ errors / errors.size * (-1 if kind == "uphill" else 1)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "sparse_polyak has stopped")
            updates, state = optimiser.update(
                jnp.float32(grads), state, params, value=np.float32(value)
            )
        params = optax.apply_updates(params, updates)
    return params, state


def probe(loss):
    """A point with the loss's own tree, at which its value is stored."""

    def ramp(leaf):
        return np.linspace(-0.2, 0.3, leaf.size, dtype=leaf.dtype).reshape(leaf.shape)

    return jax.tree.map(ramp, loss.zeros())


def losses():
    (X, y), make = data(), jsp.losses
    rows, counts = np.arange(40), np.abs(y).round()
    sparse = scipy.sparse.csr_array(X * (X > 1))
    full = {"weights": rows + 1, "ridge": 0.1}
    affine = full | {"intercept": True}
    return {
        "squared": make.squared(X, y),
        "squared_affine": make.squared(X, y, **affine),
        "squared_outputs": make.squared(X, np.c_[y, counts], intercept=True),
        "squared_sparse": make.squared(sparse, y, **affine),
        "logistic": make.logistic(X, y > 0, **affine),
        "logistic_sparse": make.logistic(sparse, y > 0),
        "multinomial": make.multinomial(X, rows % 3, **affine),
        "poisson": make.poisson(X, counts, offset=rows / 40, **affine),
        "gamma": make.gamma(X, counts + 1, **affine),
        "huber": make.huber(X, y, delta=0.5, **affine),
        "quantile": make.quantile(X, y, q=0.8, **affine),
        "glm": make.glm(X, counts, jax.lax.exp, offset=rows / 40, **affine),
        "custom": make.custom(X, log_cosh, y),
        "custom_free": make.custom(sparse, gaussian, y, free=0.0, **affine),
        "cox": make.cox(X, counts, rows % 4 > 0),
        "cox_strata": make.cox(X, counts, rows % 4 > 0, strata=rows % 3, **full),
        "cox_breslow": make.cox(
            sparse, counts, rows % 4 > 0, strata=rows % 3, ties="breslow", **full
        ),
        "ordinal": make.ordinal(X, np.digitize(y, [-1, 1]), **full),
        "ordinal_sparse": make.ordinal(sparse, np.digitize(y, [-1, 1])),
    }


def settings():
    """Options of `sparse_polyak`, each as its keyword and value."""
    kinds, labels = jsp.structures, np.arange(24).reshape(12, 2) // 6
    structures = {
        "entries": kinds.entries(labels == 0, nonnegative=True),
        "bounded": kinds.entries(lower=-0.1, upper=np.full((12, 2), 0.2)),
        "groups": kinds.groups(labels, upper=0.5),
        "rows": kinds.rows(),
        "rank": kinds.rank(),
        "n_of_m": kinds.n_of_m(4),
        "per_group": kinds.per_group(labels),
        "custom": kinds.custom(capped_rows, 0.3),
    }
    steps = {
        "sparse": jsp.steps.sparse(2.0, 2),
        "classic": jsp.steps.classic(),
        "fixed": jsp.steps.fixed(0.1),
        "decaying": jsp.steps.custom(decaying, 0.2),
    }
    operators = {
        "hard": jsp.hard_threshold,
        "reciprocal": jsp.reciprocal_threshold,
        "lq": functools.partial(jsp.lq_threshold, q=0.5),
    }
    each = {"structure": structures, "step": steps, "threshold": operators}
    return {name: {key: item} for key in each for name, item in each[key].items()}


def update(options):
    optimiser = jsp.sparse_polyak(1, 0.0, **options)
    start = TARGET[::-1].copy()
    return np.asarray(
        optimiser.update(TARGET, optimiser.init(start), start, value=1.0)[0]
    )


def solutions():
    loss, (X, y) = losses()["squared_affine"], data()
    plain = losses()["squared"]

    def with_aux(theta):
        errors = X @ theta["w"] - y
        return jnp.mean(errors**2) / 2, jnp.max(errors)

    history = {"history": lambda theta: theta.intercept, "max_steps": 50}
    return {
        "affine": jsp.solve(loss, loss.zeros(), S, refit=True, **history),
        "aux": jsp.solve(with_aux, {"w": np.zeros(12)}, S, has_aux=True, max_steps=5),
        "path": jsp.path(plain, plain.zeros(), [1, 2, S]),
    }


def table():
    """The columns of a table with factors, gaps and dates, and its signal."""
    (X, y), rows = data(), np.arange(40)
    city = np.array(["Oslo", "Bern", "Lima"], object)[rows % 3]
    columns = {f"x{j}": X[:, j] for j in (1, 5, 9)} | {
        "age": np.where(rows % 7 == 0, np.nan, X[:, 4]),
        "city": np.where(rows % 10 == 0, None, city),
        "plan": np.array(["basic", "gold"])[rows // 2 % 2],
        "day": np.datetime64("2024-01-01", "ms") + rows * 7 % 40 * 86_400_000,
    }
    return columns, y + 4 * (city == "Lima")


def features(kind):
    """X as an array or as a pandas table, and its signal."""
    if kind == "array":
        return data()
    import pandas as pd

    columns, signal = table()
    return pd.DataFrame(columns).astype({"plan": "category"}), signal


def targets(signal):
    rows, z = np.arange(40), (signal - signal.mean()) / signal.std()
    noisy = z + np.sin(rows * 2.0) / 2
    return {
        "real": signal,
        "outputs": np.c_[signal, noisy],
        "counts": np.exp(noisy).round(),
        "amounts": np.exp(noisy),
        "binary": np.where(noisy > 0, "up", "down"),
        "levels": np.digitize(noisy, [-0.5, 0.5]),
        "survival": np.c_[np.exp(-noisy).round(1) + 0.1, rows % 4 > 0],
    }


def estimators(kind):
    """Unfitted estimators and selectors, each with the name of its target."""
    from jsp import estimators as e

    gaps = {"missing": "mean"} if kind == "table" else {}
    regressor = functools.partial(e.SparsePolyakRegressor, **gaps)
    grid = {"sizes": [1, 3], "alphas": [0.01, 0.1], "cv": 2} | gaps
    both = {
        "regressor": (regressor(), "real"),
        "classifier": (e.SparsePolyakClassifier(3, **gaps), "binary"),
        "regressor_cv": (e.SparsePolyakRegressorCV(**grid), "real"),
        "classifier_cv": (e.SparsePolyakClassifierCV(**grid), "binary"),
        "cox": (e.SparsePolyakCox(3, **gaps), "survival"),
        "ordinal": (e.SparsePolyakOrdinal(3, **gaps), "levels"),
        "support": (e.SupportSelector(regressor()), "real"),
        "stability": (e.StabilitySelector(regressor(3), n_resamples=4), "real"),
    }
    if kind == "table":
        bounded = regressor(3, always_select=["plan"], positive=True)
        return both | {"bounded": (bounded, "real")}
    return both | {
        "multiclass": (e.SparsePolyakClassifier(3), "levels"),
        "outputs": (regressor(3), "outputs"),
        "poisson": (regressor(3, family="poisson"), "counts"),
        "gamma": (regressor(3, family="gamma"), "amounts"),
        "huber": (regressor(3, family="huber"), "real"),
        "quantile": (regressor(3, family="quantile", quantile=0.8), "real"),
    }


def results(model, X, y):
    """What a fitted estimator or selector says, as plain arrays."""
    found = {}
    for name in "predict", "predict_proba", "decision_function":
        if hasattr(model, name):
            found[name] = getattr(model, name)(X)
    if hasattr(model, "predict_survival_function"):
        found["curves"] = model.predict_survival_function(X[:3], return_array=True)
    if hasattr(model, "summary"):
        found["score"] = model.score(X, y)
        found |= {f"summary.{k}": v.tolist() for k, v in model.summary().items()}
        found["coef_names_"] = model.coef_names_
    else:
        found["kept"] = model.get_feature_names_out()
        found["shape"] = model.transform(X).shape
    found |= {k: v for k, v in vars(model).items() if k.endswith("_") and k[0] != "_"}
    found.pop("estimator_", None)
    found |= {f"cv.{k}": v for k, v in found.pop("cv_results_", {}).items()}
    return {name: np.asarray(value) for name, value in found.items()}


def write(name, item):
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(item, protocol=4))


def checkpoint(name, item):
    import orbax.checkpoint as ocp

    with ocp.CheckpointManager(FOLDER.resolve() / name) as manager:
        manager.save(0, args=ocp.args.StandardSave(item))
    for marker in (FOLDER / name).rglob("commit_success.txt"):
        marker.write_text("")  # It held the folder's full path.


def write_states():
    each = states()
    ends = {"plain": run(False, 2 * STEPS), "refit": run(True, 500)}
    ends |= {"finished_plain": finished(False), "finished_refit": finished(True)}
    fields = "theta", "value", "steps", "status"
    expected = {
        name: {field: np.asarray(getattr(end, field)) for field in fields}
        for name, end in ends.items()
    }
    write("states", (each, expected))
    for name, state in each.items():
        checkpoint(f"{name}_state", state)


def write_optax():
    each = {name: train(name, steps) for name, (*_, steps) in REGIMES.items()}
    after = {name: np.asarray(train(name, STEPS, each[name])[0]) for name in each}
    write("optax", (each, after))
    checkpoint("optax", each)


def write_objects():
    from jsp.estimators import SurvivalCurve

    each = losses()
    write("losses", {name: (f, float(f(probe(f)))) for name, f in each.items()})
    write("settings", {k: (v, update(v)) for k, v in settings().items()})
    write("solutions", solutions())
    others = {
        "functions": [jsp.solve, jsp.path, jsp.sparse_polyak, jsp.polyak_step],
        "status": jsp.Status.CONVERGED,
        "dataset": jsp.datasets.linear(jax.random.key(0), 5, 4, 2),
        "curve": SurvivalCurve(np.array([1.0, 2.0]), np.array([0.8, 0.3])),
    }
    write("others", others)


def write_estimators(kind):
    from sklearn.base import clone

    (X, signal), stored = features(kind), {}
    for name, (model, target) in estimators(kind).items():
        y = targets(signal)[target]
        fitted = clone(model).fit(X, y)
        stored[name] = model, fitted, results(fitted, X, y)
    write(f"{kind}_estimators", stored)


PARTS = {
    "states": write_states,
    "optax": write_optax,
    "objects": write_objects,
    "array": functools.partial(write_estimators, "array"),
    "table": functools.partial(write_estimators, "table"),
}

if __name__ == "__main__":
    from stored import version_2  # Pickles must name the formulas by this module.

    FOLDER.mkdir(exist_ok=True)
    for part in sys.argv[1:] or PARTS:
        version_2.PARTS[part]()
