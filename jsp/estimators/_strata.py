"""Reading the rows' strata."""

from typing import Any

import numpy as np

from jsp._tables import tables
from jsp._tables.column import Column

Label = tuple[str | None, ...]  # A level of each column by which rows are stratified.


def read(strata: Any, rows: int) -> tuple[list[Label], np.ndarray]:
    """The distinct strata, and each row's index among them. None is one stratum."""
    if strata is None:
        return [()], np.zeros(rows, int)
    columns = _columns(strata, {rows})
    return _crossed([column.levels[0] for column in columns], columns)


def among(known: list[Label], names: Any, strata: Any, rows: int) -> np.ndarray:
    """Each row's index among the strata that `fit` saw. One label serves all rows.

    `names` are the column names that `fit` got from `names_of`.
    """
    if known == [()]:
        if strata is not None:
            raise ValueError("strata were given, but the model was fitted with none")
        return np.zeros(rows, int)
    if strata is None:
        raise ValueError(
            "the model has a baseline for each stratum: pass `strata`, with each row's"
        )
    columns = _in_order(_columns(strata, {rows, 1}), names_of(strata), names)
    if len(columns) != len(known[0]):
        raise ValueError(
            f"strata has {len(columns)} column(s), but had {len(known[0])} in fit"
        )
    pairs = zip(columns, zip(*known, strict=True), strict=True)
    orders = [column.matches(list(set(levels))) for column, levels in pairs]
    labels, codes = _crossed(orders, columns)
    index = {label: i for i, label in enumerate(known)}
    if unseen := [name(label) for label in labels if label not in index]:
        raise ValueError(
            f"strata holds {unseen[:5]}, which fit did not see and has no baseline for"
        )
    return np.broadcast_to(np.array([index[label] for label in labels])[codes], rows)


def names_of(strata: Any) -> list[Any] | None:
    """The names of a table's columns, if it has several."""
    frame = tables.as_frame(strata)
    return None if frame is None or frame.shape[1] < 2 else frame.columns


def _in_order(columns: list[Column], given: Any, known: Any) -> list[Column]:
    """The columns in the order of `fit`: by name if both sides have names."""
    if given is None or known is None:
        return columns
    if set(given) != set(known):
        raise ValueError(f"strata has the columns {given}, but had {known} in fit")
    return [columns[given.index(each)] for each in known]


def name(label: Label) -> str:
    return ", ".join(map(str, label))


def _columns(strata: Any, lengths: set[int]) -> list[Column]:
    if (frame := tables.as_frame(strata)) is not None:
        columns = tables.columns(strata, ["strata"] * frame.shape[1])
    elif np.ndim(strata) == 2:
        table = np.asanyarray(strata, None if hasattr(strata, "dtype") else object)
        columns = [tables.loose_column("strata", values) for values in table.T]
    else:
        columns = [tables.loose_column("strata", strata)]
    found = len(columns[0].values) if columns else 0
    if found not in lengths:
        raise ValueError(
            f"strata needs a label for each of the {max(lengths)} rows, got {found}. "
            "To stratify by a column of X, pass its values and drop it from X"
        )
    for order, codes in (column.levels for column in columns):
        if (gaps := np.flatnonzero(codes == len(order) - 1)).size:
            raise ValueError(f"strata has a missing value in row {gaps[0]}")
    return columns


def _crossed(
    orders: list[list[str | None]], columns: list[Column]
) -> tuple[list[Label], np.ndarray]:
    table = np.column_stack([column.levels[1] for column in columns])
    distinct, codes = np.unique(table, axis=0, return_inverse=True)
    labels = [
        tuple(order[i] for order, i in zip(orders, row, strict=True))
        for row in distinct
    ]
    return labels, codes.ravel()
