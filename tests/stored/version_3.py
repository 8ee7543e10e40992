"""Writes `version_3/`: what users stored with the release `c481301`, which is 0.3.0.

Run it with that release on the path. The tests import the problems from here.

    git worktree add ../released c481301
    PYTHONPATH=../released:tests python -P -m stored.version_3

Name some of `PARTS` after that to write only those.
"""

import functools
import gzip
import inspect
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from stored import version_2
from stored.version_1 import STEPS, S, data
from stored.version_2 import features, probe, update

import jsp

FOLDER = Path(__file__).resolve().with_suffix("")
ROWS = np.arange(40)
FUNCTIONS = (
    "solve",
    "path",
    "sparse_polyak",
    "polyak_step",
    "best_subset",
    "encode",
    "prune",
    "hard_threshold",
    "reciprocal_threshold",
    "lq_threshold",
)

# Each run has the options of `solve`, and the number of steps before saving.
RUNS = {
    "given_target": ({"f_hat": 0.05}, 5),
    "own_target": ({}, 8),
    "classic": ({"step": jsp.steps.classic()}, 8),
    "warmup": ({"f_hat": 0.05, "warmup": 12}, 5),
    "refit": ({"refit": True}, 1),
}
REGIMES = "given_target", "own_target", "chained", "injected"
TRAINED = 6  # An optimiser takes this many steps before saving.


def wide_data():
    rng = np.random.RandomState(0)  # Its stream is frozen.
    X = rng.standard_normal((60, 80))
    return X, X[:, [3, 20, 41, 77]] @ [2, -1.5, 1, -2] + rng.standard_normal(60) / 5


def run(name, max_steps, resume=None):
    """A run of `RUNS`. Its history holds the iterates."""
    # A search would solve the wide problem in its first step.
    loss = jsp.losses.squared(*(data() if name == "refit" else wide_data()))
    options = {"max_steps": max_steps, "resume": resume, "history": lambda theta: theta}
    return jsp.solve(loss, loss.zeros(), S, **RUNS[name][0], **options)


def outcome(solution):
    """A run's result and its first iterates, as plain arrays."""
    fields = "theta", "value", "steps", "status"
    found = {field: getattr(solution, field) for field in fields}
    found["all_steps"] = solution.state.steps
    found["iterates"] = solution.history.recorded[: STEPS + 1]
    found["step_sizes"] = solution.history.step_size[:STEPS]
    return {name: np.asarray(value) for name, value in found.items()}


def optimiser(regime):
    adam = functools.partial(jsp.sparse_polyak, precondition=optax.scale_by_adam())
    if regime == "chained":
        return optax.chain(optax.clip_by_global_norm(2.0), adam(S, 0.0))
    if regime == "injected":
        inject = optax.inject_hyperparams(jsp.sparse_polyak, static_args="precondition")
        return inject(s=S, f_hat=0.0, precondition=optax.scale_by_adam())
    return adam(S, 0.0 if regime == "given_target" else None)


@functools.cache
def trainer(regime):
    (X, y), transformation = data(), optimiser(regime)

    def loss(params):
        return jnp.mean((X @ params["w"].ravel() + params["b"] - y) ** 2) / 2

    @jax.jit
    def step(params, state):
        value, grads = jax.value_and_grad(loss)(params)
        updates, state = transformation.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    return step


def train(regime, steps, carry=None):
    # Adam's first step is equal in all entries, so a start at 0 would be all ties.
    start = {"w": jnp.float32(version_2.TARGET[:6]), "b": jnp.float32(0.1)}
    carry = carry or (start, optimiser(regime).init(start))
    for _ in range(steps):
        carry = trainer(regime)(*carry)
    return carry


def losses():
    (X, y), make = data(), jsp.losses
    counts, events = np.abs(y).round(), ROWS % 4 > 0
    sparse = scipy.sparse.csr_array(X * (X > 1))
    full = {"weights": ROWS + 1, "ridge": 0.1}
    exposed = full | {"intercept": True, "offset": ROWS / 40}
    spans = {"time": counts + 1, "event": events, "entry": counts * (ROWS % 3) / 2}
    return version_2.losses() | {
        "squared_jax": make.squared(jnp.float32(X), y, intercept=True),
        "multinomial_sparse": make.multinomial(sparse, ROWS % 3),
        "poisson_sparse": make.poisson(sparse, counts),
        "gamma_offset": make.gamma(sparse, counts + 1, **exposed),
        "huber_sparse": make.huber(sparse, y),
        "quantile_sparse": make.quantile(sparse, y),
        "glm_sparse": make.glm(sparse, counts, jax.lax.exp),
        "negative_binomial": make.negative_binomial(X, counts, 0.5, **exposed),
        "negative_binomial_sparse": make.negative_binomial(sparse, counts, 2.0),
        "tweedie": make.tweedie(X, counts / 3, 1.3, **exposed),
        "tweedie_sparse": make.tweedie(sparse, counts / 3),
        "cox_spans": make.cox(X, **spans, strata=ROWS % 2, **full),
        "cox_spans_sparse": make.cox(sparse, **spans, ties="breslow"),
    }


