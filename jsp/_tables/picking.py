"""Finding some of a table's columns, and reading none of the others."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from jsp._matrices import LazyMatrix
from jsp._tables import features, labels, tables
from jsp._tables.column import Column, SparseValues


def picked(
    X: Any, names: list[str], keys: labels.Labels | None, at: np.ndarray, width: int
) -> list[Column] | LazyMatrix:
    """The columns with these `keys`, or else those `at` some positions among `width`.

    If none is wanted, one blank column says how many rows there are.
    """
    if isinstance(X, LazyMatrix):
        blank = [Column("", np.zeros(len(X)))]
        return _picked_lazily(X, names, keys, at, width) if at.size else blank
    X = _as_mapping(X)
    present = _keys_of(X)
    # After a fit on an array, a whole table goes by position, as in the estimator.
    is_whole = (
        keys is None and not isinstance(X, Mapping) and len(present or ()) == width
    )
    if present is not None and not is_whole:
        at = _by_key(keys or names, present)
    else:
        X = _as_matrix(X) if present is None else X
        at = _by_position(at, width, X.shape[1])
        if any(isinstance(key, str) for key in keys or present or ()):
            lacking = "X has" if present is None else "The model was fitted with"
            warnings.warn(
                f"{lacking} no column names, so X's columns are read by position.",
                stacklevel=4,
            )
    columns = _taken(X, at, names) or [Column("", np.zeros(_rows(X)))]
    if len(lengths := {len(column.values) for column in columns}) > 1 or 0 in lengths:
        raise ValueError(
            f"X's columns must have one length above 0, got {sorted(lengths)}"
        )
    return columns


def _picked_lazily(
    X: LazyMatrix,
    names: list[str],
    keys: labels.Labels | None,
    at: np.ndarray,
    width: int,
) -> LazyMatrix:
    """Variants may share a name, so those that are in their old places stay there."""
    present = X.names
    if keys is None or not any(X._names):
        at = _by_position(at, width, X.shape[1])
    elif X.shape[1] != width or present[at].tolist() != names:
        at = _by_key(keys, present.tolist())
    return dataclasses.replace(X[:, at], _names=np.array(names, object))


def _as_mapping(X: Any) -> Any:
    """Records as a dict of columns, and anything else as it is."""
    if getattr(getattr(X, "dtype", None), "names", None):
        return {name: X[name] for name in X.dtype.names}
    if hasattr(X, "iloc") and X.ndim == 1:  # One row of a pandas table.
        return X.to_dict()
    if isinstance(X, list | tuple) and X and all(isinstance(r, Mapping) for r in X):
        keys = dict.fromkeys(key for record in X for key in record)
        return {key: [record.get(key) for record in X] for key in keys}
    return X


def _keys_of(X: Any) -> labels.Labels | None:
    if isinstance(X, Mapping):
        return labels.plain(X)
    if tables.is_pandas(X):
        return labels.plain(X.columns)
    return None if (frame := tables.as_frame(X)) is None else list(frame.columns)


def _by_key(keys: Any, present: list[Any]) -> np.ndarray:
    """Labels are compared as text, which is all that other libraries and JSON have."""
    places: dict[str, list[int]] = {str(key): [] for key in keys}
    for i, key in enumerate(present):
        places.get(str(key), []).append(i)
    if absent := [key for key, found in places.items() if not found]:
        raise ValueError(f"X lacks the column(s) {absent}, which the model needs")
    if repeated := [key for key, found in places.items() if len(found) > 1]:
        raise ValueError(f"X has the column(s) {repeated} more than once")
    return np.array([found[0] for found in places.values()], int)


def _by_position(at: np.ndarray, width: int, given: int) -> np.ndarray:
    if given not in (width, at.size):
        raise ValueError(
            f"X has {given} columns, which cannot be matched by name. It must have all "
            f"{width} that fit saw, or only the {at.size} chosen, at {at.tolist()}"
        )
    return at if given == width else np.arange(given)


def _as_matrix(X: Any) -> Any:
    if not sparse.issparse(X):
        X = np.asarray(features.as_array_or_table(X))
    if X.ndim != 2:
        raise ValueError(f"X must have a row for each sample, got shape {X.shape}")
    return X


def _taken(X: Any, at: np.ndarray, names: list[str]) -> list[Column]:
    if isinstance(X, Mapping):
        values = list(X.values())
        return [
            tables.loose_column(n, values[i]) for n, i in zip(names, at, strict=True)
        ]
    if tables.is_pandas(X):
        return tables.columns(X.iloc[:, at], names)
    if (frame := tables.as_frame(X)) is not None:
        pairs = zip(names, at.tolist(), strict=True)
        return [tables.column(name, frame[:, i]) for name, i in pairs]
    if not sparse.issparse(X):
        return tables.columns(X[:, at], names)
    X = (X if X.format in ("csr", "csc") else X.tocsr())[:, at].tocsc()
    X.sum_duplicates()
    parts = map(slice, X.indptr[:-1], X.indptr[1:])
    return [
        Column(name, SparseValues(X.indices[part], X.data[part], X.shape[0]))
        for name, part in zip(names, parts, strict=True)
    ]


def _rows(X: Any) -> int:
    if not isinstance(X, Mapping):
        return X.shape[0]
    return len(tables.loose_column("", next(iter(X.values()), None)).values)
