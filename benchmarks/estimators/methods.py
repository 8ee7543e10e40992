"""Each method as a function that fits (X, y) and returns (predict, features used).

For classes, which are numbered from 0, `predict` gives their probabilities.
"""

import functools
import importlib
import os
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LogisticRegressionCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

Fitted = tuple[Callable[[Any], np.ndarray], np.ndarray]
FIXED_SIZES = 5, 10
_LEAST_PROBABILITY = 1e-15  # So that one row cannot make a log-loss infinite.


def load_libraries() -> None:
    """So that a first fit's time leaves out imports, and any stored program."""
    os.environ["JSP_CACHE"] = "0"
    importlib.import_module("jsp.estimators")
    importlib.import_module("jax").devices()


def errors(guess: np.ndarray, y: np.ndarray, variance: float) -> dict[str, float]:
    """The share misclassified and the log-loss, or for both the relative MSE."""
    if guess.ndim == 1:
        return dict.fromkeys(
            ("error", "loss"), float(np.mean((guess - y) ** 2) / variance)
        )
    right = np.maximum(guess[np.arange(len(y)), y], _LEAST_PROBABILITY)
    return {
        "error": float(np.mean(guess.argmax(axis=1) != y)),
        "loss": float(-np.log(right).mean()),
    }


def _predictor(model: Any, classes: int) -> Callable[[Any], np.ndarray]:
    return model.predict_proba if classes else model.predict


def _jsp(X: Any, y: np.ndarray, classes: int, **settings: Any) -> Fitted:
    from jsp.estimators import SparsePolyakClassifier, SparsePolyakRegressor

    kind = SparsePolyakClassifier if classes else SparsePolyakRegressor
    model = kind(**settings).fit(X, y)
    return _predictor(model, classes), model.support_


def _jsp_cv(X: Any, y: np.ndarray, classes: int, **settings: Any) -> Fitted:
    from jsp.estimators import SparsePolyakClassifierCV, SparsePolyakRegressorCV

    kind = SparsePolyakClassifierCV if classes else SparsePolyakRegressorCV
    model = kind(**settings).fit(X, y)
    return _predictor(model, classes), model.support_


def _abess(X: Any, y: np.ndarray, classes: int, size: int | None = None) -> Fitted:
    import abess

    def dense(X: Any) -> np.ndarray:
        return X.toarray() if sparse.issparse(X) else X

    kind = {0: abess.LinearRegression, 2: abess.LogisticRegression}.get(
        classes, abess.MultinomialRegression
    )
    X = dense(X)
    varied = np.flatnonzero(np.ptp(X, axis=0))  # abess refuses constant columns.
    model = kind(support_size=size, thread=os.cpu_count())
    model.fit(X if varied.size == X.shape[1] else X[:, varied], y)
    used = model.coef_.reshape(varied.size, -1).any(axis=1)
    return lambda X: _predictor(model, classes)(dense(X)[:, varied]), varied[used]


def _lasso(X: Any, y: np.ndarray, classes: int) -> Fitted:
    logistic = LogisticRegressionCV(
        Cs=np.logspace(-2, 2, 9),
        l1_ratios=(1,),
        solver="liblinear",
        scoring="neg_log_loss",
        use_legacy_attributes=False,
        random_state=0,
    )
    model = OneVsRestClassifier(logistic) if classes else LassoCV(eps=1e-2, alphas=30)
    pipeline = make_pipeline(StandardScaler(with_mean=not sparse.issparse(X)), model)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        pipeline.fit(X, y)
    coef = np.vstack([part.coef_ for part in getattr(model, "estimators_", [model])])
    return _predictor(pipeline, classes), np.flatnonzero(coef.any(axis=0))


METHODS: dict[str, Callable[[Any, np.ndarray, int], Fitted]] = {
    "jsp-cv": _jsp_cv,
    "lasso": _lasso,
    "jsp": _jsp,
    "abess": _abess,
    "jsp-cv-1se": functools.partial(_jsp_cv, rule="1se"),
    **{f"jsp-{s}": functools.partial(_jsp, n_nonzero_coefs=s) for s in FIXED_SIZES},
    **{f"abess-{s}": functools.partial(_abess, size=s) for s in FIXED_SIZES},
}
USUAL = "jsp-cv", "lasso", "jsp", "abess"
# Each of jsp's methods, and the peer that does the same job.
PAIRS = [
    ("jsp-cv", "lasso"),
    ("jsp-cv-1se", "lasso"),
    ("jsp", "abess"),
    *((f"jsp-{s}", f"abess-{s}") for s in FIXED_SIZES),
]