def large_losses():
    """Losses on a JAX array of over 2**16 entries. Its repeats compress well."""
    X, y = data()
    X, y = jnp.float32(np.tile(X, (13, 11))), np.tile(y, 13)
    return {
        "large": jsp.losses.logistic(X, y > 0),
        "large_affine": jsp.losses.squared(X + 5, y, intercept=True),
    }


def evaluate(loss):
    return float(loss(probe(loss)))


def solutions():
    each = losses()
    plain, affine = each["squared"], each["squared_affine"]
    return version_2.solutions() | {
        "plain": jsp.solve(plain, plain.zeros(), S, 0.0, max_steps=10, history=True),
        "affine_path": jsp.path(affine, affine.zeros(), [1, 2, S], refit=True),
    }


def best_subsets():
    """Results of `best_subset`, each with the name of its loss."""
    each, bounded = losses(), jsp.structures.entries(nonnegative=True)
    calls = {
        "searched": ("squared", {}),
        "proved": ("squared", {"prove": True, "n_best": 3}),
        "affine": ("logistic", {"n_best": 2, "structure": bounded}),
        "affine_proved": ("squared_affine", {"prove": True}),
    }
    return {
        name: (loss, jsp.best_subset(each[loss], 3, **options))
        for name, (loss, options) in calls.items()
    }


def described(result, fields):
    """The leaves of a result's public fields, as plain arrays."""
    return {
        field: [np.asarray(leaf) for leaf in jax.tree.leaves(getattr(result, field))]
        for field in fields
    }


def fit_arguments(kind, group, name):
    """The X, y and further arguments of `fit` that a target's name stands for."""
    (X, signal), (target, *extras) = features(kind), name.split("+")
    each = version_2.targets(signal)
    if group == "inferences":  # Splitting needs more rows, and warns of gaps.
        rows = np.tile(ROWS, 3)
        X = X[rows] if kind == "array" else X.drop(columns=["age", "day"]).iloc[rows]
        return X, each[target][rows], {}
    time, event = each["survival"].T
    each["spans"] = np.c_[time * (ROWS % 3) / 4, time, event]
    each["overdispersed"] = each["counts"] * (ROWS % 3) ** 2
    given = {"offset": np.cos(ROWS) / 4, "strata": np.array(["a", "b"])[ROWS % 2]}
    return X, each[target], {extra: given[extra] for extra in extras}


def estimators(kind):
    """Unfitted estimators and selectors, each with the name of its target."""
    from jsp import estimators as e

    gaps = {"missing": "mean"} if kind == "table" else {}
    regressor = functools.partial(e.SparsePolyakRegressor, 3, **gaps)
    classifier = functools.partial(e.SparsePolyakClassifier, 2, **gaps)
    cox = functools.partial(e.SparsePolyakCox, 2, **gaps)
    cox_cv = e.SparsePolyakCoxCV(sizes=[1, 3], alphas=[0.01, 0.1], cv=2, **gaps)
    both = version_2.estimators(kind) | {
        "proved": (regressor(prove=True), "real"),
        "negative_binomial": (
            regressor(family="negative_binomial"),
            "overdispersed+offset",
        ),
        "tweedie": (regressor(family="tweedie", power=1.3), "counts+offset"),
        "cox_strata": (cox(), "spans+strata+offset"),
        "cox_cv": (cox_cv, "survival+strata"),
    }
    if kind == "table":
        return both
    return both | {
        "classifier_proved": (classifier(prove=True, alpha=0.1), "binary+offset"),
        "cox_proved": (cox(prove=True, ties="breslow"), "survival"),
        "ordinal_offset": (e.SparsePolyakOrdinal(2), "levels+offset"),
    }


def inferences(kind):
    """Unfitted `SelectionInference`, each with the name of its target."""
    from jsp import estimators as e

    models = {
        "real": e.SparsePolyakRegressor,
        "binary": e.SparsePolyakClassifier,
        "survival": e.SparsePolyakCox,
    }
    forcing = {"free": None, "forced": [1 if kind == "array" else "plan"]}
    gaps = {"missing": "level"} if kind == "table" else {}
    return {
        f"{target}_{name}": (
            e.SelectionInference(model(2, always_select=forced, **gaps), n_splits=4),
            target,
        )
        for target, model in models.items()
        for name, forced in forcing.items()
    }


