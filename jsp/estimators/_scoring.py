"""Showing a fold's model to a scikit-learn scorer."""

import copy
import traceback
import warnings
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring, get_scorer
from sklearn.utils import _safe_indexing

from jsp._fitting.prepared import Coefficients
from jsp._fitting.task import Task
from jsp._sizing.folds import Scorer
from jsp.estimators import _routing

_SCORER = type(get_scorer("r2"))  # scikit-learn does not export this class.


def held_out_scorer(estimator: Any, task: Task) -> Scorer | None:
    """A function that scores a model on some rows by `estimator.scoring`, if set."""
    scoring, sample, y = estimator.scoring, task.sample, task.y
    if scoring is None:
        return None
    if not (isinstance(scoring, str) or callable(scoring)):
        raise ValueError(f"scoring must be one scorer or its name, got {scoring!r}")
    scorer = check_scoring(estimator, scoring)
    model = copy.copy(estimator)
    requested = {
        argument: task.given[name]
        for argument, name in _routing.scorer_requests(scorer).items()
        if task.given.get(name) is not None
    }
    weighs = not (_routing.declines_weights(scorer) or "sample_weight" in requested)
    # The folds are plain arrays, already encoded.
    for name in "feature_names_in_", "_labels", "_variants":
        model.__dict__.pop(name, None)
    model._codings, model.n_features_in_ = None, sample.X.shape[1]
    model.missing, model._terms = "mean", None

    def score(fitted: Coefficients, rows: np.ndarray, X: Any) -> float:
        model._adopt(fitted, y)
        model._held_out = X, None if sample.offset is None else sample.offset[:, rows].T
        model._held_out_y = sample.y[:, rows]
        extra = {key: _on_rows(value, rows, len(y)) for key, value in requested.items()}
        if weighs and np.ptp(weights := sample.sample_weights[rows]):
            try:
                return scorer(model, X, y[rows], sample_weight=weights, **extra)
            except (TypeError, ValueError) as error:
                if "sample_weight" not in str(error):
                    raise
            warnings.warn(
                "scoring takes no sample_weight, so held-out rows count equally.",
                stacklevel=1,
            )
        return scorer(model, X, y[rows], **extra)

    return score


def is_running() -> bool:
    """Whether the caller is a scikit-learn scorer, which cannot pass an offset."""
    callers = (frame.f_locals.get("self") for frame, _ in traceback.walk_stack(None))
    return any(isinstance(caller, _SCORER) for caller in callers)


def _on_rows(value: Any, rows: np.ndarray, count: int) -> Any:
    """The metadata of these rows, or all of `value` if it is not given by row."""
    return _safe_indexing(value, rows) if np.shape(value)[:1] == (count,) else value
