"""A y of successes out of trials: as two columns of counts, or as weighted shares."""

import warnings
from typing import Any

import numpy as np
from scipy import sparse


def read(y: Any, weighted: bool) -> tuple[np.ndarray, np.ndarray | None] | None:
    """The shares of successes and any trials in y, or None if y holds labels."""
    values = None if sparse.issparse(y) else np.asarray(y)
    if values is None or values.dtype.kind not in "fiu" or not values.size:
        return None
    if not (np.isfinite(values).all() and values.min() >= 0):
        return None
    if values.ndim == 2 and values.shape[1] == 2:
        # Two columns of 0s and 1s are scikit-learn's way to give several labels.
        return None if (values % 1).any() or values.max() <= 1 else _counted(values)
    if values.size != len(values) or values.max() > 1 or not (values % 1).any():
        return None
    if not weighted:
        raise ValueError(
            "Unknown label type: y holds continuous values. If they are shares of "
            "successes, give the trials as sample_weight"
        )
    return values.ravel().astype(float), None


def _counted(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    successes, failures = counts.astype(float).T
    if (successes <= failures).all():
        warnings.warn(
            "y's two columns are read as successes and failures, though the second "
            "could be the trials. To be sure, give y = successes / trials, with "
            "sample_weight=trials.",
            stacklevel=7,
        )
    trials = successes + failures
    return successes / np.maximum(trials, 1), trials