GROUPS = {"estimators": estimators, "inferences": inferences}


def predictions(model, X, y, extras):
    """What an estimator or a compact model predicts, given offsets and strata."""
    offset = {name: value for name, value in extras.items() if name == "offset"}
    found = {"score": model.score(X, y, **extras)}
    for name in "predict", "predict_proba", "decision_function":
        if hasattr(model, name):
            found[name] = getattr(model, name)(X, **offset)
    for name in "predict_survival_function", "predict_cumulative_hazard_function":
        if hasattr(model, name):
            found[name] = getattr(model, name)(X, return_array=True, **extras)[:4]
    return {name: np.asarray(value) for name, value in found.items()}


def reports(model):
    """A model's summary and its fitted attributes, properties included."""
    found = {
        name: value
        for name, value in inspect.getmembers(model)
        if name.endswith("_") and name[0] != "_" and name != "estimator_"
    }
    found |= {f"cv.{k}": v for k, v in found.pop("cv_results_", {}).items()}
    if hasattr(model, "summary"):
        found |= {f"summary.{k}": v.tolist() for k, v in model.summary().items()}
    return {name: np.asarray(value) for name, value in found.items()}


def results(model, X, y, extras):
    """What any fitted model says, as plain arrays."""
    if hasattr(model, "transform"):
        return version_2.results(model, X, y)
    predictor = getattr(model, "estimator_", model)
    return predictions(predictor, X, y, extras) | reports(model)


def write(name, item):
    version_2.write(FOLDER / name, item)  # An absolute name overrides its folder.


def write_states():
    stored = {}
    for name, (_, steps) in RUNS.items():
        saved = run(name, steps)
        assert saved.status == jsp.Status.MAX_STEPS, name
        step, end = (outcome(run(name, more, saved.state)) for more in (1, 500))
        stored[name] = saved.state, step, end
        version_2.checkpoint(FOLDER / f"{name}_state", saved.state)
    write("states", stored)


def write_optax():
    each = {name: train(name, TRAINED) for name in REGIMES}
    after = {name: jax.device_get(train(name, STEPS, each[name])[0]) for name in each}
    write("optax", (each, after))
    version_2.checkpoint(FOLDER / "optax", each)


def write_objects():
    from jsp.estimators import HazardCurve, SurvivalCurve

    write("losses", {name: (f, evaluate(f)) for name, f in losses().items()})
    large = {name: (f, evaluate(f)) for name, f in large_losses().items()}
    packed = gzip.compress(pickle.dumps(large, protocol=4), mtime=0)
    (FOLDER / "large_losses.pickle.gz").write_bytes(packed)
    write("settings", {k: (v, update(v)) for k, v in version_2.settings().items()})
    fields = "theta", "value", "steps", "status", "history", "aux", "precision_limited"
    write("solutions", {k: (v, described(v, fields)) for k, v in solutions().items()})
    fields = "theta", "value", "support", "lower_bound", "gap", "optimal", "nodes"
    subsets = {
        name: (loss, best, [described(each, fields) for each in best.alternatives])
        for name, (loss, best) in best_subsets().items()
    }
    write("best_subsets", subsets)
    times = np.array([1.0, 2.0])
    others = {
        "functions": {name: getattr(jsp, name) for name in FUNCTIONS},
        "status": jsp.Status.CONVERGED,
        "dataset": jsp.datasets.linear(jax.random.key(0), 5, 4, 2),
        "survival": SurvivalCurve(times, np.array([0.8, 0.3])),
        "hazard": HazardCurve(times, np.array([0.2, 1.2])),
    }
    write("others", others)


def write_models(kind):
    """Each model is stored unfitted, and then fitted and compact with its results."""
    from sklearn.base import clone

    for group, models in GROUPS.items():
        stored = {}
        for name, (model, target) in models(kind).items():
            X, y, extras = fit_arguments(kind, group, target)
            fit = clone(model).fit(X, y, **extras)
            forms = [fit, fit.compact()] if hasattr(fit, "compact") else [fit]
            stored[name] = model, [(f, results(f, X, y, extras)) for f in forms]
        write(f"{kind}_{group}", stored)


PARTS = {
    "states": write_states,
    "optax": write_optax,
    "objects": write_objects,
    "array": functools.partial(write_models, "array"),
    "table": functools.partial(write_models, "table"),
}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
