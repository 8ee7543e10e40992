"""Rows go by position, so the ids that a table carries must be a file's own."""

from typing import Any

import numpy as np

_NAMES = "IID", "#IID"  # What PLINK 1 and 2 call a sample's id.


def check(pair: str, values: Any, ids: np.ndarray) -> None:
    """Refuse `values` if they are labelled for other samples, or in another order."""
    labels, are_ids = _labels(values)
    if labels is None:
        return
    given, wanted = labels.astype(str), ids.astype(str)
    is_whole = labels.dtype.kind in "iu"
    if is_whole:  # A reader of text files takes "007" for 7.
        given, wanted = (np.char.lstrip(each, "0") for each in (given, wanted))
    if not (rows := np.flatnonzero(given != wanted)).size:
        return
    is_shuffled = np.array_equal(np.sort(given), np.sort(wanted))
    # An index of numbers may be mere positions, some of which equal ids by chance.
    if are_ids or is_shuffled or (not is_whole and np.isin(given, wanted).any()):
        fault = "their samples in another order" if is_shuffled else "other samples"
        raise ValueError(
            f"{pair} have {fault}: row {rows[0]} is {str(labels[rows[0]])!r} in the "
            f"first, and {ids[rows[0]]!r} in the second. Match them by X.sample_ids"
        )


def _labels(values: Any) -> tuple[np.ndarray | None, bool]:
    """A table's column of ids or else its pandas index, and whether it is named so."""
    columns = list(getattr(values, "column_names", getattr(values, "columns", [])))
    index = values.index if hasattr(values, "iloc") else None
    for name in _NAMES:
        if name in columns:
            return np.asarray(values[name]), True
        if index is not None and name in index.names:
            return np.asarray(index.get_level_values(name)), True
    if index is None or index.tolist() == list(range(len(index))):
        return None, False
    return np.asarray(index.get_level_values(-1)), False
