"""Checks on the estimators' parameters and data, with errors that name the cause."""

import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from jsp._tables import cells
from jsp._utils import checks


def required(model: Any, y: Any) -> Any:
    if y is None:
        raise ValueError(
            f"{type(model).__name__} requires y to be passed, but the target y is None"
        )
    return y


def complete(name: str, values: Any) -> Any:
    """Refuse the missing values that scikit-learn would overlook, or trip over."""
    if values is None or sparse.issparse(values):
        return values
    values = checks.complete(name, values)
    array = checks.complete(name, np.asarray(values))
    if array.dtype.kind in "SU" and isinstance(values, list | tuple):
        array = np.array(values, object)  # NumPy spells out a NaN among text.
    if array.dtype == object:
        for row, value in enumerate(array.flat):
            if not isinstance(value, str | bytes) and cells.is_missing(value):
                raise ValueError(
                    f"{name} contains NaN or another missing value: {value!r} at "
                    f"position {row}. Drop such rows"
                )
    return values


def group_codes(groups: Any, rows: int) -> np.ndarray:
    """An integer for each row's group. Labels may mix numbers and text."""
    labels = np.asarray(complete("groups", groups))
    if labels.ndim != 1 or labels.size != rows:
        raise ValueError(
            f"groups must hold one label for each of the {rows} rows, got shape "
            f"{labels.shape}"
        )
    try:
        return np.unique(labels, return_inverse=True)[1]
    except TypeError:  # The labels cannot be sorted.
        codes: dict[Any, int] = {}
        return np.array([codes.setdefault(label, len(codes)) for label in labels])


def sample_weights(weights: Any, rows: int) -> np.ndarray:
    if weights is None or isinstance(weights, numbers.Real):
        weights = np.full(rows, 1.0 if weights is None else weights)
    weights = complete("sample_weight", weights)
    weights = check_array(
        weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but X has {rows} rows"
        )
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative, got {weights.min():g}")
    if not weights.any():
        raise ValueError("every sample_weight is zero, which leaves no rows to fit")
    return weights


def weighted(weights: Any, rows: int, weighting: Any) -> tuple[np.ndarray, bool]:
    """The weights, and whether they are sampling weights, which get a mean of 1."""
    weighting = option("weighting", weighting, ("auto", "frequency", "sampling"))
    weights = sample_weights(weights, rows)
    # From 2⁵³ on, every float is a whole number.
    whole = not (weights % 1).any() and weights.max() < 2**53
    if weighting == "frequency" or (weighting == "auto" and whole):
        return weights, False
    weights = weights / weights.max()
    return weights / weights[weights > 0].mean(), True


def offsets(offset: Any, rows: int, outputs: int) -> np.ndarray:
    """The checked offset, with shape (1 or outputs, rows)."""
    offset = np.full(rows, offset) if isinstance(offset, numbers.Real) else offset
    offset = check_array(
        complete("offset", offset),
        ensure_2d=False,
        dtype=np.float64,
        ensure_all_finite=False,
    )
    if offset.shape not in ((rows,), (rows, 1), (rows, outputs)):
        raise ValueError(
            f"offset has shape {offset.shape}, but there are {rows} rows and "
            f"{outputs} linear predictor(s)"
        )
    if not np.isfinite(offset).all():
        raise ValueError(
            "offset contains NaN or infinity, as the logarithm of an exposure of 0 "
            "does. Drop such rows"
        )
    return offset.reshape(rows, -1).T


def option(name: str, value: Any, allowed: Collection[str]) -> str:
    if not (isinstance(value, str) and value in allowed):
        raise ValueError(f"{name} must be one of {list(allowed)}, got {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def number(name: str, value: Any, *, positive: bool = False) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and 0 <= value < np.inf) or (positive and value == 0):
        kind = "positive" if positive else "non-negative"
        raise ValueError(f"{name} must be a finite, {kind} number, got {value!r}")
    return float(value)


def count(name: str, value: Any, least: int = 0) -> int:
    if not (is_integer(value) and value >= least):
        raise ValueError(f"{name} must be an integer from {least} up, got {value!r}")
    return int(value)


def is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def listed(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return list(value) if many else [value]
