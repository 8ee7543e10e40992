"""Checks on the estimators' parameters and data, with errors that name the cause."""

import numbers
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from jsp.estimators._data.task import MAX_PARAMETERS, Settings


def data(estimator: Any, X: Any, *y: Any, **options: Any) -> Any:
    """`validate_data`, naming the column if a table holds one that is not numeric."""
    try:
        return validate_data(
            estimator,
            X,
            *y,
            accept_sparse=("csr", "csc"),
            dtype=(np.float64, np.float32),
            **options,
        )
    except (TypeError, ValueError) as error:
        if hasattr(X, "iloc") and X.ndim == 2:
            text = [name for name, column in X.items() if not _is_numeric(column)]
            if text:
                raise ValueError(
                    f"X must be numeric, but the columns {text[:5]} hold text or other "
                    f"objects: encode or drop them ({error})"
                ) from error
        raise


def _is_numeric(column: Any) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "biufc"
    try:
        column.dropna().astype(float)
    except (TypeError, ValueError):
        return False
    return True


def sample_weights(weights: Any, rows: int) -> np.ndarray:
    if weights is None or isinstance(weights, numbers.Real):
        weights = np.full(rows, 1.0 if weights is None else weights)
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
    if not (_is_integer(value) and value >= least):
        raise ValueError(f"{name} must be an integer from {least} up, got {value!r}")
    return int(value)


def _is_integer(value: Any) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def _listed(value: Any) -> list[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    many = isinstance(value, Iterable) and not isinstance(value, str)
    return list(value) if many else [value]


def in_column_order(name: str, value: Any, names: Any) -> Any:
    """Line up a pandas Series that is indexed by column name with X's columns."""
    is_series = hasattr(value, "iloc") and value.ndim == 1
    if (
        names is None
        or not is_series
        or not all(isinstance(i, str) for i in value.index)
    ):
        return value
    if sorted(value.index) != sorted(names):
        raise ValueError(f"the index of {name} must name each column of X once")
    return value[list(names)]


def units(groups: Any, features: int) -> np.ndarray:
    """Each column's unit, numbered in order of appearance."""
    if groups is None:
        return np.arange(features)
    labels = _listed(groups)
    if not all(_is_integer(label) or isinstance(label, str) for label in labels):
        raise ValueError("groups must hold one integer or string for each column of X")
    if len(labels) != features or isinstance(groups, dict | set):
        raise ValueError(
            f"groups must list a label for each of the {features} columns of X, got a "
            f"{type(groups).__name__} of {len(labels)}"
        )
    number_of = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    return np.array([number_of[label] for label in labels])


def forced(always_select: Any, names: Any, unit_of: np.ndarray) -> np.ndarray:
    """A mask of the columns named, and of the rest of their groups."""
    items, d = [] if always_select is None else _listed(always_select), unit_of.size
    if len(items) == d and all(isinstance(item, bool | np.bool_) for item in items):
        mask = _listed(in_column_order("always_select", always_select, names))
        return np.isin(unit_of, unit_of[np.array(mask)])
    if len(items) == d > 2 and all(_is_integer(i) and i in (0, 1) for i in items):
        raise ValueError("always_select holds 0s and 1s: give a mask as booleans")
    position = {} if names is None else {name: i for i, name in enumerate(names)}
    for item in items:
        if isinstance(item, str) and item not in position:
            why = "X has no column names" if names is None else "X has no such column"
            raise ValueError(f"always_select names {item!r}, but {why}")
        if not (isinstance(item, str) or (_is_integer(item) and -d <= item < d)):
            raise ValueError(
                f"always_select must hold column names, indices below {d}, or {d} "
                f"booleans, got {item!r}"
            )
    return np.isin(unit_of, unit_of[[position.get(item, item) for item in items]])


def sizes(wanted: Any, settings: Settings, outputs: int) -> list[int] | None:
    """The sizes asked for, less the forced units; None for an automatic search."""
    total, fixed = int(settings.unit_of.max()) + 1, settings.forced_units
    if wanted is None:
        _check_room(min(1, total - fixed), settings, outputs)
        return None
    asked = sorted({count("n_nonzero_coefs", size) for size in _listed(wanted)})
    if not asked:
        raise ValueError("n_nonzero_coefs must not be an empty list")
    kind = "features" if total == settings.unit_of.size else "groups"
    if asked[-1] > total:
        raise ValueError(
            f"n_nonzero_coefs = {asked[-1]} cannot be more than the number of {kind}: "
            f"{total} (n_features = {settings.unit_of.size})"
        )
    if asked[0] < fixed:
        raise ValueError(
            f"n_nonzero_coefs = {asked[0]} is less than the {fixed} {kind} in "
            "always_select, which it includes"
        )
    _check_room(asked[-1] - fixed, settings, outputs)
    return [size - fixed for size in asked]


def _check_room(size: int, settings: Settings, outputs: int) -> None:
    if size > settings.room(outputs):
        raise ValueError(
            f"a model holds at most {MAX_PARAMETERS} coefficients, too few for "
            f"n_nonzero_coefs = {size + settings.forced_units} with {outputs} "
            f"output(s), {settings.forced.sum()} always_select column(s) and groups "
            f"of up to {settings.widest}"
        )
