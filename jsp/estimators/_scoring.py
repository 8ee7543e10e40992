"""Showing a fold's model to a scikit-learn scorer."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.metrics import check_scoring

from jsp.estimators import _routing
from jsp.estimators._data.task import Sample
from jsp.estimators._fitting.fitter import Fit

Scorer = Callable[[Fit, np.ndarray], float]


def held_out_scorer(estimator: Any, sample: Sample, y: np.ndarray) -> Scorer | None:
    """Scores a model on some rows by `estimator.scoring`, if that is given."""
    scoring = estimator.scoring
    if scoring is None:
        return None
    if not (isinstance(scoring, str) or callable(scoring)):
        raise ValueError(f"scoring must be one scorer or its name, got {scoring!r}")
    scorer, model = check_scoring(estimator, scoring), copy.copy(estimator)
    weighs = not _routing.declines_weights(scorer)
    # The folds are plain arrays, already encoded.
    model.__dict__.pop("feature_names_in_", None)
    model._codings, model.n_features_in_ = None, sample.X.shape[1]

    def score(fit: Fit, rows: np.ndarray) -> float:
        model._adopt(fit, y)
        held_out = model, sample.X[rows], y[rows]
        if weighs and np.ptp(weights := sample.repeats[rows]):
            try:
                return scorer(*held_out, sample_weight=weights)
            except TypeError as error:
                if "sample_weight" not in str(error):
                    raise
            warnings.warn(
                "scoring takes no sample_weight, so held-out rows count equally.",
                stacklevel=1,
            )
        return scorer(*held_out)

    return score
